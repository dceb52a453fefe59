"""Each piece's residual path, its leverage, and how its variance depends on its size."""

from __future__ import annotations

import numpy as np

from didmatch._inference.linear import standardised
from didmatch._inference.pieces import Pieces
from didmatch._numerics.groups import group_sums
from didmatch._types import Floats, Mask

_SHARES = np.concatenate([[0], 1 / (1 + np.exp(-np.arange(-4, 4.25, 0.5))), [1]])


def unit_residuals(pieces: Pieces, paths: Floats) -> tuple[Floats, Mask]:
    """Members' paths less their level and their group's path, zero in holes; and what is seen."""
    residuals, weights = paths[pieces.members], pieces.unit_weights[pieces.members]
    seen = ~np.isnan(residuals)
    residuals[~seen] = 0
    lengths = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    residuals -= seen * (residuals.sum(axis=1, keepdims=True) / lengths)
    ends = np.searchsorted(pieces.members, pieces.bounds)
    for rows in map(slice, ends[:-1], ends[1:]):
        own, w, there = residuals[rows], weights[rows], seen[rows]
        if there.all():
            own -= w @ own / max(w.sum(), 1e-300)
            continue
        normal = np.diag(w @ there) - (there.T * w) @ (there / lengths[rows])
        path = np.linalg.pinv(normal, 1e-11, hermitian=True) @ (w @ own)
        own -= there * (path - (there @ path)[:, None] / lengths[rows])
    return residuals, seen


def leverage(pieces: Pieces, covariates: Floats | None) -> Floats:
    """A piece's share of its group, and for the never treated its pull on the slopes too."""
    share = pieces.weight / np.bincount(pieces.group, pieces.weight)[pieces.group]
    if covariates is None or covariates.shape[1] == 0:
        return share
    never = slice(int(pieces.bounds[-2]), None)
    x = standardised(covariates, pieces.unit_weights, never)
    inverse = np.linalg.pinv((x[never].T * pieces.unit_weights[never]) @ x[never], 1e-11)
    weighted = (x * pieces.unit_weights[:, None])[pieces.members]
    sums = group_sums(pieces.of_member, weighted, len(share))
    pull = np.einsum("jk,jk->j", sums @ inverse, sums) / pieces.weight
    return np.minimum(share + pull * (pieces.group == pieces.groups - 1), 1)


def size_share(pieces: Pieces, paths: Floats) -> float:
    """The share rho of a typical piece's variance that falls with its weight.

    It is chosen on a grid by restricted likelihood, with one scale for the cohorts and one for
    the never treated.
    """
    if np.ptp(pieces.weight) <= 1e-12 * pieces.weight.max():
        return 0.0
    squares, is_never = np.einsum("jt,jt->j", paths, paths), np.arange(pieces.groups)[::-1] == 0
    present = pieces.counts > 0
    spare = np.bincount(is_never, pieces.counts - present, 2)

    def loss(share: float) -> float:
        precision = 1 / relative_variance(pieces.weight, share)
        total = np.bincount(pieces.group, precision, pieces.groups)[present]
        sums = group_sums(pieces.group, paths * precision[:, None], pieces.groups)[present]
        traces = np.bincount(pieces.group, precision * squares, pieces.groups)[present]
        traces -= np.einsum("gt,gt->g", sums, sums) / total
        sides = np.maximum(np.bincount(is_never[present], traces, 2), 1e-300)
        return float(np.log(total).sum() - np.log(precision).sum() + spare @ np.log(sides))

    return float(_SHARES[np.argmin(np.round([loss(share) for share in _SHARES], 9))])


def relative_variance(weight: Floats, share: float) -> Floats:
    return 1 - share + share * np.exp(np.log(weight).mean()) / weight
