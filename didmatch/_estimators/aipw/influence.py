"""Each unit's influence on the steps: through its own residual, and through every fitted model."""

from __future__ import annotations

from functools import partial

import numpy as np

from didmatch._estimators.aipw.columns import members_among
from didmatch._estimators.aipw.propensity import Learnt
from didmatch._estimators.aipw.steps import Derivatives, Steps, to_cells
from didmatch._inference.influence import Part
from didmatch._numerics.groups import blocks
from didmatch._types import Floats

_STEPS_AT_ONCE = 1200  # of several cohorts, which share the work of the models' scores
_BLOCK_ENTRIES = 1 << 17


def _batches(steps: Steps) -> list[slice]:
    """Of cohorts."""
    cohorts, length = steps.values.shape
    return list(blocks(cohorts, max(1, _STEPS_AT_ONCE // length)))


def _unit_blocks(steps: Steps, cohorts: slice, rows: slice) -> list[slice]:
    """So few units at a time that their influence on a batch stays in the processor's cache."""
    size = max(256, _BLOCK_ENTRIES // steps.values[cohorts].size)
    return [
        slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size)
    ]


def parts(steps: Steps, with_models: bool) -> list[Part]:
    """The influence on the cells. Without the models' it is the paper's."""
    layout, found = steps.layout, []
    for cohorts in _batches(steps):
        cells = np.arange(*np.searchsorted(layout.cohort, [cohorts.start, cohorts.stop]))
        values = partial(_on_cells, steps, with_models, cohorts)
        found.append(Part(cells, range(len(layout.panel.clean)), values, spans=True))
    return found


def _on_cells(steps: Steps, with_models: bool, cohorts: slice, _: int, rows: slice) -> Floats:
    layout = steps.layout
    ends = np.searchsorted(layout.cohort, np.arange(cohorts.start, cohorts.stop + 1))
    found = np.empty((ends[-1] - ends[0], rows.stop - rows.start))
    by_cohort = np.split(found, ends[1:-1] - ends[0])
    for block in _unit_blocks(steps, cohorts, rows):
        place = slice(block.start - rows.start, block.stop - rows.start)
        for at, own in enumerate(_on_steps(steps, with_models, cohorts, block)):
            by_cohort[at][:, place] = to_cells(layout, cohorts.start + at, own)
    return found


def _on_steps(steps: Steps, with_models: bool, cohorts: slice, rows: slice) -> Floats:
    """Cohorts x steps x units."""
    found = _direct(steps, cohorts, rows)
    if with_models:
        for model, served, imbalance in steps.by_model(cohorts):
            found[served] -= model.influence(imbalance, rows)
        if steps.odds is not None:
            _add_weighting(
                found, steps, Derivatives(*(d[cohorts] for d in steps.derivatives)), rows
            )
    return found


def _add_weighting(found: Floats, steps: Steps, derivatives: Derivatives, rows: slice) -> None:
    """Add the influence by way of the logit and of the variances."""
    assert steps.odds is not None
    assert not isinstance(steps.odds.score, Learnt)
    found += steps.odds.score.influence(derivatives.score, rows)
    if steps.variances is not None:
        found += steps.variances.influence(derivatives.precision, rows)


def on_sum(steps: Steps, shares: Floats) -> Floats:
    """Each unit's influence on the sum of cohorts x steps of `shares` times doubly robust steps.

    Cohorts are summed before units are visited, so it costs little more than one cohort does.
    """
    assert steps.odds is not None
    assert steps.outcome is not None
    panel, per_mass = steps.layout.panel, shares / steps.mass
    total = np.zeros(len(panel.units))
    for cohort, own in enumerate(per_mass):
        rows = panel.members(cohort)
        centred = own @ steps.residuals[:, rows] - own @ steps.values[cohort]
        total[rows] = centred * panel.weights[rows]
    for block in steps.odds.sweep("Checking the models"):
        at, rows = block.stage.steps, block.rows
        total[rows] -= (per_mass[:, at].T @ block.weights * steps.residuals[at, rows]).sum(axis=0)
    imbalance, *derivatives = (
        np.einsum("gk,gkp->kp", shares, each)[None]
        for each in (steps.imbalance(), *steps.derivatives)
    )
    for rows in _unit_blocks(steps, slice(0, 1), slice(0, len(total))):
        found = -steps.outcome.influence(imbalance, rows)
        _add_weighting(found, steps, Derivatives(*derivatives), rows)
        total[rows] += found.sum(axis=(0, 1))
    return total


def _direct(steps: Steps, cohorts: slice, rows: slice) -> Floats:
    """With the models taken as known."""
    panel, residuals = steps.layout.panel, steps.residuals[:, rows]
    found = np.zeros((cohorts.stop - cohorts.start, *residuals.shape))
    for at, weights in enumerate(steps.odds.of_cohorts(cohorts, rows) if steps.odds else ()):
        cohort = cohorts.start + at
        weights *= -1 / steps.divisor[cohort, :, None]
        centred = residuals if steps.outcome else residuals - steps.centre[cohort, :, None]
        np.multiply(weights, centred, out=found[at])
    for cohort, own in enumerate(found, cohorts.start):
        members, mass = members_among(panel, cohort, rows), steps.mass[cohort, 0]
        if members.start < members.stop:
            # Unnormalised controls are divided by the cohort's size, so its members move them too.
            level = steps.values[cohort] + steps.centre[cohort]
            weights = panel.weights[rows][members] / mass
            own[:, members] = (residuals[:, members] - level[:, None]) * weights
    return found
