"""The borrowed part of the small-sample covariance: the sum over borrowers j of a_j' S a_j.

S is a sum over the lending groups, each of which counts in a term of its own. A borrower's weights
a_j, periods x estimates, are a mix of those of the profiles. There are two ways to add it up:
borrower by borrower, or, where an estimate reads few periods of each profile, period by period.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._inference.spread import Squares
from didmatch._numerics.arrays import as_array
from didmatch._numerics.groups import blocks, group_sums, ranges
from didmatch._numerics.linear import low_rank_root, short_root
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

_BLOCK_ENTRIES, _CACHED_ENTRIES = 1 << 24, 1 << 20
_COMPRESSED_UP_TO = 2_000
_SPARSE = 0.02  # the share of weights that are not zero
_PAIRED_UP_TO = 6_000  # profiles
_LIGHT = 1_000  # weights of an estimate; every pair of them is visited
_FEW_HEAVY = 0.1  # the share of estimates that may have more
_FULL = 0.1  # the share of entries from which a sparse matrix is better made dense


@dataclass(frozen=True)
class Lenders:
    """S, as the sum of R'R over the lending groups."""

    roots: list[Floats]
    term: Ints
    """Of each group."""

    @property
    def length(self) -> int:
        return int(self.roots[0].shape[1])

    @cached_property
    def stacked(self) -> Floats:
        return np.vstack(self.roots)

    @cached_property
    def whole(self) -> Floats:
        """One root for all the groups."""
        return short_root(self.stacked)

    def bands(self) -> list[slice]:
        """Runs of periods whose rows of every group's R'R are few enough to hold."""
        return list(blocks(self.length, 8 + _CACHED_ENTRIES // (len(self.roots) * self.length)))

    def upper(self, band: slice) -> Floats:
        """Terms x band x periods from its start on: R'R, with all its mass above the diagonal."""
        size, rest = band.stop - band.start, self.length - band.start
        found = np.zeros((int(self.term.max()) + 1, size, rest))
        for root, term in zip(self.roots, self.term, strict=True):
            found[term] += root[:, band].T @ root[:, band.start :]
        found *= 1 + np.sign(np.arange(rest) - np.arange(size)[:, None])
        return found


def by_profile(weights: Any, length: int) -> Any:
    """From (profiles x periods) x estimates to profiles x (estimates x periods)."""
    shape = weights.shape[0] // length, weights.shape[1] * length
    if isinstance(weights, np.ndarray):
        return weights.reshape(shape[0], length, -1).transpose(0, 2, 1).reshape(shape)
    found = weights.tocoo()
    profile, period = divmod(found.row, length)
    places = profile, found.col.astype(np.intp) * length + period
    return scipy.sparse.csr_array((found.data, places), shape)


def lend(squares: Squares, lenders: Lenders, borrowers: Any, weights: Any) -> None:
    """`borrowers` has a column for each profile, and `weights` come from `by_profile`."""
    is_sparse = scipy.sparse.issparse(weights) and weights.nnz < _SPARSE * np.prod(weights.shape)
    if not is_sparse or squares.terms is not None or weights.shape[0] > _PAIRED_UP_TO:
        _by_borrower(squares, lenders, borrowers, weights)
        return
    entries = _Entries.of(weights, lenders.length)
    is_heavy = np.diff(entries.starts) > max(_LIGHT, 2 * lenders.length)
    if len(heavy := np.flatnonzero(is_heavy)) > _FEW_HEAVY * entries.width:
        _by_borrower(squares, lenders, borrowers, weights)
        return
    pairs = _gram(borrowers)
    if squares.total is not None:
        entries.add_total(squares.total, lenders, pairs)
    entries.take(~is_heavy[entries.estimate]).add_diagonals(squares.diagonals, lenders, pairs)
    if len(heavy):  # such as the overall effect beside an event study
        own = Squares(len(heavy), len(squares.diagonals), "variances")
        columns = (heavy[:, None] * lenders.length + np.arange(lenders.length)).ravel()
        _by_borrower(own, lenders, borrowers, weights[:, columns])
        squares.diagonals[:, heavy] += own.diagonals


def _by_borrower(squares: Squares, lenders: Lenders, borrowers: Any, weights: Any) -> None:
    rows, width = compressed(borrowers), squares.diagonals.shape[1]
    is_full = isinstance(rows, np.ndarray) or rows.nnz > _FULL * np.prod(rows.shape)
    parts = list(blocks(rows.shape[0], 1 + _BLOCK_ENTRIES // (lenders.length * width)))
    for some in progress(parts, "Small-sample errors", len(parts)):
        own = as_array((as_array(rows[some]) if is_full else rows[some]) @ weights)
        # Estimates x borrowers x periods.
        own = own.reshape(-1, width, lenders.length).transpose(1, 0, 2)
        if squares.terms is not None:
            flat = own.reshape(-1, lenders.length)
            for root, term in zip(lenders.roots, lenders.term, strict=True):
                squares.add((flat @ root.T).reshape(width, -1), term)
            continue
        _add_diagonals(squares.diagonals, lenders, own)
        if squares.total is not None:
            values = np.matmul(own, lenders.whole.T, order="C").reshape(width, -1)
            squares.total += values @ values.T


def _add_diagonals(diagonals: Floats, lenders: Lenders, weights: Floats) -> None:
    """As the squared length of R a, or as the inner product of R'R and a a', if that is cheaper."""
    (width, borrowers, length), size = weights.shape, len(lenders.stacked)
    if size * borrowers <= length * (borrowers + len(lenders.roots)) / 2:
        term = np.repeat(lenders.term, [len(root) for root in lenders.roots])
        for rows in blocks(width, 1 + _CACHED_ENTRIES // (size * borrowers)):
            values = (weights[rows].reshape(-1, length) @ lenders.stacked.T).reshape(
                -1, borrowers, size
            )
            lengths = np.einsum("kjr,kjr->rk", values, values)
            diagonals[:, rows] += group_sums(term, lengths, len(diagonals))
        return
    for band in lenders.bands():
        upper = lenders.upper(band).reshape(len(diagonals), -1)
        for rows in blocks(width, 1 + _CACHED_ENTRIES // upper.shape[1]):
            own = weights[rows]
            products = own[:, :, band].transpose(0, 2, 1) @ own[:, :, band.start :]
            diagonals[:, rows] += upper @ products.reshape(len(own), -1).T


@dataclass(frozen=True)
class _Entries:
    """The weights that are not zero, by estimate and then period.

    `pairs` is profiles x profiles: the sum over the borrowers of their two shares.
    """

    value: Floats
    estimate: Ints
    period: Ints
    profile: Ints
    width: int

    @classmethod
    def of(cls, weights: Any, length: int) -> _Entries:
        found = weights.tocsc().tocoo()
        estimate, period = divmod(found.col.astype(np.intp), length)
        profile, width = found.row.astype(np.intp), weights.shape[1] // length
        return cls(found.data, estimate, period, profile, width)

    def take(self, at: Any) -> _Entries:
        return _Entries(
            self.value[at], self.estimate[at], self.period[at], self.profile[at], self.width
        )

    @cached_property
    def starts(self) -> Ints:
        return np.searchsorted(self.estimate, np.arange(self.width + 1))

    def by_period(self, length: int) -> list[Ints]:
        order = np.argsort(self.period, kind="stable")
        return np.split(order, np.searchsorted(self.period[order], np.arange(1, length)))

    def add_total(self, total: Floats, lenders: Lenders, pairs: Floats) -> None:
        covariance, shape = lenders.whole.T @ lenders.whole, (self.width, len(pairs))
        periods = zip(covariance, self.by_period(lenders.length), strict=True)
        for row, at in progress(periods, "Small-sample errors", lenders.length):
            if not len(at):
                continue
            # Estimates x profiles: the weights times this period's column of S.
            lent: Any = scipy.sparse.csr_array(
                (self.value * row[self.period], self.profile, self.starts), shape
            )
            lent = lent.toarray() if len(self.value) > _FULL * np.prod(shape) else lent
            estimates, estimate = np.unique(self.estimate[at], return_inverse=True)
            profiles, profile = np.unique(self.profile[at], return_inverse=True)
            own = scipy.sparse.csr_array((self.value[at], (estimate, profile)))
            total[estimates] += own @ (lent @ pairs[profiles].T).T

    def add_diagonals(self, diagonals: Floats, lenders: Lenders, pairs: Floats) -> None:
        """Each entry meets those of its estimate in the same period or a later one."""
        keys, by_period = (
            self.estimate * lenders.length + self.period,
            self.by_period(lenders.length),
        )
        firsts, ends = np.searchsorted(keys, keys), self.starts[self.estimate + 1]
        for band in lenders.bands():
            upper = lenders.upper(band)
            for t, at in enumerate(by_period[band]):
                if not len(at):
                    continue
                counts = ends[at] - firsts[at]
                later = ranges(firsts[at], counts)
                both = np.repeat(self.profile[at] * len(pairs), counts) + self.profile[later]
                values = pairs.ravel()[both] * self.value[later] * np.repeat(self.value[at], counts)
                estimates, first = np.unique(self.estimate[at], return_index=True)
                starts = np.append((np.cumsum(counts) - counts)[first], len(later))
                products = scipy.sparse.csr_array(
                    (values, self.period[later] - band.start, starts),
                    (len(estimates), upper.shape[2]),
                )
                diagonals[:, estimates] += upper[:, t] @ products.toarray().T


def _gram(rows: Any) -> Floats:
    found = np.zeros((rows.shape[1], rows.shape[1]))
    for some in blocks(rows.shape[0], 1 + _BLOCK_ENTRIES // rows.shape[1]):
        own = as_array(rows[some])
        for band in blocks(len(found), 512):
            found[band, band.start :] += own[:, band].T @ own[:, band.start :]
    for band in blocks(len(found), 512):
        found[band.stop :, band] = found[band, band.stop :].T
    return found


def compressed(rows: Any) -> Any:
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
