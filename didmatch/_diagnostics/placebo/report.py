"""The permutation p-value, in a table and in a histogram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from didmatch._diagnostics.base import Diagnostic, Page
from didmatch._diagnostics.placebo.assignments import Assignments
from didmatch._diagnostics.placebo.refits import Draw
from didmatch._errors import DidmatchError, check_choice, count
from didmatch._input.ledger import Ledger
from didmatch._report import canvas
from didmatch._report.formats.contents import Row
from didmatch._report.numbers import Number, decimals, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIE = 1e-8  # statistics this close, as a share, differ by rounding alone
_MANY_FAILURES = 0.05
_NAMES = {"t": "t statistic", "estimate": "estimate"}
_COLUMNS = {"t": "statistic", "estimate": "estimate"}


@dataclass(frozen=True, repr=False, eq=False)
class Placebo(Diagnostic):
    """The result of `placebo`. `tidy()` has one row for each draw."""

    _outcome: str

    @property
    def pvalue(self) -> float:
        """The share of assignments, the actual one included, that are at least as extreme.

        Examples
        --------
        >>> import didmatch as dm
        >>> df = dm.simulate.staggered(100, seed=1)
        >>> dm.placebo("y ~ treat | unit + time", df, draws=19).pvalue
        0.05
        """
        return self._estimates["p_value"]

    def plot(self, *, ax: Axes | None = None, of: Literal["estimate", "t"] = "estimate") -> Axes:
        """Draw the histogram of the draws, with a line at the actual value.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on; by default, those of a new figure.
        of
            The ``"estimate"``, or its ``"t"`` statistic.

        Examples
        --------
        >>> import didmatch as dm
        >>> df = dm.simulate.staggered(100, seed=1)
        >>> dm.placebo("y ~ treat | unit + time", df, draws=19).plot(of="t").get_xlabel()
        'Placebo t statistic'
        """
        check_choice("of", of, list(_NAMES))
        if not np.isfinite(self._estimates[_COLUMNS[of]]):
            raise DidmatchError("This fit has no standard error, so there is no t statistic.")
        return _histogram(self._frame, self._estimates, self._outcome, of, ax)


def choose_statistic(asked: str | None, actual: Draw, ledger: Ledger) -> str:
    """The t statistic, unless the fit has no error."""
    if actual.std_error > 0:
        return asked or "t"
    if asked == "t":
        raise DidmatchError(
            'This fit has no conventional standard error, so pass statistic="estimate".'
        )
    if asked is None:
        ledger.note("The fit has no conventional error, so the estimates themselves are compared.")
    return "estimate"


def conclude(
    actual: Draw,
    draws: Sequence[Draw],
    statistic: str,
    assignments: Assignments,
    facts: Mapping[str, str],
    outcome: str,
    ledger: Ledger,
) -> Placebo:
    """Rank the actual fit among the draws that gave the statistic."""
    everything = pd.DataFrame([actual, *draws])
    everything.insert(2, "statistic", everything.estimate / everything.std_error.replace(0, np.nan))
    tested = everything[_COLUMNS[statistic]]
    everything.loc[tested.isna() & (everything.failure == ""), "failure"] = "No standard error."
    own, table = everything.iloc[0], everything.iloc[1:]
    good = table[table.failure == ""]
    _report_failures(table, ledger)
    extreme = int((tested[good.index].abs() >= abs(tested[0]) * (1 - _TIE)).sum())
    estimates = {
        "estimate": actual.estimate,
        "std_error": actual.std_error,
        "statistic": float(own.statistic),
        "p_value": (1 + extreme) / (1 + len(good)),
        "draws": len(table),
        "failed": len(table) - len(good),
    }
    body = [
        _spread_row(name, own[column], good[column])
        for name, column in [("Estimate", "estimate"), ("t statistic", "statistic")]
        if np.isfinite(own[column])
    ]
    page = Page(
        "Placebo test: adoption dates permuted",
        {**facts, "Draws": _describe(assignments, len(table) - len(good))},
        [[["", "Actual", "Placebo 2.5%", "Median", "97.5%"], *body]],
        {
            "p-value": f"{_p(estimates['p_value'])}. The {_NAMES[statistic]} is at least as far "
            f"from zero as the actual one in {extreme:,} of {count(len(good), 'draw')}. The actual "
            f"dates count as one more, so p cannot be below 1/{len(good) + 1:,}.",
            "Assumes": "Any cluster was as likely as any other to have each date. The hypothesis "
            "is that treatment affects no unit.",
        },
    )
    frame = table.drop(columns="is_partial").rename_axis("draw").reset_index()
    draw = partial(_histogram, frame, estimates, outcome, "estimate")
    return Placebo(page, ledger, frame, draw, estimates, outcome)


def _spread_row(name: str, actual: float, draws: pd.Series) -> Row:
    values = [actual, *draws.quantile([0.025, 0.5, 0.975])]
    places = decimals((values[3] - values[1]) / 4 or abs(actual))
    return [name, *(Number(number(value, places)) for value in values)]


def _report_failures(table: pd.DataFrame, ledger: Ledger) -> None:
    failures = table.failure[table.failure != ""]
    if len(failures):
        commonest = f"Most often: {failures.mode().iloc[0]}"
        if len(failures) == len(table):
            raise DidmatchError(f"No refit on permuted dates gave a result. {commonest}")
        tell = ledger.warn if len(failures) > _MANY_FAILURES * len(table) else ledger.note
        tell(
            f"{len(failures):,} of {count(len(table), 'refit')} failed, and the p-value ranks the "
            f"actual fit among the rest. {commonest}"
        )
    if partial_fits := int(table.is_partial.sum()):
        ledger.note(
            f"In {count(partial_fits, 'draw')} some of the treated could not be compared, and the "
            "estimate averages the rest."
        )


def _describe(assignments: Assignments, failed: int) -> str:
    which = (
        f"every other distinct assignment, {assignments.draws:,} in all"
        if assignments.is_complete
        else f"{assignments.draws:,} at random, seed {assignments.seed}"
    )
    return f"{which}; {failed:,} failed"


def _p(value: float) -> str:
    return number(value, 3 if value >= 0.001 else 5)


def _histogram(
    table: pd.DataFrame, estimates: Mapping[str, float], outcome: str, of: str, ax: Axes | None
) -> Axes:
    ax, column = canvas.axes(ax), _COLUMNS[of]
    values = table[column][table.failure == ""].dropna().to_numpy()
    bins = int(np.clip(1.3 * np.sqrt(len(values)), 5, 50))
    failed = f" ({estimates['failed']:,} more failed)" if estimates["failed"] else ""
    name = count(len(values), "draw") + failed
    ax.hist(values, bins, color="0.72", edgecolor="w", linewidth=0.5, label=name)
    ax.axvline(estimates[column], color="k", label=f"Actual dates (p = {_p(estimates['p_value'])})")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    what = "t statistic" if of == "t" else f"effect on {outcome}"
    canvas.label(ax, f"Placebo {what}", "Draws")
    canvas.legend(ax)
    return ax
