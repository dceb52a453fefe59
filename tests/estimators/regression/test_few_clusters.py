"""Which regressions get the small-sample method, and what the others say."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from tests.estimators.regression.panels import EVENT, SUNAB, panel
from tests.helpers import TWFE, conventional, fit

BY_PERIOD = "y ~ i(time, ever, ref = 3) | unit + time"


def is_adjusted(result):
    return "small-sample, clustered" in result.summary()


@pytest.mark.parametrize(
    ("cohorts", "adjusted"),
    [
        ({4: 20, 0: 20}, []),
        ({4: 19, 0: 30}, [TWFE, EVENT, SUNAB, BY_PERIOD]),
        ({4: 30, 0: 19}, [TWFE, EVENT, SUNAB, BY_PERIOD]),
        ({4: 25, 6: 2, 0: 25}, [EVENT, SUNAB]),
        ({4: 25, 6: 25, 0: 2}, [EVENT, SUNAB, BY_PERIOD]),
    ],
)
def test_a_regression_is_adjusted_when_a_treatment_row_is_thin(cohorts, adjusted):
    df = panel(cohorts)
    for formula in (TWFE, EVENT, SUNAB, BY_PERIOD):
        ours, usual = fit(formula, df), conventional(formula, df)
        assert is_adjusted(ours) == (formula in adjusted)
        assert np.allclose(ours.se(), usual.se()) != is_adjusted(ours)
        np.testing.assert_allclose(ours.coef(), usual.coef())


def test_clusters_are_counted_and_not_their_units():
    df = panel({4: 40, 0: 200}).assign(state=lambda d: d.unit // 20)
    assert not is_adjusted(dm.fit(TWFE, df))
    with pytest.warns(dm.DidmatchWarning, match=r"Only 2 treated clusters \(by state\)"):
        assert is_adjusted(dm.fit(TWFE, df, cluster="state"))
    assert is_adjusted(fit(TWFE, df.assign(w=np.where(df.unit == 0, 40, 1)), weights="w"))


def test_units_that_are_treated_throughout_are_not_counted_as_treated():
    assert is_adjusted(fit(TWFE, panel({1: 30, 4: 1, 0: 30})))


def test_one_treated_unit_gets_the_t_test_of_a_new_observation():
    df = panel({5: 1, 0: 19})
    change = df[df.time >= 5].groupby("unit").y.mean() - df[df.time < 5].groupby("unit").y.mean()
    with pytest.warns(dm.DidmatchWarning, match="Only 1 treated cluster"):
        result = dm.fit(TWFE, df)
    assert result.se()["treat"] == pytest.approx(change[1:].std() * np.sqrt(1 + 1 / 19), rel=2e-3)
    assert result.df()["treat"] == pytest.approx(18)
    assert f"{conventional(TWFE, df).se()['treat']:.3f}" in result.summary()


@pytest.mark.parametrize("size", [1, 3])
def test_one_cohort_has_the_same_errors_however_it_is_written(size):
    df = panel({4: size, 0: 20}).assign(w=lambda d: 1 + d.unit % 3)
    expected = fit(f"{TWFE} | cs()", df, weights="w").aggregate("event")
    for formula in (EVENT, SUNAB, BY_PERIOD):
        event = fit(formula, df, weights="w").aggregate("event")
        np.testing.assert_allclose(event.se(), expected.se())
        np.testing.assert_allclose(event.df(), expected.df())


def test_one_treated_unit_with_holes_and_changing_weights_borrows_the_right_variance():
    df = panel({4: 1, 0: 400}).query("not (unit == 0 and time in (2, 6, 7))")
    df["y"] -= df.treat * (1 + df.rel / 2)
    own = df[df.unit == 0]
    shares = own.w / own.groupby("treat").w.transform("sum")
    true = np.sqrt((shares**2).sum())  # of a difference of weighted means of unit noise
    assert fit(TWFE, df, weights="w").se()["treat"] == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (TWFE, {"inference": "conventional"}),
        (TWFE, {"cluster": "unit + time"}),
        ("count ~ treat | unit + time", {"family": "poisson"}),
        ("y ~ treat | unit + time | dose ~ z", {}),
        ("y ~ ever * post", {"cluster": "unit"}),
        ("y ~ treat | ever + time", {"cluster": "unit"}),
        ("y ~ pulse | unit + time", {}),
    ],
)
@pytest.mark.parametrize(
    ("cohorts", "side"), [({4: 2, 0: 38}, "treated"), ({4: 38, 0: 2}, "control")]
)
def test_thin_rows_warn_where_the_method_does_not_apply(formula, options, cohorts, side):
    df = panel(cohorts).eval("dose = z + w").eval("post = time >= 4").eval("pulse = rel == 1")
    df["count"] = np.random.default_rng(0).poisson(20, len(df))
    notes = " ".join(fit(formula, df, **options).notes)
    assert f" 2 {side} clusters (by unit)" in notes


def test_a_control_dummy_neither_warns_nor_adjusts():
    df = panel({4: 30, 0: 30}).assign(female=lambda d: (d.z > 0) & (d.unit > 0))
    assert dm.fit("y ~ female + treat | unit + time", df).notes == ()
    assert not is_adjusted(dm.fit("y ~ treat + factor(unit) + factor(time)", df, cluster="unit"))
    with pytest.warns(dm.DidmatchWarning, match="'rare' rests on only 1 treated cluster"):
        result = dm.fit("y ~ treat + rare | unit + time", df.eval("rare = unit == 0 and time == 2"))
    assert not is_adjusted(result)


@pytest.mark.parametrize("inference", [None, "conventional", "jackknife", "wild"])
@pytest.mark.parametrize("term", ["treat", "i(rel, ref = -1)", "sunab(cohort, time)"])
def test_an_error_that_is_zero_by_construction_is_not_printed(term, inference):
    df = panel({4: 20, 0: 20})
    for effects in ("ever + time", "unit + time"):
        result = fit(f"y ~ {term} | {effects}", df, cluster="ever", inference=inference)
        assert result.se().isna().all()
        assert result.pvalue().isna().all()
        assert any("no standard error" in note for note in result.notes)


def test_the_pretrend_test_is_walds_only_where_cohorts_are_large():
    small, large = panel({3: 30, 0: 30}, 4), panel({3: 100, 0: 100}, 4)
    for formula in (EVENT, SUNAB):
        assert "largest" in str(dm.fit(formula, small).pretrend())
        assert str(conventional(formula, small).pretrend()).startswith("F(")
        assert str(dm.fit(formula, large).pretrend()).startswith("F(")


@pytest.mark.parametrize("thinned", [False, True])
def test_a_unit_that_is_always_treated_is_not_one_of_the_treated_clusters(df, thinned):
    """Units and levels are tabulated in another way when units have few rows."""
    df = df.assign(treat=((df.unit > 100) | ((df.unit == 1) & (df.time > 3))) * 1)
    df = df if not thinned else df[(df.time + df.unit) % 3 == 0]
    with pytest.warns(dm.DidmatchWarning, match="Only 1 treated cluster"):
        dm.fit(TWFE, df)


@pytest.mark.parametrize("others", [1, 80])
def test_a_unit_that_is_always_at_one_level_is_not_one_of_its_clusters(others):
    """Level 1 is on throughout in 30 units, and once in 3. More levels make a sparse table."""
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(2400), 8)
    level = np.where((unit < 30) | ((unit < 33) & (time == 2)), 1, 0)
    level = np.where((unit >= 33) & (unit < 273) & (time > 3), 2 + (unit + time) % others, level)
    df = pd.DataFrame({"unit": unit, "level": level, "y": rng.normal(size=len(unit))})
    notes = " ".join(fit("y ~ i(level, ref=0) | unit", df).notes)
    assert "'level::1' rests on only 3 treated clusters" in notes
