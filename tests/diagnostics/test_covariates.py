"""should_match's table of covariates; and that their units and origins never matter."""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import MATCH, TWFE, quietly

SLOPES = np.array([[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.9]])
COVARIANCE = np.array([[1, 0.3, 0.6], [0.3, 1, 0.5], [0.6, 0.5, 1]])


def advise(formula, data, **options):
    return quietly(dm.should_match, formula, data, **{"bootstrap": 0, **options})


@pytest.mark.parametrize("scale", [(1, 1e9, 1), (1e-8, 1, 1e7), (1e10, 1e-6, 1e-6)])
@pytest.mark.parametrize("outcome", [1, 1e9, 1e-9])
def test_exact_biases_do_not_depend_on_units(scale, outcome):
    scale = np.array(scale)
    bias = dm.matching_bias(
        SLOPES / scale * outcome, scale, COVARIANCE * np.outer(scale, scale), 0.6 * outcome
    )
    latent_gap = 1 - np.linalg.solve(COVARIANCE[1:, 1:], COVARIANCE[1:, 0]).sum()
    assert bias["x"] / outcome == pytest.approx((1.3 - 0.8) * latent_gap)
    bias.iloc[:6] /= outcome
    np.testing.assert_allclose(bias, dm.matching_bias(SLOPES, [1, 1, 1], COVARIANCE, 0.6))


def test_an_impossible_covariance_is_refused_in_any_units():
    impossible = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1e18]])
    with pytest.raises(dm.DidmatchError, match="semi-definite"):
        dm.matching_bias(SLOPES, [1, 1, 1], impossible, 0.6)


def test_advice_does_not_depend_on_units_or_origins():
    df = dm.simulate.ham_miratrix(800, seed=0)
    df = df.assign(x1=df.x1.round())
    formula = f"{TWFE} | match(x1 + I(x1^2) + I(x1^3) + x2)"
    plain = advise(formula, df, bootstrap=10)
    moved = advise(formula, df.assign(x1=df.x1 + 2000, x2=1e12 + 1e9 * df.x2), bootstrap=10)
    np.testing.assert_allclose(moved.tidy().iloc[:, 1:], plain.tidy().iloc[:, 1:], atol=1e-5)
    expected = plain.covariates().loc["x2"] * [1e9, 1, 1e-9, 1]
    np.testing.assert_allclose(moved.covariates().loc["x2"], expected, rtol=1e-5)


def test_gaps_and_changes_of_slope_are_those_of_plain_regressions(df):
    advice = advise(f"{TWFE} | match(x1 + region)", df, control="never", lags=2)
    table, never = advice.covariates("cohort"), df[df.cohort == 0]
    slopes = [dm.fit("y ~ x1 + region", never[never.time == t]).coef() for t in (2, 3, 4)]
    change = (slopes[2] - (slopes[0] + slopes[1]) / 2).drop("Intercept")
    np.testing.assert_allclose(table.loc[4].slope_change[change.index], change)
    own = df.x1[(df.cohort == 4) & (df.time == 1)]
    gap = own.mean() - never.x1.mean()
    assert table.loc[(4, "x1")].iloc[:2].tolist() == pytest.approx([gap, gap / own.std()])
    cohorts = advice.cohorts().set_index("cohort")
    sums = table.bias.groupby("cohort").sum()
    np.testing.assert_allclose(sums.abs(), cohorts.reduction_x)
    assert advice.covariates().bias.sum() == pytest.approx(
        np.average(sums, weights=cohorts.treated)
    )


def test_a_slope_that_the_controls_do_not_identify_has_no_number(df):
    plain = advise(MATCH, df)
    twice = advise(f"{TWFE} | match(x1 + x2 + I(3 * x2 + 1) + time)", df)
    np.testing.assert_allclose(twice.estimates, plain.estimates)
    assert twice.covariates().slope_change.isna().tolist() == [False, True, True, True]

    df = df.assign(only=np.where(df.cohort > 0, df.x1, 0.1))
    with pytest.warns(dm.DidmatchWarning) as caught:
        advice = dm.should_match(f"{TWFE} | match(only)", df, control="never", bootstrap=0)
    assert "no control is like some of the treated in only" in str(caught[0].message)
    np.testing.assert_allclose(advice.estimates, advise(TWFE, df, control="never").estimates)


def test_large_amounts_are_written_out():
    df = dm.simulate.ham_miratrix(500, seed=0)
    advice = advise(MATCH, df.assign(y=df.y * 1e4))
    assert "e+" not in advice.summary()
    assert f"about {advice.estimates['reduction_x']:,.0f}," in " ".join(advice.summary().split())
