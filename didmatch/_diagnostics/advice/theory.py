"""Ham and Miratrix's exact biases, for a model that the user states."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_count
from didmatch._numerics.linear import pseudo_inverse
from didmatch._types import Floats

_ROUNDING = 1e-14


def matching_bias(
    slopes: Any, gap: Any, covariance: Any, noise_sd: float, *, latent: int = 1
) -> pd.Series:
    """The bias of each estimator under the linear model of Ham and Miratrix, Theorem 5.1.

    The untreated outcome is a period effect, plus ``slopes[t] @ U``, plus noise. U is Gaussian:
    `latent` unobserved variables and then the observed covariates.

    Parameters
    ----------
    slopes
        Periods x variables: the periods before treatment, and last the one after.
    gap
        The mean of U among the treated, less that among the controls.
    covariance
        Of U, the same in both groups.
    noise_sd
        The standard deviation of the noise.
    latent
        How many of the variables, from the first, are unobserved.

    Returns
    -------
    pandas.Series
        The bias of the difference in means after treatment (`dim`), of plain
        difference-in-differences (`did`), and after matching on the covariates (`x`), on the past
        outcomes (`y`) and on both (`xy`); and `reduction_y` = |x| - |xy|. With one latent
        variable, also the `reliability` and the `slope_ratio`.

    Examples
    --------
    >>> import didmatch as dm
    >>> bias = dm.matching_bias([[1.0], [1.5]], gap=[1.0], covariance=[[1.0]], noise_sd=1.0)
    >>> bias[["did", "y"]].tolist()
    [0.5, 0.75]
    """
    check_count("latent", latent, 1)
    b, d, s = _checked(slopes, gap, covariance, noise_sd, latent)
    pre, post = b[:-1], b[-1]
    change = post - pre.mean(axis=0)
    gap_x, covariance_x = _after_matching(d, s, np.eye(len(d))[latent:], 0)
    covariance_x[latent:], covariance_x[:, latent:] = 0, 0  # whatever rounding has left
    bias = {
        "dim": post @ d,
        "did": change @ d,
        "x": change @ gap_x,
        "y": post @ _after_matching(d, s, pre, noise_sd)[0],
        "xy": post @ _after_matching(gap_x, covariance_x, pre, noise_sd)[0],
    }
    bias["reduction_y"] = abs(bias["x"]) - abs(bias["xy"])
    if latent == 1:
        signal = covariance_x[0, 0] * (pre[:, 0] @ pre[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):
            bias |= {
                "reliability": signal / (signal + noise_sd**2),
                "slope_ratio": pre[:, 0].mean() / post[0],
            }
    return pd.Series(bias, dtype="float64")


def _after_matching(
    gap: Floats, covariance: Floats, loadings: Floats, noise_sd: float
) -> tuple[Floats, Floats]:
    """The gap in U, and its covariance, given these combinations of U, each with its own noise."""
    shared = covariance @ loadings.T
    matched = loadings @ shared + noise_sd**2 * np.eye(len(loadings))
    units = _units(matched)
    slopes = shared @ (pseudo_inverse(matched / units, _ROUNDING)[0] / units)
    return gap - slopes @ loadings @ gap, covariance - slopes @ shared.T


def _units(covariance: Floats) -> Floats:
    """What divides a covariance into correlations, on which rank and sign are judged."""
    variances = np.abs(np.diag(covariance))
    sd = np.sqrt(np.where(variances > 0, variances, 1))
    return np.outer(sd, sd)


def _checked(
    slopes: Any, gap: Any, covariance: Any, noise_sd: Any, latent: int
) -> tuple[Floats, Floats, Floats]:
    try:
        b, d, s = (np.asarray(given, dtype=np.float64) for given in (slopes, gap, covariance))
    except (TypeError, ValueError) as error:
        raise DidmatchError(
            f"slopes, gap and covariance must be arrays of numbers: {error}"
        ) from None
    b, d, s = b[:, None] if b.ndim == 1 else b, np.atleast_1d(d), np.atleast_2d(s)
    if (
        b.ndim != 2
        or len(b) < 2
        or d.shape != b.shape[1:]
        or s.shape != d.shape * 2
        or latent > len(d)
    ):
        raise DidmatchError(
            "With k variables, at least `latent` of them, slopes is periods x k (two periods or "
            "more), gap has k entries and covariance is k x k; "
            f"found {b.shape}, {d.shape} and {s.shape}."
        )
    if not isinstance(noise_sd, numbers.Real) or not 0 <= float(noise_sd) < np.inf:
        raise DidmatchError(f"noise_sd must be a number, 0 or more, not {noise_sd!r}.")
    if not all(np.isfinite(array).all() for array in (b, d, s)):
        raise DidmatchError("slopes, gap and covariance must be finite.")
    r = s / _units(s)
    if not np.allclose(r, r.T) or np.linalg.eigvalsh(r)[0] < -1e-10:
        raise DidmatchError("covariance must be symmetric and positive semi-definite.")
    return b, d, s
