"""Errors where treatment goes on and off, so that one unit can be treated and a control in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._backend import Request
from didmatch._errors import count
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear
from didmatch._inference.pieces import Pieces
from didmatch._inference.small_sample import FEW_LENDERS
from didmatch._numerics.arrays import effective_count
from didmatch._staggered.errors import FEW, Errors, in_effect
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Roles:
    """How much each unit weighs on either side of an estimate."""

    treated: Floats
    control: Floats
    clusters: Ints | None

    def _by_cluster(self, mass: Floats) -> Floats:
        return mass if self.clusters is None else np.bincount(self.clusters, mass)

    @cached_property
    def counts(self) -> list[int]:
        """The clusters on each side."""
        return [int(np.count_nonzero(self._by_cluster(m))) for m in (self.treated, self.control)]

    @cached_property
    def effective(self) -> list[float]:
        """The same, counting unequal clusters as fewer."""
        return [effective_count(self._by_cluster(m)) for m in (self.treated, self.control)]

    def warn(self, request: Request, sides: Sequence[int] = (0, 1)) -> None:
        """Of a side too thin for errors that take every cluster's residual at face value."""
        noun = "unit" if self.clusters is None else "cluster"
        for side in (side for side in sides if self.effective[side] < FEW):
            size = count(self.counts[side], noun) + in_effect(
                self.counts[side], self.effective[side]
            )
            request.ledger.warn(
                f"The {('treated rows', 'controls')[side]} that count lie in {size}. With under "
                f"{FEW} the interval is too narrow, and with one there is none."
            )


class Switching:
    """Puts units in the order of the shared errors: switchers by group, and then the others."""

    def __init__(
        self, request: Request, roles: Roles, group: Ints, weights: Floats, by: str, adjusts: bool
    ) -> None:
        self.roles, others = roles, roles.treated == 0
        group = np.where(others, group.max() + 1, group)
        few_others = np.count_nonzero(roles.control[others]) <= FEW_LENDERS
        if not roles.control[others].any() or (few_others and roles.effective[1] >= FEW):
            group[others] = group[~others].max()  # the switchers are each other's controls
        self.order = np.argsort(group, kind="stable")
        self.position = np.argsort(self.order)
        bounds = np.append(0, np.unique(group, return_counts=True)[1].cumsum())
        weights = weights * (roles.treated + roles.control > 0)
        clusters = None if roles.clusters is None else roles.clusters[self.order]
        pieces = Pieces(bounds, weights[self.order], clusters)
        self.errors = Errors(request, pieces, by, adjusts=adjusts)

    def part(self, columns: Ints, units: Ints, values: Floats) -> Part:
        """From units x estimates of influence."""
        order = np.argsort(self.position[units])
        groups = range(self.errors.pieces.groups)
        return Part.of_units(columns, groups, self.position[units[order]], values[order])

    def linear(self, weights: Any, paths: Floats, shares: Floats) -> Linear:
        """`weights` is (units x periods) x estimates, and `paths` have the effects taken out.

        `shares` is each unit's largest share of any one mean that it is in.
        """
        n = len(paths)
        units = scipy.sparse.csr_array((np.ones(n), self.order, np.arange(n + 1)), (n, n))
        return Linear(units, weights, paths[self.order], least_leverage=shares[self.order])
