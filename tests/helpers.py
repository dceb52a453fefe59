"""What the test modules share."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, settings

import didmatch as dm

TWFE = "y ~ treat | unit + time"
STAGGERED = [f"{TWFE} | {name}(x1 + x2)" for name in ("match", "cs", "aipw", "aivw", "chain")]
BACKENDS = [
    TWFE,
    *STAGGERED,
    f"{TWFE} | impute()",
    f"{TWFE} | wfe()",
    f"{TWFE} | panelmatch(lags=2, leads=1)",
]
MATCH, CS, AIPW, AIVW, CHAIN = STAGGERED


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def quietly(function, *arguments, **options):
    """Elsewhere a warning that a test does not expect fails it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DidmatchWarning)
        return function(*arguments, **options)


def fit(formula, data, **options):
    return quietly(dm.fit, formula, data, **options)


def conventional(formula, data, **options):
    """With the errors of R and the papers."""
    return fit(formula, data, inference="conventional", **options)


def numbers(result):
    """Every estimate and error of a fit: the headline, and the cells if it has them."""
    views = [result]
    if result._fitted.cells is not None:
        views.append(result.aggregate("cells"))
    return np.concatenate([np.r_[view.coef(), view.se()] for view in views])


def assert_same(a, b, tolerance=1e-8):
    np.testing.assert_allclose(numbers(a), numbers(b), rtol=tolerance, atol=tolerance)


def reasons(result):
    return dict(zip(result.dropped.reason, result.dropped["count"], strict=True))


def assert_every_row_counted(result, data):
    assert result.nobs + result.dropped.rows.sum() == len(data)


def long_table(y, cohort, **columns):
    """From units x periods, with periods from 1 and a cohort of 0 for the never treated."""
    time, cohort = np.arange(1, y.shape[1] + 1), np.asarray(cohort)
    treat = (cohort[:, None] > 0) & (time >= cohort[:, None])
    columns = {"unit": np.arange(len(y)), "cohort": cohort, "treat": treat * 1, "y": y, **columns}
    flat = {k: v.ravel() if v.ndim == 2 else np.repeat(v, len(time)) for k, v in columns.items()}
    return pd.DataFrame({"time": np.tile(time, len(y)), **flat})
