"""Which errors a fit gets, what they are called, and what its reader must be told about them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._errors import DidmatchError, count, listing, show
from didmatch._inference.clustered import Clustered
from didmatch._inference.influence import Influence, Part
from didmatch._inference.linear import Linear
from didmatch._inference.pieces import Pieces
from didmatch._inference.small_sample import FEW_LENDERS, SmallSample
from didmatch._inference.spread import AnySpread
from didmatch._numerics.groups import count_distinct
from didmatch._types import Ints

ADJUSTED_BELOW = 40  # effective clusters in some group
FEW = 10  # effective clusters, below which conventional intervals are too narrow
FEW_CLUSTERS = 30
FEW_DRAWS = 99
OTHERWISE = 'inference="conventional" gives the errors of R and the papers'


def in_effect(number: float, effective: float, few: float = FEW) -> str:
    """What to add to a count of clusters that is too low only because they are unequal."""
    return f", in effect {effective:.1f}" if number >= few else ""


class ByRow(NamedTuple):
    """For influence that comes by rows of the data, in groups of their own."""

    bounds: Ints
    unit: Ints
    """Each row's unit among the pieces."""


@dataclass
class Errors:
    """The errors of one fit whose units are sorted into cohorts and the never treated."""

    request: Request
    pieces: Pieces
    by: str
    """The column that the clusters are values of."""
    small: SmallSample | None = None
    """Set by `spread`, if it used the small-sample method."""
    by_row: ByRow | None = None
    adjusts: bool | None = None
    """For a design that has its own rule for when the small-sample method is needed."""

    @property
    def wants_adjustment(self) -> bool:
        """Whether the user asked for the small-sample method, or the sample calls for it."""
        options = self.request.options
        if self.adjusts is not None:
            return self.adjusts
        if options.inference is not None:
            return options.inference == "adjusted"
        return not (options.bootstrap or options.vcov) and self.pieces.thinnest < ADJUSTED_BELOW

    def spread(
        self, parts: Sequence[Part], width: int, linear: Callable[[], Linear | str] | str
    ) -> AnySpread:
        """The spread of `width` estimates, adjusted if that is wanted.

        `linear` is only called then. Where the method does not apply, it is, or gives, the reason.
        """
        if self.wants_adjustment:
            weights = linear if isinstance(linear, str) else linear()
            if not isinstance(weights, str):
                self.small = SmallSample.of(self.pieces, weights)
            elif self.request.options.inference == "adjusted":
                raise DidmatchError(f'inference="adjusted" does not apply here: {weights}.')
        return self.plain(parts, width, self.small)

    def plain(
        self, parts: Sequence[Part], width: int, small: SmallSample | None = None
    ) -> AnySpread:
        """Summed within clusters and squared, or bootstrapped."""
        options, bounds, clusters = self.request.options, self.pieces.bounds, self.pieces.clusters
        if self.by_row is not None:
            bounds, unit = self.by_row
            clusters = None if clusters is None else clusters[unit]
            small = small and replace(small, shrinkage=small.shrinkage[unit])
        draws = options.bootstrap, options.seed or 0, options.n_jobs
        return Clustered(Influence(parts, width, bounds), clusters, small, *draws).spread()

    @property
    def df(self) -> float:
        """Of t quantiles. Under the small-sample method it is the most that a row can have."""
        if self.small is not None:
            return self.pieces.size - 1
        clusters = self.pieces.clusters
        return np.inf if clusters is None else int(clusters.max())

    def names(self) -> tuple[str, str]:
        """A short one for a table, and a long one for the summary."""
        options, by, clusters = self.request.options, f"by {self.by}", self.pieces.clusters
        if self.small is not None:
            size = count(self.pieces.size, "cluster")
            return f"small-sample, {by}", f"small-sample, clustered {by} ({size}); {OTHERWISE}"
        short, long = by, f"analytic, clustered {by}"
        if options.bootstrap:
            draws = f"{count(options.bootstrap, 'draw')}, seed {options.seed or 0}"
            short, long = f"bootstrap {by}", f"multiplier bootstrap ({draws}), clustered {by}"
        return short, long + ("" if clusters is None else self.sizes)

    @property
    def sizes(self) -> str:
        return f" ({self.df + 1:,.0f} clusters); t({self.df:,.0f})"

    def warn(self, cohorts: pd.Index) -> None:
        """Say where the intervals may be too narrow. `cohorts` labels the first groups."""
        ledger, pieces = self.request.ledger, self.pieces
        if self.small is not None:
            for text in self._assumptions(self.small):
                ledger.warn(text)
            return
        noun = "unit" if pieces.clusters is None else "cluster"
        thin = (pieces.counts > 0) & (pieces.effective < FEW)

        def size(group: Any) -> str:
            number = pieces.counts[group]
            return count(number, noun) + in_effect(number, pieces.effective[group])

        if named := [
            f"{show(cohorts[g])} ({size(g)})" for g in np.flatnonzero(thin[: len(cohorts)])
        ]:
            ledger.warn(
                f"Cohorts of under {FEW} {noun}s: {listing(named)}. Their own intervals are too "
                f"narrow, and a row that rests on one treated {noun} has none."
            )
        if pieces.counts[-1] == 1:
            ledger.warn(
                "The never treated are a single unit or cluster, so their variance is unknown "
                "and rows compared with them alone have no standard errors."
            )
        elif thin[-1]:
            ledger.warn(f"The never treated are only {size(-1)}, so intervals may be too narrow.")
        elif pieces.clusters is not None and pieces.size < FEW_CLUSTERS and not named:
            ledger.warn(f"With {pieces.size:,} clusters, clustered intervals may be too narrow.")
        if 0 < self.request.options.bootstrap < FEW_DRAWS:
            ledger.warn("So few bootstrap draws give erratic errors; 1000 is usual.")

    def _assumptions(self, small: SmallSample) -> list[str]:
        """A side with few clusters borrows its variance from the other."""
        pieces, texts = self.pieces, []
        never = pieces.group == pieces.groups - 1
        sides = [
            ("treated", ~never, small.treated_freedom, "controls"),
            ("control", never, pieces.counts[-1] - 1, "treated clusters"),
        ]
        for side, members, freedom, lenders in sides:
            if freedom < FEW_LENDERS and (size := count_distinct(pieces.cluster[members])):
                it, its = ("it is", "its") if size == 1 else ("they are", "their")
                alone = ", nearly all alone in their cohorts" * (size > 2 * FEW_LENDERS)
                texts.append(
                    f"Only {count(size, side + ' cluster')} (by {self.by}){alone}: the errors "
                    f"assume that {it} as variable as {lenders} of {its} size. If {it} more so, "
                    "intervals are too narrow and the pre-trend test rejects too often."
                )
        return texts
