"""Errors that need the hat matrix: HC2 and HC3, the jackknife, and the wild bootstrap's sums.

Let Q be an orthonormal basis of the weighted regressors and of the fixed effects that cross
clusters, all less the effects that are nested in them. A nested effect comes and goes with its
cluster, so Q is all that ties clusters together. Without cluster g, the coefficients on Q fall by

    (I - Q_g'Q_g)^-1 Q_g'e_g = Q_g'(I - Q_g Q_g')^-1 e_g,

of which the smaller system is solved. Nothing is fitted again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._estimators.regression.solve import Solution
from didmatch._inference import sandwich
from didmatch._numerics.arrays import weigh
from didmatch._numerics.crossed import Crossed, own_leverage
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import inverse
from didmatch._parallel import progress
from didmatch._types import Floats, Ints, Mask

MAX_CROSSED = 5_000  # levels of the fixed effects whose basis is formed
MAX_ENTRIES = 100_000_000
_BLOCK_ENTRIES = 1 << 20
_WHOLE = 1e-9  # a leverage this close to 1 is 1
_LEANS = 1e-6  # share of a coefficient in a direction that is lost, from which it is lost too


class Hat:
    """Q, whose first columns are the regressors', and the residuals, both times root weights."""

    def __init__(
        self, solution: Solution, nested: Sequence[bool], user: str, columns: Ints | None = None
    ) -> None:
        """`columns` are those to span, if not the fit's own."""
        within, kept = solution.within, solution.kept if columns is None else columns
        model = within.model
        self.user, self.k = user, len(kept)
        self._x, self.root = within.x.take(kept), np.linalg.cholesky(within.bread(kept))
        self.loadings = within.reported(kept, self.root)
        """Coefficients x the first columns of Q."""
        self._scale = np.ones(model.n) if model.weights is None else np.sqrt(model.weights)
        self.residuals = solution.residuals * self._scale
        inner = [effect for effect, inside in zip(model.effects, nested, strict=True) if inside]
        outer = [effect for effect, inside in zip(model.effects, nested, strict=True) if not inside]
        levels, others = (sum(e.size * e.width for e in effects) for effects in (outer, inner))
        if levels > MAX_CROSSED or levels * others > MAX_ENTRIES:
            raise DidmatchError(
                f"{user} needs the leverage of fixed effects that cross each other or the "
                f"clusters, and {levels:,} such levels are too many. With so many, cluster by the "
                "largest fixed effect, or leave this option out."
            )
        self._crossed = Crossed(outer, inner, model.weights) if outer else None
        self.width = self.k + (0 if self._crossed is None else len(self._crossed))

    def at(self, rows: Ints) -> Floats:
        """The rows of Q, along a new last axis."""
        flat = rows.ravel()
        block = self._x.at(flat).T @ self.root
        if self._crossed is not None:
            block = np.hstack([block, self._crossed.at(flat)])
        return (block * self._scale[flat, None]).reshape(*rows.shape, -1)

    def batches(self, clusters: Ints, label: str, least: int = 1) -> Iterator[tuple[Ints, Ints]]:
        """Some clusters of one size, and clusters x their rows. Each counts as `least` rows."""
        order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
        starts = np.cumsum(sizes) - sizes
        batches = [
            (int(size), own[some])
            for size in np.unique(sizes)
            for own in [np.flatnonzero(sizes == size)]
            for some in blocks(len(own), 1 + _BLOCK_ENTRIES // (max(size, least) * self.width))
        ]
        for size, own in progress(batches, label, len(batches)):
            yield own, order[starts[own, None] + np.arange(size)]

    def products(self, rows: Ints, columns: int) -> tuple[Floats, Floats]:
        """For each cluster, Q_g' times the first columns of Q_g, and Q_g'e_g."""
        cross, scores = (
            np.zeros((len(rows), self.width, columns)),
            np.zeros((len(rows), self.width)),
        )
        for some in blocks(rows.shape[1], 1 + _BLOCK_ENTRIES // self.width):
            q = self.at(rows[:, some])
            cross += q.transpose(0, 2, 1) @ q[..., :columns]
            scores += np.einsum("gir,gi->gr", q, self.residuals[rows[:, some]])
        return cross, scores

    def check_size(self, entries: int) -> None:
        if entries > MAX_ENTRIES:
            raise DidmatchError(
                f"{self.user} would hold {entries:,} sums, beyond the limit of {MAX_ENTRIES:,}. "
                "Pool distant event times with bin=, or cluster at a higher level; with many "
                "clusters the default errors are as good."
            )


def corrected(solution: Solution, kind: str) -> tuple[Floats, Mask]:
    """HC2 or HC3, and the coefficients without an error, since they rest on a row of leverage 1."""
    within, kept = solution.within, solution.kept
    model = within.model
    sizes = [effect.size * effect.width for effect in model.effects]
    largest = int(np.argmax(sizes)) if sizes else -1
    hat = Hat(solution, [at == largest for at in range(len(sizes))], f'vcov="{kind}"')
    left, unknown = np.ones(model.n), np.zeros(hat.k, dtype=bool)
    if sizes:
        left -= own_leverage(model.effects[largest], model.weights)
    for rows in progress(list(blocks(model.n, 1 + _BLOCK_ENTRIES // hat.width)), "Leverage"):
        q = hat.at(np.arange(rows.start, rows.stop))
        left[rows] -= np.einsum("ir,ir->i", q, q)
        unknown |= _lean(hat.loadings, q[left[rows] <= _WHOLE]).any(axis=0)
    inflation = np.where(left > _WHOLE, left, np.inf) ** (-0.5 if kind == "HC2" else -1)
    scores = weigh(solution.residuals * inflation, model.weights)
    bread = solution.bread
    return bread @ sandwich.independent(within.x.take(kept), scores) @ bread.T, unknown


def left_out(solution: Solution, clusters: Ints, nested: Sequence[bool]) -> Floats:
    """Clusters x the coefficients without each; NaN for those that cannot do without it."""
    hat, size = Hat(solution, nested, 'inference="jackknife"'), int(clusters.max()) + 1
    hat.check_size(size * hat.k)
    found = np.empty((size, hat.k))
    for own, rows in hat.batches(clusters, "Jackknife"):
        if rows.shape[1] < hat.width:
            q = hat.at(rows)
            leverage, back = q @ q.transpose(0, 2, 1), q[..., : hat.k]
            solved, where, directions = _solve(leverage, hat.residuals[rows])
            change = np.einsum("gi,gik->gk", solved, back)
            directions = np.array([d @ back[g] for g, d in zip(where, directions, strict=True)])
        else:
            change, where, directions = _solve(*hat.products(rows, hat.width))
        found[own] = _without(solution, hat.loadings, change, where, directions)
    return found


def two_stage_left_out(solution: Solution, clusters: Ints, nested: Sequence[bool]) -> Floats:
    """The same with instruments. Q spans them too, and both stages are solved in its terms."""
    within, kept = solution.within, solution.kept
    model, every = within.model, np.arange(len(within.names))
    first = within.independent(np.delete(every, within.endogenous))
    spanned = within.independent(every)
    hat = Hat(solution, nested, 'inference="jackknife"', spanned)
    size, k = int(clusters.max()) + 1, hat.k
    hat.check_size(size * k)
    z, x = (hat.root.T @ within.gram[np.ix_(spanned, own)] for own in (first, kept))
    z = np.linalg.qr(z)[0]
    root = np.linalg.cholesky(inverse(x.T @ z @ z.T @ x))
    x, loadings = x @ root, solution.reported(root)
    total = np.zeros(hat.width)
    total[:k] = hat.root.T @ within.x.take(spanned).cross(weigh(solution.residuals, model.weights))
    found = np.empty((size, len(kept)))
    for own, rows in hat.batches(clusters, "Jackknife", hat.width):
        cross, scores = hat.products(rows, hat.width)
        # The products of the other clusters' columns, with those and then with the residuals.
        rest = np.concatenate([np.eye(hat.width) - cross, (total - scores)[..., None]], axis=2)
        effects = rest[:, :k, k:-1] @ _inverses(rest[:, k:, k:-1]) @ rest[:, k:]
        moments = z.T @ (rest[:, :k] - effects)
        explained = moments[..., :k] @ x
        stage = explained.transpose(0, 2, 1) @ _inverses(moments[..., :k] @ z)
        gap = -np.einsum("gki,gi->gk", stage, moments[..., -1])
        found[own] = _without(
            solution, loadings, *_solve(np.eye(len(kept)) - stage @ explained, gap)
        )
    return found


def _inverses(squares: Floats) -> Floats:
    """Of matrices whose eigenvalues lie in [0, 1], leaving out those that are zero."""
    values, vectors = np.linalg.eigh(squares)
    return vectors / np.where(values > _WHOLE, values, np.inf)[:, None] @ vectors.transpose(0, 2, 1)


def _without(
    solution: Solution, loadings: Floats, change: Floats, where: Ints, directions: Floats
) -> Floats:
    """The coefficients less each cluster's change; NaN for those that its `directions` take."""
    found = solution.coefficients - change[:, : loadings.shape[1]] @ loadings.T
    if len(where):
        direction, coefficient = np.nonzero(_lean(loadings, directions))
        found[where[direction], coefficient] = np.nan
    return found


def _lean(loadings: Floats, directions: Floats) -> Mask:
    """Directions x coefficients: whether each is lost with that direction of Q."""
    along = directions[:, : loadings.shape[1]] @ loadings.T
    return np.abs(along) > _LEANS * np.linalg.norm(loadings, axis=1)


def _solve(leverage: Floats, targets: Floats) -> tuple[Floats, Ints, Floats]:
    """(I - leverage)^-1 targets for each cluster; and each singular direction, with its cluster."""
    left, solved = np.eye(leverage.shape[1]) - leverage, np.empty(targets.shape)
    # The Frobenius norm bounds the largest eigenvalue.
    is_safe = np.einsum("gij,gij->g", leverage, leverage) < 1 - 1e-6
    solved[is_safe] = np.linalg.solve(left[is_safe], targets[is_safe, :, None])[..., 0]
    values, vectors = np.linalg.eigh(left[~is_safe])
    along = np.einsum("gij,gi->gj", vectors, targets[~is_safe])
    along /= np.where(values > _WHOLE, values, np.inf)
    solved[~is_safe] = np.einsum("gij,gj->gi", vectors, along)
    cluster, direction = np.nonzero(values <= _WHOLE)
    return solved, np.flatnonzero(~is_safe)[cluster], vectors[cluster, :, direction]


def cluster_sums(
    solution: Solution, clusters: Ints, nested: Sequence[bool]
) -> tuple[Floats, Floats, Floats]:
    """`Hat.products` for every cluster and the regressors' columns; and `Hat.loadings`."""
    hat, size = Hat(solution, nested, 'inference="wild"'), int(clusters.max()) + 1
    hat.check_size(size * hat.width * hat.k)
    cross, scores = np.empty((size, hat.width, hat.k)), np.empty((size, hat.width))
    for own, rows in hat.batches(clusters, "Cluster sums", hat.k):
        cross[own], scores[own] = hat.products(rows, hat.k)
    return cross, scores, hat.loadings
