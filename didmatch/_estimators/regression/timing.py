"""A regression seen as a panel: its unit, its period, and when each unit is treated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._estimators.regression.families import Family
from didmatch._estimators.regression.model import Model
from didmatch._formula.nodes import Name
from didmatch._input.columns import Codes
from didmatch._numerics.groups import combine, is_nested, representatives
from didmatch._panel.clock import Clock
from didmatch._types import ALL, Array, Ints, Mask, Rows

_GLANCE = slice(20_000)  # rows enough to see most columns switch off


@dataclass(frozen=True)
class Frame:
    """The unit and the period among the fixed effects."""

    effect: int
    """The position of the unit's."""
    unit: Codes
    period: Ints
    clock: Clock

    def per_unit(self, values: Array) -> Array | None:
        """None if the values change within a unit."""
        unit, size = self.unit.codes, len(self.unit)
        return values[representatives(unit, size)] if is_nested(unit, size, values) else None


def frames(model: Model) -> Iterator[Frame]:
    """The readings of the fixed effects as unit and period, the likeliest first."""
    written, codes = model.request.formula.effects, model.effect_codes
    scope = replace(model.request.scope, ledger=model.request.ledger.copy(quiet=True))
    places = [at for at, effect in enumerate(written) if effect.intercept]
    units = places[:1]
    if len(places) > 1 and len(codes[places[1]]) > len(codes[places[0]]):
        units = places[:2]
    if scope.looks_swapped and scope.panel and scope.panel[0].key == written[0].keys[0].key:
        units = places[1:2]
    for unit in units:
        for other in (at for at in places if at != unit):
            keys = written[other].keys
            for key in reversed([key for key in keys if isinstance(key, Name)]):
                column = codes[other] if len(keys) == 1 else scope.codes(key).take(model.rows)
                glimpse = codes[unit].codes[_GLANCE], len(codes[unit]), column.codes[_GLANCE]
                if is_nested(*glimpse) and is_nested(codes[unit].codes, glimpse[1], column.codes):
                    continue
                try:
                    clock, period = scope.clock(key, column)
                except DidmatchError:
                    continue
                if period.min() >= 0:
                    yield Frame(unit, codes[unit], period, clock)


@dataclass(frozen=True)
class Adoption:
    """For each unit, the first period in which something is on and the last in which it is off."""

    first_on: Ints
    last_off: Ints
    periods: int

    @classmethod
    def of(cls, frame: Frame, on: Mask, off: Mask, rows: Rows = ALL) -> Adoption:
        size, unit = len(frame.clock), frame.unit.codes[rows]
        period = frame.period[rows].astype(np.min_scalar_type(-size - 1))
        latest_off, from_end = np.zeros((2, len(frame.unit)), dtype=period.dtype)
        np.maximum.at(latest_off, unit, (period + 1) * off[rows])
        np.maximum.at(from_end, unit, (size - period) * on[rows])
        return cls(size - from_end.astype(np.intp), latest_off.astype(np.intp) - 1, size)

    @property
    def reverses(self) -> bool:
        return bool((self.last_off >= self.first_on).any())

    @property
    def switches(self) -> Mask:
        return (self.first_on < self.periods) & (self.last_off >= 0)

    @property
    def is_staggered(self) -> bool:
        return bool(self.last_off[self.first_on < self.periods].max() >= self.first_on.min())

    @cached_property
    def dates(self) -> Ints:
        """-1 for a unit that never switches. A date that a gap hides is the commonest in it."""
        dates = np.where(self.switches, self.first_on, -1)
        hidden = np.flatnonzero(self.switches & (self.first_on - self.last_off > 1))
        if len(hidden):
            seen = np.bincount(dates[dates - self.last_off == 1], minlength=self.periods)
            gaps = (self.last_off[hidden] + 1) * self.periods + self.first_on[hidden]
            distinct, which = np.unique(gaps, return_inverse=True)
            ends = zip(*divmod(distinct, self.periods), strict=True)
            likeliest = [last - seen[first : last + 1][::-1].argmax() for first, last in ends]
            dates[hidden] = np.array(likeliest)[which]
        return dates


@dataclass(frozen=True)
class Treatment:
    """The terms that are a treatment that stays on, or its event study."""

    frame: Frame
    families: Sequence[Family]
    cohorts: Callable[[], Ints | None]
    """A number for each unit's cohort, or -1 for a control; None if units have no one cohort."""
    adoptions: Sequence[Adoption] = ()
    """For each family, if they are 0/1 treatments."""


def find_treatment(model: Model, families: Sequence[Family]) -> Treatment | None:
    """`sunab()`; or an `i()` of time since adoption; or what stays on; or a group by period."""
    binary = [family for family in families if family.is_binary]
    for frame in frames(model) if binary else ():
        for search in (_by_event_time, _staying_on, _by_period):
            if found := search(model, frame, binary):
                return found
    return None


