"""What a table needs to know of one fit, ours or another library's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from didmatch._report.names import names_of
from didmatch._types import Floats, Mask


class TabulatedRows(Protocol):
    """The part of `Estimates` that a table reads."""

    @property
    def index(self) -> pd.Index: ...
    @property
    def kind(self) -> str: ...
    @property
    def values(self) -> Floats: ...
    @property
    def se(self) -> Floats: ...
    @property
    def pvalue(self) -> Floats: ...
    @property
    def partial(self) -> Mask | None: ...
    @property
    def binned(self) -> Mask | None: ...
    def interval(self, level: float) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Tabulated:
    """One column."""

    rows: TabulatedRows
    outcome: str
    estimator: str
    controls: str
    errors: str
    effects: Sequence[str] | None
    """None if we cannot tell which fixed effects it has."""
    nobs: int | None
    statistics: Mapping[str, float]
    weights: str | None = ""
    """The column of sampling weights; None if we cannot tell."""
    covariates: str = ""
    """Those that are not among the rows."""
    lost: str = ""
    """If treated cells, cohorts or units were lost: a sentence that says which."""


def row_names(rows: TabulatedRows) -> list[str]:
    """A name for each row that says what it is, among rows of other kinds."""
    names = names_of(rows.index, rows.kind)
    if rows.binned is None or rows.kind != "event":
        return names
    return [name + " (binned)" * bool(own) for name, own in zip(names, rows.binned, strict=True)]
