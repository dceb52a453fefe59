"""Two-stage least squares and its tests, against regressions on dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM

import didmatch as dm
from tests.helpers import assert_same, fit

MODEL = "y ~ treat | unit + time | dose ~ z + z2"
DUMMIES = "treat + C(unit) + C(time)"


@pytest.fixture
def d(df):
    rng = np.random.default_rng(0)
    d = df[df.unit <= 60].sample(frac=0.9, random_state=1)
    z2, shock = rng.normal(size=(2, len(d)))
    return d.assign(z2=z2, dose=d.z + z2 + shock * (1 + d.z.abs()), y=d.y + 0.2 * shock)


def test_estimates_and_errors_against_linearmodels(d):
    a = dm.fit(MODEL, d, vcov="hetero", weights="w")
    b = IV2SLS.from_formula(f"y ~ 1 + {DUMMIES} + [dose ~ z + z2]", d, weights=d.w).fit(
        debiased=True
    )
    c = dm.fit("y ~ treat + x1 | dose ~ z", d)
    e = IV2SLS.from_formula("y ~ 1 + treat + x1 + [dose ~ z]", d).fit(
        cov_type="unadjusted", debiased=True
    )
    for ours, theirs in [(a, b), (c, e)]:
        np.testing.assert_allclose(ours.coef(), theirs.params[ours.coef().index])
        np.testing.assert_allclose(ours.se(), theirs.std_errors[ours.coef().index])
    assert "overid" not in c.statistics


def test_the_first_stage_has_a_classical_f_and_one_with_the_fit_s_errors(d):
    found = dm.fit(MODEL, d, vcov="hetero", weights="w").statistics
    first = smf.wls(f"dose ~ z + z2 + {DUMMIES}", d, weights=d.w)
    plain, robust = (
        first.fit(cov_type=k).f_test("z = 0, z2 = 0").fvalue for k in ("nonrobust", "HC1")
    )
    assert (found["first_stage_f"], found["first_stage_wald"]) == pytest.approx((plain, robust))
    assert robust < 0.9 * plain


def test_weakness_is_judged_with_the_fit_s_errors():
    rng = np.random.default_rng(3)
    z, shock = rng.normal(size=(2, 40)).repeat(50, axis=1)
    data = pd.DataFrame({"g": np.arange(2000) // 50, "z": z, "x": 0.3 * z + shock})
    data["y"] = rng.normal(size=2000)
    assert dm.fit("y ~ 1 | x ~ z", data).statistics["first_stage_wald"] > 50
    with pytest.warns(dm.DidmatchWarning, match="weak"):
        dm.fit("y ~ 1 | x ~ z", data, cluster="g")


def test_with_iid_errors_the_tests_are_sargan_s_and_wu_and_hausman_s(d):
    result = dm.fit(MODEL, d, vcov="iid", weights="w")
    found = result.statistics
    theirs = IV2SLS.from_formula(f"y ~ 1 + {DUMMIES} + [dose ~ z + z2]", d, weights=d.w).fit()
    short, long = (
        smf.wls(f"u ~ {DUMMIES}{more}", d.assign(u=theirs.resids), weights=d.w).fit()
        for more in ("", " + z + z2")
    )
    assert found["overid"] == pytest.approx((len(d) - 65) * (1 - long.ssr / short.ssr))
    d = d.assign(v=smf.wls(f"dose ~ z + z2 + {DUMMIES}", d, weights=d.w).fit().resid)
    test = smf.wls(f"y ~ dose + v + {DUMMIES}", d, weights=d.w).fit().f_test("v = 0")
    assert (found["endogeneity"], found["endogeneity_p"]) == pytest.approx(
        (test.fvalue, test.pvalue)
    )
    assert "(Sargan)" in result.summary()
    assert "(Wu-Hausman)" in result.summary()


@pytest.mark.parametrize("clustered", [False, True])
def test_hansen_s_j_is_that_of_two_step_gmm(d, clustered):
    ours = {"cluster": "state"} if clustered else {"vcov": "hetero"}
    theirs = {"weight_type": "clustered", "clusters": d.state} if clustered else {}
    found = fit("y ~ treat | dose + x1 ~ z + z2 + x2 + time", d, weights="w", **ours).statistics
    formula = "y ~ 1 + treat + [dose + x1 ~ z + z2 + x2 + time]"
    j = IVGMM.from_formula(formula, d, weights=d.w, **theirs).fit().j_stat
    assert (found["overid"], found["overid_p"]) == pytest.approx((j.stat, j.pval))


def test_the_robust_endogeneity_test_is_the_j_of_least_squares_when_just_identified(d):
    found = fit("y ~ treat | dose ~ z", d, cluster="state").statistics
    exogenous = d[["treat", "dose"]].assign(one=1.0)
    j = IVGMM(d.y, exogenous, None, d.z, weight_type="clustered", clusters=d.state).fit().j_stat
    assert (found["endogeneity"], found["endogeneity_p"]) == pytest.approx((j.stat, j.pval))


@pytest.mark.parametrize("options", [{"vcov": "iid"}, {"cluster": "state"}, {"vcov": "hetero"}])
def test_units_and_origins_do_not_matter(d, options):
    a = dm.fit(MODEL, d, **options)
    assert_same(a, b := dm.fit(MODEL, d.assign(z=d.z * 1e9, z2=d.z2 * 1e-9 + 1e-4), **options))
    c = dm.fit(MODEL, d.assign(dose=d.dose * 1e-9, y=d.y * 1e9 + 1e12), **options)
    assert b.statistics == pytest.approx(a.statistics)
    assert c.statistics == pytest.approx(a.statistics)


def test_a_perfect_instrument_is_not_weak(d):
    result = dm.fit("y ~ treat | unit + time | dose ~ copy", d.assign(copy=3 * d.dose + d.x1))
    assert result.statistics["first_stage_wald"] == np.inf
    assert "endogeneity" not in result.statistics
    assert_same(result, dm.fit("y ~ dose + treat | unit + time", d))


def test_too_few_clusters_give_no_test(d):
    with pytest.warns(dm.DidmatchWarning) as caught:
        result = dm.fit("y ~ 1 | dose ~ z + z2 + x1", d, cluster="region")
    assert any("cannot be judged" in str(w.message) for w in caught)
    assert np.isnan([result.statistics[k] for k in ("overid", "first_stage_wald")]).all()
    assert "not available" in result.summary()


def test_an_instrument_that_explains_nothing_is_an_error(d):
    noise = smf.ols("z ~ dose", d).fit().resid
    with pytest.raises(dm.DidmatchError, match="explain nothing"):
        dm.fit("y ~ 1 | dose ~ noise", d.assign(noise=noise))
