"""From links to cells. Periods are nodes and links are edges; a cell needs a path to its base."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._errors import show
from didmatch._estimators.chain.comparison import Estimated
from didmatch._estimators.chain.links import Link, Presence, by_cohort
from didmatch._numerics.linear import pseudo_inverse
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints, Mask

_RIDGE = 1e-3  # on the diagonal of the within weighting, which is singular on a balanced panel
_AMPLE = np.iinfo(np.int32).max

LinkWeights = Callable[[Ints, Floats], Floats]
"""From the links in use and their incidence matrix W to K W."""


@dataclass(frozen=True)
class Network:
    """Every link of a fit, estimated."""

    layout: Layout
    presence: Presence
    links: Sequence[Link]
    values: Floats
    exists: Mask
    units: Ints
    support: Ints
    """Links x sides: how many units are observed, and in how many clusters."""
    problems: list[tuple[Ints, str, bool]]

    @classmethod
    def of(
        cls, layout: Layout, presence: Presence, links: Sequence[Link], found: Sequence[Estimated]
    ) -> Network:
        values, exists = np.zeros(len(links)), np.zeros(len(links), dtype=bool)
        units, support = np.zeros((2, len(links), 2), dtype=np.intp)
        for own in found:
            at = own.fit.comparison.links
            values[at], exists[at] = own.fit.values, own.fit.scales[0] != 0
            units[at], support[at] = own.units, own.support
        problems = [problem for own in found for problem in own.problems]
        return cls(layout, presence, links, values, exists, units, support, problems)

    def describe(self, at: int) -> str:
        link, periods = self.links[at], self.layout.panel.periods
        return f"from {show(periods[link.start])} to {show(periods[link.end])}"

    def broken(self, matrix: Any) -> dict[int, str]:
        """The cells that need a link which does not exist, each with the first such link."""
        lacking = np.flatnonzero(~self.exists)
        needs = scipy.sparse.csr_array(matrix[:, lacking]).sorted_indices()
        cells = np.flatnonzero(np.diff(needs.indptr))
        first = lacking[needs.indices[needs.indptr[cells]]].tolist()
        reasons = {at: self._absence(at) for at in set(first)}
        return {cell: reasons[at] for cell, at in zip(cells.tolist(), first, strict=True)}

    def _absence(self, at: int) -> str:
        link = self.links[at]
        if self.units[at].all():
            return next(text for where, text, fatal in self.problems if fatal and at in where)
        who = "control" if self.units[at, 0] else "unit of the cohort"
        if link.start == link.end:
            return f"no {who} is observed in period {show(self.layout.panel.periods[link.end])}"
        return f"the link {self.describe(at)} is missing, as no {who} has both periods"

    def weakest(self, matrix: Any) -> Ints:
        """For each sum of links, the fewest clusters on either side of any of them."""
        filled = np.append(self.support.min(axis=1)[matrix.indices], _AMPLE)
        return np.minimum.reduceat(filled, matrix.indptr[:-1]) * (np.diff(matrix.indptr) > 0)

    def units_behind(self, matrix: Any) -> Ints:
        """Sides x cells: the units seen in any of a cell's own links."""
        counts = np.zeros((2, len(self.layout)), dtype=np.intp)
        for cohort, at in by_cohort(self.links):
            cells = self.layout.of_cohort(cohort)
            uses = (np.abs(matrix[cells][:, at].toarray()) > 1e-9).astype(np.float32)
            for side, inside in enumerate(self.presence.sides(self.links[at])):
                counts[side, cells] = (uses @ inside.astype(np.float32) > 0) @ self.presence.units
        return counts

    # GMM

    def widths(self) -> Ints:
        """Cohorts x periods: the most clusters that a path to the base has on its thinnest side."""
        panel = self.layout.panel
        shape, (cohort, start, end) = (len(panel.cohorts), len(panel.periods)), self._ends()
        capacity = np.zeros((*shape, shape[1]), dtype=np.intp)
        capacity[cohort, start, end] = self.support.min(axis=1) * self.exists
        capacity += capacity.transpose(0, 2, 1)
        widths = (np.arange(shape[1]) == panel.clean[: shape[0], None] - 1) * _AMPLE
        for _ in range(shape[1]):
            widths = np.maximum(widths, np.minimum(widths[:, None], capacity).max(axis=2))
        return widths

    def connected(self, widths: Ints) -> Ints:
        """The links that GMM uses."""
        cohort, _, end = self._ends()
        return np.flatnonzero(self.exists & (widths[cohort, end] > 0))

    def gmm(self, widths: Ints, weighting: LinkWeights | None) -> tuple[Any, Ints, dict[int, str]]:
        """Least squares of the links on the effects that they are differences of.

        Gives cells x links, the width of each cell's paths, and the cells that have none.
        """
        layout, panel, used = self.layout, self.layout.panel, self.connected(widths)
        cohort, start, end = (ends[used, None] for ends in self._ends())
        free, length = np.flatnonzero((widths > 0) & (widths < _AMPLE)), widths.shape[1]
        incidence = (cohort * length + end == free) * 1.0 - (cohort * length + start == free)
        weighted = (weighting(used, incidence) if weighting and len(used) else incidence).T
        effects = np.zeros((widths.size, len(self.links)))
        effects[np.ix_(free, used)] = np.linalg.solve(weighted @ incidence, weighted)
        contrasts, by_period = (
            layout.contrasts(np.arange(len(layout))).T,
            np.split(effects, len(widths)),
        )
        matrix = np.array([c @ by_period[g] for c, g in zip(contrasts, layout.cohort, strict=True)])
        needed = np.where(contrasts != 0, widths[layout.cohort], _AMPLE)
        missing = {
            cell: f"no link connects period {show(panel.periods[needed[cell].argmin()])} to the "
            f"base period {show(panel.periods[panel.clean[layout.cohort[cell]] - 1])}"
            for cell in np.flatnonzero(needed.min(axis=1) == 0).tolist()
        }
        return scipy.sparse.csr_array(matrix), needed.min(axis=1), missing

    def within(self, used: Ints, incidence: Floats) -> Floats:
        """Weights by the covariance of links of plain means under unit effects and white noise."""
        links = [self.links[at] for at in used]
        return np.vstack([np.linalg.solve(m, incidence[at]) for at, m in self._white_noise(links)])

    def _white_noise(self, links: list[Link]) -> Iterator[tuple[slice, Floats]]:
        periods, mass = np.eye(len(self.layout.panel.periods)), self.presence.mass
        for _, at in by_cohort(links):
            steps = np.array([periods[link.end] - periods[link.start] for link in links[at]])
            shares = [
                inside / (inside @ mass)[:, None] for inside in self.presence.sides(links[at])
            ]
            covariance = steps @ steps.T * sum((own * mass) @ own.T for own in shares)
            yield at, covariance + _RIDGE * np.diag(np.diag(covariance))

    def _ends(self) -> Ints:
        return np.array([(link.cohort, link.start, link.end) for link in self.links]).T


def optimal(covariance: Floats, used: Ints, incidence: Floats) -> Floats:
    """pinv(covariance + c W W'): the usual weight if it is regular, and unbiased if it is not."""
    own = covariance[np.ix_(used, used)]
    full = own + (np.diag(own).mean() or 1) * incidence @ incidence.T
    return pseudo_inverse(full, 1e-10)[0] @ incidence
