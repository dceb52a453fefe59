"""Event studies that are rows of a fit and have no cells: windows, and their mean."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._inference.estimates import Estimates


def within(event: Any, window: Any) -> Any:
    """Whether event times lie in a window, whose ends may be None."""
    ends = (None, None) if window is None else window
    paired = isinstance(ends, tuple | list) and len(ends) == 2
    if not paired or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise DidmatchError(f"window takes two event times, such as (-3, 2), not {window!r}.")
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    return (event >= low) & (event <= high)


def in_window(rows: Estimates, window: Any) -> Estimates:
    """The part of an event study, and of its reference periods, that lies in a window."""
    if window is None:
        return rows
    if rows.index.dtype.kind not in "iuf" or not within(rows.index, window).any():
        raise DidmatchError(f"No event time lies in window={window}.")
    reference = tuple(time for time in rows.reference if within(time, window))
    return replace(rows.take(np.flatnonzero(within(rows.index, window))), reference=reference)


def mean_effect(rows: Estimates) -> Estimates | None:
    """The plain mean of the effects; if the rows are all placebos, of those."""
    effects = np.ones(len(rows.values), dtype=bool) if rows.placebo is None else ~rows.placebo
    wanted = effects if effects.any() else ~effects
    used = wanted & np.isfinite(rows.values)
    if not used.any():
        return None
    name = pd.Index(["ATT" if effects.any() else "placebo"])
    mean = rows.combine(used[None] / used.sum(), name, "overall")
    return mean if used.sum() == wanted.sum() else replace(mean, partial=np.array([True]))


def choose_term(
    events: Mapping[str, Estimates], default: Estimates | None, term: str | None
) -> tuple[str, Estimates]:
    """The event study that `term` names by its text or its variable, or else the default."""
    if term is None and default is not None:
        return next((name for name, rows in events.items() if rows is default), ""), default
    if not events:
        raise DidmatchError("term= chooses among the i() terms of a regression; this fit has none.")
    wanted = "".join(str(term).split())
    found = [name for name in events if "".join(name.split()) == wanted]
    found = found or [name for name, rows in events.items() if rows.index.name == term]
    if len(found) != 1:
        problem = (
            "Several terms could be the event study"
            if term is None or found
            else f"There is no term {term!r}"
        )
        raise DidmatchError(f"{problem}. Give term= one of: {'; '.join(found or events)}.")
    return found[0], events[found[0]]
