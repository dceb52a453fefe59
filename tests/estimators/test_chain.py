"""The links of chain(): their kinds, their response models, and their weighting."""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import assert_same, conventional, fit, long_table

DATED = "y ~ cohort(cohort) | unit + time"
TIME = np.arange(1, 6)


@pytest.fixture
def holes(df):
    return df.assign(y=df.y.where(np.random.default_rng(0).random(len(df)) > 0.25))


def noiseless(cohort, trend, seen, **columns):
    """The effect is 1."""
    y = trend[:, None] * TIME + ((cohort[:, None] > 0) & (cohort[:, None] <= TIME))
    return long_table(np.where(seen, y, np.nan), cohort, **columns)


@pytest.mark.parametrize("links", ["ipw", "dr", "reg"])
@pytest.mark.parametrize("inference", ["conventional", "adjusted"])
def test_on_a_balanced_panel_each_kind_of_link_is_cs(df, links, inference):
    options = {"weights": "w", "cluster": "state", "inference": inference}
    chain = fit(f"{DATED} | chain(x1 + x2, links='{links}')", df, **options)
    cs = fit(f"{DATED} | cs(x1 + x2, method='{links}')", df, **options)
    assert_same(chain, cs)
    np.testing.assert_allclose(chain.weights().weight, cs.weights().weight)


@pytest.mark.parametrize("links", ["dr", "reg"])
def test_regression_links_are_exact_under_linear_trends_despite_holes(holes, links):
    y = holes.y * 0 + holes.unit % 9 + (holes.x1 - holes.x2) * holes.time + 1.5 * holes.treat
    result = fit(f"{DATED} | chain(x1 + x2, links='{links}')", holes.assign(y=y), control="notyet")
    event = result.aggregate("event").coef()
    np.testing.assert_allclose(event, 1.5 * (event.index >= 0), atol=1e-9)


@pytest.mark.parametrize(
    "design",
    [
        "x1 + x2",
        "x1 + x2, links='dr'",
        "x1 + z, links='reg', covariates='base'",
        "x1, links='dr', attrition='y'",
        "x1, links='dr', attrition='x', method='long'",
    ],
)
def test_influence_is_the_derivative_in_a_clusters_weight_with_holes(holes, design):
    df, formula = holes.assign(c=holes.unit % 3), f"{DATED} | chain({design})"
    options = {"weights": "w", "control": "notyet"}

    def estimate(cluster, step):
        data = df.assign(w=df.w * (1 + step * (df.c == cluster)))
        return conventional(formula, data, **options).coef().iloc[0]

    derivatives = [(estimate(c, 1e-4) - estimate(c, -1e-4)) / 2e-4 for c in range(3)]
    se = conventional(formula, df, cluster="c", **options).se().iloc[0]
    assert se == pytest.approx(np.linalg.norm(derivatives), rel=1e-5)


@pytest.mark.parametrize("late_rate", [0.95, 0.03])
def test_cohorts_of_controls_may_respond_at_different_rates(late_rate):
    rng = np.random.default_rng(0)
    x, u = rng.integers(0, 2, 20_000), rng.random(20_000)
    cohort = np.select([u < 0.3, u < 0.4 + 0.45 * x], [3, 5], 0)
    seen = rng.random((20_000, 5)) < np.where(cohort == 5, late_rate, 0.5)[:, None]
    result = fit(f"{DATED} | chain(x)", noiseless(cohort, x, seen, x=x), control="notyet")
    first = result.aggregate("cohort").tidy().iloc[0]
    assert abs(first.estimate - 1) < 3 * first.std_error < 0.1


def test_covariates_are_read_at_each_cohorts_base_period(df):
    moving = df.assign(z=df.z.where(df.time != 6))
    result = dm.fit(f"{DATED} | chain(z, covariates='base')", moving).aggregate("cells")
    at_base = df.unit.map(df[df.time == 3].set_index("unit").z)
    expected = fit(f"{DATED} | chain(z)", df.assign(z=at_base)).aggregate("cells")
    np.testing.assert_allclose(result.coef()[4], expected.coef()[4])


