"""What every diagnostic can do: print, `tidy()`, `plot()` and `to_latex()`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from didmatch._backend import Options, Request
from didmatch._errors import show
from didmatch._estimators.match.design import Match
from didmatch._formula.arguments import read_options
from didmatch._formula.spec import panel_columns, read_formula
from didmatch._input.ledger import Ledger
from didmatch._report.numbers import Number, decimals, number
from didmatch._report.reported import Reported
from didmatch._report.summary import summary, text_table
from didmatch._report.table import Destination, Row, Table
from didmatch._request import open_request

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def open_diagnostic(formula: str, data: Any, user: str, options: Options | None = None) -> Request:
    """Check that the formula names a treatment, a unit and a period, and open the data."""
    parsed = read_formula(formula)
    panel_columns(parsed, user)
    return open_request(parsed, data, options or Options(), user)


def match_design(request: Request) -> Match | None:
    """The formula's `match(...)`, for the diagnostics that take no other design."""
    design = request.formula.design
    if design is not None and design.function != "match":
        raise design.error(f"{request.user} takes match(...) or no design.")
    return None if design is None else read_options(design, Match)


def table_row(label: str, *values: Any) -> Row:
    """A row of a table, each number with the digits that suit it."""

    def entry(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, numbers.Integral):
            return Number(f"{value:,}")
        if isinstance(value, float):
            return Number(number(value, 3 if abs(value) < 1e-9 else decimals(abs(value))))
        return show(value)

    return [label, *map(entry, values)]


@dataclass(frozen=True)
class Page:
    """What a diagnostic shows. The first table is the one written to LaTeX."""

    title: str
    facts: Mapping[str, str]
    tables: Sequence[Sequence[Row]]
    remarks: Mapping[str, str]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostic(Reported):
    """The result of a diagnostic. It never changes."""

    _page: Page
    _ledger: Ledger
    _frame: pd.DataFrame
    _draw: Callable[[Axes | None], Axes]
    _estimates: Mapping[str, float]

    @property
    def estimates(self) -> pd.Series:
        """The headline numbers, by name."""
        return pd.Series(dict(self._estimates), dtype="float64")

    def tidy(self) -> pd.DataFrame:
        """The full table."""
        return self._frame.copy()

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the diagnostic's figure."""
        return self._draw(ax)

    def summary(self) -> str:
        """The text that `print` shows."""
        page = self._page
        tables = ["\n".join(text_table(header, body)) for header, *body in page.tables]
        return summary(
            page.title, page.facts, ["\n\n".join(tables)], page.remarks, self._ledger.lines()
        )

    def to_latex(
        self, path: Destination = None, *, caption: str | None = None, label: str | None = None
    ) -> str:
        """A booktabs table, written to `path` if given."""
        header, *body = self._page.tables[0]
        notes = [f"{name}: {text}" for name, text in self._page.remarks.items()]
        return Table([header], [body], caption, label, notes).to_latex(path)
