"""One weight for each unit, from weights that may change over time."""

from collections.abc import Sequence

import numpy as np

from didmatch._errors import count
from didmatch._input.columns import Variable
from didmatch._panel.recorded import each_unit, first_recorded, last_record, usable
from didmatch._panel.sample import Sample
from didmatch._types import Floats, Ints, Mask

_RULES = {
    "first": "its value in the first period",
    "mean": "its mean over the periods",
    "base": "its value in the last period before its treatment, and a unit without such a "
    "period by its value before the earliest treatment",
}


def choose_weights(
    sample: Sample, weights: Sequence[Variable], at: str | None, onset: Ints
) -> list[Variable]:
    """Apply `weights_at=`. `onset` is each unit's first period that treatment may affect.

    Only periods in use count. A unit that lacks its weight in the chosen period takes its latest
    earlier one, or else its first; one with no weight at all is left missing.
    """
    if at is None or not weights or weights[0].values.ndim == 1:
        return list(weights)
    name, values = weights[0].name, weights[0].values
    recorded = sample.rows & usable(weights[0])
    has_any = each_unit(recorded) > 0
    if not has_any.any():
        return list(weights)
    if first_recorded(values, recorded)[1].any():
        sample.ledger.note(f"{name!r} changes over time. A unit is weighted by {_RULES[at]}.")
    if at == "mean":
        chosen = np.where(recorded, values, 0).sum(axis=1) / np.maximum(each_unit(recorded), 1)
    else:
        wanted = _base(sample, onset) if at == "base" else sample.periods.argmax()
        chosen = _read_at(sample, weights[0], recorded, wanted)
    return [Variable(name, np.where(has_any, chosen, np.nan))]


def _base(sample: Sample, onset: Ints) -> Ints:
    """A control serves every cohort with one weight, so it is read before any is treated."""
    kept = np.flatnonzero(sample.periods)
    before = np.searchsorted(kept, onset)
    has_own = sample.units & (before > 0) & (before < len(kept))
    earliest = before[has_own].min() if has_own.any() else 1
    return kept[np.where(has_own, before, earliest) - 1]


def _read_at(sample: Sample, weights: Variable, recorded: Mask, wanted: Ints | np.intp) -> Floats:
    units = np.arange(len(recorded))
    if recorded[units, wanted].all():
        return weights.values[units, wanted]
    period = last_record(recorded)[units, wanted]
    if moved := np.count_nonzero((period != wanted) & recorded[units, period]):
        sample.ledger.note(
            f"Weights: {weights.name!r} is not recorded in that period for {count(moved, 'unit')}. "
            "The latest earlier value is used, or else the first."
        )
    return weights.values[units, period]
