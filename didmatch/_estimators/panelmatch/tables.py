"""The weights, balance and paths of the matched sets. A cohort is the switches of one period."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from didmatch._estimators.panelmatch.design import PanelMatch
from didmatch._estimators.panelmatch.effects import Effects
from didmatch._estimators.panelmatch.sets import Sets
from didmatch._staggered.balance import Balance, Covariates, moments, shown_columns
from didmatch._staggered.paths import Paths, mean_path
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._types import Floats, Ints


def weighting(effects: Effects, sets: Sets, design: PanelMatch, cohorts: pd.Index) -> Weighting:
    """Balance "before" is that of the whole strata."""
    turns, weights, clock = effects.turns, effects.weights[-1], effects.turns.sample.grid.clock
    shown = turns.with_holes(shown_columns([design.x], lambda _: turns.variables, len(weights)))
    switchers = np.bincount(turns.stratum, turns.switches)
    unrefined = (switchers / (np.bincount(turns.stratum) - switchers))[turns.stratum]
    reach = np.array([turns.sample.grid.reach(event) for event in (-1, *effects.events)])
    weighed, balance, means = [], [], np.full((2, len(cohorts), len(clock)), np.nan)
    for cohort, (start, stop) in enumerate(itertools.pairwise(turns.bounds)):
        rows = np.arange(start, stop)
        own, pool = rows[turns.switches[rows]], rows[~turns.switches[rows]]
        used = pool[weights[pool] < 0]
        sides = Side(own, weights[own]), Side(used, -weights[used])
        balance.append(_moments(shown, [sides[0], Side(pool, unrefined[pool]), *sides]))
        treated, controls = (Side(turns.unit[side.units], side.weights) for side in sides)
        scores = None
        if sets.scores is not None:
            scores = (
                Side(treated.units, sets.scores[own]),
                Side(turns.unit[pool], sets.scores[pool]),
            )
        weighed.append(Weighed(cohort, treated, controls, controls.units, scores))
        window = (periods := reach[:, turns.period[start]])[periods >= 0]
        for mean, side in zip(means, (treated, controls), strict=True):
            mean[cohort, window] = mean_path(turns.y[side.units][:, window], side.weights)
    mass, adopted = effects.mass[:, -1], clock.ticks[turns.period[turns.bounds[:-1]]]
    paths = Paths(cohorts, clock.labels, clock.ticks - adopted[:, None], means[0], means[1], mass)
    names, found = zip(*balance, strict=True)
    return Weighting(
        turns.sample.grid.units, cohorts, weighed, Balance(cohorts, mass, names, found), paths
    )


def _moments(shown: Covariates, sides: list[Side]) -> tuple[list[str], Floats]:
    """Of the covariates that every side has, skipping missing values."""
    names, found = [], [np.zeros((len(sides), 2, 0))]
    for at, name in enumerate(shown.names):
        x = shown.x[:, at : at + 1]
        known: list[tuple[Ints, Floats]] = [
            (np.asarray(rows)[seen], weights[seen])
            for rows, weights in sides
            if (seen := ~np.isnan(x[rows, 0])).any()
        ]
        if len(known) == len(sides):
            names.append(name)
            found.append(np.array([moments(x, *side) for side in known]))
    return names, np.concatenate(found, axis=2)
