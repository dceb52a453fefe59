"""Both models by boosting or a random forest, with each unit predicted from the other folds."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from didmatch._errors import DidmatchError, count, optional, show
from didmatch._estimators.aipw.columns import Standardised
from didmatch._estimators.aipw.design import Choices
from didmatch._estimators.aipw.outcome import PeriodSlopes
from didmatch._estimators.aipw.propensity import Learnt
from didmatch._estimators.aipw.regression import Equation
from didmatch._panel.panel import Panel
from didmatch._parallel import run
from didmatch._types import Array, Floats, Ints, Mask

_BOOSTING = {"max_iter": 100, "min_samples_leaf": 20, "early_stopping": False}
_FOREST = {"n_estimators": 100, "max_features": None, "max_samples": 0.5}
_MODELS: dict[tuple[str, str], tuple[str, dict[str, Any]]] = {
    ("boosting", "outcome"): (
        "HistGradientBoostingRegressor",
        {**_BOOSTING, "max_depth": 3, "learning_rate": 0.1},
    ),
    ("boosting", "score"): (
        "HistGradientBoostingClassifier",
        {**_BOOSTING, "max_depth": 2, "learning_rate": 0.05},
    ),
    ("forest", "outcome"): ("RandomForestRegressor", {**_FOREST, "min_samples_leaf": 5}),
    ("forest", "score"): ("RandomForestClassifier", {**_FOREST, "min_samples_leaf": 20}),
}


class _Task(NamedTuple):
    """One model for one fold."""

    x: Floats
    """Features x units."""
    target: Array
    weights: Floats
    training: Mask
    held_out: Mask


def cross_fit(
    changes: Equation, of_score: Standardised, choices: Choices, n_jobs: int | None
) -> tuple[Floats, Learnt]:
    """Steps x units of residual changes, and the probabilities of the groups."""
    panel = changes.panel
    outcome, score = (_model(choices, role) for role in ("outcome", "score"))
    fold = deal(panel, choices.folds, choices.seed)
    held_out = [fold == number for number in range(choices.folds)]
    residuals = _residuals(changes, held_out, outcome, n_jobs)

    tasks = [
        _Task(x, panel.group, panel.weights, ~own, own)
        for x in of_score.at_steps
        for own in held_out
    ]
    pi = np.zeros((len(of_score.at_steps), len(panel.clean), len(fold)))
    found = run(partial(_classify, score, len(panel.clean)), tasks, n_jobs, "Propensities")
    for at, (task, probabilities) in enumerate(zip(tasks, found, strict=True)):
        pi[at // len(held_out)][:, task.held_out] = probabilities
    return residuals, Learnt(pi)


def _residuals(changes: Equation, held_out: list[Mask], model: Any, n_jobs: int | None) -> Floats:
    """Least squares take the straight part of each step, which trees fit badly."""
    panel, residuals, tasks = changes.panel, np.empty(changes.target.shape), []
    for own in held_out:
        straight = PeriodSlopes.fit(replace(changes, weights=panel.weights * ~own))
        for step, left in enumerate(straight.residuals(slice(None))):
            x = changes.columns[step % len(changes.columns), 1:]
            tasks.append(_Task(x, left, panel.weights, changes.used[step, panel.group] & ~own, own))
    found = run(partial(_regress, model), tasks, n_jobs, "Outcome models")
    for at, (task, predicted) in enumerate(zip(tasks, found, strict=True)):
        residuals[at % len(residuals), task.held_out] = task.target[task.held_out] - predicted
    return residuals


def floored(panel: Panel, score: Learnt) -> Learnt:
    """Trees can give a group no chance at all, which would make a control's weight infinite."""
    shares = np.add.reduceat(panel.weights, panel.bounds[:-1]) / panel.weights.sum()
    return Learnt(np.maximum(score.values, np.minimum(0.01, shares / 10)[:, None]))


def deal(panel: Panel, folds: int, seed: int) -> Ints:
    """Each unit's fold. Clusters stay whole, and each cohort is spread evenly."""
    cluster = np.arange(len(panel.units)) if panel.clusters is None else panel.clusters.codes
    _, first, cluster = np.unique(cluster, return_index=True, return_inverse=True)
    shuffled = np.random.default_rng(seed).permutation(len(first))
    order = shuffled[np.argsort(panel.group[first][shuffled], kind="stable")]
    fold = (np.argsort(order) % folds)[cluster]
    for group in [*range(len(panel.cohorts)), panel.never]:
        own = fold[panel.members(group)]
        who = "The never treated have"
        if group != panel.never:
            who = f"Cohort {show(panel.cohorts[group])} has"
        if len(own) < folds:
            raise DidmatchError(
                f"{who} {count(len(own), 'unit')}, too few for {folds} folds. Lower folds=, or "
                "leave out learner=: it needs large cohorts."
            )
        if np.ptp(own) == 0:
            raise DidmatchError(
                f"{who} {count(panel.independent(panel.members(group)), 'cluster')}, all in one "
                "fold, and cannot be predicted from the others. Leave out learner=."
            )
    if len(first) < folds:
        raise DidmatchError(
            f"{count(len(first), 'cluster')} cannot fill {folds} folds: lower folds=."
        )
    return fold


def _model(choices: Choices, role: str) -> Any:
    """A function that makes it afresh."""
    assert choices.learner is not None
    name, settings = _MODELS[choices.learner, role]
    ensemble = optional("sklearn.ensemble", "learners", f'learner="{choices.learner}"')
    return partial(getattr(ensemble, name), **settings, random_state=choices.seed % 2**32)


def _trained(model: Any, task: _Task) -> Any:
    weights = task.weights[task.training]
    unequal = weights / weights.mean() if np.ptp(weights) > 0 else None
    return model().fit(task.x.T[task.training], task.target[task.training], sample_weight=unequal)


def _regress(model: Any, task: _Task) -> Floats:
    """On a standard scale, since the trees have fixed tolerances."""
    scale = task.target[task.training].std() or 1.0
    fitted = _trained(model, task._replace(target=task.target / scale))
    return np.asarray(scale * fitted.predict(task.x.T[task.held_out]))


def _classify(model: Any, groups: int, task: _Task) -> Floats:
    """Groups x held-out units."""
    found = np.zeros((groups, np.count_nonzero(task.held_out)))
    if len(task.x):
        fitted = _trained(model, task)
        found[fitted.classes_] = fitted.predict_proba(task.x.T[task.held_out]).T
    else:
        mass = np.bincount(task.target, task.weights * task.training, groups)
        found += mass[:, None] / mass.sum()
    return found
