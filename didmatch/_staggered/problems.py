"""The record of what went wrong in which cells, and the sentence that says what was lost."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from didmatch._errors import count, listing
from didmatch._inference.cells import Cells
from didmatch._input.ledger import Ledger

_MOST_SENTENCES = 6


@dataclass
class Problems:
    """Collected while a design runs, and reported in one warning."""

    found: dict[tuple[str, bool], list[int]] = field(default_factory=dict)

    def flag(self, cells: Iterable[int], problem: str, fatal: bool = False) -> None:
        """`fatal` if it leaves the cells without an estimate."""
        self.found.setdefault((problem, fatal), []).extend(cells)

    def report(self, ledger: Ledger, label: Callable[[list[int]], list[Any]]) -> None:
        """Lost cells come first. `label` names cells as the user would."""
        sentences = []
        for (problem, fatal), cells in sorted(self.found.items(), key=lambda item: not item[0][1]):
            labels = label(sorted(set(cells)))
            if fatal:
                ledger.drop("cell", labels, problem)
            if labels:
                where = f"cell{'s' * (len(labels) > 1)} {listing(labels, 3)}"
                sentences.append(f"{'No estimate for' if fatal else 'In'} {where}: {problem}.")
        if sentences:
            more = len(sentences) - _MOST_SENTENCES
            tail = f" And {more} more such problems." * (more > 0)
            ledger.warn(" ".join(sentences[:_MOST_SENTENCES]) + tail)


def describe_losses(
    cells: Cells | None, units: Mapping[str, int], noun: str = "treated unit"
) -> str:
    """What the estimates do not average; empty if nothing. `units` is lost ones by reason."""
    parts = [f"{count(n, noun)} ({reason})" for reason, n in units.items() if n]
    if cells is not None and (missing := np.isnan(cells.values)).any():
        post = cells.event >= 0
        if (missing & post).any():
            gone = np.setdiff1d(cells.cohort[post], cells.cohort[post & ~missing])
            whole = f", among them all of cohort {listing(cells.cohorts[gone], 4)}"
            whole = whole if len(gone) else ""
            parts.append(
                f"{(missing & post).sum():,} of {count(post.sum(), 'treated cell')}{whole}"
            )
        if (missing & ~post).any():
            parts.append(f"{(missing & ~post).sum():,} of {count((~post).sum(), 'placebo cell')}")
    return f"The estimates leave out {'; '.join(parts)}." if parts else ""
