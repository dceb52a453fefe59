"""HC2, HC3 and the jackknife, against statsmodels and against refits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import didmatch as dm
from didmatch._estimators.regression import leverage, solve
from tests.estimators.regression.panels import EVENT, panel
from tests.helpers import TWFE, conventional, fit


@pytest.fixture
def ragged():
    return (
        panel({3: 10, 5: 10, 0: 20}, 7).eval("state = unit % 5").sample(frac=0.93, random_state=0)
    )


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize(
    ("effects", "written"),
    [
        ("", ""),
        ("| unit", "+ C(unit)"),
        ("| time + unit + sector", "+ C(unit) + C(time) + C(sector)"),
        ("| unit[time] + sector", "+ C(unit) * time + C(sector)"),
    ],
)
def test_leverage_includes_the_fixed_effects(ragged, kind, effects, written):
    ours = dm.fit(f"y ~ treat + z {effects}", ragged, vcov=kind, weights="w")
    theirs = smf.wls(f"y ~ treat + z {written}", ragged, weights=ragged.w).fit(
        cov_type=kind, use_t=True
    )
    rows = ours.coef().index
    np.testing.assert_allclose(ours.vcov(), theirs.cov_params().loc[rows, rows])
    np.testing.assert_allclose(ours.pvalue(), theirs.pvalues[rows], rtol=1e-6)


def test_a_coefficient_on_one_row_has_no_corrected_error(ragged):
    data = ragged.assign(one=np.arange(len(ragged)) == 0)
    with pytest.warns(dm.DidmatchWarning, match="no standard error for 'one'"):
        errors = dm.fit("y ~ treat + one | unit + time", data, vcov="HC3").se()
    assert np.isnan(errors["one"])
    assert errors["treat"] == pytest.approx(dm.fit(TWFE, ragged[1:], vcov="HC3").se()["treat"])


def by_refits(estimate, data, clusters):
    gaps = np.array([estimate(data[clusters != c]) for c in np.unique(clusters)])
    gaps -= estimate(data).to_numpy()
    return gaps.T @ gaps * (1 - 1 / len(gaps))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ treat + z",
        "y ~ treat + z | unit",
        "y ~ treat + z | time",
        "y ~ treat + z | unit + time + sector",
        "y ~ treat + z | unit[time] + state^sector + time",
        "y ~ z | state + sector^time + unit^sector",
        "y ~ treat | z ~ w + sector",
        "y ~ treat | unit + time | z ~ w + factor(sector)",
        "y ~ z + i(rel, ref = -1) | unit + time",
        "y ~ z + sunab(cohort, time) | unit + time",
    ],
)
def test_the_jackknife_equals_refits(ragged, formula, monkeypatch):
    expected = by_refits(
        lambda rows: fit(formula, rows, weights="w", vcov="iid").coef(), ragged, ragged.state
    )
    monkeypatch.setattr(solve, "KEPT_ENTRIES", 0)
    monkeypatch.setattr(leverage, "_BLOCK_ENTRIES", 600)
    result = fit(formula, ragged, weights="w", cluster="state", inference="jackknife")
    np.testing.assert_allclose(result.vcov(), expected, atol=1e-10)
    assert (result.df() == 4).all()


def test_the_jackknife_of_sunabs_aggregates_equals_refits(ragged):
    formula = "y ~ sunab(cohort, time) | unit + time"
    expected = by_refits(lambda rows: fit(formula, rows).overall().coef(), ragged, ragged.state)
    result = fit(formula, ragged, cluster="state", inference="jackknife")
    np.testing.assert_allclose(result.overall().vcov(), expected)


def test_the_jackknife_of_single_rows_is_hc3(ragged):
    ours, hc3 = (
        fit("y ~ treat + z", ragged, **o) for o in ({"inference": "jackknife"}, {"vcov": "HC3"})
    )
    np.testing.assert_allclose(ours.vcov(), hc3.vcov() * (1 - 1 / len(ragged)))


def test_a_row_that_needs_one_cluster_has_no_jackknife_error():
    df = panel({3: 1, 5: 12, 0: 12}, 7)
    errors = fit(EVENT, df, inference="jackknife").se()
    assert errors.index[errors.isna()].tolist() == ["rel::3", "rel::4"]
    assert errors["rel::0"] > conventional(EVENT, df).se()["rel::0"]
