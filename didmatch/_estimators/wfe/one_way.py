"""The estimators with one set of effects: weighted regressions, which can take covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._estimators.wfe.two_way import Weighted, no_comparison
from didmatch._numerics.linear import reduced_inverse
from didmatch._panel.observed import Observed
from didmatch._terms.matrix import check_entries
from didmatch._types import Floats


def estimate(data: Observed, method: str, target: str) -> tuple[Weighted, Weighted, list[str]]:
    """The weighted fit, the unweighted one, and the covariates that were collinear."""
    check_entries(data.y.size, len(data.columns))
    axis = 0 if method == "time" else 1  # the axis along which a group's slots lie
    targets = data.treated if target == "att" else data.present
    w = data.weights[:, None]
    if method == "first_difference":
        switch = data.untreated[:, :-1] & data.treated[:, 1:]
        if target == "ate":
            switch |= data.treated[:, :-1] & data.untreated[:, 1:]
        weights = np.pad(switch * w, [(0, 0), (1, 0)]) + np.pad(switch * w, [(0, 0), (0, 1)])
    else:
        on, off, size = (
            (slots * w).sum(axis, keepdims=True)
            for slots in (data.treated, data.untreated, targets)
        )
        size = size * (on > 0) * (off > 0)
        on, off = (size / np.where(mass > 0, mass, 1) for mass in (on, off))
        weights = w * (data.treated * on + data.untreated * off)
    if not weights.any():
        where = {"time": "one period", "unit": "one unit"}.get(method, "adjacent periods of a unit")
        raise no_comparison(f"both treated and untreated rows in {where}")
    reference = _regression(data, data.present * w, axis)[0]
    fit, scores, collinear = _regression(data, weights, axis)
    if method == "time":  # a unit also moves the weights of the others in its periods
        on, off = (_mean(scores, slots * w) for slots in (data.treated, data.untreated))
        shift = (
            (w * (targets & (weights > 0))) @ (on + off)
            - (weights * data.treated) @ on
            - (weights * data.untreated) @ off
        )
        fit = replace(fit, influence=fit.influence + shift)
    return fit, reference, collinear


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.einsum("it,it->t", values, weights) / np.maximum(weights.sum(axis=0), 1e-300)


def _regression(data: Observed, weights: Floats, axis: int) -> tuple[Weighted, Floats, list[str]]:
    """The fit, each slot's score on the treatment, and the covariates that were collinear."""
    totals = np.maximum(weights.sum(axis, keepdims=True), 1e-300)
    columns = np.empty((len(data.columns) + 2, *weights.shape))
    sources = [data.treated, *(c.values() for c in data.columns), data.y]
    for column, values in zip(columns, sources, strict=True):
        column[:] = np.where(data.present, values, 0)
        size = np.abs(column).max()
        column -= (weights * column).sum(axis, keepdims=True) / totals
        column *= (weights > 0) & (np.abs(column[weights > 0]).max() > 1e-12 * size)
    flat = columns.reshape(len(columns), -1)
    gram = np.array([flat @ (row * weights.ravel()) for row in flat])
    inverse, redundant = reduced_inverse(gram[:-1, :-1])
    beta = inverse @ gram[:-1, -1]
    scores = ((inverse[0] @ flat[:-1]) * (flat[-1] - beta @ flat[:-1])).reshape(weights.shape)
    fit = Weighted(float(beta[0]), np.einsum("it,it->i", weights, scores), weights)
    return fit, scores, [data.columns[at - 1].name for at in redundant]
