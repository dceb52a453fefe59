"""`cs()` on a balanced panel: its comparisons, and what it hands to the shared code."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from didmatch._backend import Fitted, Request
from didmatch._estimators.cs.comparison import Comparison, Fit, estimate
from didmatch._estimators.cs.design import TITLE, Cs
from didmatch._formula.terms import Terms
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear, Profile
from didmatch._numerics.basis import steadied
from didmatch._numerics.linear import with_intercept
from didmatch._parallel import run as in_parallel
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import Plan
from didmatch._staggered.scores import METHODS
from didmatch._staggered.weighting import Side, Weighed, Weighting


def run(request: Request, design: Cs) -> Fitted:
    plan = Plan.read(
        request, [design.x], reads="base" if request.options.base == "mean" else "before"
    )
    panel, layout = plan.panel, plan.layout
    comparisons = list(_comparisons(layout, design.x))
    task = partial(estimate, design.method, panel.names(design.x))
    values, controls, fits = np.full(len(layout), np.nan), np.zeros(len(layout), np.intp), []
    estimated = in_parallel(task, comparisons, request.options.n_jobs, "Cells")
    for own, (fit, problems) in zip(comparisons, estimated, strict=True):
        for problem in problems:
            plan.flag(own.cells, problem, fatal=fit is None)
        if fit is not None:
            values[own.cells] = fit.values
            controls[own.cells] = sum(rows.stop - rows.start for rows in own.controls)
            fits.append(fit)
    parts = [
        Part(fit.comparison.cells, groups, fit.influence, spans=True)
        for fit in fits
        for groups in ((fit.comparison.cohort,), fit.comparison.pool)
    ]
    spread = plan.spread(
        parts,
        len(layout),
        partial(_linear, plan, design.x, fits) if fits else "no cell has an estimate",
    )
    cells = plan.cells(values, spread, controls)
    varies = panel.varies(design.x)
    timing = "as in the earlier period of each comparison" if varies else "constant over time"
    facts = {"Method": METHODS[design.method], "Covariates": timing if design.x else "none"}
    name = f"CS ({'improved' if design.method == 'improved' else design.method.upper()})"
    return plan.fitted(TITLE, name, cells, facts, weighting=_weighting(layout, design.x, fits))


def _comparisons(layout: Layout, x: Terms) -> Iterator[Comparison]:
    read_in = np.minimum(layout.period, layout.against) * layout.panel.varies(x)
    designs = {
        t: steadied(with_intercept(layout.panel.covariates(x, t)))
        for t in np.unique(read_in).tolist()
    }
    for cohort in range(len(layout.panel.cohorts)):
        for pool, cells in layout.pools(cohort).items():
            for period in np.unique(read_in[cells]).tolist():
                own = cells[read_in[cells] == period]
                yield Comparison(layout, designs[period], cohort, pool, own)


def _linear(plan: Plan, x: Terms, fits: Sequence[Fit]) -> Linear:
    panel, profiles = plan.panel, []
    for fit in fits:
        own = fit.comparison
        weights = [panel.weights[panel.members(own.cohort)] / fit.totals[0]]
        weights += [-np.add(*fit.weights(rows, fit.scores(rows))) for rows in own.controls]
        units, contrasts = own.gather(np.arange(len(panel.units))), plan.layout.contrasts(own.cells)
        profiles.append(Profile(units, np.concatenate(weights), own.cells, contrasts))
    return plan.linear(profiles, len(plan.layout), panel.covariates(x, int(panel.clean[0]) - 1))


def _weighting(layout: Layout, x: Terms, fits: Sequence[Fit]) -> Weighting:
    """Averaged over a cohort's treated periods. "reg" has the weights that its fit implies."""
    panel, treated, weighed = layout.panel, layout.is_treated, []
    post = [fit for fit in fits if treated[fit.comparison.cells].any()]
    for cohort, found in itertools.groupby(post, lambda fit: fit.comparison.cohort):
        own, members = list(found), panel.members(cohort)
        widest = max(own, key=lambda fit: len(fit.comparison.pool))
        pool = widest.comparison.controls[-1]  # in treated periods, the groups that come later
        weights = np.zeros(pool.stop - pool.start)
        for fit in own:
            rows = fit.comparison.controls[-1]
            share = fit.weights(rows, fit.scores(rows))[fit.index is None]
            weights[rows.start - pool.start :] += share * treated[fit.comparison.cells].sum()
        scores = None
        if widest.index is not None:
            scores = Side(members, widest.scores(members)), Side(pool, widest.scores(pool))
        sides = Side(members, panel.weights[members]), Side(pool, weights)
        weighed.append(Weighed(cohort, *sides, pool, scores))
    return Weighting.at_base(panel, weighed, x)
