"""The small-sample method: a cluster's own influence is trusted less the more leverage it has.

The rest of its variance is borrowed from clusters like it. With leverage h_j, influence psi_j and
weights a_j on its outcome path, piece j borrows the share b_j = d h_j / (1 + (d - 1) h_j), and

    V = sum_j [psi_j psi_j' / (1 + (d - 1) h_j) + b_j u_j u_j' + b_j s_j a_j' S(side of j) a_j].

u_j is the part of its influence that comes from differences among its units, s_j its relative
variance given its size, and S the covariance of residual paths on its side: the cohorts, or the
never treated. Each side's S leans on the other's with the weight of d clusters. V is kept as one
term for each group whose residuals it reads, which gives every row its degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._inference import residuals
from didmatch._inference.lending import Lenders, by_profile, compressed, lend
from didmatch._inference.linear import Linear
from didmatch._inference.pieces import Pieces
from didmatch._inference.spread import Squares
from didmatch._numerics.arrays import as_array
from didmatch._numerics.groups import combine, group_sums, renumber, representatives, summing
from didmatch._numerics.linear import short_root
from didmatch._types import Floats, Ints, Mask

PRIOR = 5  # d
FEW_LENDERS = 5  # degrees of freedom among the treated, below which they borrow from the controls


@dataclass(frozen=True)
class _Side:
    """The pieces that borrow from one pool."""

    borrowers: Any
    """One column per profile: the sum of b_j s_j a_j a_j' is that of these rows."""
    shares: Floats
    """The weight of each group's sum of squared paths in the pool."""


@dataclass(frozen=True)
class SmallSample:
    """What the method keeps of a sample. It holds no outcome of any single unit."""

    shrinkage: Floats
    """The factor on each unit's influence."""
    home: Ints
    """The term in which each cluster's own influence counts."""
    term: Ints
    """Of each group. One without degrees of freedom joins the largest."""
    freedom: Floats
    """Of each term."""
    treated_freedom: float
    roots: list[Floats]
    """For each group, R with R'R the sum of its squared, standardised paths."""
    sides: list[_Side]
    periods: Any
    inner: tuple[Any, Ints] | None
    """Rows whose product with `periods` is sqrt(b_j) u_j, and their terms."""

    @classmethod
    def of(cls, pieces: Pieces, linear: Linear) -> SmallSample | None:
        """None if no group has two clusters, so that there is nothing to borrow."""
        leverage = residuals.leverage(pieces, linear.covariates)
        freedom = np.bincount(pieces.group, 1 - leverage, pieces.groups)
        lends = freedom > 1e-9
        if not lends.any():
            return None
        term = np.cumsum(lends)[np.where(lends, np.arange(pieces.groups), freedom.argmax())] - 1

        errors, seen = residuals.unit_residuals(pieces, linear.paths)
        weights, count = pieces.unit_weights[pieces.members, None], len(leverage)
        present = group_sums(pieces.of_member, seen * weights, count)
        paths = group_sums(pieces.of_member, errors * weights, count) / np.maximum(present, 1e-300)
        if not seen.all():  # a piece may be nearly alone in some period
            totals = np.maximum(group_sums(pieces.group, present, pieces.groups), 1e-300)
            leverage = np.maximum(leverage, (present / totals[pieces.group]).max(axis=1))
        if linear.least_leverage is not None:
            least = np.bincount(pieces.of_member, linear.least_leverage[pieces.members])
            leverage = np.maximum(leverage, np.minimum(least, 1))
        damping = 1 + (PRIOR - 1) * leverage
        borrowed = PRIOR * leverage / damping

        share = residuals.size_share(pieces, paths)
        variance = residuals.relative_variance(pieces.weight, share)
        loadings = summing(pieces.of_member, count).tocsr() @ linear.units.tocsr()[pieces.members]
        shrinkage = np.ones(len(pieces.unit_weights))
        shrinkage[pieces.members] = damping[pieces.of_member] ** -0.5
        inner = None
        if count < len(pieces.members):
            deviations = (errors - paths[pieces.of_member]) * seen
            rows = _scaled(_inner(pieces, linear, deviations), np.sqrt(borrowed))
            inner = rows, term[pieces.group]
        return cls(
            shrinkage,
            term[_home_groups(pieces, leverage)],
            term,
            freedom[lends],
            float(freedom[:-1].sum()),
            _roots(pieces, paths, present > 0, variance),
            _sides(pieces, loadings, borrowed, variance, share, freedom),
            linear.periods,
            inner,
        )

    def borrow(self, squares: Squares, jacobian: Any) -> None:
        """Add all but the clusters' own influence. Columns beyond `periods` have no weights."""
        weights = self.periods @ jacobian[:, : self.periods.shape[1]].T
        if self.inner is not None:
            squares.add_each(as_array(self.inner[0] @ weights).T, self.inner[1])
        weights = by_profile(weights, self.roots[0].shape[1])
        used = np.flatnonzero(abs(weights).sum(axis=1))
        weights = weights if len(used) == weights.shape[0] else weights[used]
        for side in self.sides if len(used) else ():
            roots = [root * share**0.5 for root, share in zip(self.roots, side.shares, strict=True)]
            lend(squares, Lenders(roots, self.term), side.borrowers[:, used], weights)


