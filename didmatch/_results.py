"""The one class that every estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from didmatch._backend import Fitted, Request
from didmatch._errors import DidmatchError, check_choice, check_share, listing, show, warn
from didmatch._inference.cells import aggregate, in_window
from didmatch._inference.estimates import Estimates, Kind
from didmatch._inference.wald import WaldTest, restrictions, wald
from didmatch._input.columns import is_number
from didmatch._input.ledger import Ledger
from didmatch._report import comparison, diagnostic_plots, plots
from didmatch._report.frames import Plottable
from didmatch._report.numbers import decimals, number
from didmatch._report.reported import Reported
from didmatch._report.summary import estimate_lines, summary
from didmatch._report.table import Destination

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS: dict[str, Kind] = {
    "cells": "cells",
    "event": "event",
    "cohort": "cohort",
    "calendar": "calendar",
    "overall": "overall",
    "dynamic": "event",
    "group": "cohort",
    "simple": "overall",
}
_TABLES = {"balance": "match()", "matches": "match()", "weights": "match() and wfe()"}
_UNITS_PER_PLACEBO = 5


@dataclass(frozen=True, repr=False, eq=False)
class Results(Reported):
    """Estimates with their covariance. `fit` and `aggregate` make them; they never change."""

    __module__ = "didmatch"

    _fitted: Fitted
    _formula: str
    _outcome: str
    _ledger: Ledger
    _seed: int
    _rows: Estimates
    _overall: Estimates | None
    _view: str = ""
    """How the rows were aggregated, if they were."""

    @classmethod
    def _of(cls, fitted: Fitted, request: Request) -> Results:
        overall = None if fitted.cells is None else aggregate(fitted.cells, "overall")[0]
        rows = fitted.rows or overall
        assert rows is not None
        overall = rows if rows.kind == "overall" else overall
        formula, seed = request.formula, request.options.seed or 0
        return cls(fitted, formula.text, formula.outcome.label, request.ledger, seed, rows, overall)

    # Estimates

    def coef(self) -> pd.Series:
        """The estimates."""
        return self._series(self._rows.values, "estimate")

    def se(self) -> pd.Series:
        """Their standard errors; NaN where the data cannot tell."""
        return self._series(self._rows.se, "std_error")

    def pvalue(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return self._series(self._rows.pvalue, "p_value")

    def vcov(self) -> pd.DataFrame:
        """The joint covariance of the estimates."""
        index = self._rows.index
        return pd.DataFrame(self._rows.covariance, index.copy(), index.copy(), copy=True)

    def confint(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Confidence intervals. With `joint`, a band that covers all the rows at once."""
        check_share("level", level)
        low, high = self._rows.interval(level, joint, self._seed)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, self._rows.index.copy())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per estimate, with its error, test and interval."""
        rows, interval = self._rows, self.confint(level).reset_index(drop=True)
        columns = {
            "term": rows.index.to_flat_index(),
            "estimate": rows.values,
            "std_error": rows.se,
            "statistic": rows.statistic,
            "p_value": rows.pvalue,
        }
        return pd.DataFrame(columns, copy=True).join(interval)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._rows.index.copy(), name=name, copy=True)

    # The fit

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fitted.nobs

    @property
    def statistics(self) -> dict[str, float]:
        """Counts and measures of fit, such as `units`, `r2` or `first_stage_f`."""
        return dict(self._fitted.statistics)

    def balance(self, by: Literal["overall", "cohort"] = "overall") -> pd.DataFrame:
        """Covariate balance before and after matching. Its `plot()` is a love plot."""
        check_choice("by", by, ("overall", "cohort"))
        table = self._table("balance", by == "cohort")
        return Plottable.of(table, diagnostic_plots.love)

    def matches(self) -> pd.DataFrame:
        """One row for each treated unit and control matched to it."""
        return self._table("matches")

    def weights(self) -> pd.DataFrame:
        """The weight of each unit, or for `wfe()` of each row. It has its own `plot()`."""
        return Plottable.of(self._table("weights"), diagnostic_plots.weights)

    def _table(self, name: str, *arguments: Any) -> pd.DataFrame:
        if name not in self._fitted.tables:
            raise DidmatchError(f"{name}() is for {_TABLES[name]}, not {self._fitted.estimator}.")
        return self._fitted.tables[name](*arguments)

    # Aggregation and tests

    def aggregate(
        self,
        by: str,
        *,
        window: tuple[float | None, float | None] | None = None,
        balance: int | None = None,
    ) -> Results:
        """Effects by "cells", "event", "cohort", "calendar" or "overall".

        `window=(first, last)` uses only those event times. `balance=e` uses only the cohorts that
        are followed to event time e, so that their mix does not change along the event study.
        """
        check_choice("by", by, list(_KINDS))
        kind, fitted = _KINDS[by], self._fitted
        limits = {"window": window, "balance": balance}
        view = ", ".join([kind, *(f"{k} {show(v)}" for k, v in limits.items() if v is not None)])
        if fitted.cells is not None:
            rows, overall = aggregate(fitted.cells, kind, window, balance)
            return replace(self, _rows=rows, _overall=overall, _view=view)
        if kind == "event" and balance is None and fitted.event is not None:
            return replace(self, _rows=in_window(fitted.event, window), _view=view)
        if view == "overall" and self._overall is not None:
            return self.overall()
        raise DidmatchError(
            f"This fit cannot be aggregated by {view}: that needs effects by cohort and period, "
            "from match(), cs(), aipw(), aivw(), chain() or sunab()."
        )

    def overall(self) -> Results:
        """This aggregation in one number, as R's `aggte` defines it.

        The mean of the event times from 0 on, or of the calendar periods; for cohorts, their
        mean weighted by size; otherwise the mean over all treated unit-periods.
        """
        if self._overall is None:
            raise DidmatchError("There is no overall effect: these rows hold no treated cell.")
        done = self._rows.kind == "overall" or not self._view
        return replace(
            self, _rows=self._overall, _view=self._view if done else f"mean of {self._view}"
        )

    def pretrend(self) -> WaldTest:
        """Test that all placebo effects are zero: the cells, or an event study's own rows."""
        rows = self._placebos()
        if rows is None:
            raise DidmatchError(
                "There are no placebo effects to test. They need two periods before adoption, "
                'base="last" or "varying", and a design, sunab() or i().'
            )
        if _too_thin(rows):
            warn(
                "There are too few treated units for so many placebos: this test rejects far too "
                'often. Test fewer, as with aggregate("event", window=(-3, 0)).pretrend().'
            )
        k = len(rows.values)
        return wald(rows, np.eye(k), np.zeros(k), self._fitted.is_regression)

    def _placebos(self) -> Estimates | None:
        rows: Estimates | None = self._rows
        if self._rows.placebo is None:
            cells = self._fitted.cells
            rows = self._fitted.event if cells is None else aggregate(cells, "cells")[0]
        if rows is None or rows.placebo is None:
            return None
        tested = np.flatnonzero(rows.placebo & (rows.se > 0))
        return rows.take(tested) if len(tested) else None

    def wald(self, terms: Any = None, value: Any = 0) -> WaldTest:
        """Test that some rows, or linear combinations of them, equal `value`.

        `terms` is a label, a list of labels, a regular expression, or a matrix with one column
        per row of the results. By default it is every row but the intercept.
        """
        matrix, target = restrictions(self._rows.index, terms, value)
        return wald(self._rows, matrix, target, self._fitted.is_regression)

    # Reports

    def summary(self) -> str:
        """The text that `print` shows."""
        fitted, rows, remarks = self._fitted, self._rows, {}
        facts = {"Formula": self._formula, **fitted.facts}
        if self._view:
            facts["Aggregation"] = self._view
        if rows.kind == "event" and fitted.cells is not None:
            numeric = is_number(fitted.cells.periods)
            facts["Event time"] = "period minus cohort" if numeric else "periods since adoption"
        if rows.reference:
            remarks["Reference"] = f"{listing(rows.reference)}, zero by construction"
        if self._overall is not None and rows.kind != "overall":
            value, se = self._overall.values[0], self._overall.se[0]
            remarks["Overall"] = f"{number(value, decimals(se))} (s.e. {number(se, decimals(se))})"
        remarks |= self._pretrend_remark() | dict(fitted.remarks)
        return summary(fitted.title, facts, estimate_lines(rows), remarks, self._ledger.lines())

    def _pretrend_remark(self) -> dict[str, str]:
        rows = self._placebos()
        if rows is None:
            return {}
        if _too_thin(rows):
            return {"Pre-trend test": "not shown: too few treated units for so many placebos"}
        try:
            return {"Pre-trend test": str(self.pretrend())}
        except DidmatchError:
            return {"Pre-trend test": "not available: too few units or clusters for the placebos"}

    def plot(self, *, ax: Axes | None = None, level: float = 0.95, joint: bool = True) -> Axes:
        """Draw the rows; before any aggregation, the event study if there is one."""
        return plots.effects([self._plotted("")], self._outcome, ax, level, joint)

    def _plotted(self, name: str) -> tuple[str, Estimates, int]:
        has_event = self._fitted.cells is not None or self._fitted.event is not None
        shown = self.aggregate("event") if has_event and not self._view else self
        return name, shown._rows, self._seed

    def to_latex(
        self,
        path: Destination = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
    ) -> str:
        """A booktabs table, written to `path` if given. `etable` has more options."""
        layout = comparison.TableOptions(caption=caption, label=label, digits=digits)
        return comparison.compare([self._tabulated()], layout).to_latex(path)

    def _tabulated(self) -> comparison.Model:
        fit = self._fitted
        described = fit.estimator, fit.controls, fit.errors, fit.effects, fit.nobs, fit.statistics
        return comparison.Model(self._rows, self._outcome, *described)

    # The plug-in protocol of the maketables package

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy().drop(columns="term").set_axis(comparison.row_names(self._rows))
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        known = {
            "N": self.nobs,
            "se_type": self._fitted.errors,
            "estimator": self._fitted.estimator,
        }
        return known.get(key, self.statistics.get({"r2_within": "within_r2"}.get(key, key)))

    @property
    def __maketables_depvar__(self) -> str:
        return self._outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._fitted.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        errors = self._fitted.errors
        return {"vcov_type": errors, "clustervar": errors.partition("by ")[2] or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["estimator", "N", "se_type"]


def _too_thin(placebos: Estimates) -> bool:
    """Whether some placebos' covariance rests on too few treated units for a Wald test."""
    if placebos.treated is None:
        return False
    cohort = (
        placebos.index.codes[0] if placebos.kind == "cells" else np.zeros_like(placebos.treated)
    )
    return bool((placebos.treated < _UNITS_PER_PLACEBO * np.bincount(cohort)[cohort]).any())
