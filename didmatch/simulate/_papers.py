"""The simulation designs that go with each paper. Periods are numbered from 1 throughout."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_choice, check_share
from didmatch._types import Floats, Mask
from didmatch.simulate._parts import autoregressive, choose, expit, generator, long_frame, treatment


def liu_vazquez_bare(design: int = 1, n: int = 1000, *, seed: Any = None) -> pd.DataFrame:
    """The three columns of their Table 1, with the covariate `x`.

    1. Two cohorts and an effect of 5: pooled matched two-way fixed effects are biased.
    2. One cohort and an effect of 5: the naive error is too large.
    3. One cohort and an effect that grows with `x`, 5.7202 on average: it is too small.

    Parameters
    ----------
    design
        1, 2 or 3.
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> dm.simulate.liu_vazquez_bare(2, seed=0).shape
    (4000, 7)
    """
    if design not in (1, 2, 3):
        raise DidmatchError(f"design is 1, 2 or 3, not {design!r}.")
    rng, t = generator(n, seed), np.arange(4)
    if design == 1:
        x = rng.uniform(-1, 2, n)
        cohort = np.array([0, 2, 3])[choose(rng, np.exp(np.outer(x, [0, 1, 2])))]
    else:
        x = rng.uniform(-0.5, 0.5, n)
        cohort = 3 * (rng.random(n) < expit(x))
    slope = -2 if design == 3 else 5
    untreated = (
        rng.standard_normal((n, 1)) + t + slope * np.outer(x, t) + rng.standard_normal((n, 4))
    )
    effect = 5 + (5 - slope) * np.outer(x, t)
    return long_frame(treatment(cohort, 4), untreated, effect, {"cohort": cohort, "x": x})


def deng_kang(
    scenario: int = 1, n: int = 500, *, confounded: bool = False, seed: Any = None
) -> pd.DataFrame:
    """Their six scenarios, with `z1`, `z2`, the time-varying `z3`, and `z3_lag`.

    The overall effect is 1 in odd scenarios and 1.514131 in even ones. Errors have constant
    variance in 1 and 2, are heteroskedastic in 3 and 4, and accumulate in 5 and 6.
    `confounded` goes beyond the paper: `z3` then drifts with the cohort and moves the outcome.

    Parameters
    ----------
    scenario
        1 to 6.
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> dm.simulate.deng_kang(3, seed=0).unit.nunique()
    500
    """
    if scenario not in range(1, 7):
        raise DidmatchError(f"scenario is 1 to 6, not {scenario!r}.")
    rng, t = generator(n, seed), np.arange(5)
    z1, z2, level = rng.standard_normal((3, n, 1))
    z3 = rng.standard_normal((n, 5)) * (1 + 0.1 * t)
    g = 1 + (rng.random((n, 1)) > expit(np.array([-1.5, -0.5, 0, 1]) + 0.3 * z1 + 0.4 * z2)).sum(
        axis=1, keepdims=True
    )
    errors = rng.standard_normal((n, 5)) * (np.exp(0.2 * z2 + 0.3 * (t - g)) if scenario > 2 else 1)
    untreated = 0.5 * (1 + t) * z1 + z2 + 0.2 * t + 0.1 * g + level
    untreated += errors.cumsum(axis=1) if scenario > 4 else errors
    effect = 1 + z3 + (scenario % 2 == 0) * (0.5 + 0.2 * z3) * (t - g)
    if confounded:
        z3 = z3 + 0.1 * t * (5 - g)
        untreated += z3
    cohort = np.where(g[:, 0] == 5, 0, g[:, 0] + 1)
    columns = {
        "cohort": cohort,
        "z1": z1[:, 0],
        "z2": z2[:, 0],
        "z3": z3,
        "z3_lag": np.pad(z3, [(0, 0), (1, 0)])[:, :-1],
    }
    return long_frame(treatment(cohort, 5), untreated, effect, columns)


_Sampling = Literal[
    "rotating", "mixed", "balanced", "general", "attrition_x", "attrition_y", "dropout"
]


def bellego(
    design: _Sampling = "rotating", n: int = 2000, *, rho: float = 0.5, seed: Any = None
) -> pd.DataFrame:
    """Unbalanced panels for the chained estimator, with the covariate `x` and AR(1) errors.

    These are our designs for the sampling schemes of Bellégo, Benatia and Dortet-Bernadet.

    - "rotating": each unit is seen in two consecutive periods, which depend on its level.
    - "mixed": the same, but a tenth are always seen. "balanced": all are.
    - "general": a fifth are always seen, the others in each period by chance.
    - "attrition_x", "attrition_y", "dropout": response depends on `x`, on the first outcome, or
      on the last one. Rows that are not observed stay, with a missing `y`.

    Parameters
    ----------
    design
        One of the above.
    rho
        The autocorrelation of the errors.
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> dm.simulate.bellego("rotating", seed=0).groupby("unit").size().unique().tolist()
    [2]
    """
    check_choice("design", design, _Sampling.__args__)  # type: ignore[attr-defined]
    rng, attrition = generator(n, seed), design in ("attrition_x", "attrition_y", "dropout")
    periods, dates = (4, [0, 3, 4]) if attrition else (6, [0, 3, 4, 5])
    x, level, t = rng.uniform(-1, 1, (n, 1)), rng.standard_normal((n, 1)), np.arange(1, periods + 1)
    cohort = np.array(dates)[choose(rng, np.exp((-0.7 + 0.8 * x) * (np.array(dates) > 0)))]
    g, treat = cohort[:, None], treatment(cohort, periods)
    untreated = level + (g > 0) + 0.3 * t + 0.5 * x * t + autoregressive(rng, n, periods, rho)
    effect = 1 + 0.5 * (t - g) + 0.5 * (g - 3) + 0.5 * x
    seen = _observed(rng, design, untreated + treat * effect, x, level, g > 0).ravel()
    frame = long_frame(treat, untreated, effect, {"cohort": cohort, "x": x[:, 0]})
    return frame.assign(y=frame.y.where(seen)) if attrition else frame[seen].reset_index(drop=True)


def _observed(
    rng: np.random.Generator, design: str, y: Floats, x: Floats, level: Floats, ever: Mask
) -> Mask:
    (n, periods), t = y.shape, np.arange(y.shape[1])
    always = rng.random((n, 1)) < {"mixed": 0.1, "general": 0.2, "balanced": 1}.get(design, 0)
    if design == "general":
        return always | (rng.random(y.shape) < expit(-0.2 + 0.5 * level))
    if design == "dropout":
        stays = rng.random((n, periods - 1)) < np.where(
            ever, expit(2.5 - 0.5 * y[:, :-1]), expit(2)
        )
        return np.logical_and.accumulate(np.hstack([np.ones((n, 1), dtype=bool), stays]), axis=1)
    if not design.startswith("attrition"):
        first = choose(rng, np.exp(0.3 * level * ever * (t[:-1] - 2)))[:, None]
        return always | (t == first) | (t == first + 1)
    each = expit(-1.6 + 0.8 * (2 * ever - 1) * x)
    first = choose(rng, np.hstack([each, each, each, 1 - 3 * each]))[:, None]
    again = np.where(ever, expit(2 - 0.5 * np.take_along_axis(y, first, axis=1)), expit(1))
    answers = (rng.random((n, 1)) < again) | (design == "attrition_x")
    return (first < 3) & ((t == first) | ((t == first + 1) & answers))


def imai_kim(
    n: int = 200,
    *,
    heterogeneity: float = 0.0,
    missing: float = 0.0,
    effects: Literal["both", "unit", "time"] = "both",
    seed: Any = None,
) -> pd.DataFrame:
    """Our design for the weighted estimators: 8 periods of a treatment that switches on and off.

    The effect is 1, plus `heterogeneity` times a term that varies over units and periods.
    `effects` says which fixed effects the outcome has; `missing` is the share of rows removed.

    Parameters
    ----------
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> dm.simulate.imai_kim(seed=0).shape
    (1600, 5)
    """
    check_choice("effects", effects, ("both", "unit", "time"))
    if missing:
        check_share("missing", missing)
    rng, trend = generator(n, seed), np.linspace(-1, 1, 8)
    level, gain = rng.standard_normal((2, n, 1))
    treat, last = np.zeros((n, 8), dtype=bool), np.full((n, 1), 0.3)
    for t in range(8):
        treat[:, [t]] = last = rng.random((n, 1)) < expit(
            -1.5 + 2 * last + 0.7 * level + 0.5 * gain
        )
    untreated = autoregressive(rng, n, 8, 0.5) * 0.75**0.5 + level * (effects != "time")
    untreated += (2 * trend + np.sin(np.arange(8))) * (effects != "unit")
    frame = long_frame(treat, untreated, 1 + heterogeneity * (gain + trend), {})
    return frame[rng.random(len(frame)) >= missing].reset_index(drop=True)


def ham_miratrix(
    n: int = 5000,
    *,
    noise_sd: float = 0.3,
    slopes: Any = None,
    gap: Any = (1, 1, 1),
    seed: Any = None,
) -> pd.DataFrame:
    """The design of their Appendix B: a latent confounder, `x1`, `x2`, and no true effect.

    Half the units are treated in the last period. `slopes` is periods x (latent, x1, x2), and
    `gap` is how much higher those three are among the treated.

    Parameters
    ----------
    noise_sd
        The standard deviation of the noise in each period.
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> dm.simulate.ham_miratrix(100, seed=0).unit.nunique()
    100
    """
    rng = generator(n, seed)
    if slopes is None:
        slopes = [
            [0, 0.25, 0.4],
            [0.2, 0.5, 0.3],
            [0.4, 0.6, 0.05],
            [0.6, 0.35, 0.25],
            [0.8, 0.7, 0.5],
        ]
    slopes, gap = np.asarray(slopes, dtype=np.float64), np.asarray(gap, dtype=np.float64)
    if slopes.shape[1:] != (3,) or gap.shape != (3,):
        raise DidmatchError("slopes is periods x 3 and gap has 3 entries: latent, x1 and x2.")
    root = np.linalg.cholesky([[1, 0.3, 0.6], [0.3, 1, 0.5], [0.6, 0.5, 1]])
    periods, treated = len(slopes), rng.random(n) < 0.5
    u, cohort = rng.standard_normal((n, 3)) @ root.T + np.outer(treated, gap), periods * treated
    untreated = u @ slopes.T + noise_sd * rng.standard_normal((n, periods))
    return long_frame(
        treatment(cohort, periods), untreated, 0.0, {"cohort": cohort, "x1": u[:, 1], "x2": u[:, 2]}
    )
