"""How much of a column can be trusted, for deciding whether others repeat it."""

import numpy as np

from didmatch._estimators.regression.model import Model
from didmatch._terms.matrix import Column
from didmatch._types import Array

_SINGLE, _DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_OPERATIONS = 2  # roundings that a stored value may have been through
_NARROW = 0.1


def has_numbers(column: Column) -> bool:
    """Whether it is more than a product of indicators."""
    return any(level is None for _, level in column.parts)


def is_far_from_zero(column: Column) -> bool:
    """Whether its values, but for zeros, lie in a narrow band, as powers of calendar years do.

    Only such a column can be nearly collinear through its origin alone.
    """
    values = column.values()
    values = values[values != 0]
    return bool(len(values) and 0 < np.ptp(values) < _NARROW * np.abs(values).max())


def precision(model: Model, column: Column) -> float:
    """The relative error of its values."""
    is_single = any(level is None and _is_single(model, values) for values, level in column.parts)
    return _OPERATIONS * (_SINGLE if is_single else _DOUBLE)


def _is_single(model: Model, values: Array) -> bool:
    """Whether these numbers are, or come from, fractions that were stored in single precision."""
    with np.errstate(over="ignore"):
        fits = bool((values.astype(np.float32) == values).all())
    if (values == np.rint(values)).all():
        return fits and bool(np.abs(values).max() > 2**24)
    factor = model.factor_of(values)
    return fits or (factor is not None and model.request.scope.precision(factor) > _DOUBLE)
