"""The one line that tells a user when plain two-way fixed effects are the wrong tool."""

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._estimators.regression.model import Model
from didmatch._input.columns import Codes, is_number
from didmatch._panel.clock import read_clock
from didmatch._types import Ints, Mask


def note_staggering(model: Model) -> None:
    """Look at the first 0/1 term of a fit whose first two fixed effects are plain."""
    effects = model.request.formula.effects[:2]
    if len(effects) < 2 or any(e.slopes or len(e.keys) > 1 for e in effects) or model.endogenous:
        return
    for column in model.columns:
        if len(column.parts) > 2 or any(level is not None for _, level in column.parts):
            continue
        values = column.values()
        treated = values == 1
        if np.count_nonzero(treated) == np.count_nonzero(values) > 0:
            break
    else:
        return
    first, second = model.effect_codes[:2]
    kinds = (_timing(treated, unit, time) for unit, time in [(first, second), (second, first)])
    kind = next((kind for kind in kinds if kind != "reversing"), "reversing")
    if kind == "staggered":
        model.request.ledger.note(
            f"{column.name!r} is staggered, so treated units also serve as controls: see "
            "decompose(), and try match() or cs()."
        )
    elif kind == "reversing":
        model.request.ledger.note(
            f"{column.name!r} switches on and off, so some weights may be negative: see "
            "mismatches() (decompose() needs it to stay on), and try wfe()."
        )


def _timing(treated: Mask, unit: Codes, time: Codes) -> str:
    period = _in_order(time)
    if period is None:
        return "reversing"
    size = len(time)
    kind = np.min_scalar_type(-size - 1)
    period = period.astype(kind)
    latest_off, from_end = np.zeros(len(unit), dtype=kind), np.zeros(len(unit), dtype=kind)
    np.maximum.at(latest_off, unit.codes, (period + 1) * ~treated)
    np.maximum.at(from_end, unit.codes, (size - period) * treated)
    first_on, ever = size - from_end.astype(np.intp), from_end > 0
    if (latest_off > first_on).any():
        return "reversing"
    return "staggered" if latest_off[ever].max() > first_on.min() else "common"


def _in_order(time: Codes) -> Ints | None:
    if is_number(time.labels):
        return time.codes
    try:
        return read_clock(time, "", ordered=True)[1]
    except DidmatchError:
        return None
