"""The options of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from didmatch._errors import DidmatchError, check_choice, check_count, check_share
from didmatch._report.names import Labels


@dataclass(frozen=True)
class TableOptions:
    """The options of `etable`, with one entry for each column wherever they take several."""

    labels: Labels = field(default_factory=Labels)
    keep: Sequence[str] | None = None
    drop: Sequence[str] | None = None
    order: Sequence[str] | None = None
    headers: Sequence[Sequence[str]] = ()
    rows: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    statistics: Sequence[str] | None = None
    effects: bool = True
    digits: int | None = None
    stars: bool = True
    below: Literal["se", "ci"] = "se"
    level: float = 0.95
    caption: str | None = None
    label: str | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("below", self.below, ("se", "ci"))
        check_share("level", self.level)
        check_count("digits", self.digits or 0)
        if not isinstance(self.stars, bool):
            raise DidmatchError(f"stars is True (0.1, 0.05, 0.01) or False, not {self.stars!r}.")
        if not isinstance(self.effects, bool):
            raise DidmatchError(f"effects is True or False, not {self.effects!r}.")
        for name, text in (("caption", self.caption), ("label", self.label)):
            if not isinstance(text, str | None):
                raise DidmatchError(f"{name} takes text, not {text!r}.")
