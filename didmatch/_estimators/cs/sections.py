"""`cs(panel=FALSE)`: repeated cross-sections, and what they hand to the shared code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from didmatch._backend import Fitted, Request
from didmatch._errors import DidmatchError
from didmatch._estimators.cs.design import TITLE, Cs
from didmatch._estimators.cs.section_cell import Cell, Fit, estimate
from didmatch._estimators.cs.section_errors import linear, row_errors, size_parts
from didmatch._formula.terms import Terms
from didmatch._numerics.basis import steadied
from didmatch._numerics.groups import count_distinct
from didmatch._numerics.linear import with_intercept
from didmatch._panel.rules import read_panel
from didmatch._panel.sections import People, Sections
from didmatch._parallel import run as in_parallel
from didmatch._staggered.balance import Balance, moments, needed_factors, shown_columns
from didmatch._staggered.paths import Paths
from didmatch._staggered.plan import Plan
from didmatch._staggered.scores import METHODS
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._terms.matrix import dense, expand
from didmatch._types import Floats, Ints


def run(request: Request, design: Cs) -> Fitted:
    options = request.options
    _check(request, design)
    factors = needed_factors([design.x])
    sample = Sections(request.scope, request.columns, factors, options.weights, options.cluster)
    panel = read_panel(
        sample, [], periods=options.periods, anticipation=options.anticipation, balanced=False
    )
    plan, people = Plan.of(request, panel, [design.x], noun="group"), sample.people(panel)
    layout = plan.layout
    columns = expand(design.x, people.variables, intercept=True)
    x = steadied(with_intercept(dense(columns, len(people.y))))
    spans = zip(
        layout.cohort.tolist(), layout.period.tolist(), layout.against.tolist(), strict=True
    )
    cells = [
        Cell(people, x, at, g, layout.pool(g, max(t, s)), (t, s))
        for at, (g, t, s) in enumerate(spans)
    ]
    task = partial(estimate, design.method, [column.name for column in columns])
    values, fits = np.full(len(layout), np.nan), []
    for at, (fit, problems) in enumerate(in_parallel(task, cells, options.n_jobs, "Cells")):
        for problem in dict.fromkeys(problems):
            plan.flag([at], problem, fatal=fit is None)
        if fit is not None:
            values[at] = fit.value
            fits.append(fit)

    plan.errors, piece = row_errors(plan, people)
    width = len(layout) + len(panel.cohorts)
    parts = [*(part for fit in fits for part in fit.parts()), *size_parts(layout, people)]
    weights = partial(linear, plan, people, piece, x, fits) if fits else "no cell has an estimate"
    spread = plan.errors.spread(parts, width, weights)
    sizes, support = _counts(plan, people, cells, piece)
    found = plan.cells(values, spread, sizes[1])
    found = replace(found, treated=sizes[0], support=np.minimum(found.support, support))
    facts = {"Method": f"{METHODS[design.method]}, on repeated cross-sections"}
    facts["Covariates"] = "each row's own" if design.x else "none"
    name = f"CS ({design.method.upper()}, cross-sections)"
    return plan.fitted(TITLE, name, found, facts, weighting=_weighting(plan, design.x, fits))


def _check(request: Request, design: Cs) -> None:
    options = request.options
    refused = {
        'method="improved"': design.method == "improved",
        'base="mean"': options.base == "mean",
        "weights_at=": options.weights_at,
    }
    for name in (name for name, given in refused.items() if given):
        raise DidmatchError(f"{name} does not apply to cs(panel=FALSE): it needs a panel.")
    if options.vcov not in (None, "hetero"):
        raise DidmatchError(
            f'vcov={options.vcov!r} does not apply to cs(panel=FALSE). Its only vcov is "hetero", '
            "which takes each row as its own cluster."
        )
    if options.vcov and options.cluster:
        raise DidmatchError('Give vcov="hetero" or cluster=, not both.')


def _counts(plan: Plan, people: People, cells: Sequence[Cell], piece: Ints) -> tuple[Ints, Ints]:
    """Sides x cells of rows in the cell's period; and the treated clusters in both periods."""
    sizes = np.diff(people.bounds).reshape(-1, people.periods)
    rows = [[sizes[c.cohort, c.periods[0]], sizes[list(c.pool), c.periods[0]].sum()] for c in cells]
    clusters = np.array(
        [
            [count_distinct(piece[people.rows(g, t)]) for t in range(people.periods)]
            for g in range(len(plan.panel.cohorts))
        ]
    )
    layout = plan.layout
    both = clusters[layout.cohort, layout.period], clusters[layout.cohort, layout.against]
    return np.array(rows).T, np.minimum(*both)


def _weighting(plan: Plan, x: Terms, fits: Sequence[Fit]) -> Weighting | None:
    """The paths come from every cell; the other tables, from each cohort's first treated one."""
    panel, is_treated = plan.panel, plan.layout.is_treated
    first = {fit.cell.cohort: fit for fit in reversed(fits) if is_treated[fit.cell.number]}
    if not first:
        return None
    people, at = fits[0].cell.people, np.array(sorted(first))
    means = np.full((2, len(panel.cohorts), len(panel.periods)), np.nan)
    for fit in [*fits, *first.values()]:
        for period in fit.cell.periods[: 1 + (fit is first.get(fit.cell.cohort))]:
            for side, (rows, shares) in enumerate(_sides(fit, period)):
                means[side, fit.cell.cohort, period] = shares @ people.y[rows] / shares.sum()
    shown, weighed, found = shown_columns([x], lambda _: people.variables, len(people.y)), [], []
    for fit in (first[cohort] for cohort in at):
        both = zip(*(_sides(fit, period) for period in fit.cell.periods), strict=True)
        own, controls = (Side(*map(np.concatenate, zip(*side, strict=True))) for side in both)
        controls = Side(
            controls.units, controls.weights * own.weights.sum() / controls.weights.sum()
        )
        scores = None
        if (model := fit.propensity) is not None:
            scored = [
                Side(s.units, model.score(fit.cell.design[:, s.units])) for s in (own, controls)
            ]
            scores = scored[0], scored[1]
        weighed.append(Weighed(fit.cell.cohort, own, controls, controls.units, scores))
        plain = Side(controls.units, people.weights[controls.units])
        found.append(np.array([moments(shown.x, *side) for side in (own, plain, own, controls)]))
    mass = np.add.reduceat(plan.errors.pieces.unit_weights, plan.errors.pieces.bounds[:-1])[at]
    cohorts, event = panel.cohorts[at], panel.ticks - panel.adopted[at, None]
    return Weighting(
        pd.CategoricalIndex(pd.Categorical.from_codes(people.unit, panel.units)),
        panel.cohorts,
        weighed,
        Balance(cohorts, mass, [shown.names] * len(at), found),
        Paths(cohorts, panel.periods, event, means[0, at], means[1, at], mass),
    )


def _sides(fit: Fit, period: int) -> tuple[Side, Side]:
    """The cohort's rows, and the controls' with weights that add up to as much."""
    cell, weights = fit.cell, fit.cell.people.weights
    own, rows = (np.r_[tuple(cell.slices(treated, period))] for treated in (True, False))
    by = [
        fit.weights(False, period, s)[fit.propensity is not None]
        for s in cell.slices(False, period)
    ]
    shares: Floats = np.concatenate(by)
    return Side(own, weights[own]), Side(rows, shares * weights[own].sum() / shares.sum())
