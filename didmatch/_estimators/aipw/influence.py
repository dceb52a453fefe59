"""Each unit's influence on the steps: through its own residual, and through every fitted model."""

from __future__ import annotations

from functools import partial

import numpy as np

from didmatch._estimators.aipw.columns import members_among
from didmatch._estimators.aipw.propensity import Learnt
from didmatch._estimators.aipw.steps import Steps, to_cells
from didmatch._inference.influence import Part
from didmatch._numerics.groups import blocks
from didmatch._types import Floats

_STEPS_AT_ONCE = 500  # of several cohorts, which share the work of the models' scores
_BLOCK_ENTRIES = 1 << 17


def batches(steps: Steps) -> list[slice]:
    """Of cohorts."""
    cohorts, length = steps.values.shape
    return list(blocks(cohorts, max(1, _STEPS_AT_ONCE // length)))


def unit_blocks(steps: Steps, cohorts: slice, rows: slice) -> list[slice]:
    """So few units at a time that their influence on a batch stays in the processor's cache."""
    size = max(1024, _BLOCK_ENTRIES // steps.values[cohorts].size)
    return [
        slice(start, min(start + size, rows.stop)) for start in range(rows.start, rows.stop, size)
    ]


def parts(steps: Steps, with_models: bool) -> list[Part]:
    """The influence on the cells. Without the models' it is the paper's."""
    layout, found = steps.layout, []
    for cohorts in batches(steps):
        cells = np.arange(*np.searchsorted(layout.cohort, [cohorts.start, cohorts.stop]))
        values = partial(_on_cells, steps, with_models, cohorts)
        found.append(Part(cells, range(len(layout.panel.clean)), values, spans=True))
    return found


def _on_cells(steps: Steps, with_models: bool, cohorts: slice, _: int, rows: slice) -> Floats:
    layout = steps.layout
    ends = np.searchsorted(layout.cohort, np.arange(cohorts.start, cohorts.stop + 1))
    found = np.empty((ends[-1] - ends[0], rows.stop - rows.start))
    by_cohort = np.split(found, ends[1:-1] - ends[0])
    for block in unit_blocks(steps, cohorts, rows):
        place = slice(block.start - rows.start, block.stop - rows.start)
        for at, own in enumerate(on_steps(steps, with_models, cohorts, block)):
            by_cohort[at][:, place] = to_cells(layout, cohorts.start + at, own)
    return found


def on_steps(steps: Steps, with_models: bool, cohorts: slice, rows: slice) -> Floats:
    """Cohorts x steps x units."""
    found, odds = _direct(steps, cohorts, rows), steps.odds
    if not with_models:
        return found
    for model, served, imbalance in steps.by_model(cohorts):
        found[served] -= model.influence(imbalance, rows)
    if odds is not None and not isinstance(odds.score, Learnt):
        found += odds.score.influence(steps.derivatives.score[cohorts], rows)
    if steps.variances is not None:
        found += steps.variances.influence(steps.derivatives.precision[cohorts], rows)
    return found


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
