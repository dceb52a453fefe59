"""decompose, should_match, matching_bias, mismatches and panelview."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import didmatch as dm
from tests.helpers import MATCH, TWFE, fit, quietly, seeded

SLOPES = [[0, 0.25, 0.4], [0.2, 0.5, 0.3], [0.4, 0.6, 0.05], [0.6, 0.35, 0.25], [0.8, 0.7, 0.5]]
COVARIANCE = [[1, 0.3, 0.6], [0.3, 1, 0.5], [0.6, 0.5, 1]]


@seeded(25)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([None, "w"]))
def test_the_comparisons_average_to_the_regression(seed, always, never, weights):
    df = dm.simulate.staggered(60, seed=seed).assign(w=lambda d: 1 + d.unit % 4)
    df.loc[always & (df.unit < 6), "treat"] = 1
    df = df if never else df[df.cohort > 0]
    table = dm.decompose(TWFE, df, weights=weights).tidy()
    assert table.weight @ table.estimate == pytest.approx(
        fit(TWFE, df, weights=weights).coef().iloc[0]
    )
    assert ("treated vs always" in set(table.kind)) == (df.groupby("unit").treat.min() == 1).any()


def test_a_comparison_is_the_regression_on_its_own_rows(df):
    table = dm.decompose(TWFE, df).tidy().set_index(["treated", "control"])
    rows = df[df.cohort.isin([3, 5]) & (df.time >= 3)]
    assert table.kind[5, 3] == "later vs earlier"
    assert table.estimate[5, 3] == pytest.approx(dm.fit(TWFE, rows).coef().iloc[0])


def test_pooled_matching_decomposes_with_each_cohort_against_all_matches():
    """Each cohort against its own matches, as Proposition 1 prints it, does not add up."""
    df = dm.simulate.liu_vazquez_bare(1, seed=0)
    parts = fit(f"{TWFE} | match(x, bias=False)", df, base="mean").aggregate("cohort").coef()
    decomposed, pooled = (
        quietly(dm.decompose, f"{TWFE} | match(x)", df),
        fit(f"{TWFE} | match(x, pooled=True)", df),
    )
    table = decomposed.tidy()
    assert decomposed.estimates["estimate"] == pytest.approx(pooled.coef().iloc[0])
    assert decomposed.estimates["unmatched"] == pytest.approx(
        table.weight[table.control != "never"].sum()
    )
    as_printed = (
        table.estimate.where(table.control != "never", table.treated.map(parts)) @ table.weight
    )
    assert abs(as_printed - pooled.coef().iloc[0]) > 0.05


@pytest.mark.parametrize(
    ("noise", "xy", "y"),
    [(0.3, 0.06422836752899, 0.07322153124094), (1.2, 0.2562277580071, 0.7334726426314)],
)
def test_exact_biases_of_appendix_b(noise, xy, y):
    """`xy` is from the authors' calculate_truth_general, `y` from an independent implementation."""
    bias = dm.matching_bias(SLOPES, [1, 1, 1], COVARIANCE, noise)
    assert bias[["dim", "did", "x", "xy", "y"]].tolist() == pytest.approx([2, 1.025, 0.2, xy, y])


@seeded(40)
@given(st.integers(0, 10**6))
def test_the_guideline_is_exact_in_the_model(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 3))
    bias = dm.matching_bias(
        rng.uniform(0.2, 1.5, (4, 3)), rng.normal(size=3), root @ root.T, rng.uniform(0.3, 1.5)
    )
    assert (bias.reduction_y > 0) == (bias.reliability > 1 - abs(1 - bias.slope_ratio))