def _roots(pieces: Pieces, paths: Floats, seen: Mask, variance: Floats) -> list[Floats]:
    """Of S_g. With holes, each period is scaled up for the paths that its side lacks."""
    group, precision = pieces.group, seen / variance[:, None]
    totals = np.maximum(group_sums(group, precision, pieces.groups), 1e-300)
    means = group_sums(group, paths * precision, pieces.groups) / totals
    standard = (paths - means[group]) * np.sqrt(precision)
    if not seen.all():
        side = (np.arange(pieces.groups) == pieces.groups - 1) * 1
        spare = np.maximum(group_sums(group, seen * 1.0, pieces.groups) - 1, 0)
        full = np.bincount(side, np.maximum(pieces.counts - 1, 0), 2)[:, None]
        standard *= np.sqrt(full / np.maximum(group_sums(side, spare, 2), 1))[side[group]]
    return [short_root(own) for own in np.split(standard, np.cumsum(pieces.counts)[:-1])]


def _sides(
    pieces: Pieces, loadings: Any, borrowed: Floats, variance: Floats, share: float, freedom: Floats
) -> list[_Side]:
    total = freedom.sum()
    if pieces.size < len(borrowed):
        # Some cluster holds several groups. All borrow from one pool, and the pieces of a cluster
        # have in common the part of their variance that does not fall with size.
        own = _scaled(loadings, np.sqrt(np.maximum(borrowed * (variance - 1 + share), 0)))
        cluster, used = renumber(pieces.cluster, int(pieces.cluster.max()) + 1)
        common = summing(cluster, len(used)) @ _scaled(loadings, np.sqrt(borrowed * (1 - share)))
        rows = compressed(scipy.sparse.csr_array(scipy.sparse.vstack([own, common])))
        return [_Side(rows, np.full(pieces.groups, 1 / total))]
    rows, never = _scaled(loadings, np.sqrt(borrowed * variance)), pieces.groups - 1
    return [
        _Side(
            compressed(rows[np.flatnonzero(inside[pieces.group])]),
            (inside + PRIOR / total) / (freedom @ inside + PRIOR),
        )
        for inside in (np.arange(pieces.groups) < never, np.arange(pieces.groups) == never)
    ]


def _home_groups(pieces: Pieces, leverage: Floats) -> Ints:
    """For each cluster, the group in which it has most leverage."""
    if pieces.clusters is None:
        return pieces.unit_group
    home, order = np.zeros(int(pieces.clusters.max()) + 1, np.intp), np.argsort(-leverage.round(12))
    cluster, first = np.unique(pieces.cluster[order], return_index=True)
    home[cluster] = pieces.group[order[first]]
    return home


def _inner(pieces: Pieces, linear: Linear, deviations: Floats) -> Any:
    """Pieces x (profiles x periods): the sums of each unit's weight times its deviations."""
    entries = linear.units.tocsr()[pieces.members].tocoo()
    (members, profiles), length, count = entries.shape, deviations.shape[1], len(pieces.weight)
    piece = pieces.of_member[entries.row]
    pair, pairs = combine([(piece, count), (entries.col, profiles)])
    sums = scipy.sparse.csr_array((entries.data, (pair, entries.row)), (pairs, members))
    first = representatives(pair, pairs)
    columns = entries.col[first, None].astype(np.intp) * length + np.arange(length)
    starts = np.searchsorted(piece[first], np.arange(count + 1)) * length
    values = (sums @ deviations).ravel(), columns.ravel(), starts
    return scipy.sparse.csr_array(values, (count, profiles * length))


def _scaled(rows: Any, factors: Floats) -> Any:
    rows = scipy.sparse.csr_array(rows, copy=True)
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    return rows
