"""How a vector of estimates varies from sample to sample.

A `Spread` holds the covariance. A `Deferred` holds what it is made of, and forms it for the rows
that are asked for, since a long panel has too many cells for one matrix. Both follow the estimates
through the delta method, and both answer the same questions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.arrays import as_array
from didmatch._numerics.groups import blocks
from didmatch._parallel import progress
from didmatch._types import Floats, Ints, Mask

MAX_MATRIX = 6_000  # rows of a covariance
AT_ONCE = 1_000  # rows; more get their variances a block at a time, and no covariance

Detail: TypeAlias = Literal["variances", "covariance", "terms"]
"""How much to form: the diagonals, also the whole covariance, or also each of its terms."""


class Variances(NamedTuple):
    """All that errors and degrees of freedom need. The last axis is the estimates."""

    own: Floats
    draws: Floats | None = None
    plain: Floats | None = None
    terms: Floats | None = None


@dataclass(frozen=True)
class Spread:
    """A covariance; under the small-sample method also its terms."""

    covariance: Floats
    draws: Floats | None = None
    """Bootstrap deviations from the estimates, one row per draw."""
    plain: Floats | None = None
    """The sum of squared influences, below which no error may fall."""
    terms: Floats | None = None
    """Terms x estimates x estimates, adding up to the covariance."""
    freedom: Floats | None = None
    """The degrees of freedom of each term; None without the small-sample method."""

    def __len__(self) -> int:
        return len(self.covariance)

    @property
    def variances(self) -> Variances:
        own, plain, terms = (
            None if square is None else np.diagonal(square, axis1=-2, axis2=-1)
            for square in (self.covariance, self.plain, self.terms)
        )
        assert own is not None
        return Variances(own, self.draws, plain, terms)

    def formed(self) -> Spread:
        return self

    def transform(self, jacobian: Any) -> Spread:
        """The spread of a smooth function of the estimates. `jacobian` may be sparse."""
        matrix = as_array(jacobian)
        return self._map(lambda square: matrix @ square @ matrix.T, lambda draws: draws @ matrix.T)

    def take(self, rows: Ints) -> Spread:
        return self._map(lambda square: square[..., rows[:, None], rows], lambda d: d[:, rows])

    def scale(self, factors: Floats) -> Spread:
        return self._map(lambda square: square * np.outer(factors, factors), lambda d: d * factors)

    def blank(self, unknown: Mask) -> Spread:
        """NaN for estimates whose variance the data cannot tell. It is never zero."""
        return self.scale(np.where(unknown, np.nan, 1.0)) if unknown.any() else self

    def _map(
        self, of_square: Callable[[Floats], Floats], of_draws: Callable[[Floats], Floats]
    ) -> Spread:
        return Spread(
            of_square(self.covariance),
            None if self.draws is None else of_draws(self.draws),
            None if self.plain is None else of_square(self.plain),
            None if self.terms is None else of_square(self.terms),
            self.freedom,
        )


class Formed(NamedTuple):
    """What a recipe gives: always the variances, and a spread with as much as was asked for."""

    variances: Variances
    spread: Spread | None

    def take(self, rows: Ints) -> Formed:
        variances = Variances._make(None if v is None else v[..., rows] for v in self.variances)
        return Formed(variances, None if self.spread is None else self.spread.take(rows))


class Recipe(Protocol):
    """What a covariance is made of. It must pickle."""

    @property
    def freedom(self) -> Floats | None: ...

    def form(self, jacobian: Any, detail: Detail) -> Formed:
        """For the combinations of the estimates that are the rows of a sparse matrix."""


@dataclass(frozen=True)
class Deferred:
    """The spread of `jacobian @ estimates`, formed when it is first needed."""

    recipe: Recipe
    jacobian: Any
    unknown: Mask

    @classmethod
    def of(cls, recipe: Recipe, width: int) -> Deferred:
        identity = scipy.sparse.csr_array(scipy.sparse.identity(width))
        return cls(recipe, identity, np.zeros(width, dtype=bool))

    def __len__(self) -> int:
        return len(self.unknown)

    @property
    def freedom(self) -> Floats | None:
        return self.recipe.freedom

    @property
    def is_formed(self) -> bool:
        return "_together" in vars(self)

    @cached_property
    def _together(self) -> Formed:
        return self._form(slice(None), "covariance")

    @cached_property
    def variances(self) -> Variances:
        if len(self) <= AT_ONCE or self.is_formed:
            return self._together.variances
        slices = list(blocks(len(self), AT_ONCE // 2))
        found = [
            self._form(rows, "variances").variances
            for rows in progress(slices, "Standard errors", len(slices))
        ]
        joined = [None if f[0] is None else np.hstack(f) for f in zip(*found, strict=True)]
        return Variances._make(joined)

    @property
    def covariance(self) -> Floats:
        assert self._together.spread is not None
        return self._together.spread.covariance

    def formed(self) -> Spread:
        """With every term, as a joint test needs."""
        spread = self._form(slice(None), "terms").spread
        assert spread is not None
        return spread

    def _form(self, rows: slice, detail: Detail) -> Formed:
        if detail != "variances" and len(self) > MAX_MATRIX:
            raise DidmatchError(
                f"The covariance of {len(self):,} estimates is beyond the limit of {MAX_MATRIX:,}. "
                'Their errors need none; for the rest use aggregate("event"), or a window=.'
            )
        variances, spread = self.recipe.form(self.jacobian[rows], detail)
        keep = np.where(self.unknown[rows], np.nan, 1.0)
        variances = Variances._make(None if v is None else v * keep for v in variances)
        return Formed(variances, None if spread is None else spread.blank(self.unknown[rows]))

    def transform(self, jacobian: Any) -> Deferred:
        matrix = scipy.sparse.csr_array(jacobian)
        return Deferred(self.recipe, matrix @ self.jacobian, abs(matrix) @ self.unknown > 0)

    def take(self, rows: Ints) -> Deferred:
        taken = Deferred(self.recipe, self.jacobian[rows], self.unknown[rows])
        if self.is_formed:
            vars(taken)["_together"] = self._together.take(rows)
        return taken

    def blank(self, unknown: Mask) -> Deferred:
        is_new = (unknown & ~self.unknown).any()
        return replace(self, unknown=self.unknown | unknown) if is_new else self


AnySpread: TypeAlias = Spread | Deferred


def form_together(spreads: Iterable[AnySpread | None], most: int = AT_ONCE) -> None:
    """Form the deferred spreads of at most so many rows now, in one pass for each recipe."""
    by_recipe: dict[int, list[Deferred]] = {}
    for spread in spreads:
        if isinstance(spread, Deferred) and len(spread) <= most and not spread.is_formed:
            by_recipe.setdefault(id(spread.recipe), []).append(spread)
    for own in by_recipe.values():
        jacobian = scipy.sparse.csr_array(scipy.sparse.vstack([part.jacobian for part in own]))
        stacked = Deferred(own[0].recipe, jacobian, np.concatenate([part.unknown for part in own]))
        for part, end in zip(own, np.cumsum([len(part) for part in own]), strict=True):
            vars(part)["_together"] = stacked._together.take(np.arange(end - len(part), end))


class Squares:
    """Sums of outer products, each counted in one term, kept in as much detail as is wanted."""

    def __init__(self, width: int, terms: int, detail: Detail) -> None:
        self.diagonals = np.zeros((terms, width))
        self.total = np.zeros((width, width)) if detail == "covariance" else None
        self.terms = np.zeros((terms, width, width)) if detail == "terms" else None

    def add(self, values: Floats, term: int = 0, columns: Ints | None = None) -> None:
        """`values` is estimates x vectors, for all the estimates or for `columns`."""
        at = slice(None) if columns is None else as_slice(columns)
        matrix = self.total if self.terms is None else self.terms[term]
        if matrix is None:
            self.diagonals[term, at] += np.einsum("kj,kj->k", values, values)
            return
        product = values @ values.T
        self.diagonals[term, at] += product.diagonal()
        matrix[(at, at) if isinstance(at, slice) else np.ix_(at, at)] += product

    def add_each(self, values: Floats, terms: Ints, columns: Ints | None = None) -> None:
        """Each vector in a term of its own."""
        for term in np.unique(terms):
            self.add(values[:, as_slice(np.flatnonzero(terms == term))], term, columns)

    @property
    def covariance(self) -> Floats | None:
        return self.total if self.terms is None else self.terms.sum(axis=0)


def as_slice(positions: Ints) -> slice | Ints:
    """Consecutive positions as a slice, which indexes without copying."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions


def root(variances: Floats) -> Floats:
    """Standard errors. Rounding can leave a zero variance slightly negative."""
    return np.sqrt(np.maximum(variances, 0))
