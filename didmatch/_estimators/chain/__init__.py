"""Chained difference-in-differences (Bellégo, Benatia and Dortet-Bernadet 2024).

A link compares the change between two periods for the units observed in both, treated against
reweighted controls. Effects are sums of one-period links, so no unit need be followed for long.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError, count
from didmatch._estimators.chain import combine
from didmatch._estimators.chain.attrition import Response
from didmatch._estimators.chain.links import Estimated, Link, estimate_links, units_behind
from didmatch._formula.terms import Terms
from didmatch._inference.clustered import Clustered
from didmatch._inference.influence import Influence, Part
from didmatch._inference.spread import MAX_MATRIX
from didmatch._numerics.linear import with_intercept
from didmatch._parallel import run
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._types import Floats

UNITS_PER_LINK = 25  # below this, optimal weighting undercovers

_METHODS = {
    "chain": ("Chained DiD", "sums of one-period links"),
    "gmm_identity": ("GMM (identity)", "GMM over all links, identity weighting"),
    "gmm_optimal": ("GMM (optimal)", "GMM over all links, optimal weighting"),
    "long": ("Long DiD", "one link from the base period"),
    "cross_section": ("Cross-section DiD", "differences of each period's means"),
}
_ATTRITION = {
    "x": "response depends on the covariates",
    "y": "a second interview depends on the first outcome",
    "dropout": "staying depends on the last outcome",
}


@dataclass(frozen=True)
class Chain:
    """`chain(x, method=, attrition=, response=)`."""

    x: Terms = Terms()
    method: Literal["chain", "gmm_optimal", "gmm_identity", "long", "cross_section"] = "chain"
    attrition: Literal["x", "y", "dropout"] | None = None
    response: Terms | None = None
    """The covariates of the attrition models, if not `x`."""


def _run(request: Request, design: Chain) -> Fitted:
    if design.attrition in ("y", "dropout") and design.method != "chain":
        raise DidmatchError(
            f'attrition="{design.attrition}" corrects one-period links only: use method="chain".'
        )
    if design.response is not None and design.attrition is None:
        raise DidmatchError("response= gives the covariates of an attrition model: set attrition=.")
    responds = design.x if design.response is None else design.response
    plan = Plan.read(request, [design.x, responds], balanced=False)
    panel, layout = plan.panel, plan.layout
    links, matrix = combine.plan_links(layout, design.method)
    if len(links) > MAX_MATRIX:
        raise DidmatchError(
            f"There are {len(links):,} links, beyond the limit of {MAX_MATRIX:,}. "
            'Use method="chain", or fewer periods.'
        )
    response = None
    if design.attrition:
        response = Response(
            panel,
            design.attrition,
            panel.names(responds),
            with_intercept(panel.covariates(responds)),
        )
        for remark in response.remarks():
            request.ledger.warn(remark)
    found = _estimate(plan, design, links, response)

    if matrix is None:
        weighting = _link_covariance(plan, found) if design.method == "gmm_optimal" else None
        matrix, missing = combine.gmm(layout, links, found.exists, weighting)
    else:
        missing = combine.broken(layout, links, matrix, found)
    for cell, reason in missing.items():
        plan.flag([cell], reason, fatal=True)
        matrix[cell] = 0
    for at, problem in found.problems:
        plan.flag(np.flatnonzero(np.abs(matrix[:, at]).max(axis=1) > 1e-9), problem)
    values = matrix @ found.values
    values[list(missing)] = np.nan
    treated, controls, weakest = units_behind(layout, links, matrix, found)
    cells = plan.cells(values, plan.combine(plan.plain(found.parts, len(links)), matrix), controls)
    support = np.minimum(cells.support, treated if design.method.startswith("gmm") else weakest)
    cells = replace(cells, treated=treated, support=support)
    if design.method == "gmm_optimal":
        _warn_of_optimal(plan, int(found.exists.sum()))
        cells = replace(cells, placebo=cells.placebo & (layout.control == "never"))

    name, described = _METHODS[design.method]
    facts = {"Method": described, "Covariates": design.x.label or "none"}
    if found.exists.any():
        low, high = found.units[found.exists].min(axis=0), found.units[found.exists].max(axis=0)
        facts["Links"] = (
            f"{found.exists.sum():,}, each resting on {low[0]:,} to {high[0]:,} treated units and "
            f"{low[1]:,} to {high[1]:,} controls"
        )
    if design.attrition:
        facts["Attrition"] = f"{_ATTRITION[design.attrition]} ({responds.label or 'no covariates'})"
    return plan.fitted(f"Bellégo, Benatia and Dortet-Bernadet (2024): {name}", name, cells, facts)


def _estimate(plan: Plan, design: Chain, links: list[Link], response: Response | None) -> Estimated:
    """Links that share a cohort and a pool share one propensity model."""
    panel, samples = plan.panel, dict[tuple[int, tuple[int, ...]], list[int]]()
    for at, link in enumerate(links):
        samples.setdefault((link.cohort, link.pool), []).append(at)
    x = with_intercept(panel.covariates(design.x))
    task = partial(estimate_links, panel, panel.names(design.x), x, response, links)
    return Estimated.join(
        list(run(task, list(samples.values()), plan.request.options.n_jobs, "Links"))
    )


def _link_covariance(plan: Plan, found: Estimated) -> Floats:
    """By unit even with clusters, which may be too few to invert. Weights count as frequencies."""
    root = np.sqrt(plan.panel.weights)

    def scaled(part: Part, group: int, rows: slice) -> Floats:
        return part.values(group, rows) / root[rows]

    parts = [replace(part, values=partial(scaled, part)) for part in found.parts]
    return Clustered(Influence(parts, len(found.values), plan.panel.bounds)).formed().covariance


def _warn_of_optimal(plan: Plan, links: int) -> None:
    ledger, units = plan.request.ledger, len(plan.panel.units)
    if units < UNITS_PER_LINK * links:
        ledger.warn(
            f"With {count(units, 'unit')} for {count(links, 'link')}, under {UNITS_PER_LINK} "
            'each, optimal weighting gives intervals that are too narrow. Prefer method="chain".'
        )
    if plan.layout.control == "notyet":
        ledger.warn(
            "Optimal weighting with not-yet-treated controls imposes parallel pre-trends, so it "
            'shrinks the placebos and has no pre-trend test. Test with method="chain".'
        )


CHAIN = Backend(_run, Chain, OPTIONS | {"bootstrap"})
