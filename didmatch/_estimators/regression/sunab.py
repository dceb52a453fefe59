"""Sun and Abraham (2021): an indicator for each cohort and period, averaged by their weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._errors import DidmatchError, show
from didmatch._estimators.regression.indicators import MAX_INDICATORS
from didmatch._formula.arguments import bind, literal, literals
from didmatch._formula.nodes import Call, Name, Node, is_call
from didmatch._inference.cells import MAX_CELLS
from didmatch._input.columns import Codes, encode, is_number, parse_numbers
from didmatch._numerics.groups import combine, is_nested, representatives
from didmatch._panel.clock import Clock, read_clock
from didmatch._panel.dates import NEVER, place_dates
from didmatch._terms.factors import find_levels
from didmatch._terms.matrix import Column
from didmatch._types import Floats, Ints, Mask, Rows

_NONE = partial(np.zeros, 0, dtype=np.intp)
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
    is_relative: bool
    """Whether the user gave time since adoption, and not the period."""
    codes: Ints = field(default_factory=_NONE)
    """Each row's cell; the number of cells for the never treated and in a reference period."""
    cohort: Ints = field(default_factory=_NONE)
    """Each row's adoption period; -1 for the never treated."""
    names: list[str] = field(default_factory=list)
    mass: Floats = field(default_factory=_NONE)
    counts: Ints = field(default_factory=_NONE)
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
        dates = scope.cohorts(cohort, time)
        if is_relative := _is_relative(request, dates, time):
            request.ledger.note(f"sunab() reads {time.name!r} as time relative to adoption.")
            clock, period, adoption = _to_calendar(request, cohort, dates, time)
        else:
            clock, period = scope.clock(time)
            adoption = place_dates(dates, clock, cohort, request.ledger, "row")
        if "ref.c" in arguments:
            adoption[np.isin(dates.codes, find_levels(dates.labels, arguments["ref.c"]))] = NEVER
        return cls(request, node, arguments, clock, adoption, period, is_relative)

    def asks_for(self, option: str) -> bool:
        return option in self.arguments and bool(literal(self.arguments[option]))

    @property
    def event(self) -> Floats:
        ticks = self.clock.ticks
        return np.round(ticks[self.period] - ticks[self.adoption], 9)

    def unusable(self) -> Iterator[tuple[Mask, str]]:
        yield self.period < 0, f"missing {self.clock.name}"
        yield self.adoption == 0, "treated from the first period"

    def take(self, rows: Rows, weights: Floats | None) -> Sunab:
        """Lay out the cells on the rows in use."""
        adoption, period, periods = self.adoption[rows], self.period[rows], len(self.clock)
        treated = adoption < NEVER
        cohort = np.where(treated, adoption, -1)
        codes, size = combine([(cohort, periods), (period, periods)])
        if size > MAX_CELLS:
            raise self.node.error(
                f"This has {size:,} cells, beyond the limit of {MAX_CELLS:,}. Count time in longer "
                "periods, or keep only some cohorts with subset=."
            )
        first = np.flatnonzero(treated)[representatives(codes[treated], size)]
        every = replace(self, adoption=adoption[first], period=period[first])
        event, omitted = every.event, every.period == every.adoption - 1
        if "ref.p" in self.arguments:
            omitted = np.isin(event, literals(self.arguments["ref.p"]))
        reference = tuple(np.unique(event[omitted]))
        states_two = "ref.p" in self.arguments and len(reference) > 1
        if not reference or (treated.all() and not states_two):
            raise self.node.error(
                "sunab() needs treated cohorts, a reference period before their adoption, and "
                "never-treated units. Without those, drop the periods from the last adoption on, "
                "and name the last cohort in ref.c=."
            )
        cells, labels = np.flatnonzero(~omitted), [show(label) for label in self.clock.labels]
        number = np.full(size + 1, len(cells), dtype=np.int16 if size < 2**15 else np.int32)
        number[cells] = np.arange(len(cells))
        codes, name = number[codes], self.arguments["period"].label
        return replace(
            self,
            adoption=every.adoption[cells],
            period=every.period[cells],
            codes=codes,
            cohort=cohort,
            names=[f"{name}::{show(event[c])}:cohort::{labels[every.adoption[c]]}" for c in cells],
            mass=np.bincount(codes, weights)[:-1].astype(np.float64),
            counts=np.bincount(codes)[:-1],
            reference=reference,
        )

    def columns(self, advice: str) -> list[Column]:
        """An indicator for each cell. `advice` says why the fit needs them."""
        if len(self.names) > MAX_INDICATORS:
            raise self.node.error(
                f"This has {len(self.names):,} cells. Over {MAX_INDICATORS:,}, sunab() needs "
                f"{advice or 'least squares'}. Otherwise count time in longer periods, keep fewer "
                "cohorts with subset=, or use impute(), which takes any fixed effects."
            )
        return [Column(name, ((self.codes, at),)) for at, name in enumerate(self.names)]