def test_advice_estimates_the_exact_quantities_and_matching_delivers_them():
    slopes, gap = (
        np.array([[0.8, 0.8, 0.8, 1.3], [0.3, 0.5, 0.6, 0.7], [0.4, 0.3, 0.1, 0.5]]).T,
        [1, 0.5, 0.5],
    )
    df, exact = (
        dm.simulate.ham_miratrix(60_000, noise_sd=0.6, slopes=slopes, gap=gap, seed=0),
        dm.matching_bias(slopes, gap, COVARIANCE, 0.6),
    )
    advice, names = (
        dm.should_match(MATCH, df, bootstrap=0),
        ["reliability", "slope_ratio", "reduction_y"],
    )
    np.testing.assert_allclose(advice.estimates[names], exact[names], atol=0.015)
    assert advice.match_outcomes is True
    assert "Match on past outcomes" in advice.summary()
    for x, name in [("x1 + x2", "x"), ("x1 + x2 + pre(y)", "xy")]:
        result = fit(f"{TWFE} | match({x})", df, base="mean")
        assert result.coef().iloc[0] == pytest.approx(exact[name], abs=3 * result.se().iloc[0])


def test_one_period_before_adoption_needs_an_assumed_reliability():
    df = dm.simulate.ham_miratrix(1000, seed=0).query("time > 3")
    with pytest.raises(dm.DidmatchError, match="reliability="):
        dm.should_match(MATCH, df)
    advice = dm.should_match(MATCH, df, reliability=0.9, bootstrap=50)
    grid = advice.sensitivity().set_index("reliability")
    assert grid.reduction_y[0.9] == pytest.approx(advice.estimates["reduction_y"])
    assert (grid.match_outcomes[0.05], grid.match_outcomes[0.95]) == (False, True)
    assert "If reliability is" in advice.summary()


def test_outcomes_that_are_pure_noise_are_not_to_be_matched_on(df):
    alternating = df.assign(y=np.sin(df.unit) * (-1) ** df.time)
    with pytest.warns(dm.DidmatchWarning, match="noise"):
        advice = dm.should_match(TWFE, alternating, bootstrap=20)
    assert (advice.estimates["reliability"], advice.match_outcomes) == (0, False)
    assert advice.plot().get_legend() is not None


def test_cohorts_without_enough_periods_are_reported(df):
    advice = quietly(dm.should_match, f"{TWFE} | match(x1 + region + pre(y, 3))", df, bootstrap=0)
    assert advice.cohorts().cohort.tolist() == [4, 5]
    assert advice.dropped.labels[0] == [3]


def test_panelview_counts_each_state(df):
    data = df.assign(y=df.y.mask(df.unit == 1)).drop(index=[7, 8])
    view = dm.panelview(TWFE, data)
    table = view.tidy().set_index("time")
    assert (table.missing_outcome.sum(), table.absent.sum(), view.estimates["incomplete"]) == (
        6,
        2,
        2,
    )
    assert table.treated.sum() == data.dropna().treat.sum()


def test_panelview_draws_a_picture_of_fixed_size():
    image = dm.panelview(TWFE, dm.simulate.staggered(100_000, seed=0)).plot().images[0].get_array()
    assert image.shape == (600, 6)
    assert (np.diff((image == 0).sum(axis=1)) <= 0).all()  # earliest adopters on top


@pytest.mark.parametrize("function", [dm.decompose, dm.mismatches, dm.panelview, dm.should_match])
def test_every_diagnostic_reports_like_results(df, function):
    result = pickle.loads(pickle.dumps(quietly(function, TWFE, df)))
    assert max(map(len, str(result).splitlines())) <= 80
    assert isinstance(result.tidy(), pd.DataFrame)
    assert r"\toprule" in result.to_latex()
    ax = result.plot()
    assert result.plot(ax=ax) is ax


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: dm.decompose(TWFE, df[1:]), "balanced panel.*unit 1"),
        (lambda df: dm.mismatches(TWFE, df[1:]), "balanced panel"),
        (lambda df: dm.decompose(TWFE, df.assign(treat=df.z > 0)), "switches off"),
        (lambda df: dm.decompose(TWFE, df[df.cohort == 3]), "no usable comparison"),
        (lambda df: dm.decompose(f"{TWFE} | cs()", df), "match"),
        (lambda df: dm.should_match(TWFE, df, lags=9), "no cohort has 9 periods"),
        (lambda df: dm.should_match(TWFE, df, reliability=2), "between 0 and 1"),
        (lambda df: dm.matching_bias(SLOPES, [1], COVARIANCE, 1), "gap has k entries"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(dm.DidmatchError, match=message):
        quietly(call, df)
