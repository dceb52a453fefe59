"""A variable as units x periods: where its values are recorded, and which to take."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from didmatch._input.columns import Variable
from didmatch._types import Array, Ints, Mask


def flaws(variable: Variable) -> Iterator[tuple[str, Mask]]:
    """Each reason for which some of a variable's values cannot be used, and where."""
    values = variable.values
    if variable.levels is None and not np.isfinite(values).all():
        found = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    elif variable.levels is not None and values.min() < 0:
        found = {"missing": values == -1, "infinite": values == -2}
    else:
        return
    yield from ((f"{kind} {variable.name}", where) for kind, where in found.items() if where.any())


def usable(variable: Variable) -> Mask:
    """Where a variable has a finite value or a level."""
    return np.isfinite(variable.values) if variable.levels is None else variable.values >= 0


def only_where(variable: Variable, keep: Mask) -> Variable:
    """The variable, missing everywhere else."""
    missing = np.nan if variable.levels is None else -1
    return replace(variable, values=np.where(keep, variable.values, missing))


def each_unit(slots: Mask) -> Ints:
    """How many of each unit's slots are true."""
    return np.einsum("it->i", slots.view(np.int8), dtype=np.int32)


def first_recorded(values: Array, recorded: Mask) -> tuple[Array, Mask]:
    """Each unit's first recorded value, and where it has another that differs."""
    first = values[:, 0] if recorded[:, 0].all() else None
    if first is None:
        first = values[np.arange(len(values)), recorded.argmax(axis=1)]
    return first.copy(), recorded & (values != first[:, None])


def last_record(recorded: Mask) -> Ints:
    """For each slot, the unit's latest recorded period up to then, or else its first."""
    periods = np.arange(recorded.shape[1], dtype=np.int32)
    latest = np.maximum.accumulate(np.where(recorded, periods, -1), axis=1)
    return np.where(latest >= 0, latest, recorded.argmax(axis=1)[:, None])
