"""Sun and Abraham (2021): an indicator for each cohort and period, averaged by their weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._errors import show
from didmatch._formula.arguments import bind, literal, literals
from didmatch._formula.nodes import Call, Name, Node, is_call
from didmatch._inference.cells import Cells
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread
from didmatch._input.columns import Codes, encode
from didmatch._numerics.groups import combine, representatives
from didmatch._panel.adoption import NEVER, place_dates
from didmatch._panel.clock import Clock, read_clock
from didmatch._terms.functions import find_levels
from didmatch._terms.matrix import Column, check_width
from didmatch._types import Floats, Ints, Mask, Rows

_PARAMETERS = [
    "cohort",
    "period",
    "ref.c",
    "ref.p",
    "bin",
    "bin.rel",
    "bin.c",
    "bin.p",
    "att",
    "no_agg",
]


@dataclass(frozen=True)
class Sunab:
    """Adoption and period by row; after `take`, by cell."""

    request: Request
    node: Call
    arguments: dict[str, Node]
    clock: Clock
    adoption: Ints
    period: Ints
    columns: list[Column] = field(default_factory=list)
    mass: Floats = field(default_factory=lambda: np.zeros(0))
    counts: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    reference: tuple[float, ...] = ()

    @classmethod
    def find(cls, request: Request) -> Sunab | None:
        """The formula's `sunab()` term, if it has one."""
        scope, terms = request.scope, request.formula.terms.terms
        found = [t[0] for t in terms if len(t) == 1 and is_call(t[0], "sunab")]
        inside = [f for t in terms if len(t) > 1 for f in t if is_call(f, "sunab")]
        if extra := found[1:] + inside:
            raise extra[0].error("A formula takes one sunab(), and not in an interaction.")
        if not found or not isinstance(node := found[0], Call):
            return None
        arguments = bind(node, _PARAMETERS, required=2)
        if binned := [name for name in arguments if name.startswith("bin")]:
            raise arguments[binned[0]].error(
                f"{binned[0]}= is not supported in sunab(). Use aggregate(window=) or i(bin=)."
            )
        cohort, time = arguments["cohort"], arguments["period"]
        if not isinstance(time, Name):
            raise time.error("The period must be a column.")
        dates, (clock, period) = scope.codes(cohort), scope.clock(time)
        keys, absorbed = clock.keys, [k.name for e in request.formula.effects for k in e.keys]
        if clock.is_numeric and 0 in keys[1:-1] and time.name not in absorbed:
            request.ledger.note(f"sunab() reads {time.name!r} as time relative to adoption.")
            dates, clock, period = _to_calendar(request, cohort, time)
        adoption = place_dates(dates, clock, cohort, request.ledger, "row")
        if "ref.c" in arguments:
            adoption[np.isin(dates.codes, find_levels(dates.labels, arguments["ref.c"]))] = NEVER
        return cls(request, node, arguments, clock, adoption, period)

    def unusable(self) -> Iterator[tuple[Mask, str]]:
        yield self.period < 0, f"missing {self.clock.name}"
        yield self.adoption == 0, "treated from the first period"

    def take(self, rows: Rows, weights: Floats | None) -> Sunab:
        """Lay out the cells on the rows in use."""
        adoption, period, periods = self.adoption[rows], self.period[rows], len(self.clock)
        treated = adoption < NEVER
        codes, size = combine([(np.where(treated, adoption, -1), periods), (period, periods)])
        check_width(size, self.node)
        codes = codes.astype(np.int16)
        first = np.flatnonzero(treated)[representatives(codes[treated], size)]
        adoption, period = adoption[first], period[first]
        event = np.round(self.clock.ticks[period] - self.clock.ticks[adoption], 9)
        omitted = period == adoption - 1
        if "ref.p" in self.arguments:
            omitted = np.isin(event, literals(self.arguments["ref.p"]))
        reference = tuple(np.unique(event[omitted]))
        if not reference or (treated.all() and len(reference) < 2):
            raise self.node.error(
                "sunab() needs treated cohorts, a reference period before their adoption, and "
                "never-treated units. Without those, drop the periods from the last adoption on."
            )
        cells, labels = np.flatnonzero(~omitted), self.clock.labels
        names = [
            f"{self.clock.name}::{show(event[c])}:cohort::{show(labels[adoption[c]])}"
            for c in cells
        ]
        counts = np.bincount(codes[treated])
        if counts[cells].min(initial=2) < 2:
            self.request.ledger.warn(
                "Some cells of sunab() hold one row. As in fixest, their errors are too small."
            )
        return replace(
            self,
            adoption=adoption[cells],
            period=period[cells],
            columns=[
                Column(name, ((codes, int(c)),)) for name, c in zip(names, cells, strict=True)
            ],
            mass=np.bincount(codes[treated], None if weights is None else weights[treated])[cells]
            * 1.0,
            counts=counts[cells],
            reference=reference,
        )

    def group_time(self, rows: Estimates) -> tuple[Estimates, Cells]:
        """The table that fixest prints, and the cells. Their weights count as known, as there."""
        at = rows.index.get_indexer([column.name for column in self.columns])
        k, known = len(at), at >= 0
        event = np.round(self.clock.ticks[self.period] - self.clock.ticks[self.adoption], 9)
        dates, cohort = np.unique(self.adoption, return_inverse=True)
        cells = Cells(
            term="ATT",
            cohorts=self.clock.labels[dates],
            periods=self.clock.labels,
            cohort=cohort,
            period=self.period,
            event=event,
            values=np.where(known, rows.values[at], np.nan),
            placebo=event < 0,
            mass=self.mass,
            mass_of=np.arange(k),
            spread=Spread(rows.spread.take(at).covariance * np.outer(known, known)),
            df=rows.df,
            reference=self.reference,
            treated=self.counts,
            controls=None,
            support=np.full(k, 2),
            total_support=2,
        )
        if "no_agg" in self.arguments and literal(self.arguments["no_agg"]):
            return rows, cells
        groups = {f"{self.clock.name}::{show(e)}": event == e for e in np.unique(event[known])}
        if "att" in self.arguments and literal(self.arguments["att"]):
            groups = {"ATT": event >= 0}
        shares = np.array([members * known * self.mass for members in groups.values()]).reshape(
            -1, k
        )
        others = np.setdiff1d(np.arange(len(rows.values)), at)
        averages = np.zeros((len(shares), len(rows.values)))
        with np.errstate(invalid="ignore"):
            averages[:, at[known]] = shares[:, known] / shares.sum(axis=1, keepdims=True)
        jacobian = np.vstack([others[:, None] == np.arange(len(rows.values)), averages])
        index = pd.Index([*rows.index[others], *groups], name="term")
        spread: Spread = rows.spread.transform(jacobian)
        return Estimates(index, jacobian @ rows.values, spread, rows.df), cells


def _to_calendar(request: Request, cohort: Node, time: Name) -> tuple[Codes, Clock, Ints]:
    """Dates and periods from relative time. A cohort that never reaches 0 is never treated."""
    dates, relative = request.scope.numbers(cohort), request.scope.numbers(time)
    reaches = pd.Series(relative).groupby(dates).transform("max").to_numpy() >= 0
    reaches &= (dates != 0) & np.isfinite(dates)
    calendar = np.where(reaches, dates + relative, np.nan)
    calendar[~reaches] = np.nanmin(calendar, initial=np.inf)
    clock, period = read_clock(encode(pd.Series(calendar)), time.name, ordered=False)
    return encode(pd.Series(np.where(reaches, dates, np.nan))), clock, period
