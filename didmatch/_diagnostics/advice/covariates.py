"""One window's covariates: in coordinates free of their units and origins, and back again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._types import Floats, Mask

_COLLINEAR = 1e-7  # the share of a column's spread that the earlier ones must leave, as in R's lm
_ROUNDING = 1e-14  # the share of its size that it must leave too
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Covariates:
    """The arrays have one entry for each column of the formula."""

    names: list[str]
    gap: Floats
    """The mean of the treated less that of the controls."""
    treated_sd: Floats
    basis: Floats
    """Coordinates x columns: combinations that are orthonormal among the controls."""
    has_slope: Mask
    """The controls tell this column's slope apart from the others'."""
    unsupported: list[str]
    """The columns in which the treated have values that no mix of controls has."""

    @classmethod
    def of(cls, names: list[str], treated: Floats, controls: Floats) -> tuple[Covariates, Floats]:
        """From columns x units. Also returns the coordinates of the treated, then the controls."""
        n, origin = treated.shape[1], controls.mean(axis=1, keepdims=True)
        floor = _ROUNDING * np.abs(controls).max(axis=1)
        centred = np.hstack([treated, controls]) - origin
        centred -= centred[:, n:].mean(axis=1, keepdims=True)  # what a large origin has left
        spread = centred[:, n:].std(axis=1)
        # Gram-Schmidt among the controls: `left` is each column less its fit on those kept so far.
        left, recipes = centred.copy(), np.eye(len(names))
        kept = np.zeros(len(names), dtype=bool)
        for at in range(len(names)):
            sd = left[at, n:].std()
            kept[at] = sd > max(_COLLINEAR * spread[at], floor[at])
            if kept[at]:
                left[at], recipes[at] = left[at] / sd, recipes[at] / sd
                shares = left[at + 1 :, n:] @ left[at, n:] / controls.shape[1]
                left[at + 1 :] -= np.outer(shares, left[at])
                recipes[at + 1 :] -= np.outer(shares, recipes[at])
        varies = spread > floor
        tied = np.abs(recipes[~kept & varies]) * spread > _NEGLIGIBLE * spread[~kept & varies, None]
        apart = np.abs(left[:, :n]).max(axis=1) > np.maximum(_NEGLIGIBLE * spread, 10 * floor)
        own = centred[:, :n]
        treated_sd = own.std(axis=1, ddof=1) if n > 1 else np.zeros(len(names))
        found = cls(
            names,
            own.mean(axis=1),
            np.where(np.ptp(own, axis=1) > floor, treated_sd, np.nan),
            recipes[kept],
            kept & ~tied.any(axis=0),
            [name for name, flag in zip(names, ~kept & apart, strict=True) if flag],
        )
        return found, left[kept]

    def table(self, change: Floats) -> pd.DataFrame:
        """Each column's part in the bias, given the change of slope along each coordinate."""
        slope_change = np.where(self.has_slope, change @ self.basis, np.nan)
        columns = {
            "covariate": pd.Series(self.names, dtype=object),
            "gap": self.gap,
            "std_gap": self.gap / self.treated_sd,
            "slope_change": slope_change,
            "bias": np.where(self.gap == 0, 0.0, self.gap * slope_change),
        }
        return pd.DataFrame(columns)


def averaged(by_cohort: pd.DataFrame, treated: Floats) -> pd.DataFrame:
    """Over the cohorts that have a value, by their sizes. The bias needs every cohort's."""
    names = ["gap", "std_gap", "slope_change", "bias"]
    values = by_cohort[names].to_numpy(dtype=np.float64).reshape(len(treated), -1, len(names))
    weights = np.isfinite(values) * treated[:, None, None]
    with np.errstate(invalid="ignore"):
        means = (np.nan_to_num(values) * weights).sum(axis=0) / weights.sum(axis=0)
    means[np.isnan(values[:, :, -1]).any(axis=0), -1] = np.nan
    index = pd.Index(by_cohort.covariate[: len(means)], name="covariate")
    return pd.DataFrame(means, index, names)
