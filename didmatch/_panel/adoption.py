"""Who is treated when: from a 0/1 column, or from a column of adoption dates."""

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, listing, show
from didmatch._formula.nodes import Node
from didmatch._input.columns import Codes, Variable
from didmatch._panel.dates import NEVER, place_dates
from didmatch._panel.recorded import first_recorded
from didmatch._panel.sample import Sample
from didmatch._types import Array, Floats, Ints


def check_binary(node: Node, values: Floats) -> None:
    """Refuse a treatment that has finite values other than 0 and 1."""
    if (other := values[np.isfinite(values) & (values != 0) & (values != 1)]).size:
        raise node.error(
            f"The treatment must be 0 or 1, but {node.label!r} holds "
            f"{listing(np.unique(other), 3)}. If these are adoption dates, write "
            f"cohort({node.label}); a dose needs a regression, without a design."
        )


def read_status(sample: Sample) -> Variable:
    """Units x periods: 1 if treated and 0 if not; negative if unknown, as `flaws` reads it."""
    node, grid = sample.columns.treatment, sample.grid

    def as_status(values: Floats) -> Array:
        treated = values == 1
        known = treated | (values == 0)
        if known.all():
            return treated.view(np.int8)
        check_binary(node, values[~known])
        return treated.view(np.int8) - np.isnan(values) - 2 * np.isinf(values).view(np.int8)

    if sample.columns.is_cohort:
        treated = np.arange(grid.shape[1]) >= _from_dates(sample, 0)[:, None]
        status = np.where(grid.present, treated.view(np.int8), np.int8(-1))
    else:
        status = grid.pivot(map(as_status, sample.scope.number_batches(node)), -1)
    return Variable(node.label, status, pd.RangeIndex(2))


def read_adoption(
    sample: Sample, anticipation: int = 0, balanced: bool = True
) -> tuple[Ints, list[Variable]]:
    """Each unit's first treated period, as a position among all the periods of the data.

    Units whose date the data hide are left out. A 0/1 treatment is returned too, since rows
    that lack it are incomplete.
    """
    if sample.columns.is_cohort:
        return _from_dates(sample, anticipation), []
    treatment = read_status(sample)
    status = np.ascontiguousarray(treatment.values.T)
    periods = len(status)
    rank = np.arange(1, periods + 1, dtype=np.int32 if periods > 126 else np.int8)[:, None]
    first_on = periods - ((status == 1) * rank[::-1]).max(axis=0).astype(np.intp)
    last_off = ((status == 0) * rank).max(axis=0).astype(np.intp) - 1
    name, ever = sample.columns.treatment.label, first_on < periods
    if (reverses := last_off > first_on).any():
        unit = int(reverses.argmax())
        off = first_on[unit] + int((status[first_on[unit] :, unit] == 0).argmax())
        raise DidmatchError(
            f"The treatment switches off: {name!r} goes back to 0 for "
            f"{sample.grid.describe(unit, off)} ({count(reverses.sum(), 'such unit')} in all). "
            "This design needs a treatment that stays on once it starts; wfe() and panelmatch() "
            "allow reversals."
            + (" Also check the order: unit + time." if sample.scope.looks_swapped else "")
        )
    remedy = f"If you know the adoption dates, write cohort(first_period_treated) for {name}."
    hidden = ever & (first_on - last_off > 1)
    sample.drop_units(hidden, "a gap or a late entry hides the adoption date", remedy)
    if not balanced:
        sample.drop_units(~ever & (last_off < 0), f"missing {name}", warn="")
        if early := int((sample.units & ~ever & (last_off < periods - 1)).sum()):
            sample.ledger.warn(
                f"Counted as never treated: {count(early, 'unit')} that left the panel untreated "
                f"and may adopt later. {remedy}"
            )
    return np.where(ever, first_on, NEVER), [treatment]


def drop_always_treated(sample: Sample, adoption: Ints, anticipation: int) -> None:
    """Leave out the units that have no period in use before their treatment."""
    reason = "treated from the first period" + (", counting anticipation" if anticipation else "")
    sample.drop_units(adoption - anticipation <= sample.periods.argmax(), reason, warn="")


def sort_by_adoption(units: Ints, adoption: Ints, latest: int) -> tuple[Ints, Ints, Ints]:
    """These units by group and then by id; where each group starts; and its adoption period.

    Only the never treated may come after `latest`.
    """
    rank = np.minimum(adoption[units], latest)
    order = units[np.argsort(rank.astype(np.min_scalar_type(rank.max())), kind="stable")]
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(adoption[order])) + 1, [len(order)]])
    return order, bounds, adoption[order[bounds[:-1]]]


def _from_dates(sample: Sample, anticipation: int) -> Ints:
    node, grid = sample.columns.treatment, sample.grid
    column = sample.scope.cohorts(node, sample.columns.time)
    codes = grid.pivot([column.codes], -1)
    first, differs = first_recorded(codes, codes >= 0)
    if differs.any():
        unit, period = np.argwhere(differs)[0]
        raise node.error(
            f"cohort() needs one adoption date per unit, but {grid.describe(unit)} has both "
            f"{show(column.labels[first[unit]])} and {show(column.labels[codes[unit, period]])}. "
            "For a 0/1 treatment, leave out cohort()."
        )
    per_unit = Codes(first, column.labels)
    return place_dates(per_unit, grid.clock, node, sample.ledger, "unit", anticipation)
