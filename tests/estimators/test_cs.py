"""`cs()`: where overlap matters and where it does not, and the improved estimator."""

import numpy as np
import pytest
import statsmodels.api as sm

import didmatch as dm
from tests.helpers import TWFE, assert_same, conventional, fit, long_table


def two_periods(change, treated, **columns):
    return long_table(np.column_stack([0 * change, change]), 2 * treated, **columns)


@pytest.mark.parametrize("method", ["dr", "ipw", "reg", "improved"])
def test_without_covariates_a_few_controls_serve_many_treated(method):
    change, treated = np.random.default_rng(0).normal(size=10_008), np.arange(10_008) >= 8
    result = dm.fit(f"{TWFE} | cs(method='{method}')", two_periods(change, treated))
    assert result.coef().iloc[0] == pytest.approx(change[8:].mean() - change[:8].mean())


def test_one_treated_unit_with_a_high_score_does_not_cost_its_cohort():
    rng, treated = np.random.default_rng(1), np.arange(1000) < 400
    x = np.append(12, rng.normal(size=999)) + treated
    result = dm.fit(f"{TWFE} | cs(x)", two_periods(2 * x + treated, treated, x=x))
    assert result.coef().iloc[0] == pytest.approx(1)


def test_a_control_that_looks_treated_gets_no_weight_and_a_warning():
    rng, treated = np.random.default_rng(2), np.arange(2000) < 1000
    x, change = np.append(rng.normal(size=1999), 9) + treated, rng.normal(size=2000)
    with pytest.warns(dm.DidmatchWarning, match=r"above 0.995 get no weight \(1\)"):
        result = dm.fit(f"{TWFE} | cs(x, method='ipw')", two_periods(change, treated, x=x))
    scores = sm.Logit(treated, sm.add_constant(x)).fit(disp=0).predict()[1000:-1]
    expected = change[:1000].mean() - np.average(change[1000:-1], weights=scores / (1 - scores))
    assert result.coef().iloc[0] == pytest.approx(expected)


def test_a_handful_of_controls_with_all_the_weight_warn():
    rng, treated = np.random.default_rng(3), np.arange(600) < 100
    x = rng.normal(size=600) + 3 * treated
    with pytest.warns(dm.DidmatchWarning, match="overlap is poor, chiefly in 'x'"):
        dm.fit(f"{TWFE} | cs(x)", two_periods(rng.normal(size=600), treated, x=x))


def test_treated_units_that_no_control_resembles_are_not_weighted_away():
    treated, x = np.arange(400) < 200, np.arange(400) < 50
    result = fit(f"{TWFE} | cs(x, method='ipw')", two_periods(5.0 * x, treated, x=x))
    assert result.coef().isna().all()


def test_the_improved_estimator_needs_the_cohort_within_reach_of_the_controls():
    x, treated = np.r_[np.linspace(0.5, 3, 50), np.linspace(0, 1, 50)], np.arange(100) < 50
    result = conventional(f"{TWFE} | cs(x, method='improved')", two_periods(x, treated, x=x))
    assert result.coef().isna().all()
    assert "no weighting of the controls" in " ".join(result.notes)


def test_covariates_after_adoption_play_no_part_in_small_sample_errors(df):
    df, formula = df[df.cohort.isin([0, 4])], f"{TWFE} | cs(z)"
    moved = df.assign(z=df.z.where(df.time < 4, df.y))
    assert_same(*(dm.fit(formula, data, inference="adjusted") for data in (df, moved)))


def test_a_redundant_covariate_needs_no_control_of_its_own():
    rng, x = np.random.default_rng(0), np.array([0.2, 0.4, 0, 1, 2])
    df = long_table(rng.normal(size=(5, 2)), [2, 2, 0, 0, 0], x=x, twice=2 * x)
    assert_same(*(fit(f"{TWFE} | cs({x}, method='reg')", df) for x in ("x", "x + twice")))
