"""The cells as weighted sums of outcomes, for the small-sample method.

The controls' weights are held fixed. The outcome model is itself linear in the outcomes, and so
is part of the sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from didmatch._estimators.aipw.columns import Standardised
from didmatch._estimators.aipw.design import Choices
from didmatch._estimators.aipw.odds import stages
from didmatch._estimators.aipw.outcome import LinearSlopes, Outcome
from didmatch._estimators.aipw.steps import Steps
from didmatch._inference.linear import Linear, Profile
from didmatch._staggered.plan import Plan
from didmatch._types import Floats, Ints

MAX_WEIGHTS = 15_000_000  # beyond ten for each row of the data


def offer(plan: Plan, steps: Steps, choices: Choices) -> Callable[[], Linear] | str:
    """How to get the weights, or why there are none."""
    if choices.learner:
        return "a learner is not linear in the outcomes"
    panel, columns = plan.panel, steps.changes.columns.shape[1]
    held = len(
        stages(steps.changes.used, panel.varies(choices.x) | panel.varies(choices.propensity))
    )
    models = len(panel.clean) if choices.levels else 1
    on_units = (
        held * len(panel.units) * (len(panel.cohorts) + columns * (1 + len(steps.placebo_fits)))
    )
    on_periods = len(panel.periods) * len(plan.layout) * columns * models
    if on_units + on_periods > MAX_WEIGHTS + 10 * panel.y.size:
        return "so many cohorts and periods have too many weights to hold"
    return partial(_linear, plan, steps, choices)


def _linear(plan: Plan, steps: Steps, choices: Choices) -> Linear:
    layout, panel, profiles = plan.layout, plan.panel, list[Profile]()
    cells = [layout.of_cohort(cohort) for cohort in range(len(panel.cohorts))]
    increments = [layout.increments(own) for own in cells]
    for cohort, own in enumerate(cells):
        profiles += _comparisons(steps, cohort, own, increments[cohort])
    for model, served, imbalance in steps.by_model(slice(0, len(cells))):
        each = zip(imbalance, increments[served], strict=True)
        of_cells = np.concatenate([own[:, :, None] * held[:, None] for own, held in each], axis=2)
        profiles += _predictions(model, np.concatenate(cells[served]), of_cells)
    terms = choices.x or choices.propensity
    if steps.outcome is None or not panel.varies(terms):
        x = Standardised.of(panel, terms).x[(panel.clean[0] - 1) * panel.varies(terms)]
        return plan.linear(profiles, len(layout), x.T)
    paths = np.pad(steps.residuals.cumsum(axis=0), [(1, 0), (0, 0)]).T
    return Linear.of(profiles, len(layout), paths)


def _comparisons(steps: Steps, cohort: int, cells: Ints, increments: Floats) -> Iterator[Profile]:
    """The cohort, and its controls in each stage."""
    panel = steps.layout.panel
    members = panel.rows([cohort])
    shares = panel.weights[members] / steps.mass[cohort, 0]
    yield Profile(members, shares, cells, steps.layout.contrasts(cells))
    if steps.odds is None:
        return
    (weights,) = steps.odds.of_cohorts(slice(cohort, cohort + 1), slice(0, len(panel.units)))
    for stage in steps.odds.stages:
        step = stage.steps.start
        units = np.flatnonzero(weights[step])
        shares = weights[step, units] / steps.divisor[cohort, step]
        yield Profile(units, -shares, cells, _contrasts(increments, stage.steps))


def _predictions(model: Outcome, cells: Ints, imbalance: Floats) -> Iterator[Profile]:
    """Minus what the outcome model predicts for these cells, given their imbalance."""
    equation, loadings = model.equation, model.loadings(imbalance)
    panel, is_in_levels = equation.panel, isinstance(model, LinearSlopes) and model.is_in_levels
    for stage in stages(equation.used, len(equation.columns) > 1):
        groups = np.flatnonzero(equation.used[stage.steps.start]).tolist()
        for alike in [[group] for group in groups] if is_in_levels else [groups]:
            units = panel.rows(alike)
            own = loadings[:, alike[0] * is_in_levels].swapaxes(0, 1)
            for column, loading in zip(equation.columns[stage.fit], own, strict=True):
                contrasts = (_only if is_in_levels else _contrasts)(loading, stage.steps)
                yield Profile(units, -panel.weights[units] * column[units], cells, contrasts)


def _only(values: Floats, rows: slice) -> Floats:
    found = np.zeros(values.shape)
    found[rows] = values[rows]
    return found


def _contrasts(on_steps: Floats, steps: slice) -> Floats:
    """From weights on some of the steps to weights on the periods."""
    return -np.diff(_only(on_steps, steps), axis=0, prepend=0, append=0)
