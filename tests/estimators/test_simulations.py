"""Short seeded simulations. The long ones, with more draws and designs, are in benchmarks/.

With 300 draws, 2.6 Monte Carlo errors are 0.033 on a coverage of 0.95 and 11% on a spread.
"""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import MATCH, TWFE, fit

DRAWS = 300


def simulate(formula, data, **options):
    fits = (fit(formula, data(seed), **options) for seed in range(DRAWS))
    return np.array([(result.coef().iloc[0], result.se().iloc[0]) for result in fits]).T


def assert_calibrated(estimates, errors, truth):
    assert estimates.mean() == pytest.approx(truth, abs=3 * estimates.std() / DRAWS**0.5)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.11)
    assert (np.abs(estimates - truth) < 1.96 * errors).mean() == pytest.approx(0.95, abs=0.033)


@pytest.mark.parametrize(("design", "truth", "error"), [(2, 5, 0.085), (3, 5.7202, 0.239)])
def test_liu_and_vazquez_bare_table_1(design, truth, error):
    estimates, errors = simulate(
        f"{TWFE} | match(x, bias=False)",
        lambda s: dm.simulate.liu_vazquez_bare(design, seed=s),
        base="mean",
    )
    assert_calibrated(estimates, errors, truth)
    assert errors.mean() == pytest.approx(error, abs=0.002)


def test_the_pooled_regression_has_their_bias():
    estimates, errors = simulate(
        f"{TWFE} | match(x, pooled=True)", lambda s: dm.simulate.liu_vazquez_bare(1, seed=s)
    )
    assert (estimates.mean() - 5, errors.mean()) == pytest.approx((0.702, 1.274), abs=0.035)


@pytest.mark.parametrize(
    "formula", [MATCH, f"{TWFE} | match(x1 + x2, distance='propensity', bias=False)"]
)
def test_staggered_matching_is_calibrated(formula):
    truth = dm.simulate.staggered(200_000, seed=0).query("treat == 1").effect.mean()
    assert_calibrated(*simulate(formula, lambda seed: dm.simulate.staggered(seed=seed)), truth)


def test_deng_and_kang_scenario_4():
    formula = f"{TWFE} | aivw(z1 + z2 + z3 + z3_lag, outcome='levels')"
    assert_calibrated(
        *simulate(formula, lambda seed: dm.simulate.deng_kang(4, seed=seed)), 1.514131
    )


@pytest.mark.parametrize(
    ("design", "model"), [("attrition_x", "x"), ("attrition_y", "y"), ("dropout", "dropout")]
)
def test_attrition_corrections_remove_the_bias(design, model):
    df = dm.simulate.bellego(design, 100_000, seed=0)
    truth = df.effect[df.treat == 1].mean()
    for option, consistent in [("", False), (f", attrition='{model}'", True)]:
        result = dm.fit(f"y ~ cohort(cohort) | unit + time | chain(x{option})", df)
        assert (abs(result.coef().iloc[0] - truth) < 3 * result.se().iloc[0]) == consistent


def test_weighted_fixed_effects_are_calibrated():
    assert_calibrated(*simulate(f"{TWFE} | wfe()", lambda seed: dm.simulate.imai_kim(seed=seed)), 1)


@pytest.mark.parametrize("name", dm.simulate.__all__)
def test_designs_are_seeded(name):
    design = getattr(dm.simulate, name)
    assert design(seed=1).equals(design(seed=1))
    assert not design(seed=1).equals(design(seed=2))
    with pytest.raises(dm.DidmatchError, match="n must be"):
        design(n=0)
