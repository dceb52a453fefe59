"""Adoption dates to periods, with the many ways of writing "never"."""

import numpy as np
import pandas as pd

from didmatch._errors import count, listing, show
from didmatch._formula.nodes import Node
from didmatch._input.columns import Codes, parse_numbers
from didmatch._input.ledger import Ledger
from didmatch._panel.clock import Clock, place
from didmatch._types import Ints, Mask

NEVER = 2**30
"""The adoption period of a unit that has none. Held as an integer, never as infinity."""

_ORIGINS = {"Stata": "1960-01-01", "R": "1970-01-01", "Excel": "1899-12-30"}
_DECADE = 3653  # days


def place_dates(
    column: Codes, clock: Clock, node: Node, ledger: Ledger, noun: str, anticipation: int = 0
) -> Ints:
    """The period in which each adoption date falls due. `noun` is what has a date."""
    dates, missing = column.labels, int(np.count_nonzero(column.codes < 0))
    placed = place(clock, dates, repr(node.label))
    is_zero = _zeros(clock, dates, node) | _dated_zeros(clock, dates, node, missing > 0)
    never = placed.is_never | is_zero
    after = ~never & (placed.period - anticipation >= len(clock))

    def note_never(number: int, which: str) -> None:
        if number:
            ledger.note(f"Counted as never treated: {count(number, noun)} {which}.")

    note_never(missing, f"with a missing {node.label}")
    if clock.is_dated and is_zero.any():
        origin = f"whose {node.label} is {show(dates[is_zero][0])}, the date of a 0"
        note_never(column.spread(is_zero, False).sum(), origin)
    if after.any():
        note_never(column.spread(after, False).sum(), "adopting after the end")
    within = ~never & (placed.period < len(clock))
    if (between := within & ~placed.is_held & (placed.period > 0)).any():
        ledger.note(
            f"Adoption dates between two periods count from the next: {listing(dates[between], 3)}."
        )
    if (inside := within & placed.is_inside).any():
        at = int(inside.argmax())
        ledger.note(
            "An adoption date inside a period counts from that period: "
            f"{show(dates[at])} from {show(clock.labels[placed.period[at]])}."
        )
    return column.spread(np.where(never | after, NEVER, placed.period), NEVER)


def _zeros(clock: Clock, dates: pd.Index, node: Node) -> Mask:
    """Among numbered periods 0 means never, unless it could be a period."""
    values, periods = parse_numbers(dates), parse_numbers(clock.labels)
    if np.isnan(periods).any() or clock.is_dated:
        return np.zeros(len(dates), dtype=bool)
    if (values == 0).any() and periods.min() <= 0 <= periods.max():
        raise node.error(
            f"{node.label!r} holds 0, and 0 lies among the periods of {clock.name!r}. Does "
            "it mean never treated, or treated from period 0? Mark the never treated as "
            "missing or infinite and shift the periods off 0, or give a 0/1 treatment."
        )
    if (negative := values[(values < 0) & np.isfinite(values)]).size and periods.min() >= 0:
        raise node.error(
            f"{node.label!r} holds {show(negative[0])}, which is no period. Mark the never "
            "treated as 0, missing or infinite."
        )
    return values == 0


def _dated_zeros(clock: Clock, dates: pd.Index, node: Node, has_missing: bool) -> Mask:
    """A 0 for never, which a date format has turned into the day that its program counts from."""
    is_zero = np.zeros(len(dates), dtype=bool)
    if not clock.is_dated or dates.dtype.kind in "iuf":
        return is_zero
    days = np.array([clock.notation.read(date).start for date in dates])
    days[parse_numbers(dates) == 0] = np.nan
    for program, origin in _ORIGINS.items():
        zero, start = np.datetime64(origin, "D").astype(np.int64), clock.read.starts[0]
        if not (days == zero).any() or zero >= start:
            continue
        has_neighbours = ((days != zero) & (days < min(zero + _DECADE, start))).any()
        if program == "R" and (has_missing or has_neighbours):
            continue  # a likely date, and the never treated are marked or others adopted then
        if program == "R" or has_neighbours:
            raise node.error(
                f"{node.label!r} holds {origin}, which is how {program} shows a date of 0. Does "
                "it mean never treated, or treated since that day? For never, make it missing; "
                "for treated since then, write any other day before the first period."
            )
        is_zero |= days == zero
    return is_zero
