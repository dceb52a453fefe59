"""The one class that every estimator returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from didmatch._backend import Fitted, Request
from didmatch._errors import DidmatchError, check_choice, listing, show
from didmatch._inference.cells import Cells, aggregate
from didmatch._inference.estimates import Estimates, Kind
from didmatch._inference.events import choose_term, in_window, mean_effect
from didmatch._inference.spread import AT_ONCE, MAX_MATRIX, Deferred, form_together
from didmatch._inference.wald import WaldTest, restrictions, wald
from didmatch._report import comparison, plots
from didmatch._report.numbers import decimals, number
from didmatch._report.options import TableOptions
from didmatch._report.sensitivity import Sensitivity, sensitivity
from didmatch._report.summary import estimate_lines, summary
from didmatch._report.table import Destination
from didmatch._results.pretrend import Pretrend
from didmatch._results.tables import TablesOfFit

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
_MEANS = {
    "event": ", the plain mean of the rows from adoption on",
    "calendar": ", the plain mean of the rows",
    "cohort": ", the mean of the rows by cohort size",
}


@dataclass(frozen=True, repr=False, eq=False)
class Results(TablesOfFit):
    """Estimates with their covariance. `fit` and `aggregate` make them; they never change.

    Examples
    --------
    The examples of its methods use these names.

    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(seed=1)
    >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", df)
    """

    __module__ = "didmatch"

    @classmethod
    def _of(cls, fitted: Fitted, request: Request) -> Results:
        cells = fitted.cells
        overall = None if cells is None else aggregate(cells, "overall")[0]
        rows = overall if fitted.rows is None else fitted.rows
        assert rows is not None
        if cells is not None and isinstance(cells.spread, Deferred):
            _form_summary(rows, cells)
        fitted = replace(fitted, weights=request.options.weights or "")
        if request.options.inference == "conventional":
            fitted = replace(fitted, pretest_df=None)
        overall = rows if rows.kind == "overall" else overall
        formula, seed = request.formula, request.options.seed or 0
        return cls(fitted, formula.text, formula.outcome.label, request.ledger, seed, rows, overall)

    def aggregate(
        self,
        by: str,
        *,
        window: tuple[float | None, float | None] | None = None,
        balance: int | None = None,
        term: str | None = None,
    ) -> Results:
        """The effects of the fit, averaged in another way.

        Parameters
        ----------
        by
            "cells", "event", "cohort", "calendar" or "overall"; or R's "dynamic", "group" and
            "simple".
        window
            Use only the event times from the first to the last; either may be None.
        balance
            Use only the cohorts that are followed to this event time, so that their mix does not
            change from adoption on.
        term
            Of several `i()` terms, the one that is the event study: its text, or its variable.

        Examples
        --------
        >>> result.aggregate("event", window=(0, 2)).coef().round(2).to_dict()
        {0: 1.06, 1: 1.22, 2: 1.25}
        """
        check_choice("by", by, list(_KINDS))
        kind, fitted = _KINDS[by], self._fitted
        limits = {"window": window, "balance": balance}
        view = ", ".join([kind, *(f"{k} {show(v)}" for k, v in limits.items() if v is not None)])
        if fitted.cells is not None and term is None:
            rows, overall = aggregate(fitted.cells, kind, window, balance)
            return replace(self, _rows=rows, _overall=overall, _view=view, _window=window)
        if kind in ("event", "overall") and balance is None and (self._has_event or term):
            name, rows = choose_term(fitted.events, fitted.event, term)
            rows, view = in_window(rows, window), view + f" of {name}" * (len(fitted.events) > 1)
            event = replace(self, _rows=rows, _overall=mean_effect(rows), _view=view)
            return event if kind == "event" else replace(event.overall(), _view=view)
        if view == "overall" and self._overall is not None:
            return self.overall()
        raise DidmatchError(
            f"This fit cannot be aggregated by {view}: that needs effects by cohort and period, "
            "from a design such as cs() or match(), or from sunab()."
        )

    @property
    def _has_event(self) -> bool:
        fitted = self._fitted
        return fitted.cells is not None or fitted.event is not None or bool(fitted.events)

    def _event_study(self, term: str | None = None) -> Results:
        """These rows if they are an event study, or else the one that goes with them."""
        if self._rows.kind == "event" and term is None:
            return self
        return self.aggregate(
            "event", window=self._window if self._rows.kind == "cells" else None, term=term
        )

    def overall(self) -> Results:
        """These rows in one number, as R's `aggte` defines it.

        That is the mean of the event times from 0 on, or of the calendar periods; for cohorts,
        their mean weighted by size; otherwise the mean over all treated unit-periods. Of an event
        study that holds only placebos, it is their mean.

        Examples
        --------
        >>> result.aggregate("event").overall().coef().round(2).to_dict()
        {'treat': 1.19}
        """
        if self._overall is None and not self._view and self._has_event:
            return self.aggregate("overall")
        if self._overall is None:
            raise DidmatchError("There is no overall effect: these rows hold no treated cell.")
        done = self._rows.kind == "overall" or not self._view
        return replace(
            self, _rows=self._overall, _view=self._view if done else f"mean of {self._view}"
        )

    def pretrend(
        self, test: Literal["max", "wald"] | None = None, term: str | None = None
    ) -> WaldTest:
        """Test that the placebo effects are zero.

        The answer has a `statistic`, a `pvalue`, the number `df` of rows and a `distribution`.

        Parameters
        ----------
        test
            "max" takes the largest |t| among the placebos of the event study. "wald" tests the
            placebo cells jointly, or an event study's own rows. The default is "wald" where every
            cohort is large, and with ``inference="conventional"``.
        term
            Of several `i()` terms, the one that is the event study.

        Examples
        --------
        >>> result.pretrend()
        largest |t| of 3 = 1.56, p = 0.297
        """
        check_choice("test", test, (None, "max", "wald"))
        return self._pretrend(term).run(test)

    def _pretrend(self, term: str | None) -> Pretrend:
        event = self._event_study(term)._rows if self._has_event or term else None
        view = event if term and event else self._rows
        return Pretrend(self._fitted, view, event, self._seed)

    def wald(self, terms: Any = None, value: Any = 0) -> WaldTest:
        """Test that some rows, or linear combinations of them, equal a value.

        Parameters
        ----------
        terms
            A label, a list of labels, a regular expression, or a matrix with one column per row
            of the results. By default it is every row but the intercept.
        value
            One number, or one for each restriction.

        Examples
        --------
        >>> result.aggregate("cohort").wald([[1, -1, 0], [0, 1, -1]])
        chi2(2) = 0.53, p = 0.767
        """
        matrix, target = restrictions(self._rows.index, terms, value)
        return wald(self._rows, matrix, target, self._fitted.is_regression)

    def sensitivity(
        self,
        kind: Literal["relative", "smoothness"] = "relative",
        bounds: Sequence[float] | float | None = None,
        target: Any = None,
        level: float = 0.95,
    ) -> Sensitivity:
        """Intervals that stay valid if trends are not quite parallel (Rambachan and Roth 2023).

        The answer has the `breakdown` value, `tidy()`, `plot()` and `to_latex()`.

        Parameters
        ----------
        kind
            "relative": no change in the gap between trends after adoption exceeds the bound times
            the largest before. "smoothness": the slope of that gap changes by at most the bound
            from one period to the next.
        bounds
            The bounds to try; by default five that suit the data.
        target
            A row of the event study, or a list whose mean is taken; by default the first effect.
        level
            The coverage.

        Examples
        --------
        >>> result.sensitivity("relative", bounds=[0, 1]).tidy().round(2)
           bound  conf_low  conf_high
        0    0.0      0.89       1.23
        1    1.0      0.63       1.48
        """
        fitted = self._fitted
        reason = fitted.unanchored
        if fitted.cells is not None and len(fitted.cells.reference) > 1:
            reason = reason or "its cohorts have their base periods at different event times"
        if reason:
            raise DidmatchError(
                f"sensitivity() needs an event study with one base period, but {reason}. "
                'Use cs() with the default base="last", on evenly spaced periods.'
            )
        rows, told = self._event_study()._rows, {"formula": self._formula, "lost": fitted.lost}
        rows.check_normal("sensitivity()")
        return sensitivity(rows, self._outcome, kind, bounds, target, level, **told)

    def summary(self) -> str:
        """The text that `print` shows.

        Examples
        --------
        >>> result.summary().splitlines()[0]
        "Callaway and Sant'Anna (2021)"
        """
        fitted, rows, remarks = self._fitted, self._rows, {}
        facts = {"Incomplete": fitted.lost} if fitted.lost else {}
        facts |= {"Formula": self._formula, **fitted.facts}
        if self._view:
            facts["Aggregation"] = self._view
        if rows.kind == "event" and fitted.event_unit:
            facts["Event time"] = f"{fitted.event_unit} since adoption"
        if rows.reference:
            remarks["Reference"] = f"{listing(rows.reference)}, zero by construction"
        if self._overall is not None and rows.kind != "overall":
            value, se = self._overall.values[0], self._overall.se[0]
            text = f"{number(value, decimals(se))} (s.e. {number(se, decimals(se))})"
            if self._overall.index[0] == "placebo":
                remarks["Mean placebo"] = text
            else:
                remarks["Overall"] = text + _MEANS.get(rows.kind, "")
        remarks |= self._pretrend_remark() | dict(fitted.remarks)
        return summary(fitted.title, facts, estimate_lines(rows), remarks, self._ledger.lines())

    def _pretrend_remark(self) -> dict[str, str]:
        fitted, named = self._fitted, ""
        if len(fitted.events) > 1 and self._rows.kind != "event":
            if fitted.event is None:
                return {
                    "Pre-trend test": f"choose with pretrend(term=) among {listing(fitted.events)}"
                }
            named = f", in {choose_term(fitted.events, fitted.event, None)[0]}"
        remark = self._pretrend(None).remark()
        return {} if remark is None else {"Pre-trend test": remark + named}

    def plot(
        self,
        *,
        ax: Axes | None = None,
        level: float = 0.95,
        joint: bool = True,
        term: str | None = None,
        keep: Any = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Axes:
        """Draw the rows; before any aggregation, the event study if there is one.

        Parameters
        ----------
        ax
            Where to draw; by default in a new figure.
        level, joint
            The coverage of the intervals, and whether a simultaneous band lies behind them.
        term
            Of several `i()` terms, the one to draw.
        keep
            The rows to draw: a label, a list of labels, or a regular expression.
        xlabel, ylabel
            The labels of the axes.

        Examples
        --------
        >>> result.plot(ylabel="Effect on log wages").get_xlabel()
        'Time since adoption'
        """
        ambiguous = self._fitted.events and self._fitted.event is None and not self._view
        drawn = (
            self._plotted("", term)
            if keep is None or term or not ambiguous
            else plots.Drawn("", self._rows, self._seed)
        )
        return plots.effects(
            [drawn], self._outcome, ax, level, joint, keep=keep, xlabel=xlabel, ylabel=ylabel
        )

    def _plotted(self, name: str, term: str | None = None) -> plots.Drawn:
        shown = self._event_study(term) if term or (self._has_event and not self._view) else self
        return plots.Drawn(name, shown._rows, self._seed, coefficients=self._rows)

    def to_latex(
        self,
        path: Destination = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        digits: int | None = None,
    ) -> str:
        """A booktabs table. `etable` has more options.

        Parameters
        ----------
        path
            Where to write it, if anywhere.
        caption, label
            Plain text, and the key for cross-references. Either makes it a floating table.
        digits
            Decimals for every estimate. By default each gets as many as its error warrants.

        Examples
        --------
        >>> "toprule" in result.to_latex(caption="Effects")
        True
        """
        options = TableOptions(caption=caption, label=label, digits=digits)
        return comparison.compare([self._tabulated()], options).to_latex(path)


def _form_summary(rows: Estimates, cells: Cells) -> None:
    """Form now what a summary reads, so that it prints at once."""
    event, mean = cells.event_study
    shown = [own for own in (rows, event, mean) if own is not None]
    form_together(s for own in shown for s in (own.spread, *own.beside.values()))
    if len(event.values) > AT_ONCE and event.placebos is not None:
        form_together([event.placebos.spread], MAX_MATRIX)
