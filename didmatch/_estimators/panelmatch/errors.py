"""From effects to cells, with the errors that the number of switchers calls for."""

from __future__ import annotations

from functools import partial

import numpy as np

from didmatch._backend import Request
from didmatch._estimators.panelmatch.effects import Effects
from didmatch._inference.cells import Cells
from didmatch._inference.linear import Linear
from didmatch._inference.small_sample import FEW_LENDERS
from didmatch._staggered.errors import OTHERWISE
from didmatch._staggered.switching import Roles, Switching
from didmatch._types import Floats, Ints


def matched_cells(
    request: Request, effects: Effects, x: Floats
) -> tuple[Cells, Roles, tuple[str, str]]:
    """The cells, who is behind them, and a short and a long name for their errors.

    Each row gets t(G - 1) and the factor G / (G - 1), for its G clusters with a switch. With very
    few clusters on a side, the small-sample method takes over.
    """
    turns, options, weights = effects.turns, request.options, effects.weights[-1]
    grid, starts, size = turns.sample.grid, turns.period[turns.bounds[:-1]], effects.mass.size
    n, clock = len(turns.y), grid.clock
    treated, control = (np.bincount(turns.unit, np.maximum(s * weights, 0), n) for s in (1, -1))
    roles, last = Roles(treated, control, turns.clusters), np.zeros(n, dtype=np.intp)
    np.maximum.at(last, turns.unit[turns.switches], turns.period[turns.switches])
    is_ours = options.inference in (None, "adjusted") and not (options.vcov or options.bootstrap)
    borrows = is_ours and min(roles.counts[0], roles.effective[1]) < FEW_LENDERS
    by = grid.unit if options.cluster is None else turns.sample.cluster_column(options.cluster)[0]
    units = Switching(request, roles, last, np.ones(n), by, borrows)
    found = effects.conditional() if options.vcov else effects.influence(x)
    errors, parts = units.errors, [units.part(*own) for own in found]
    spread = errors.spread(
        parts, size * (1 if options.vcov else 2), partial(_linear, effects, units)
    )

    short, long = errors.names()
    by_support = is_ours and errors.small is None
    if errors.small is not None:
        errors.warn(clock.labels[starts])
    else:
        roles.warn(request, [1] if by_support else [0, 1])
    if by_support:
        long = f"clustered by {by}, with t(G - 1) for a row's G clusters that switch; {OTHERWISE}"
    if options.vcov:
        short, long = "conditional", "conditional on the weights, as in R's PanelMatch; not valid"
        request.ledger.warn(
            'vcov="conditional" is for replication only. It grows with a common trend, and '
            "collapses when few units are matched."
        )
    cohort, event = (at.ravel() for at in np.indices(effects.mass.shape))
    step = (clock.ticks[-1] - clock.ticks[0]) / (clock.steps[-1] - clock.steps[0])
    period = np.array([turns.sample.grid.reach(e)[starts] for e in effects.events]).T.ravel()
    has_errors = errors.small is not None or roles.counts[1] > 1
    cells = Cells(
        term=request.columns.term,
        cohorts=clock.labels[starts],
        periods=clock.labels,
        cohort=cohort,
        period=period,
        event=np.round(effects.events[event] * step, 9),
        values=effects.values.ravel(),
        placebo=effects.events[event] < 0,
        mass=effects.mass.ravel(),
        mass_of=np.arange(size),
        spread=spread,
        df=roles.counts[0] - 1 if by_support else errors.df,
        reference=(-round(float(step), 9),),
        treated=effects.mass.ravel().astype(np.intp),
        controls=effects.by_cohort(effects.weights < 0).ravel().astype(np.intp),
        support=_switching_clusters(effects).ravel() * has_errors,
        total_support=roles.counts[0],
        depleted=(effects.mass < effects.mass[:, -1:]).ravel(),
        lacks_cohorts=bool(turns.lost),
        listed=period >= 0,
        by_support=by_support,
    )
    return cells, roles, (short, long)


def _switching_clusters(effects: Effects) -> Ints:
    """Cohorts x events."""
    turns, (event, turn) = effects.turns, np.nonzero(effects.weights > 0)
    cell = (np.searchsorted(turns.bounds, turn, "right") - 1) * len(effects.events) + event
    if turns.clusters is not None:
        cell = np.unique(cell * len(turns.y) + turns.clusters[turns.unit[turn]]) // len(turns.y)
    return np.bincount(cell, minlength=effects.mass.size).reshape(effects.mass.shape)


def _linear(effects: Effects, units: Switching) -> Linear:
    turns, shares = effects.turns, np.zeros(len(effects.turns.y))
    controls = ~turns.switches
    np.maximum.at(
        shares, turns.unit, controls / np.bincount(turns.stratum, controls)[turns.stratum]
    )
    effect = np.average(
        effects.values[:, effects.events >= 0].mean(axis=1), weights=effects.mass[:, -1]
    )
    return units.linear(effects.on_outcomes(), turns.y - effect * (turns.status == 1), shares)
