"""Ham and Miratrix's two guidelines, estimated from the periods around each adoption."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from didmatch._diagnostics.advice.covariates import Covariates
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import COLLINEAR
from didmatch._parallel import run
from didmatch._types import Floats, Ints

QUANTITIES = [
    "reliability",
    "slope_ratio",
    "reduction_x",
    "reduction_y",
    "bias_x",
    "bias_xy",
    "noise_sd",
]
_BATCH = 25  # bootstrap draws per task


@dataclass(frozen=True)
class Window:
    """One cohort and its controls. The arrays are (covariates' coordinates, periods) x units."""

    cohort: Any
    covariates: Covariates
    treated_units: Ints
    treated: Floats
    control_units: Ints
    controls: Floats

    @property
    def rank(self) -> int:
        return len(self.covariates.basis)

    def moments(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """When each unit occurs `counts` times: the gaps in the means, the controls' covariance,
        and their slopes of each period's outcome on the coordinates."""
        p, own, others = self.rank, counts[self.treated_units], counts[self.control_units]
        mean = self.controls @ others / others.sum()
        gap = self.treated @ own / own.sum() - mean
        centred = self.controls - mean[:, None]
        covariance = (centred * others) @ centred.T / (others.sum() - 1)
        # Each coordinate has variance 1 in the data; a resample can leave it none.
        variances, axes = np.linalg.eigh(covariance[:p, :p])
        variances, axes = variances[variances > COLLINEAR], axes[:, variances > COLLINEAR]
        return gap, covariance, (axes / variances) @ axes.T @ covariance[:p, p:]

    def estimate(self, counts: Floats, assumed: float | None) -> tuple[Floats, bool]:
        """The QUANTITIES, and whether any slope's square came out negative."""
        p, (gap, covariance, slopes) = self.rank, self.moments(counts)
        reduction_x = abs(gap[:p] @ slope_change(slopes))

        # What the covariates leave is the latent variable times its slope, plus noise.
        left = covariance[p:, p:] - covariance[p:, :p] @ slopes
        variances, lags = np.diag(left), len(left) - 1
        if assumed is None:
            noise = max((left[-2, -2] + left[-3, -3]) / 2 - left[-2, -3], 0)
        else:
            noise = variances[:-1].mean() * (1 - assumed / (lags * (1 - assumed) + assumed))
        squares = variances - noise
        signal = lags * squares[:-1].mean()
        if signal <= 0:
            return np.array([0, np.nan, reduction_x, np.nan, np.nan, np.nan, noise**0.5]), True
        reliability, roots = assumed or signal / (signal + noise), np.sqrt(np.maximum(squares, 0))
        before, after = roots[:-1].mean(), roots[-1]
        latent_gap = (gap[p:] - gap[:p] @ slopes)[:-1].mean() / before
        bias_x, bias_xy = (after - before) * latent_gap, after * latent_gap * (1 - reliability)
        ratio = before / after if after > 0 else np.inf
        values = [
            reliability,
            ratio,
            reduction_x,
            abs(bias_x) - abs(bias_xy),
            bias_x,
            bias_xy,
            noise**0.5,
        ]
        return np.array(values), bool((squares < 0).any())


def slope_change(slopes: Floats) -> Floats:
    """The slope after adoption, less its mean before."""
    return slopes[:, -1] - slopes[:, :-1].mean(axis=1)


def says_match(values: Floats) -> Any:
    """Guideline 2, for one set of QUANTITIES or a stack of them. Undefined means no."""
    return values[..., 0] > 1 - np.abs(1 - values[..., 1])


def average(windows: Sequence[Window], counts: Floats, assumed: float | None) -> Floats:
    """Over the cohorts that have enough units, in proportion to their treated."""
    usable = [
        w
        for w in windows
        if counts[w.treated_units].any() and counts[w.control_units].sum() > w.rank + 2
    ]
    if not usable:
        return np.full(len(QUANTITIES), np.nan)
    sizes = np.array([counts[window.treated_units].sum() for window in usable])
    values = np.array([window.estimate(counts, assumed)[0] for window in usable])
    return (values * sizes[:, None]).sum(axis=0) / sizes.sum()


def bootstrap(
    windows: Sequence[Window],
    n: int,
    assumed: float | None,
    draws: int,
    seed: int,
    n_jobs: int | None,
) -> Floats:
    """Draws x QUANTITIES, resampling whole units from one stream, whatever the workers."""
    rng, batches = np.random.default_rng(seed), []
    for batch in blocks(draws, _BATCH):
        batches.append((rng.bit_generator.state, batch.stop - batch.start))
        for _ in range(batches[-1][1]):
            rng.integers(0, n, n)

    task = partial(_resampled, windows, n, assumed)
    return np.vstack([np.zeros((0, len(QUANTITIES))), *run(task, batches, n_jobs, "Bootstrap")])


def _resampled(
    windows: Sequence[Window], n: int, assumed: float | None, batch: tuple[Any, int]
) -> Floats:
    rng = np.random.default_rng()
    rng.bit_generator.state = batch[0]
    resamples = (np.bincount(rng.integers(0, n, n), minlength=n) * 1.0 for _ in range(batch[1]))
    return np.array([average(windows, counts, assumed) for counts in resamples])
