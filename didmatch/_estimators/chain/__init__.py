"""Chained difference-in-differences (Bellégo, Benatia and Dortet-Bernadet 2024).

A link compares the change between two periods for the units observed in both, treated against
reweighted controls. Effects are sums of one-period links, so no unit need be followed for long.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np
import scipy

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError, count, show
from didmatch._estimators.chain import combine, weights
from didmatch._estimators.chain.combine import Network
from didmatch._estimators.chain.comparison import Comparison, estimate
from didmatch._estimators.chain.covariates import fill_base_values
from didmatch._estimators.chain.links import Link, Presence, by_cohort, plan_links
from didmatch._estimators.chain.response import Attrition, Rates
from didmatch._formula.terms import Terms
from didmatch._inference.clustered import Clustered
from didmatch._inference.influence import Influence, Part
from didmatch._inference.spread import MAX_MATRIX
from didmatch._numerics.basis import steadied
from didmatch._numerics.linear import with_intercept
from didmatch._parallel import run
from didmatch._staggered.errors import FEW
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._staggered.scores import METHODS
from didmatch._types import Floats, Ints

UNITS_PER_LINK = 25  # below this, optimal weighting undercovers
THIN = {"gmm_optimal": 20, "gmm_identity": 10}  # units on a side; a thinner link would dominate

_METHODS = {
    "chain": ("Chained DiD", "sums of one-period links"),
    "gmm_identity": ("GMM (identity)", "GMM over all links, identity weighting"),
    "gmm_optimal": ("GMM (optimal)", "GMM over all links, optimal weighting"),
    "gmm_within": ("GMM (within)", "GMM over all links, within weighting"),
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
    """`chain(x, method=, attrition=, response=, links=, covariates=)`."""

    x: Terms = Terms()
    method: Literal[
        "chain", "gmm_optimal", "gmm_identity", "gmm_within", "long", "cross_section"
    ] = "chain"
    attrition: Literal["x", "y", "dropout"] | None = None
    response: Terms | None = None
    """The covariates of the attrition models, if not `x`."""
    links: Literal["ipw", "dr", "reg"] = "ipw"
    covariates: Literal["first", "base"] = "first"

    @property
    def responds(self) -> Terms:
        return self.x if self.response is None else self.response

    def check(self) -> None:
        if self.attrition in ("y", "dropout") and self.method != "chain":
            raise DidmatchError(
                f'attrition="{self.attrition}" corrects one-period links only: use method="chain".'
            )
        if self.response is not None and self.attrition is None:
            raise DidmatchError(
                "response= gives the covariates of an attrition model: set attrition=."
            )


def _run(request: Request, design: Chain) -> Fitted:
    design.check()
    at_base = design.covariates == "base"
    reads = "recorded" if at_base else "every"
    plan = Plan.read(request, [design.x, design.responds], balanced=False, reads=reads)
    if at_base:
        fill_base_values(plan)
    panel, presence = plan.panel, Presence.of(plan.panel)
    links, matrix = plan_links(plan.layout, design.method)
    if matrix is None and len(links) > MAX_MATRIX:
        raise DidmatchError(
            f"There are {len(links):,} links, beyond the limit of {MAX_MATRIX:,} for GMM. "
            'Use method="chain", or fewer periods.'
        )
    if _needs_rates(plan, design):
        links = [own for _, at in by_cohort(links) for own in presence.without_scarce(links[at])]
    tasks = list(_comparisons(plan, design, presence, links))
    task = partial(estimate, design.links, panel.names(design.x))
    found = list(run(task, tasks, request.options.n_jobs, "Links"))
    network, fits = Network.of(plan.layout, presence, links, found), [own.fit for own in found]
    parts = [
        Part(fit.comparison.links, fit.comparison.groups(side), fit.influence, spans=True)
        for fit in fits
        for side in (0, 1)
    ]

    method: str = design.method
    if matrix is None:
        widths = network.widths()
        method, weighting = _gmm_weighting(plan, method, network, widths, parts)
        matrix, support, missing = network.gmm(widths, weighting)
    else:
        support, missing = network.weakest(matrix), network.broken(matrix)
    is_missing = np.isin(np.arange(len(support)), list(missing))
    matrix = scipy.sparse.csr_array(scipy.sparse.diags(~is_missing * 1.0) @ matrix)
    spread = plan.spread(
        parts, len(links), partial(weights.linear, plan, design.x, fits, len(links))
    )
    _flag(plan, network, matrix, missing, support)
    treated, controls = network.units_behind(matrix)
    values = np.where(is_missing, np.nan, matrix @ network.values)
    cells = plan.cells(values, plan.combine(spread, matrix), controls)
    cells = replace(cells, treated=treated, support=np.minimum(cells.support, support))
    if method == "gmm_optimal":
        _warn_of_optimal(plan, int(network.exists.sum()))
        cells = replace(cells, placebo=cells.placebo & (plan.layout.control == "never"))
    name, facts = _METHODS[method][0], _facts(design, method, network)
    title = f"Bellégo, Benatia and Dortet-Bernadet (2024): {name}"
    return plan.fitted(title, name, cells, facts, None, weights.weighting(panel, design.x, fits))


def _needs_rates(plan: Plan, design: Chain) -> bool:
    """Without covariates every cohort of controls has the same trend, so their mix is harmless."""
    has_holes = plan.panel.nobs < plan.panel.y.size
    return has_holes and bool(design.x) and plan.layout.control == "notyet" and not design.attrition


def _comparisons(
    plan: Plan, design: Chain, presence: Presence, links: list[Link]
) -> Iterator[tuple[Comparison, Attrition | Rates | None]]:
    """The links of each cohort and pool, and their model of response."""
    panel, together = plan.panel, dict[tuple[int, tuple[int, ...]], list[int]]()
    for at, link in enumerate(links):
        together.setdefault((link.cohort, link.pool), []).append(at)

    @cache
    def columns(terms: Terms, period: int) -> Floats:
        return steadied(with_intercept(panel.covariates(terms, period)))

    @cache
    def attrition(kind: str, period: int) -> Attrition:
        model = Attrition(panel, kind, panel.names(responds), columns(responds, period))
        for remark in model.remarks():
            plan.request.ledger.warn(remark)
        return model

    responds = design.responds
    for (cohort, pool), positions in together.items():
        own, base = [links[at] for at in positions], int(panel.clean[cohort]) - 1
        model: Attrition | Rates | None = None
        if design.attrition:
            model = attrition(design.attrition, base * panel.varies(responds))
        elif _needs_rates(plan, design) and len(pool) > 1:
            model = Rates(panel, pool, presence.rates(own))
        x, (start, end) = (
            columns(design.x, base * panel.varies(design.x)),
            np.array([k[2:] for k in own]).T,
        )
        yield Comparison(panel, x, cohort, pool, np.array(positions), start, end), model


def _gmm_weighting(
    plan: Plan, method: str, network: Network, widths: Ints, parts: list[Part]
) -> tuple[str, combine.LinkWeights | None]:
    """A link on a few units has a noisy estimate and too small a variance, and dominates."""
    used = network.connected(widths)
    sizes = network.units[used].min(axis=1)
    if len(used) and sizes.min() < THIN.get(method, 0):
        thinnest = int(used[sizes.argmin()])
        cohort = plan.panel.cohorts[network.links[thinnest].cohort]
        plan.request.ledger.warn(
            f'method="{method}" needs {THIN[method]} units on each side of every link, but that '
            f"of cohort {show(cohort)} {network.describe(thinnest)} has {sizes.min()}. "
            'method="gmm_within" is used instead.'
        )
        method = "gmm_within"
    if method == "gmm_optimal":
        return method, partial(combine.optimal, _link_covariance(plan, parts, len(network.links)))
    return method, network.within if method == "gmm_within" else None


def _link_covariance(plan: Plan, parts: list[Part], width: int) -> Floats:
    """By unit even with clusters, which may be too few to invert. Weights count as frequencies."""
    root = np.sqrt(plan.panel.weights)

    def scaled(part: Part, group: int, rows: slice) -> Floats:
        return part.values(group, rows) / root[rows]

    parts = [replace(part, values=partial(scaled, part)) for part in parts]
    return Clustered(Influence(parts, width, plan.panel.bounds)).formed().covariance


def _flag(
    plan: Plan, network: Network, matrix: Any, missing: dict[int, str], support: Ints
) -> None:
    """Record the lost cells, the problems of the links that the others use, and thin links."""
    for cell, reason in missing.items():
        plan.flag([cell], reason, fatal=True)
    by_text: dict[str, list[int]] = {}
    for links, text, _ in network.problems:
        by_text.setdefault(text, []).extend(links.tolist())
    by_link = abs(matrix).tocsc()
    for text, at in by_text.items():
        plan.flag(np.flatnonzero(by_link[:, at].sum(axis=1) > 1e-9).tolist(), text)
    # Groups that are small as a whole are dealt with where the errors are chosen.
    counts, noun = plan.errors.pieces.counts, "unit" if plan.panel.clusters is None else "cluster"
    whole = np.minimum(counts[plan.layout.cohort], counts[-1])
    hidden = 2 * support < whole if plan.errors.small else whole >= FEW
    plan.flag(
        np.flatnonzero((support > 0) & (support < FEW) & hidden).tolist(),
        f"a link rests on under {FEW} {noun}s on one side, so intervals may be too narrow",
    )


def _facts(design: Chain, method: str, network: Network) -> dict[str, str]:
    facts = {"Method": _METHODS[method][1], "Covariates": design.x.label or "none"}
    if design.x:
        facts["Method"] += f"; {METHODS[design.links]}"
    if network.layout.panel.varies(design.x):
        facts["Covariates"] += ", as in each cohort's base period"
    if len(units := network.units[network.exists]):
        low, high = units.min(axis=0), units.max(axis=0)
        facts["Links"] = (
            f"{len(units):,}, each resting on {low[0]:,} to {high[0]:,} treated units and "
            f"{low[1]:,} to {high[1]:,} controls"
        )
    if design.attrition:
        given = design.responds.label or "no covariates"
        facts["Attrition"] = f"{_ATTRITION[design.attrition]} ({given})"
    return facts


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
