"""The record that a fit keeps of what it left out and what the user should know."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from didmatch._errors import DidmatchError, count, listing, warn


@dataclass(frozen=True)
class Drop:
    """Some rows, units, periods, terms or cells, left out for one reason."""

    what: str
    reason: str
    count: int
    rows: int
    labels: tuple[Any, ...]

    def __str__(self) -> str:
        examples = f" ({listing(self.labels, 3)})" if self.labels else ""
        return f"{count(self.count, self.what)}{examples}: {self.reason}"


@dataclass
class Ledger:
    """Filled in while a fit runs; read by its Results."""

    drops: list[Drop] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    quiet: bool = False
    """For refits, whose warnings the first fit has given."""

    def drop_rows(self, rows: int, reason: str) -> None:
        if rows:
            self.drops.append(Drop("row", reason, int(rows), int(rows), ()))

    def drop(
        self, what: str, labels: Iterable[Any], reason: str, rows: int = 0, warn: str | None = None
    ) -> None:
        """Record named things, such as units, and how many rows of the data went with them.

        With `warn`, which may be empty, also give a warning that ends in that advice.
        """
        if labels := tuple(labels):
            self.drops.append(Drop(what, reason, len(labels), int(rows), labels))
            if warn is not None:
                self.warn(f"Dropped {self.drops[-1]}. {warn}".strip())

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """A note that is also raised as a warning, once."""
        if text not in self.notes:
            self.notes.append(text)
            if not self.quiet:
                warn(text)

    def copy(self, quiet: bool = False) -> "Ledger":
        return Ledger(list(self.drops), list(self.notes), quiet or self.quiet)

    def error(self, message: str) -> DidmatchError:
        """An error that also says what had been left out, since that is often the cause."""
        left_out = "".join(f"\n  Left out: {drop}." for drop in self.drops)
        return DidmatchError(message + left_out)

    def lines(self) -> list[str]:
        """The notes of a summary, then each drop that no note tells of. Cells always have one."""
        drops = [f"Dropped {drop}." for drop in self.drops if drop.what != "cell"]
        return self.notes + [d for d in drops if not any(n.startswith(d) for n in self.notes)]

    def table(self) -> pd.DataFrame:
        records = [(d.what, d.reason, d.count, d.rows, list(d.labels)) for d in self.drops]
        frame = pd.DataFrame(records, columns=["what", "reason", "count", "rows", "labels"])
        return frame.astype({"count": "int64", "rows": "int64"})
