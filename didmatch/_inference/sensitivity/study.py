"""An event study as the bounds need it: an unbroken path through one reference, and a target."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, show
from didmatch._inference.estimates import Estimates
from didmatch._input.columns import encode, is_number
from didmatch._panel.clock import place, read_clock
from didmatch._types import Floats, Ints, Mask

_ROUNDING = 1e-12  # eigenvalues of a correlation matrix below this share of the largest are zero
_EVEN = 1e-2  # steps that differ by less than this share are equal: 2004.083, 2004.167, 2004.25
_WINDOW = 'a stretch without {} through aggregate("event", window=(first, last)).'


@dataclass(frozen=True)
class Study:
    """The rows in time order, in units of the target's standard error."""

    labels: pd.Index
    reference: Any
    before: int
    """The number of rows before the reference."""
    values: Floats
    root: Floats
    """Its product with its own transpose is the covariance. It has one column for each rank."""
    target: Floats
    """The weight of each row in the estimand."""
    scale: float
    """The target's standard error, in the outcome's units."""
    ignored: tuple[Any, ...]
    """References far from the rows, such as a code for the never treated."""

    @property
    def estimate(self) -> float:
        return float(self.target @ self.values)

    def differences(self, order: int) -> Floats:
        """The matrix that takes the rows to the differences of the path, reference included."""
        whole = np.diff(np.eye(len(self.values) + 1), order, axis=0)
        return np.delete(whole, self.before, axis=1)


def read_study(rows: Estimates, target: Any) -> Study:
    """Check that the rows allow the bounds, and find the target among them."""
    if not rows.reference:
        raise DidmatchError(
            "sensitivity() needs an event study whose rows are all measured against one reference "
            "period, and these rows have none among them. Keep it inside any window=, and use "
            "cs() with its default base, sunab() or i(time, treated, ref=)."
        )
    places, reference_places = _places(rows.index, rows.reference)
    order = np.argsort(places)
    rows, places = rows.take(order), places[order]
    near = _near(places, reference_places)
    references = [label for label, kept in zip(rows.reference, near, strict=True) if kept]
    if len(references) > 1:
        raise DidmatchError(
            f"sensitivity() needs one reference period, but this event study has "
            f"{len(references)}: {listing(references)}. Fit it with one, or choose "
            + _WINDOW.format("the others")
        )
    reference, at = references[0], reference_places[near][0]
    before = int((places < at).sum())
    _check_sides(rows, before, reference)
    _check_rows(rows)
    labels = rows.index.tolist()
    _check_spacing(np.insert(places, before, at), [*labels[:before], reference, *labels[before:]])

    weights = _target_weights(rows.index, before, reference, target)
    root = _root(rows.covariance)
    scale = float(np.linalg.norm(weights @ root))
    if scale <= 1e-7 * (weights @ rows.se):
        raise DidmatchError(
            "The mean of these rows has no standard error: their errors cancel. Choose another "
            "target, or use more clusters."
        )
    ignored = tuple(label for label, kept in zip(rows.reference, near, strict=True) if not kept)
    values = rows.values / scale
    return Study(rows.index, reference, before, values, root / scale, weights, scale, ignored)


def _places(index: pd.Index, reference: Sequence[Any]) -> tuple[Floats, Floats]:
    """Where the rows and the references lie in time. Months and quarters are evenly spaced."""
    labels = pd.Series([*index, *reference])
    if isinstance(index.dtype, pd.CategoricalDtype):
        labels = labels.astype(index.dtype)
    clock, position = read_clock(encode(labels), str(index.name), ordered=True)
    plain = is_number(labels) and not clock.is_dated
    places = (labels.to_numpy() if plain else clock.steps[position]).astype(np.float64)
    return places[: len(index)], places[len(index) :]


