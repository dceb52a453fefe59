"""What a fit's terms learnt from its data, so that new data can be coded in the same way."""

from typing import Any, TypeAlias

import pandas as pd

from didmatch._errors import show
from didmatch._input.columns import Codes, Variable

State: TypeAlias = dict[str, Any]
"""By the key of a term's factor: its centre, knots, breaks or levels. It can be pickled."""


def recode(column: Codes, levels: pd.Index) -> Codes:
    """The column on these levels. Any other value becomes missing."""
    if column.labels.equals(levels):
        return column
    position = {show(level): at for at, level in enumerate(levels)}
    found = pd.Index([position.get(show(label), -1) for label in column.labels], dtype="intp")
    return Codes(column.spread(found.to_numpy(), -1), levels)


def with_levels(variable: Variable, levels: pd.Index | None) -> Variable:
    """A variable of new data, on the levels that it had in a fit."""
    if levels is None or variable.levels is None:
        return variable
    coded = recode(Codes(variable.values, variable.levels), levels)
    return Variable(variable.name, coded.codes, levels)
