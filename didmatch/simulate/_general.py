"""A staggered design of any size."""

from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_count, check_share
from didmatch.simulate._parts import autoregressive, choose, generator, long_frame, treatment


def staggered(
    n: int = 400,
    *,
    periods: int = 6,
    cohorts: int = 3,
    covariates: int = 2,
    never: float = 0.4,
    clusters: int | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Staggered adoption in which trends are parallel only given the covariates `x1`, `x2`, ...

    Units with larger covariates adopt more often and earlier, and their outcomes grow faster.
    Errors are a random walk. The effect is 1 + 0.25 x (periods since adoption) + 0.3 x `x1`.
    Cohorts adopt between period 3 and the last but one, and about a share `never` do not.

    With `clusters`, units lie in that many values of `state`, which adopt as a whole, share part
    of their covariates and have a random walk of their own.

    Parameters
    ----------
    periods, cohorts, covariates
        How many there are of each.
    n, seed
        The number of units, and the seed of the draws.

    Examples
    --------
    >>> list(dm.simulate.staggered(seed=1))
    ['unit', 'time', 'treat', 'y', 'cohort', 'x1', 'x2', 'effect']
    """
    rng = generator(n, seed)
    check_count("periods", periods, 3)
    check_count("cohorts", cohorts, 1)
    check_count("covariates", covariates, 1)
    check_share("never", never)
    if cohorts > periods - 2:
        raise DidmatchError(f"{periods} periods leave room for at most {periods - 2} cohorts.")
    x, shocks = rng.uniform(-(3**0.5), 3**0.5, (n, covariates)), autoregressive(rng, n, periods, 1)
    deciders, state = x, np.arange(n)
    if clusters is not None:
        check_count("clusters", clusters, 2)
        deciders, state = rng.uniform(-(3**0.5), 3**0.5, (clusters, covariates)), state % clusters
        x = 0.9 * x + 0.4 * deciders[state]
        shocks += 0.3 * autoregressive(rng, clusters, periods, 1)[state]
    dates = np.linspace(3, max(periods - 1, cohorts + 2), cohorts).round().astype(np.int64)
    pull = np.outer(deciders.sum(axis=1) / covariates**0.5, np.linspace(0.6, 0.2, cohorts))
    odds = np.column_stack([np.full(len(pull), never), np.exp(pull) * (1 - never) / cohorts])
    cohort, time = np.append(0, dates)[choose(rng, odds)][state], np.arange(1, periods + 1)
    index = x.sum(axis=1, keepdims=True) / covariates**0.5
    untreated = rng.standard_normal((n, 1)) + index + (0.2 + 0.5 * index) * time + shocks
    effect = 1 + 0.25 * (time - cohort[:, None]) + 0.3 * x[:, :1]
    columns = {"cohort": cohort, **{f"x{k + 1}": x[:, k] for k in range(covariates)}}
    columns |= {} if clusters is None else {"state": state + 1}
    return long_frame(treatment(cohort, periods), untreated, effect, columns)
