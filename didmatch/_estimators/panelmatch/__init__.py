"""Matching on the history of treatment (Imai, Kim and Wang 2023).

A unit that switches is compared with units that had the same treatments before and did not switch
then. `turns` finds both, `sets` keeps the nearest, and `effects` takes the differences.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import count, listing, panel_size
from didmatch._estimators.panelmatch.design import PanelMatch
from didmatch._estimators.panelmatch.effects import Effects
from didmatch._estimators.panelmatch.errors import matched_cells
from didmatch._estimators.panelmatch.sets import find_sets
from didmatch._estimators.panelmatch.tables import weighting
from didmatch._estimators.panelmatch.turns import read_turns
from didmatch._staggered.balance import POOR
from didmatch._staggered.matches import Matches
from didmatch._staggered.problems import describe_losses
from didmatch._staggered.weighting import Weighting
from didmatch._types import Floats, Mask


def _run(request: Request, design: PanelMatch) -> Fitted:
    design.check(request.options)
    request.scope.strata |= {factor.key for factor in design.exact.factors}
    turns = read_turns(request, design)
    covariates, grid = turns.covariates(design), turns.sample.grid
    sets = find_sets(turns, design, covariates)
    effects = Effects.of(turns, sets, design.lags, design.horizon)
    cells, roles, (short, long) = matched_cells(request, effects, covariates.x)
    matched_on = _matched_on(effects, covariates.x)
    if matched_on[0] and matched_on[1:].any():
        is_zero = np.tile(matched_on[1:], len(cells.cohorts))
        cells = replace(cells, placebo=cells.placebo & ~is_zero, support=cells.support * ~is_zero)
        request.ledger.note(
            "Placebos between two outcomes that were matched on show only the imbalance that is "
            "left. They have no error and are not tested."
        )
    tables = weighting(effects, sets, design, cells.cohorts)
    listings = [sets.listing(turns, slice(*ends)) for ends in itertools.pairwise(turns.bounds)]
    switches, units = int(turns.switches.sum()), int(turns.sample.units.sum())
    way, treated = "on" if design.target == "att" else "off", np.count_nonzero(roles.treated)
    facts = {
        "Sample": panel_size(units, len(grid.clock), turns.sample.nobs),
        "Periods": grid.clock.describe(np.arange(len(grid.clock))),
        "Treated": f"{count(switches, 'switch')} {way}, by {count(treated, 'unit')} in "
        f"{count(len(cells.cohorts), 'period')} ({listing(cells.cohorts, 4)})",
        "Controls": f"{count(np.count_nonzero(roles.control), 'unit')} that did not switch then",
        "Matching": design.describe(),
        "Errors": long,
    }
    statistics: dict[str, float] = {
        "units": units,
        "treated_units": int(treated),
        "switches": switches,
    }
    if turns.clusters is not None:
        statistics["clusters"] = len(np.unique(turns.clusters[roles.treated + roles.control > 0]))
    return Fitted(
        "Imai, Kim and Wang (2023): matching on treatment history",
        f"Panel matching ({design.target.upper()})",
        short,
        turns.sample.nobs,
        facts,
        cells=cells,
        controls="same history",
        effects=(grid.unit, grid.clock.name),
        remarks=_imbalance(request, tables, roles.effective),
        statistics=statistics,
        covariates=" + ".join(terms.label for terms in (design.x, design.exact) if terms),
        lost=describe_losses(None, turns.lost, "switch"),
        pretest_df=max(roles.counts[0] - 1, 1),
        unanchored="matching on past outcomes pulls its placebos to zero" * bool(matched_on.any()),
        event_unit=grid.clock.unit,
        tables={**tables.tables(), "matches": Matches(grid.units, cells.cohorts, listings)},
    )


def _matched_on(effects: Effects, x: Floats) -> Mask:
    """Whether the outcome is among the covariates: in the base period, and at each event time."""
    found = np.zeros(1 + len(effects.events), dtype=bool)
    for at, event in enumerate((-1, *effects.events[effects.events < 0]) if x.size else ()):
        y = effects.turns.outcome(event)
        found[at] = any(np.array_equal(column, y, equal_nan=True) for column in x.T)
    return found


def _imbalance(request: Request, tables: Weighting, effective: list[float]) -> dict[str, str]:
    if poor := tables.balance.poor(POOR, *effective):
        request.ledger.warn(
            f"{poor}. See balance(), and try: a smaller m; fewer lags; fewer covariates."
        )
    return tables.balance.remark()


PANELMATCH = Backend(
    _run,
    PanelMatch,
    frozenset({"cluster", "vcov", "bootstrap", "seed", "n_jobs"}),
    {
        "weights": "Imai, Kim and Wang define no estimator with sampling weights.",
        "periods": "Its histories need consecutive periods: keep a range of them with subset=.",
    },
)
