"""Overlap, misfit, and the options that do not go together."""

import numpy as np
import pytest

import didmatch as dm
from tests.estimators.aipw.panels import FORMULA, panel, selected

TIME = np.arange(1, 7)


@pytest.mark.parametrize("outlier", ["control", "treated"])
def test_one_extreme_unit_on_either_side_is_poor_overlap(outlier):
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 1000))
    index = rng.logistic(size=1000) + 0.7 * x
    cohort = np.select([index > 1.5, index > 0.7, index > 0], [3, 4, 5], 0)
    y = rng.normal(size=(1000, 6))
    dm.fit(FORMULA + "aipw(other + x)", panel(y, cohort, x=x, other=other))
    x[np.argmax(cohort == (3 if outlier == "treated" else 0))] = 20
    with pytest.warns(dm.DidmatchWarning, match=r"\(3, 3\).*overlap is poor, chiefly in 'x'"):
        dm.fit(FORMULA + "aipw(other + x, slopes='period')", panel(y, cohort, x=x, other=other))


def test_without_covariates_no_overlap_is_needed():
    cohort = np.repeat([3, 0], [1500, 10])
    dm.fit(FORMULA + "aipw()", panel(np.random.default_rng(0).normal(size=(1510, 3)), cohort))


@pytest.mark.parametrize("name", ["aipw", "aivw"])
@pytest.mark.parametrize("inference", [None, "conventional"])
def test_misfit_is_reported_with_both_estimates_only_if_both_models_fail(name, inference):
    rng, x, cohort = selected(2000)
    noise, formula = rng.normal(size=(2000, 6)), f"{FORMULA}{name}(x)"
    dm.fit(formula, panel(noise + x[:, None] * TIME, cohort, x=x), inference=inference)
    data = panel(noise + 2 * x[:, None] * (TIME >= 5), cohort, x=x)
    with pytest.warns(dm.DidmatchWarning, match="default models do not fit") as caught:
        default = dm.fit(formula, data, inference=inference).coef().iloc[0]
    mended = dm.fit(f"{FORMULA}{name}(x, slopes='period')", data).coef().iloc[0]
    assert f"is {default:.4g}, but {mended:.4g}" in str(caught[0].message)
    assert abs(mended - 1) < 0.15 < abs(default - 1)


def test_noiseless_data_are_no_misfit():
    _, x, cohort = selected(400)
    dm.fit(FORMULA + "aivw(x)", panel(x[:, None] * TIME, cohort, x=x))


def test_period_slopes_drop_what_is_redundant_and_report_what_is_unknown(df):
    formula = FORMULA + "aipw(x1 + odd, method='reg', slopes='period')"
    dm.fit(formula, df.assign(odd=2 * df.x1))
    with pytest.warns(dm.DidmatchWarning, match="do not tell the slope of 'odd'"):
        dm.fit(formula, df.assign(odd=df.x2 * (df.cohort == 4)))


def test_period_slopes_need_more_units_than_coefficients(df):
    few = df[(df.cohort > 0) | df.unit.isin(df.unit[df.cohort == 0].unique()[:3])]
    with pytest.raises(dm.DidmatchError, match="time 5 has 3 untreated units for 3 coefficients"):
        dm.fit(FORMULA + "aipw(x1 + x2, slopes='period')", few)


def test_the_multinomial_score_reports_separation(df):
    formula = FORMULA + "aipw(x1, propensity=x1 + odd, score='multinomial')"
    with pytest.warns(dm.DidmatchWarning, match="'odd' predicts some units perfectly"):
        result = dm.fit(formula, df.assign(odd=(df.cohort == 4) & (df.unit % 2 == 0)))
    assert np.isfinite(result.aggregate("cells").se()).all()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("aivw(x1, method='ipw')", "no option 'method'"),
        ("aivw(x1, learner='forest')", "no option 'learner'"),
        ("aipw(x1, method='ipw', outcome='levels')", "no outcome model"),
        ("aipw(x1, method='ipw', slopes='period')", "no outcome model"),
        ("aipw(x1, method='ipw', propensity=x2)", "no outcome model"),
        ("aipw(x1, method='reg', propensity=x2)", "no propensity model"),
        ("aipw(x1, method='reg', score='multinomial')", "no propensity model"),
        ("aivw(x1, slopes='period', outcome='levels')", "fitted in differences"),
        ("aipw(learner='forest')", "needs covariates"),
        ("aipw(x1, learner='forest', slopes='linear', score='ordered')", "slopes= and score="),
        ("aipw(x1, learner='forest', method='reg')", "both learnt models"),
        ("aipw(x1, learner='forest', folds=1)", "2 or more"),
        ("aipw(x1, learner='forest', folds=60)", "too few for 60 folds"),
        ("aipw(x1, folds=3)", "give that too"),
    ],
)
def test_refusals(df, design, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(FORMULA + design, df)
