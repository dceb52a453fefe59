"""A regression's covariance, with fixest's small-sample factors and degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError, count
from didmatch._estimators.regression.model import Model
from didmatch._inference import sandwich
from didmatch._numerics.arrays import weigh
from didmatch._numerics.groups import combine
from didmatch._numerics.linear import clip_negative
from didmatch._numerics.regressors import Regressors
from didmatch._types import Floats


@dataclass(frozen=True)
class Sandwich:
    """With n rows, K parameters and G clusters (the fewest, or periods for NW and DK):

    - iid and robust errors scale by n / (n - K), and use t(n - K);
    - the others scale by (n - 1) / (n - K) x G / (G - 1), and use t(G - 1).

    K counts the fixed effects, except those nested in a cluster.
    """

    model: Model
    absorbed: int
    """The parameters that the fixed effects take."""
    counted: int
    """Those of them that K counts."""
    groups: int | None

    @classmethod
    def of(cls, model: Model) -> Sandwich:
        effects, kind = model.effects, model.vcov.kind
        levels = [effect for effect in effects if effect.intercept]
        slopes = sum(effect.size * len(effect.slopes) for effect in effects)
        absorbed = sum(effect.size - 1 for effect in levels) + bool(levels) + slopes
        if not model.keys:
            return cls(model, absorbed, absorbed, None)
        sizes = [len(key) for key in (model.keys if kind == "cluster" else model.keys[-1:])]
        if min(sizes) < 2:
            name = model.vcov.keys[sizes.index(1) if kind == "cluster" else -1].node.label
            raise DidmatchError(f"These errors need several values of {name!r}; there is one.")
        nested = [
            effect.size - 1
            for at, effect in enumerate(effects)
            if effect.intercept and any(own[at] for own in model.nesting)
        ]
        return cls(model, absorbed, absorbed - sum(nested), min(sizes))

    def df(self, k: int) -> int:
        return self.model.n - k - self.absorbed if self.groups is None else self.groups - 1

    def check_freedom(self, k: int, residuals: Floats) -> None:
        n = self.model.n
        if n <= k + self.absorbed and (n <= k + self.counted or np.abs(residuals).max() < 1e-9):
            raise DidmatchError(
                f"{count(n, 'row')} leave no degrees of freedom for "
                f"{count(k + self.absorbed, 'parameter')}. Fit a smaller model."
            )

    def covariance(self, bread: Floats, x: Regressors, residuals: Floats) -> Floats:
        """The sandwich, for regressors from which the fixed effects have been removed."""
        model, n = self.model, self.model.n
        self.check_freedom(len(bread), residuals)
        free = n - len(bread) - self.counted
        weighted = weigh(residuals, model.weights)
        if model.vcov.kind == "iid":
            return bread * (weighted @ residuals) / free
        if self.groups is None:
            return bread @ sandwich.independent(x, weighted) @ bread * self.factor(len(bread))
        if model.clock is None and len(model.keys) == 1 and self.groups < len(bread):
            influence = bread @ x.totals(weighted, model.keys[0].codes, self.groups)
            return influence @ influence.T * self.factor(len(bread))
        covariance = bread @ self.meat(x, weighted) @ bread * self.factor(len(bread))
        is_multiway = model.vcov.kind == "cluster" and len(model.keys) > 1
        return self._repaired(covariance, bread) if is_multiway else covariance

    def factor(self, k: int) -> float:
        """On the sandwich of a model with k coefficients."""
        n, parameters = self.model.n, k + self.counted
        if self.groups is None:
            return n / (n - parameters)
        return sandwich.small_sample_factor(n, parameters, self.groups)

    def _repaired(self, covariance: Floats, bread: Floats) -> Floats:
        """Without negative eigenvalues.

        fixest takes those of the matrix as it stands, so that one column's units move every error.
        We take those of orthonormal regressors, which no change of units or origins can move.
        """
        request, clipped = self.model.request, clip_negative(covariance)
        if clipped is covariance:
            return covariance
        text = "The multiway covariance had negative eigenvalues, which were set to zero"
        if request.options.inference == "conventional":
            request.ledger.warn(f"{text}.")
            return clipped
        request.ledger.warn(
            f'{text} after standardising the regressors; inference="conventional" gives fixest\'s '
            "repair, which depends on their units."
        )
        root = np.linalg.cholesky(bread)
        standard = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
        return root @ clip_negative(standard) @ root.T

    def meat(self, x: Regressors, weighted: Floats) -> Floats:
        """The middle of the sandwich, with no factor."""
        model = self.model
        if self.groups is None:
            return sandwich.independent(x, weighted)
        if model.clock is None:
            return sandwich.clustered(x, weighted, [(key.codes, len(key)) for key in model.keys])
        period = model.keys[-1]
        steps = model.clock.steps[model.clock.labels.get_indexer(period.labels)]
        if model.vcov.kind == "DK":
            return sandwich.driscoll_kraay(x, weighted, period.codes, steps, self.lags)
        if combine([(key.codes, len(key)) for key in model.keys])[1] < model.n:
            raise DidmatchError(
                "Newey-West errors need one row for each unit and period, but "
                f"{self._names} has duplicates. Use DK() or cluster= instead."
            )
        unit = model.keys[0].codes if len(model.keys) == 2 else np.zeros(model.n, dtype=np.intp)
        return sandwich.newey_west(x, weighted, unit, steps[period.codes], self.lags)

    @property
    def lags(self) -> int:
        given = self.model.vcov.lags
        return int(len(self.model.keys[-1]) ** 0.25) if given is None else given

    @property
    def _names(self) -> str:
        return " + ".join(key.name for key in self.model.vcov.keys)

    @property
    def statistics(self) -> dict[str, float]:
        return {"clusters": self.groups} if self.groups and self.model.clock is None else {}

    @property
    def short(self) -> str:
        kind = self.model.vcov.kind
        if self.model.vcov.is_serial:
            return f"{kind}({self.lags})"
        return {"hetero": "robust", "cluster": f"by {self._names}"}.get(kind, kind)

    @property
    def long(self) -> str:
        kind = self.model.vcov.kind
        if self.model.vcov.is_serial:
            name = "Newey-West" if kind == "NW" else "Driscoll-Kraay"
            return f"{name}, {count(self.lags, 'lag')}, on {self._names}"
        sizes = " and ".join(f"{len(key):,}" for key in self.model.keys)
        if kind == "cluster":
            return f"clustered by {self._names} ({sizes} clusters)"
        name = "HC1" if kind == "hetero" else kind
        return "iid" if kind == "iid" else f"robust to heteroskedasticity ({name})"
