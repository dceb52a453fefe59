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
from didmatch._report.formats.contents import Row
from didmatch._report.numbers import Number, decimals, number
from didmatch._report.reported import Reported
from didmatch._report.summary import summary, text_table
from didmatch._report.table import Destination, Table
from didmatch._request import open_request

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def open_diagnostic(formula: str, data: Any, user: str, options: Options) -> Request:
    """Check that the formula names a treatment, a unit and a period, and open the data."""
    parsed = read_formula(formula)
    panel_columns(parsed, user)
    return open_request(parsed, data, options, user)


def match_design(request: Request) -> Match | None:
    """The formula's `match(...)`, for the diagnostics that take no other design."""
    design = request.formula.design
    if design is not None and design.function != "match":
        raise design.error(f"{request.user} takes match(...) or no design.")
    return None if design is None else read_options(design, Match)


def amount(value: float) -> Number:
    """A number of any size, with the digits that suit it."""
    return Number(number(value, decimals(abs(value))))


def table_row(label: str, *values: Any) -> Row:
    """A row of a table. What rounding has left of a zero is shown as zero."""

    def entry(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, numbers.Integral):
            return Number(f"{value:,}")
        if isinstance(value, float):
            return amount(0.0 if abs(value) < 1e-13 else value)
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
        """The headline numbers, by name. The function that made this result lists them.

        Examples
        --------
        >>> import didmatch as dm
        >>> parts = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> parts.estimates.index.tolist()
        ['estimate', 'forbidden']
        """
        return pd.Series(dict(self._estimates), dtype="float64")

    def tidy(self) -> pd.DataFrame:
        """The full table. The function that made this result describes its columns.

        Examples
        --------
        >>> import didmatch as dm
        >>> parts = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> parts.tidy().columns.tolist()
        ['treated', 'control', 'kind', 'estimate', 'weight']
        """
        return self._frame.copy()

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the diagnostic's figure.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on; by default, those of a new figure.

        Examples
        --------
        >>> import didmatch as dm
        >>> parts = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> parts.plot().get_xlabel()
        'Weight'
        """
        return self._draw(ax)

    def summary(self) -> str:
        """The text that `print` shows.

        Examples
        --------
        >>> import didmatch as dm
        >>> parts = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> parts.summary().splitlines()[0]
        'Comparisons inside two-way fixed effects'
        """
        page = self._page
        tables = ["\n".join(text_table(header, body)) for header, *body in page.tables]
        return summary(
            page.title, page.facts, ["\n\n".join(tables)], page.remarks, self._ledger.lines()
        )

    def to_latex(
        self, path: Destination = None, *, caption: str | None = None, label: str | None = None
    ) -> str:
        r"""The summary's first table for LaTeX, with booktabs rules.

        Parameters
        ----------
        path
            A file to write it to.
        caption, label
            With either, it is a floating table.

        Examples
        --------
        >>> import didmatch as dm
        >>> parts = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> r"\toprule" in parts.to_latex(caption="Comparisons")
        True
        """
        header, *body = self._page.tables[0]
        notes = [f"{name}: {text}" for name, text in self._page.remarks.items()]
        return Table([header], [body], caption, label, notes).to_latex(path)
