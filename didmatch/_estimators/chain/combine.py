"""From links to cells: which links a method needs, and the matrix that combines them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy
from scipy.sparse.csgraph import connected_components

from didmatch._errors import show
from didmatch._estimators.chain.links import Estimated, Link
from didmatch._numerics.linear import pseudo_inverse
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Mask


def plan_links(layout: Layout, method: str) -> tuple[list[Link], Floats | None]:
    """The links, and cells x links; no matrix for GMM, which must first see the links."""
    panel = layout.panel

    def link(cohort: int, start: int | None, end: int, through: int) -> Link:
        return Link(int(cohort), layout.pool(cohort, max(through, panel.clean[cohort])), start, end)

    if method.startswith("gmm"):
        pairs = list(itertools.combinations(range(len(panel.periods)), 2))
        return [link(g, s, t, t) for g in range(len(panel.cohorts)) for s, t in pairs], None
    cells, numbers, entries = np.arange(len(layout)), dict[Link, int](), []
    weights = layout.increments(cells) if method == "chain" else layout.contrasts(cells)
    for cell, at in np.argwhere(weights.T).tolist():
        cohort, period, weight = layout.cohort[cell], int(layout.period[cell]), weights[at, cell]
        if method == "chain":
            needed = link(cohort, at, at + 1, at + 1)
        elif method == "cross_section":
            needed = link(cohort, None, at, period)
        elif at == period:
            continue
        else:
            needed, weight = (
                link(cohort, min(at, period), max(at, period), period),
                weight * np.sign(at - period),
            )
        entries.append((cell, numbers.setdefault(needed, len(numbers)), weight))
    matrix = np.zeros((len(layout), len(numbers)))
    for cell, number, weight in entries:
        matrix[cell, number] = weight
    return list(numbers), matrix


def broken(
    layout: Layout, links: Sequence[Link], matrix: Floats, found: Estimated
) -> dict[int, str]:
    """The cells that need a link which does not exist, each with the first such link."""
    reasons: dict[int, str] = {}
    for cell, at in np.argwhere((matrix != 0) & ~found.exists).tolist():
        link, periods = links[at], layout.panel.periods
        if found.units[at].all():
            reasons.setdefault(cell, next(text for where, text in found.problems if at in where))
            continue
        who = "control" if found.units[at, 0] else "unit of the cohort"
        if link.start is None:
            reasons.setdefault(cell, f"no {who} is observed in period {show(periods[link.end])}")
        else:
            span = f"{show(periods[link.start])} to {show(periods[link.end])}"
            reasons.setdefault(
                cell, f"the link from {span} is missing, as no {who} has both periods"
            )
    return reasons


def gmm(
    layout: Layout, links: Sequence[Link], exists: Mask, covariance: Floats | None
) -> tuple[Floats, dict[int, str]]:
    """Least squares of the links on the effects they are differences of, all cohorts at once.

    Periods are nodes and links are edges; an effect is identified if its period is connected to
    the base. The optimal weight is pinv(covariance + c W W'), which is the usual one when the
    covariance is regular and still unbiased when it is not.
    """
    panel, periods = layout.panel, len(layout.panel.periods)
    nodes = len(panel.cohorts) * periods
    cohort, start, end = np.array([(link.cohort, link.start, link.end) for link in links]).T
    start, end = cohort * periods + start, cohort * periods + end
    graph = scipy.sparse.csr_matrix(
        (np.ones(exists.sum()), (start[exists], end[exists])), (nodes, nodes)
    )
    component = connected_components(graph, directed=False)[1]
    bases = np.arange(len(panel.cohorts)) * periods + panel.clean[: len(panel.cohorts)] - 1
    connected = component == np.repeat(component[bases], periods)
    used, free = (
        np.flatnonzero(exists & connected[end]),
        np.setdiff1d(np.flatnonzero(connected), bases),
    )
    incidence = (end[used, None] == free) * 1.0 - (start[used, None] == free)
    weighted = incidence.T
    if covariance is not None and len(used):
        own = covariance[np.ix_(used, used)]
        weighted = (
            incidence.T
            @ pseudo_inverse(own + (np.diag(own).mean() or 1) * incidence @ incidence.T, 1e-10)[0]
        )
    effects = np.zeros((nodes, len(links)))
    effects[np.ix_(free, used)] = np.linalg.solve(weighted @ incidence, weighted)

    matrix, missing = np.zeros((len(layout), len(links))), {}
    for cell, contrast in enumerate(layout.contrasts(np.arange(len(layout))).T):
        own_nodes = slice(layout.cohort[cell] * periods, (layout.cohort[cell] + 1) * periods)
        matrix[cell] = contrast @ effects[own_nodes]
        if (cut_off := (contrast != 0) & ~connected[own_nodes]).any():
            ends = (
                panel.periods[cut_off.argmax()],
                panel.periods[panel.clean[layout.cohort[cell]] - 1],
            )
            missing[cell] = (
                f"no link connects period {show(ends[0])} to the base period {show(ends[1])}"
            )
    return matrix, missing