def _near(places: Floats, references: Floats) -> Mask:
    """The references among the rows or next to them; failing that, the nearest."""
    step = np.diff(places).min() if len(places) > 1 else 0
    outside = np.maximum(places[0] - references, references - places[-1])
    return outside <= max(step * (1 + _EVEN), outside.min())


def _check_sides(rows: Estimates, before: int, reference: Any) -> None:
    if before == 0:
        raise DidmatchError(
            f"sensitivity() learns from the rows before the reference period, {show(reference)}, "
            "and there is none. It needs two untreated periods, and a reference that is not the "
            "first: widen any window=, or make the last untreated period the reference."
        )
    if before == len(rows.values):
        raise DidmatchError(
            f"There is no effect to bound: no row follows the reference period, {show(reference)}."
        )
    if rows.placebo is not None and not rows.placebo[:before].all():
        raise DidmatchError(
            f"The reference period, {show(reference)}, comes after rows that are already treated "
            f"({listing(rows.index[:before][~rows.placebo[:before]])}). Make an untreated period "
            "the reference."
        )


def _check_rows(rows: Estimates) -> None:
    faults = {
        "pools several periods": rows.binned,
        "has no estimate": ~np.isfinite(rows.values),
        "has no standard error": ~(rows.se > 0) | ~np.isfinite(rows.se),
    }
    for fault, found in faults.items():
        if found is not None and found.any():
            raise DidmatchError(
                "sensitivity() needs an estimate and an error for each single period, but the row "
                f"at {listing(rows.index[found])} {fault}. Choose {_WINDOW.format('it')}"
            )


def _check_spacing(places: Floats, labels: Sequence[Any]) -> None:
    steps = np.diff(places)
    if (wide := steps > steps.min() * (1 + 2 * _EVEN)).any():
        gap, usual = int(wide.argmax()), int(steps.argmin())
        raise DidmatchError(
            "sensitivity() needs equally spaced periods, but there is a gap between "
            f"{show(labels[gap])} and {show(labels[gap + 1])}, wider than the step from "
            f"{show(labels[usual])} to {show(labels[usual + 1])}. Choose {_WINDOW.format('a gap')}"
        )


def _target_weights(labels: pd.Index, before: int, reference: Any, target: Any) -> Floats:
    """Equal weights on the rows that `target` names; by default, the first effect."""
    chosen = np.array([before]) if target is None else _find(labels, before, reference, target)
    return np.bincount(chosen, minlength=len(labels)) / len(chosen)


def _find(labels: pd.Index, before: int, reference: Any, target: Any) -> Ints:
    wanted = list(target) if pd.api.types.is_list_like(target) else [target]
    names, offer = [show(label) for label in labels], f"Choose from {listing(labels[before:], 12)}."
    if not wanted:
        raise DidmatchError(f"target is empty. {offer}")
    found: list[int] = []
    for name in (_spelling(label, labels) for label in wanted):
        if name == show(reference):
            raise DidmatchError(f"target {name} is the reference period, not an effect. {offer}")
        if name not in names:
            raise DidmatchError(f"target {name} is no row of the event study. {offer}")
        if names.index(name) < before:
            raise DidmatchError(f"target {name} is a placebo, not an effect. {offer}")
        if names.index(name) in found:
            raise DidmatchError(f"target lists {name} twice; it takes the plain mean of its rows.")
        found.append(names.index(name))
    return np.array(found)


def _spelling(label: Any, labels: pd.Index) -> str:
    """As the rows write it: they may hold as a date the period that the data call 2004Q3."""
    if not is_number(labels):
        clock = read_clock(encode(pd.Series(labels)), str(labels.name), ordered=True)[0]
        with contextlib.suppress(DidmatchError):
            placed = place(clock, [label], "target")
            label = clock.labels[placed.period[0]] if placed.is_held[0] else label
    return show(label)


def _root(covariance: Floats) -> Floats:
    se = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    kept = values > _ROUNDING * values[-1]
    return se[:, None] * vectors[:, kept] * np.sqrt(values[kept])
