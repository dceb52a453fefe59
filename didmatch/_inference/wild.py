"""The restricted wild cluster bootstrap-t (Cameron, Gelbach and Miller 2008).

To test that an estimate equals r, fit under that restriction, multiply each cluster's residuals
by a random weight, and compare the t statistics of the new outcomes with the sample's. The
residuals are linear in r, so five numbers for each draw give its statistic at every r, and an
interval is the values that are not rejected.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._inference.bands import largest_normal
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread
from didmatch._numerics.groups import blocks
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

DRAWS = 9_999
WEBB_BELOW = 20  # clusters; two-point weights would repeat their draws
_WEBB = np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel()
_TIE = 1 - 1e-9  # a draw whose weights are all alike repeats the sample's statistic
_BLOCK_ENTRIES = 1 << 20
_FARTHEST = 2.0**20  # errors from the estimate; a value not rejected there never is


@dataclass(frozen=True)
class Bootstrap:
    """A regression's cluster sums in an orthonormal basis Q, whose first k span its regressors.

    The others span the fixed effects that cross clusters, which each draw fits anew. A contrast is
    k weights on those first coefficients.
    """

    cross: Floats
    """Clusters x columns x k: Q_g'Q_g."""
    scores: Floats
    """Clusters x columns: Q_g'e_g."""
    factor: float
    """On the covariance. It cancels in every test."""
    draws: int
    seed: int

    @property
    def kind(self) -> str:
        return "Webb" if len(self.scores) < WEBB_BELOW else "Rademacher"

    def weights(self) -> Iterator[Floats]:
        """Draws x clusters, some draws at a time; the same at every call."""
        rng, size = np.random.default_rng(self.seed), len(self.scores)
        values = _WEBB if self.kind == "Webb" else np.array([-1.0, 1.0])
        some = list(blocks(self.draws, 1 + _BLOCK_ENTRIES // max(self.scores.shape)))
        for draws in progress(some, "Wild bootstrap", len(some)):
            shape = draws.stop - draws.start, size
            yield values[rng.integers(len(values), size=shape, dtype=np.uint8)]

    def statistics(self, contrast: Floats) -> _Statistics:
        """The draws for one estimate."""
        k, length = len(contrast), float(np.linalg.norm(contrast))
        pull = self.cross @ (contrast / length)
        own = self.scores[:, :k] @ (contrast / length)
        error = float(np.linalg.norm(own))
        # Under a value t errors below the estimate, the clusters' scores are `scores + t * pull`.
        scores, own, share = self.scores / error, own / error, pull[:, :k] @ (contrast / length)
        parts = [scores, pull, own[:, None] * pull, share[:, None] * pull]
        linear, inner = np.column_stack([own, share, *parts]), pull.T @ pull
        squares, found = np.column_stack([own**2, own * share, share**2]), []
        for v in self.weights():
            sums = v @ linear
            fit, refit, with_own, with_share = np.split(sums[:, 2:], 4, axis=1)
            plain = (v**2 @ squares).T if self.kind == "Webb" else squares.sum(axis=0)
            beyond_own, beyond_share = fit @ inner - with_own, refit @ inner - with_share
            variance = [
                plain[0] + _dots(fit, beyond_own - with_own),
                plain[1] + _dots(fit, beyond_share) - _dots(refit, with_own),
                plain[2] + _dots(refit, beyond_share - with_share),
            ]
            found.append(np.vstack([sums[:, :2].T, variance]))
        return _Statistics(error * length, np.hstack(found))

    def wald(self, contrasts: Floats, gaps: Floats) -> tuple[float, int, float]:
        """The F statistic that some estimates miss their targets by `gaps`; its rank; its p."""
        lengths = np.linalg.norm(contrasts, axis=0)
        lengths[lengths == 0] = 1
        basis, sizes, back = np.linalg.svd(contrasts / lengths, full_matrices=False)
        kept = sizes > 1e-10
        basis, gaps = basis[:, kept], back[kept] @ (gaps / lengths) / sizes[kept]
        k, q = basis.shape
        own = self.scores[:, :k] @ basis
        if not 0 < q < len(own) or np.linalg.matrix_rank(own, 1e-7 * np.linalg.norm(own)) < q:
            raise DidmatchError(
                f"The covariance of these {q} estimates is singular, as when there are too few "
                'clusters for so many. Test fewer at once; for placebos use pretrend(test="max").'
            )
        statistic = float(gaps @ np.linalg.solve(own.T @ own, gaps))
        pull = self.cross @ basis
        scores = self.scores + pull @ gaps
        own, beyond = scores[:, :k] @ basis, 0
        for weights in self.weights():
            for some in blocks(len(weights), 1 + _BLOCK_ENTRIES // own.size):
                v = weights[some]
                left = v[:, :, None] * own - np.tensordot(v @ scores, pull, (1, 1))
                covariance, drawn = left.transpose(0, 2, 1) @ left, v @ own
                solved = np.linalg.solve(covariance, drawn[:, :, None])[:, :, 0]
                beyond += int((_dots(drawn, solved) >= _TIE * statistic).sum())
        return statistic / q / self.factor, q, (1 + beyond) / (1 + self.draws)


@dataclass(frozen=True)
class _Statistics:
    """Each draw's numerator, a line in t, and its variance, a parabola."""

    error: float
    """The sample's, without a factor: the unit of t."""
    moments: Floats

    def pvalue(self, t: float) -> float:
        """Of the value that lies t errors below the estimate."""
        level, slope, constant, linear, square = self.moments
        variance = constant + t * (2 * linear + t * square)
        beyond = np.count_nonzero((level + t * slope) ** 2 >= _TIE * t * t * variance)
        return (1 + int(beyond)) / (1 + len(level))

    def reach(self, size: float, side: int) -> float:
        """How far below (1) or above (-1) the estimate a test of this size first rejects."""
        inside, outside = 0.0, 1.0
        while self.pvalue(side * outside) > size:
            inside, outside = outside, 2 * outside
            if outside > _FARTHEST:
                return np.inf
        while outside - inside > 1e-8 * max(outside, 1):
            middle = (inside + outside) / 2
            accepted = self.pvalue(side * middle) > size
            inside, outside = (middle, outside) if accepted else (inside, middle)
        return inside * self.error


@dataclass(frozen=True)
class WildSpread(Spread):
    """The clustered covariance, and what each estimate is in the bootstrap's terms."""

    bootstrap: Bootstrap = field(kw_only=True)
    contrasts: Floats = field(kw_only=True)
    """k x estimates."""

    def _map(
        self, of_square: Callable[[Floats], Floats], of_draws: Callable[[Floats], Floats]
    ) -> WildSpread:
        covariance, contrasts = of_square(self.covariance), of_draws(self.contrasts)
        return WildSpread(covariance, bootstrap=self.bootstrap, contrasts=contrasts)


@dataclass(frozen=True)
class Wild(Estimates):
    """Estimates whose errors are the clustered ones, and whose tests and intervals are drawn.

    Their spread is a `WildSpread`, which follows them through `take` and `combine`.
    """

    @property
    def _drawn(self) -> WildSpread:
        assert isinstance(self.spread, WildSpread)
        return self.spread

    @cached_property
    def _statistics(self) -> dict[int, _Statistics]:
        rows, drawn = np.flatnonzero((self.se > 0) & np.isfinite(self.values)), self._drawn
        return {
            int(row): drawn.bootstrap.statistics(drawn.contrasts[:, row])
            for row in progress(rows, "Wild bootstrap", len(rows))
        }

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if name != "_statistics"}

    @property
    def pvalue(self) -> Floats:
        found = np.full(len(self.values), np.nan)
        for row, own in self._statistics.items():
            found[row] = own.pvalue(self.values[row] / own.error)
        return found

    def interval(self, level: float, joint: bool = False, seed: int = 0) -> tuple[Floats, Floats]:
        """The values that are not rejected.

        A band tests each row at the size that correlated normals need for all to hold at once.
        """
        size, rows = 1 - level, np.array(list(self._statistics), dtype=np.intp)
        if joint and len(rows) > 1:
            critical = np.quantile(largest_normal(self.correlation(rows), seed)[0], level)
            size = min(size, 2 * float(scipy.special.ndtr(-critical)))
        low, high = np.full((2, len(self.values)), np.nan)
        for row, own in self._statistics.items():
            low[row] = self.values[row] - own.reach(size * (2 - _TIE), 1)
            high[row] = self.values[row] + own.reach(size * (2 - _TIE), -1)
        return low, high

    def tails(self, rows: Ints, df: float) -> Floats:
        return self.pvalue[rows] / 2

    def resampled_test(self, matrix: Floats, target: Floats) -> tuple[float, int, float, str]:
        contrasts, gaps = self._drawn.contrasts @ matrix.T, matrix @ self.values - target
        statistic, q, pvalue = self._drawn.bootstrap.wald(contrasts, gaps)
        return statistic, q, pvalue, f"wild bootstrap F({q})"

    def check_normal(self, user: str) -> None:
        raise DidmatchError(
            f'{user} needs estimates that are normal with a known covariance, and inference="wild" '
            'gives only tests and intervals. Fit with the default, or with inference="jackknife".'
        )


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
