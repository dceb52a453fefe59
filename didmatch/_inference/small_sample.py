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
from didmatch._inference.bands import low_rank_root
from didmatch._inference.linear import Linear
from didmatch._inference.pieces import Pieces
from didmatch._inference.spread import Squares
from didmatch._numerics.groups import blocks, combine, group_sums, renumber, representatives
from didmatch._types import Floats, Ints, Mask

PRIOR = 5  # d
FEW_LENDERS = 5  # degrees of freedom among the treated, below which they borrow from the controls

_BLOCK_ENTRIES = 1 << 24
_COMPRESSED_UP_TO = 2_000
_SPARSE, _PAIRED_UP_TO = 0.02, 500  # the share of weights that are not zero; profiles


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
        loadings = _summing(pieces.of_member, count) @ linear.units.tocsr()[pieces.members]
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
            squares.add_each(_dense(self.inner[0] @ weights).T, self.inner[1])
        length, width = self.roots[0].shape[1], jacobian.shape[0]
        by_profile = weights.reshape((-1, length * width))
        if not isinstance(by_profile, np.ndarray):
            by_profile = by_profile.tocsr()
        used = np.flatnonzero(abs(by_profile).sum(axis=1))
        by_profile = by_profile[used]
        is_sparse = scipy.sparse.issparse(by_profile) and by_profile.nnz < _SPARSE * np.prod(
            by_profile.shape
        )
        for side in self.sides:
            rows = _compressed(side.borrowers[:, used])
            if is_sparse and squares.total is not None and len(used) <= _PAIRED_UP_TO:
                self._lend_sparsely(squares, side, _dense(rows.T @ rows), by_profile.tocoo())
                continue
            for some in blocks(rows.shape[0], 1 + _BLOCK_ENTRIES // (length * width)):
                block = _dense(rows[some] @ by_profile).reshape(-1, length, width)
                self._lend(squares, side, np.ascontiguousarray(block.transpose(2, 0, 1)))

    def _lend(self, squares: Squares, side: _Side, block: Floats) -> None:
        """Add the sum of a' S a, for estimates x borrowers x periods of a."""
        (width, borrowers, length), flat = block.shape, block.reshape(-1, block.shape[2])
        roots = [root * share**0.5 for root, share in zip(self.roots, side.shares, strict=True)]
        if squares.terms is not None:
            for root, term in zip(roots, self.term, strict=True):
                squares.add((flat @ root.T).reshape(width, -1), term)
            return
        stacked = np.vstack(roots)
        by_squares = length * (borrowers + len(roots)) < len(stacked) * borrowers  # the cheaper way
        pools = np.array([(root.T @ root).ravel() for root in roots]) if by_squares else None
        owner = _summing(np.repeat(self.term, list(map(len, roots))), len(self.freedom))
        for rows in blocks(
            width, 1 + (1 << 21) // (length**2 if by_squares else len(stacked) * borrowers)
        ):
            own = block[rows]
            if pools is None:
                values = (own.reshape(-1, length) @ stacked.T).reshape(len(own), borrowers, -1)
                squares.diagonals[:, rows] += owner @ np.einsum("kjr,kjr->rk", values, values)
            else:
                products = (own.transpose(0, 2, 1) @ own).reshape(len(own), -1)
                np.add.at(squares.diagonals[:, rows], self.term, pools @ products.T)
        if squares.total is not None:  # the pool as a whole has a far smaller root
            values = (flat @ _root(stacked).T).reshape(width, -1)
            squares.total += values @ values.T

    def _lend_sparsely(self, squares: Squares, side: _Side, pairs: Floats, weights: Any) -> None:
        """The same where a profile gives each estimate a few periods, as in a long event study.

        `pairs` is profiles x profiles of sums over the borrowers, and `weights` is profiles x
        (periods x estimates).
        """
        assert squares.total is not None
        (size, _), length, width = weights.shape, self.roots[0].shape[1], squares.diagonals.shape[1]
        pools = np.array([(r.T @ r).ravel() for r in self.roots]) * side.shares[:, None]
        pool, (period, estimate) = pools.sum(axis=0).reshape(length, -1), divmod(weights.col, width)
        places = estimate, weights.row * length + period
        whole = scipy.sparse.csr_array((weights.data, places), (width, size * length))
        for rows in blocks(width, 1 + (1 << 22) // (length * max(size, length))):
            own, n = whole[rows].tocoo(), rows.stop - rows.start
            profile, period = divmod(own.col, length)
            at, shape = profile * n + own.row, (size * n, length)
            contrasts = scipy.sparse.csr_array((own.data, (at, period)), shape)
            mixed = (pairs @ contrasts.toarray().reshape(size, -1)).reshape(shape)
            picks = scipy.sparse.csr_array(
                (own.data, (own.row * length + period, at)), (n * length, size * n)
            )
            np.add.at(
                squares.diagonals[:, rows], self.term, pools @ (picks @ mixed).reshape(n, -1).T
            )
            lent = (pairs @ (contrasts @ pool).reshape(size, -1)).reshape(size, n, length)
            squares.total[:, rows] += whole @ lent.transpose(0, 2, 1).reshape(-1, n)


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
    return [_root(own) for own in np.split(standard, np.cumsum(pieces.counts)[:-1])]


def _sides(
    pieces: Pieces, loadings: Any, borrowed: Floats, variance: Floats, share: float, freedom: Floats
) -> list[_Side]:
    total = freedom.sum()
    if pieces.size < len(borrowed):
        # Some cluster holds several groups. All borrow from one pool, and the pieces of a cluster
        # have in common the part of their variance that does not fall with size.
        own = _scaled(loadings, np.sqrt(np.maximum(borrowed * (variance - 1 + share), 0)))
        cluster, used = renumber(pieces.cluster, int(pieces.cluster.max()) + 1)
        common = _summing(cluster, len(used)) @ _scaled(loadings, np.sqrt(borrowed * (1 - share)))
        rows = _compressed(scipy.sparse.csr_array(scipy.sparse.vstack([own, common])))
        return [_Side(rows, np.full(pieces.groups, 1 / total))]
    rows, never = _scaled(loadings, np.sqrt(borrowed * variance)), pieces.groups - 1
    return [
        _Side(
            _compressed(rows[np.flatnonzero(inside[pieces.group])]),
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


def _compressed(rows: Any) -> Any:
    """As few rows as have the same sum of outer products, if they are few enough to be dense."""
    if not isinstance(rows, np.ndarray):
        rows = rows.tocsr()
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        if min(rows.shape) > _COMPRESSED_UP_TO or np.prod(rows.shape) > 2 * _BLOCK_ENTRIES:
            return rows
        rows = rows.toarray()
    if min(rows.shape) < 2:
        return rows
    norms = np.maximum(np.linalg.norm(rows, axis=0), 1e-150)
    unit = rows / norms
    if len(rows) > rows.shape[1]:
        return low_rank_root(unit.T @ unit, 1e-13).T * norms
    return np.linalg.qr(low_rank_root(unit @ unit.T, 1e-13))[0].T @ rows


def _root(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, "r")) if len(rows) > rows.shape[1] else rows


def _summing(codes: Ints, size: int) -> Any:
    n = len(codes)
    return scipy.sparse.csr_array((np.ones(n), (codes, np.arange(n))), (size, n))


def _scaled(rows: Any, factors: Floats) -> Any:
    rows = scipy.sparse.csr_array(rows, copy=True)
    rows.data *= np.repeat(factors, np.diff(rows.indptr))
    return rows


def _dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