def _is_relative(request: Request, cohorts: Codes, time: Name) -> bool:
    """Whether a column that runs through 0 counts from adoption, or is a calendar that does so.

    Cohorts share the ends of a calendar; those of time since adoption shift with the cohort.
    """
    if time.name in [key.name for effect in request.formula.effects for key in effect.keys]:
        return False
    column = request.scope.codes(time)
    times = parse_numbers(column.labels)
    if not (times == 0).any() or not np.nanmin(times) < 0 < np.nanmax(times):
        return False
    by_cohort = pd.Series(column.spread(times, np.nan)).groupby(cohorts.codes)
    ends = by_cohort.agg(["min", "max"]).dropna()
    dates = np.append(parse_numbers(cohorts.labels), np.inf)[ends.index]
    adopts = (ends["max"] >= 0).to_numpy() & (dates != 0) & ~np.isinf(dates)
    own, dates = ends.to_numpy()[adopts], dates[adopts, None]
    if len(own) < 2 or np.isnan(dates).any():
        return len(ends) < by_cohort.ngroups or len(ends.drop_duplicates()) > 1
    if not np.ptp(own, axis=0).any():
        return False
    period = _period(request)
    if period is not None and (period[1] >= 0).all():  # a calendar is the same in every row of one
        return not is_nested(period[1], len(period[0]), column.codes)
    return bool(np.ptp(own + dates, axis=0).sum() < np.ptp(own, axis=0).sum())


def _period(request: Request) -> tuple[Clock, Ints] | None:
    """The panel's own period, if it has one."""
    scope = replace(request.scope, ledger=request.ledger.copy(quiet=True))
    try:
        return scope.clock(scope.panel[not scope.looks_swapped]) if scope.panel else None
    except DidmatchError:
        return None


def _to_calendar(
    request: Request, node: Node, cohorts: Codes, time: Name
) -> tuple[Clock, Ints, Ints]:
    """Periods and adoption from relative time. A cohort that never reaches 0 is never treated."""
    relative, dates = request.scope.numbers(time), cohorts.spread(parse_numbers(cohorts.labels), 0)
    reaches = pd.Series(relative).groupby(cohorts.codes).transform("max").to_numpy() >= 0
    reaches &= (dates != 0) & ~np.isinf(dates)
    found = _period(request)
    if found is not None and not (found[0].is_plain and is_number(cohorts.labels)):
        clock, period = found
        dates = np.round(clock.ticks[period] - relative, 6)
        period = np.where(reaches & np.isnan(relative), -1, period)
        seen = reaches & (period >= 0)
        if is_nested(cohorts.codes[seen], len(cohorts), dates[seen]):
            return clock, period, np.where(seen, np.searchsorted(clock.ticks, dates - 1e-6), NEVER)
        dates = cohorts.spread(parse_numbers(cohorts.labels), 0)
    if np.isnan(dates[reaches]).any():
        raise node.error(
            f"These cohorts cannot be dated from {time.name!r}. Give sunab() the period itself."
        )
    calendar = np.where(reaches, dates + relative, np.nan)
    calendar[~reaches] = np.nanmin(calendar, initial=np.inf)
    clock, period = read_clock(encode(pd.Series(calendar)), time.name)
    return clock, period, np.where(reaches, np.searchsorted(clock.keys, dates - 1e-9), NEVER)
