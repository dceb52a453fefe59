"""Rambachan and Roth's bounds as a table, a figure, and words for a reader who has not met them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didmatch._errors import count, listing, show
from didmatch._inference.estimates import Estimates
from didmatch._inference.sensitivity import Robust
from didmatch._inference.sensitivity.smoothness import Smoothness
from didmatch._inference.sensitivity.study import read_study
from didmatch._input.ledger import Ledger
from didmatch._report import canvas
from didmatch._report.formats.contents import Row
from didmatch._report.numbers import Number, decimals, number
from didmatch._report.reported import Reported
from didmatch._report.summary import summary, text_table
from didmatch._report.table import Destination, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEANINGS = {
    "relative": (
        "Without treatment, the gap between the treated and their controls might have moved. M "
        "limits its move in each period after the reference to M times its largest move in any "
        "period before. M = 0 is parallel trends; M = 1 allows moves as large as the earlier ones."
    ),
    "smoothness": (
        "Without treatment, the gap between the treated and their controls might have kept to its "
        "earlier trend. M limits how much the slope of that trend changes from one period to the "
        "next, in units of {outcome}. M = 0 allows any straight line and removes it, so it is not "
        "parallel trends."
    ),
}
_AXES = {
    "relative": "M: later moves, as a multiple of the largest earlier one",
    "smoothness": "M: largest change of slope per period",
}
_MOST_TICKS = 9
_FEW_DEGREES = 30  # of freedom, below which t intervals are over 4% wider than normal ones


def sensitivity(
    rows: Estimates,
    outcome: str,
    kind: str,
    bounds: Any,
    target: Any,
    level: float,
    *,
    formula: str = "",
    lost: str = "",
) -> Sensitivity:
    """The bounds on an event study whose rows share one reference.

    `bounds` and `target` may be None, for the defaults. `lost` is the fit's sentence on the treated
    cells, cohorts or units that its rows leave out.
    """
    study, ledger = read_study(rows, target), Ledger()
    robust = Robust(study, kind, level)
    chosen = robust.read_bounds(bounds)
    if study.ignored:
        ledger.note(
            f"The reference {listing(study.ignored)} lies apart from the rows, so it is taken for "
            "a code of the controls and not for a period."
        )
    if isinstance(robust.method, Smoothness) and robust.method.is_degenerate:
        ledger.warn(
            f"There are too few clusters for {count(study.before, 'placebo')}: the earlier trend "
            "seems to be known without error, so the intervals at small bounds are too narrow. Use "
            'fewer placebos, as with aggregate("event", window=(-4, None)).'
        )
    freedom = rows.row_df[rows.index.isin(study.labels[study.target > 0])].min()
    if freedom < _FEW_DEGREES:
        ledger.note(
            "These intervals take the covariance as known, while the fit's own for the target use "
            f"t({freedom:.0f}). They are narrower for that, and the breakdown value is optimistic."
        )
    intervals = np.array([robust.interval(bound) for bound in chosen])
    frame = pd.DataFrame(
        {"bound": chosen, "conf_low": intervals[:, 0], "conf_high": intervals[:, 1]}
    )
    return Sensitivity(robust, frame, outcome, formula, lost, ledger)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Reported):
    """Intervals for an effect when trends need not be parallel. `Results.sensitivity` makes it."""

    _robust: Robust
    _frame: pd.DataFrame
    _outcome: str
    _formula: str
    _lost: str
    _ledger: Ledger

    @property
    def breakdown(self) -> float:
        """The smallest bound whose interval covers zero, whatever `bounds` held.

        It is 0 if the interval covers zero at once, and infinite if no bound was found to do so.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", dm.simulate.staggered(seed=1))
        >>> result.sensitivity("relative").breakdown > 1
        True
        """
        return self._robust.breakdown

    def tidy(self) -> pd.DataFrame:
        """One row for each bound, in the order given: `bound`, `conf_low` and `conf_high`.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", dm.simulate.staggered(seed=1))
        >>> result.sensitivity("relative", bounds=[1, 0.5]).tidy().bound.tolist()
        [1.0, 0.5]
        """
        return self._frame.copy()

    def summary(self) -> str:
        """The text that `print` shows: the intervals, what the bound means, and the breakdown.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", dm.simulate.staggered(seed=1))
        >>> result.sensitivity("relative").summary().splitlines()[0]
        'Sensitivity to non-parallel trends, Rambachan and Roth (2023)'
        """
        study = self._robust.study
        facts = {
            "Incomplete": self._lost,
            "Formula": self._formula,
            "Target": f"{self._target}: {self._amount(study.estimate * study.scale)} "
            f"(s.e. {self._amount(study.scale)})",
            "Rows": f"{study.before:,} before and {len(study.labels) - study.before:,} after the "
            f"reference, {show(study.reference)}; normal quantiles",
        }
        return summary(
            "Sensitivity to non-parallel trends, Rambachan and Roth (2023)",
            {label: text for label, text in facts.items() if text},
            text_table(*self._table()),
            self._remarks(),
            self._ledger.lines(),
        )

    def to_latex(
        self, path: Destination = None, *, caption: str | None = None, label: str | None = None
    ) -> str:
        r"""A booktabs table of the intervals, with notes that explain the bound.

        Parameters
        ----------
        path
            A file to write it to.
        caption, label
            With either, it is a floating table.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", dm.simulate.staggered(seed=1))
        >>> r"\toprule" in result.sensitivity("smoothness").to_latex(caption="Sensitivity")
        True
        """
        header, body = self._table()
        opening = f"Intervals of Rambachan and Roth (2023) for {self._target}. {self._lost}"
        notes = [opening.strip(), *self._remarks().values(), *self._ledger.lines()]
        return Table([header], [body[:1], body[1:]], caption, label, notes).to_latex(path)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each bound's interval beside that of parallel trends, and mark the breakdown.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on; by default, those of a new figure.

        Examples
        --------
        >>> import didmatch as dm
        >>> result = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", dm.simulate.staggered(seed=1))
        >>> result.sensitivity("relative").plot().get_ylabel()
        'Effect on y'
        """
        robust, ax = self._robust, canvas.axes(ax)
        shown = self._frame.drop_duplicates("bound").sort_values("bound")
        bounds = shown.bound.to_numpy()
        span = bounds[-1] - bounds[0] or bounds[-1] or 1.0
        beside = bounds[0] - span / 4
        ax.axhline(0, **canvas.GUIDE)
        _bars(ax, [beside], *robust.conventional, canvas.COLOURS[1], "Parallel trends")
        ax.plot(beside, robust.study.estimate * robust.study.scale, "o", color=canvas.COLOURS[1])
        _bars(ax, bounds, shown.conf_low, shown.conf_high, "k", f"{self._level} interval")
        if self.breakdown > 0 and bounds[0] <= self.breakdown <= bounds[-1]:
            name = f"Breakdown, {_short(self.breakdown)}"
            ax.axvline(self.breakdown, color="0.4", linestyle="--", linewidth=1, label=name)
        ticks = [bounds[0]]
        for bound in bounds[1:]:
            if bound - ticks[-1] >= span / _MOST_TICKS:
                ticks.append(bound)
        canvas.mark_ticks(ax, ticks, [_short(tick) for tick in ticks])
        ax.set_xlim(beside - span / 10, bounds[-1] + span / 10)
        partial = " (some of the treated are left out)" * bool(self._lost)
        canvas.label(ax, _AXES[robust.kind], f"Effect on {self._outcome}{partial}")
        canvas.legend(ax)
        return ax

    @property
    def _level(self) -> str:
        return f"{self._robust.level * 100:g}%"

    @property
    def _target(self) -> str:
        study = self._robust.study
        labels = study.labels[study.target > 0]
        clock = "event time" if labels.name in ("event", None) else labels.name
        effect = "the effect" if len(labels) == 1 else "the mean effect"
        return f"{effect} on {self._outcome} at {clock} {listing(labels, 12)}"

    def _amount(self, value: float) -> Number:
        return Number(number(value, decimals(self._robust.study.scale)))

    def _table(self) -> tuple[Row, list[Row]]:
        def row(label: str, low: float, high: float) -> Row:
            excludes = "yes" if low > 0 or high < 0 else "no"
            return [label, self._amount(low), self._amount(high), excludes]

        body = [row("Parallel trends", *self._robust.conventional)]
        for bound, low, high in self._frame.itertuples(index=False):
            body.append(row(f"M = {show(bound)}", low, high))
        return ["Allowing", f"{self._level} lower", f"{self._level} upper", "Excludes 0"], body

    def _remarks(self) -> dict[str, str]:
        robust = self._robust
        remarks = {
            "The bound": _MEANINGS[robust.kind].format(outcome=self._outcome),
            "Breakdown": self._verdict(),
        }
        if math.isfinite(robust.largest_earlier):
            change = "move" if robust.kind == "relative" else "change of slope"
            remarks["For scale"] = (
                f"The largest estimated {change} up to the reference is "
                f"{self._amount(robust.largest_earlier)}, noise included."
            )
        return remarks

    def _verdict(self) -> str:
        robust, breakdown = self._robust, self.breakdown
        if breakdown == 0:
            case = "parallel trends" if robust.kind == "relative" else "a straight trend"
            return f"The interval covers zero already at M = 0, under {case}."
        if math.isinf(breakdown):
            return "The interval excludes zero at every bound that was tried, however large."
        sign = "positive" if robust.interval(0)[0] > 0 else "negative"
        condition = (
            f"later moves of the gap are under {_short(breakdown)} times the largest earlier one"
            if robust.kind == "relative"
            else f"the slope changes by less than {_short(breakdown)} in each period"
        )
        return (
            f"The interval first covers zero at M = {_short(breakdown)}. The evidence for a {sign} "
            f"effect stands if {condition}."
        )


def _short(value: float) -> str:
    """Three significant digits, without an exponent where that is readable."""
    return f"{float(f'{value:.3g}'):,.12g}"


def _bars(ax: Axes, x: Any, low: Any, high: Any, colour: str, label: str) -> None:
    """Intervals with caps and no centre, since a bound gives no point estimate."""
    ax.vlines(x, low, high, color=colour, linewidth=1.4, label=label)
    for end in (low, high):
        ax.plot(x, end, "_", color=colour, markersize=8, markeredgewidth=1.4)