def _by_event_time(model: Model, frame: Frame, families: Sequence[Family]) -> Treatment | None:
    if model.sunab is not None:
        return Treatment(frame, families[:1], partial(frame.per_unit, model.sunab.cohort))
    times = {p.names[0]: p.times.to_numpy(float) for p in model.timelines if p.term.is_relative}
    events = [family for family in families if family.names[0] in times]
    if not events:
        return None

    def cohorts() -> Ints | None:
        return _joint([_event_dates(frame, f, times[f.names[0]]) for f in events])

    return Treatment(frame, events, cohorts)


def _event_dates(frame: Frame, family: Family, times: Array) -> Ints | None:
    """From each unit's row that is nearest to its event, since distant ones may be binned."""
    event = np.append(times, np.nan)[family.codes]
    if Adoption.of(frame, event >= 0, event < 0).reverses:
        return None
    unit, distance = frame.unit.codes, np.abs(event + 1e-6)
    nearest, dates = np.full((2, len(frame.unit)), np.nan)
    np.fmin.at(nearest, unit, distance)
    rows = np.flatnonzero(distance == nearest[unit])
    dates[unit[rows]] = np.round(frame.clock.ticks[frame.period[rows]] - event[rows], 6)
    typical = family.codes[representatives(unit, len(dates))]
    is_constant = np.bincount(unit, family.codes != typical[unit]) == 0
    dates[is_constant] = np.nan  # a code such as -1000 for the never treated
    return np.where(np.isnan(dates), -1, np.unique(dates, return_inverse=True)[1])


def _staying_on(model: Model, frame: Frame, families: Sequence[Family]) -> Treatment | None:
    found = []
    for family in families:
        on = family.codes < len(family)
        if Adoption.of(frame, on, ~on, _GLANCE).reverses or _period_part(frame, family) is not None:
            continue
        adoption = Adoption.of(frame, on, ~on)
        if not adoption.reverses and adoption.switches.any():
            found.append((family, adoption))
    if not found:
        return None

    def cohorts() -> Ints | None:
        levels = [_level_of_units(frame, family, adoption) for family, adoption in found]
        return _joint([adoption.dates for _, adoption in found] + levels)

    return Treatment(frame, [family for family, _ in found], cohorts, [own for _, own in found])


def _level_of_units(frame: Frame, family: Family, adoption: Adoption) -> Ints:
    """Units with different coefficients, as in treat:region, are in different cohorts."""
    first = np.full(len(frame.unit), len(family), dtype=family.codes.dtype)
    rows = frame.period == adoption.first_on[frame.unit.codes]
    first[frame.unit.codes[rows]] = family.codes[rows]
    return np.where(adoption.switches, first, -1)


def _by_period(model: Model, frame: Frame, families: Sequence[Family]) -> Treatment | None:
    """As in i(year, treated): the period's levels, times something that is fixed within units."""
    found, keys = [], []
    for family in families:
        place = _period_part(frame, family)
        others = [part for at, part in enumerate(family.parts) if at != place]
        if place is None or not others:
            continue
        values = [frame.per_unit(values) for values, _ in others]
        if all(own is not None for own in values):
            ever = np.bincount(frame.unit.codes, family.codes < len(family)) > 0
            found.append(family)
            keys += [np.where(ever, np.unique(np.asarray(v), False, True)[1], -1) for v in values]
    return Treatment(frame, found, partial(_joint, keys)) if found else None


def _period_part(frame: Frame, family: Family) -> int | None:
    """The position of a factor whose levels are periods, if there is one."""
    for place, (codes, level) in enumerate(family.parts):
        if (
            level is not None
            and len(family) > 1
            and is_nested(frame.period, len(frame.clock), codes)
        ):
            return place
    return None


def _joint(keys: Sequence[Ints | None]) -> Ints | None:
    """Cohorts that agree in every key. A control is one in all of them."""
    known = [key for key in keys if key is not None]
    if len(known) < len(keys):
        return None
    codes, _ = combine([(key.astype(np.intp) + 1, int(key.max()) + 2) for key in known])
    return np.where(np.max(known, axis=0) < 0, -1, codes)


def note_staggering(model: Model, families: Sequence[Family], treatment: Treatment | None) -> None:
    """The one line that tells a user when plain two-way fixed effects are the wrong tool.

    It is about the first 0/1 column that stays on, or else about the first term if that is 0/1.
    """
    effects = model.request.formula.effects[:2]
    if len(effects) < 2 or any(effect.slopes or len(effect.keys) > 1 for effect in effects):
        return
    dummies = [f.names[0] for f in families if f.is_binary and len(f) == 1]
    if treatment is not None:
        for family, adoption in zip(treatment.families, treatment.adoptions, strict=False):
            if family.names[0] in dummies and adoption.is_staggered:
                model.request.ledger.note(
                    f"{family.names[0]!r} is staggered, so treated units also serve as controls: "
                    "see decompose(), and try match() or cs()."
                )
            break
    elif model.columns and model.columns[0].name in dummies and next(frames(model), None):
        model.request.ledger.note(
            f"{model.columns[0].name!r} switches on and off, so some weights may be negative: see "
            "mismatches() (decompose() needs it to stay on), and try wfe()."
        )
