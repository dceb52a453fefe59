"""What every backend must satisfy, whatever its formulas are."""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import TWFE, fit, numbers

X = "x1 + x2 + region"
DATED = "y ~ cohort(cohort) | unit + time"

# Right when trends are linear in the covariates, and with errors that are derivatives.
ADJUSTING = [
    *(f"{TWFE} | cs({X}, method='{method}')" for method in ("dr", "reg", "improved")),
    f"{DATED} | chain({X}, links='dr')",
    f"{TWFE} | aipw({X})",
    f"{TWFE} | aipw({X}, method='reg')",
    f"{TWFE} | aipw({X}, slopes='period', score='multinomial')",
]
WEIGHTING = [
    f"{TWFE} | cs({X}, method='ipw')",
    f"{TWFE} | aipw({X}, method='ipw')",
    f"{DATED} | chain({X})",
]
MATCHING = [
    f"{TWFE} | match({X})",
    f"{TWFE} | match(x1 + x2, exact=region, m=2)",
    f"{TWFE} | match({X}, distance='propensity')",
    f"{TWFE} | aivw({X})",
    f"{TWFE} | impute((x1 + x2):time, effects=region^time)",
    f"{TWFE} | impute((x1 + x2 + region):time, method='two_stage', placebos=2)",
]
OTHERS = [
    TWFE,
    "y ~ i(rel, ref = c(-1, -1000)) | unit + time",
    "y ~ sunab(cohort, time) | unit + time",
    f"{TWFE} | match({X}, bias=False)",
    f"{TWFE} | panelmatch({X}, lags=2, leads=1)",
    f"{TWFE} | panelmatch({X}, lags=2, leads=1, distance='propensity')",
    f"{TWFE} | cs(panel=FALSE)",
    f"{TWFE} | wfe()",
    f"{TWFE} | wfe(method='two_way')",
]
EVERY = ADJUSTING + WEIGHTING + MATCHING + OTHERS


def effects(result):
    """The estimates from adoption on, and any before."""
    try:
        rows = result.aggregate("event").coef()
    except dm.DidmatchError:
        return result.coef(), result.coef()[:0]
    return rows[rows.index >= 0], rows[rows.index < 0]


@pytest.mark.parametrize("formula", [f for f in EVERY if "two_way" not in f])
def test_noiseless_data_give_the_effect_exactly(df, formula):
    formula = formula.replace("leads=1", "leads=1, reversal=FALSE")
    slope = (df.x1 - 2 * df.x2 + (df.region == "b")) * (formula in ADJUSTING + MATCHING)
    y = np.sin(df.unit) + df.time**2 + slope * df.time + 1.5 * df.treat
    after, before = effects(fit(formula, df.assign(y=y)))
    np.testing.assert_allclose(after, 1.5, atol=1e-7)
    np.testing.assert_allclose(before, 0, atol=1e-7)


CHANGES = {
    "a common trend": lambda d: d.assign(y=d.y + 40 * np.cos(d.time)),
    "unit constants": lambda d: d.assign(y=d.y + 100 * np.sin(d.unit)),
    "rescaled covariates": lambda d: d.assign(x1=d.x1 * 1e9, x2=d.x2 * -1e-6),
    "shifted covariates": lambda d: d.assign(x1=d.x1 + 2e4, x2=d.x2 - 50),
    "renamed categories": lambda d: d.assign(region=d.region.map({"a": "z", "b": "m", "c": "k"})),
    "reordered ids": lambda d: d.assign(unit=(d.unit * 37 % 211).map("u{}".format)).iloc[::-1],
    "relabelled periods": lambda d: d.assign(
        time=d.time + 1990, cohort=(d.cohort + 1990) * (d.cohort > 0)
    ),
    "rescaled weights": lambda d: d.assign(w=d.w * 1e6),
}


@pytest.mark.parametrize("formula", EVERY)
def test_nothing_changes_with_what_should_not_matter(df, formula):
    options = {} if "panelmatch" in formula else {"weights": "w"}
    expected = numbers(fit(formula, df, **options))
    for name, change in CHANGES.items():
        if "two_way" in formula and name in ("a common trend", "unit constants"):
            continue  # its adjustment is shrunk by the mismatches (Imai and Kim 2021)
        found = numbers(fit(formula, change(df), **options))
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("formula", [f for f in EVERY if "x1 + x2" in f])
def test_powers_of_a_calendar_year_are_not_taken_for_collinear(df, formula):
    formula = formula.replace("x1 + x2", "born + born^2 + born^3")
    near, far = (df.assign(born=origin + 4 * df.x1) for origin in (0, 1980))
    np.testing.assert_allclose(numbers(fit(formula, far)), numbers(fit(formula, near)), atol=1e-5)


@pytest.mark.parametrize("formula", EVERY)
def test_estimates_and_errors_are_in_the_units_of_the_outcome(df, formula):
    scaled = numbers(fit(formula, df.assign(y=df.y * 1e-9)))
    np.testing.assert_allclose(scaled * 1e9, numbers(fit(formula, df)), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("formula", ADJUSTING + WEIGHTING)
def test_influence_is_the_derivative_in_a_clusters_weight(df, formula):
    df, options = df.assign(c=df.unit % 4), {"weights": "w", "control": "notyet"}

    def estimates(cluster, step):
        data = df.assign(w=df.w * (1 + step * (df.c == cluster)))
        return fit(formula, data, inference="conventional", **options).aggregate("event").coef()

    derivatives = np.array([(estimates(c, 1e-4) - estimates(c, -1e-4)) / 2e-4 for c in range(4)])
    spread = fit(formula, df, cluster="c", **options).aggregate("event")._rows.spread.formed()
    squares = spread.covariance if spread.plain is None else spread.plain
    np.testing.assert_allclose(squares, derivatives.T @ derivatives, rtol=1e-4, atol=1e-8)
