"""One link: a weighted mean change among the treated, less that among the controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didmatch._estimators.chain.attrition import Response
from didmatch._inference.influence import Part
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._staggered.scores import Propensity, through_logit
from didmatch._types import Floats, Ints, Mask


class Link(NamedTuple):
    """The change from `start` to `end`; with no start, the level in `end`."""

    cohort: int
    pool: tuple[int, ...]
    start: int | None
    end: int

    def change(self, y: Floats) -> Floats:
        """From periods x units. NaN for the units that do not have both periods."""
        return y[self.end] if self.start is None else y[self.end] - y[self.start]


@dataclass(frozen=True)
class Estimated:
    """Links that do not exist have a value and an influence of zero."""

    links: Ints
    values: Floats
    exists: Mask
    units: Ints
    """Links x (treated, controls): how many are observed."""
    support: Ints
    """The independent units or clusters on each link's thinner side."""
    parts: list[Part]
    problems: list[tuple[Ints, str]]

    @classmethod
    def join(cls, pieces: Sequence[Estimated]) -> Estimated:
        order = np.argsort(np.concatenate([piece.links for piece in pieces]))
        links, values, exists, units, support = (
            np.concatenate([getattr(piece, name) for piece in pieces])[order]
            for name in ("links", "values", "exists", "units", "support")
        )
        parts = [part for piece in pieces for part in piece.parts]
        return cls(
            links,
            values,
            exists,
            units,
            support,
            parts,
            [p for piece in pieces for p in piece.problems],
        )


def estimate_links(
    panel: Panel,
    names: list[str],
    design: Floats,
    response: Response | None,
    links: Sequence[Link],
    which: list[int],
) -> Estimated:
    """Links of one cohort and pool. Their propensity model uses every unit, observed or not."""
    at, own = np.array(which), [links[i] for i in which]
    cohort, pool = own[0].cohort, own[0].pool
    x, w = panel.gather(design, [cohort, *pool]), panel.gather(panel.weights, [cohort, *pool])
    n = int(np.diff(panel.bounds)[cohort])
    propensity = Propensity.estimate(x, n, w, names)
    score, problems = propensity.score(x), [(at, problem) for problem in propensity.problems]
    sides = [((cohort,), w[:n]), (pool, w[n:] * score[n:] / (1 - score[n:]))]
    influence, means = np.zeros((len(own), len(w))), np.zeros((len(own), 2))
    units, derivative = np.zeros((len(own), 2), dtype=np.intp), np.zeros((len(x), len(own)))
    support = np.zeros_like(units)
    for side, (groups, base) in enumerate(sides):
        y, place = panel.gather(panel.y.T, groups), slice(n, None) if side else slice(n)
        y, members = np.ascontiguousarray(y), panel.rows(groups)
        for row, link in enumerate(own):
            change = link.change(y)
            seen = ~np.isnan(change)
            stages = response.stages(groups, y, link.start, link.end) if response else []
            for stage in stages:
                seen &= stage.event
            units[row, side] = np.count_nonzero(seen)
            support[row, side] = (
                panel.independent(members[seen]) if panel.clusters else units[row, side]
            )
            if not seen.any():
                continue
            weights = base * seen
            for stage in stages:
                weights /= stage.probability
                problems += [(at[[row]], problem) for problem in stage.problems]
            weights /= weights.sum()
            change = np.where(seen, change, 0)
            means[row, side] = weights @ change
            residual = weights * (change - means[row, side])
            if side:
                derivative[:, row] = -x[:, n:] @ residual
            total = residual + sum(stage.influence(residual) for stage in stages)
            influence[row, place] = -total if side else total
    influence += through_logit(propensity.fit, x, w * ((np.arange(len(w)) < n) - score), derivative)
    exists = (units.min(axis=1) > 0) & (propensity.stranded < 1)
    influence[~exists] = 0
    parts = [Part.of_groups(at, [cohort, *pool], panel.bounds, influence)]
    return Estimated(
        at,
        (means[:, 0] - means[:, 1]) * exists,
        exists,
        units,
        support.min(axis=1),
        parts,
        problems,
    )


def units_behind(
    layout: Layout, links: Sequence[Link], matrix: Floats, found: Estimated
) -> tuple[Ints, Ints, Ints]:
    """For each cell: the treated and controls seen in any of its links, and its least support."""
    panel, counts = layout.panel, np.zeros((2, len(layout)), dtype=np.intp)
    owner = np.array([link.cohort for link in links])
    uses = (np.abs(matrix) > 1e-9) & (owner == layout.cohort[:, None])
    for group in range(len(panel.clean)):
        seen = np.isfinite(panel.y[panel.members(group)])
        _, first, sizes = np.unique(
            np.packbits(seen, axis=1).view(f"V{(seen.shape[1] + 7) // 8}"),
            return_index=True,
            return_counts=True,
        )
        y = np.where(seen[first].T, 0.0, np.nan)
        for cohort in range(len(panel.cohorts)):
            at = [
                i
                for i in np.flatnonzero(owner == cohort).tolist()
                if group in (cohort, *links[i].pool)
            ]
            if at:
                cells, inside = (
                    layout.of_cohort(cohort),
                    np.array([links[i].change(y) == 0 for i in at]),
                )
                counts[int(group != cohort), cells] += (
                    uses[cells][:, at] @ inside.astype(np.float32) > 0
                ) @ sizes
    weakest = np.where(uses, found.support, len(panel.units)).min(axis=1)
    return counts[0], counts[1], weakest