def test_covariates_read_at_another_date_are_counted(df):
    adopter = df.unit[df.cohort == 3].iloc[0]
    moving = df.assign(z=df.z.where((df.unit != adopter) | (df.time > 3)))
    with pytest.warns(dm.DidmatchWarning, match="For 1 unit, .* 1 treated unit that date follows"):
        dm.fit(f"{DATED} | chain(z, covariates='base')", moving)


@pytest.mark.parametrize("method", ["gmm_optimal", "gmm_identity"])
def test_a_link_on_one_unit_cannot_take_over_gmm(method):
    rng = np.random.default_rng(1)
    cohort, first = rng.choice([0, 3], 1500), rng.integers(1, 5, (1500, 1))
    seen = (first == TIME) | (first + 1 == TIME)
    seen[np.unique(cohort, return_index=True)[1]] = True
    df = noiseless(cohort, np.zeros(1500), seen)
    df["y"] += rng.normal(size=len(df))
    with pytest.warns(dm.DidmatchWarning, match='has 1. method="gmm_within" is used'):
        result = dm.fit(f"{DATED} | chain(method='{method}')", df)
    assert_same(result, dm.fit(f"{DATED} | chain(method='gmm_within')", df))
    assert result.se().iloc[0] == pytest.approx(fit(f"{DATED} | chain()", df).se().iloc[0], rel=0.1)
    assert "within weighting" in result.summary()


@pytest.mark.parametrize("method", ["chain", "gmm_within"])
@pytest.mark.parametrize("units", [1, 4])
def test_a_thin_link_in_a_large_cohort_warns_and_one_unit_gives_no_error(method, units):
    rng = np.random.default_rng(2)
    cohort, seen = np.repeat([3, 0], 100), np.ones((200, 5), dtype=bool)
    seen[units:100, 4] = False
    df = noiseless(cohort, np.zeros(200), seen)
    with pytest.warns(dm.DidmatchWarning, match=r"cell \(3, 5\): a link rests on under 10 units"):
        result = dm.fit(
            f"{DATED} | chain(method='{method}')", df.assign(y=df.y + rng.normal(size=1000))
        )
    assert result.aggregate("cells").se().isna().tolist() == [False] * 3 + [units == 1]


def test_the_mean_placebo_is_the_mean_of_the_placebo_rows(holes):
    before = fit(f"{DATED} | chain(x1)", holes).aggregate("event", window=(None, -2))
    assert before.overall().coef()["placebo"] == pytest.approx(before.coef().mean())
    assert before.overall().se().iloc[0] == pytest.approx(before.vcov().to_numpy().mean() ** 0.5)


def test_levels_have_no_small_sample_errors(df):
    with pytest.raises(dm.DidmatchError, match="compare levels"):
        dm.fit(f"{DATED} | chain(method='cross_section')", df, inference="adjusted")


@pytest.mark.parametrize(
    ("model", "remark"), [("dropout", "enter late or come back"), ("x", "observed at some time")]
)
def test_data_that_do_not_suit_the_attrition_model_are_pointed_out(model, remark):
    result = fit(f"{DATED} | chain(x, attrition='{model}')", dm.simulate.bellego(seed=0))
    assert remark in " ".join(result.notes)


def test_dropout_on_the_last_outcome_is_undone_in_every_link():
    """Outcomes are fair coins, so those who stay after a 1 fall by half on average."""
    rng, cohort = np.random.default_rng(0), np.repeat([2, 0], 10_000)
    y = rng.integers(0, 2, (20_000, 4)) * 1.0
    stays = rng.random(y.shape) < np.where((y == 1) | (cohort == 0)[:, None], 0.95, 0.5)
    y[:, 1:][~np.logical_and.accumulate(stays, axis=1)[:, :-1]] = np.nan
    plain, corrected = (
        fit(f"{DATED} | chain({design})", long_table(y, cohort)).aggregate("event")
        for design in ("", "attrition='dropout'")
    )
    assert (plain.coef() < -0.1).all()
    assert (corrected.coef().abs() < 3 * corrected.se()).all()
