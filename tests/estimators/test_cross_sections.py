"""cs(panel=FALSE): different people in every period."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from tests.helpers import assert_every_row_counted, assert_same, conventional, fit, reasons

GROUPED = "y ~ treat | state + time"
FORMULA = f"{GROUPED} | cs(x + kind, panel=FALSE)"


@pytest.fixture
def people():
    """24 states in 4 periods. The effect is 1."""
    rng = np.random.default_rng(0)
    state, time = rng.integers(24, size=2400), rng.integers(1, 5, 2400)
    cohort = np.array([0, 3, 0, 4])[state % 4]
    x, treat = rng.normal(0.4 * (cohort > 0)), (cohort > 0) & (time >= cohort)
    columns = {"state": state, "time": time, "cohort": cohort, "x": x, "treat": treat * 1}
    df = pd.DataFrame(columns).assign(kind=rng.choice(["a", "b"], 2400), w=rng.uniform(1, 3, 2400))
    return df.assign(y=x * time + treat + rng.normal(size=2400))


def test_without_covariates_a_cell_is_the_regression_on_four_means(people):
    two = people[people.time.isin([2, 3]) & (people.cohort != 4)]
    result = conventional(f"{GROUPED} | cs(panel=FALSE)", two, weights="w", vcov="hetero")
    regression = fit("y ~ treat + factor(cohort) + factor(time)", two, weights="w", vcov="hetero")
    assert result.coef()["treat"] == pytest.approx(regression.coef()["treat"])
    assert result.se()["treat"] == pytest.approx(
        regression.se()["treat"] * (1 - 4 / len(two)) ** 0.5
    )


@pytest.mark.parametrize("inference", ["conventional", "adjusted"])
def test_a_balanced_panel_without_covariates_gives_the_panel_numbers(df, inference):
    options = {"cluster": "state", "control": "notyet", "weights": "w", "inference": inference}
    df = df.assign(state=df.cohort * 10 + df.unit % 5)
    rows, panel = (
        fit(f"y ~ treat | unit + time | cs(panel={p})", df, **options) for p in (False, True)
    )
    np.testing.assert_allclose(rows.aggregate("cells").coef(), panel.aggregate("cells").coef())
    # The panel also borrows the differences among a cluster's units.
    tolerance = 1e-8 if inference == "conventional" else 0.15
    np.testing.assert_allclose(rows.se(), panel.se(), rtol=tolerance)


def test_small_sample_errors_of_one_row_per_slot_are_those_of_the_panel(df):
    rows, panel = (
        fit(f"y ~ treat | unit + time | cs(panel={p})", df[df.unit < 40]) for p in (False, True)
    )
    assert_same(rows, panel, 1e-6)
    np.testing.assert_allclose(rows.df(), panel.df(), rtol=1e-6)


def test_noiseless_data_give_the_effect_exactly(people):
    y = (
        people.cohort
        + people.time**2
        + (people.x + (people.kind == "b")) * people.time
        + people.treat
    )
    event = fit(FORMULA, people.assign(y=y), weights="w").aggregate("event").coef()
    np.testing.assert_allclose(event, event.index >= 0, atol=1e-9)


@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
def test_influence_is_the_derivative_in_a_clusters_weight(people, method):
    df, options = people.assign(c=people.index % 3), {"weights": "w", "control": "notyet"}
    formula = FORMULA.replace("panel", f"method='{method}', panel")

    def estimates(cluster, step):
        data = df.assign(w=df.w * (1 + step * (df.c == cluster)))
        return conventional(formula, data, **options).aggregate("event").coef()

    slopes = np.array([(estimates(c, 1e-4) - estimates(c, -1e-4)) / 2e-4 for c in range(3)])
    event = conventional(formula, df, cluster="c", **options).aggregate("event")
    np.testing.assert_allclose(event.vcov(), slopes.T @ slopes, rtol=1e-4, atol=1e-9)


def test_nothing_changes_with_what_should_not_matter(people):
    other = people.assign(
        y=people.y + 30 * np.cos(people.time) + 9 * people.cohort,
        x=people.x * 1e8 + 1e9,
        kind=people.kind.map({"a": "z", "b": "m"}),
        state=(people.state * 7 % 29).map("s{}".format),
        time=people.time + 2000,
        w=people.w * 1e5,
    )
    assert_same(*(fit(FORMULA, d, weights="w") for d in (people, other.iloc[::-1])), 1e-6)


def test_rows_go_and_groups_stay(people):
    df = people.assign(x=people.x.where(people.index % 50 > 0), w=people.w * (people.index % 7 > 0))
    df.loc[df.state == 1, "y"], df.loc[df.state == 3, "treat"] = np.nan, 1
    df.loc[df.index % 101 == 0, "treat"] = np.nan
    result = fit(FORMULA, df, weights="w")
    assert_every_row_counted(result, df)
    assert_same(result, fit(FORMULA, df.dropna().query("w > 0 and state != 3"), weights="w"))
    assert reasons(result)["treated from the first period"] == 1
    assert "leave out 1 treated group (no complete row)" in result.summary()


def test_a_cell_without_rows_has_no_estimate(people):
    df = people[(people.cohort != 3) | (people.time != 4)]
    result = fit("y ~ cohort(cohort) | state + time | cs(x, panel=FALSE)", df)
    assert result.aggregate("cells").coef().isna().to_dict()[3, 4]
    assert "1 of 3 treated cells" in result.summary()


def test_groups_are_counted_and_not_people(people):
    one = people[(people.cohort == 0) | (people.state == 1)]
    assert np.isnan(conventional(FORMULA, one).se().iloc[0])
    with pytest.warns(dm.DidmatchWarning, match="Only 1 treated cluster"):
        assert dm.fit(FORMULA, one).se().iloc[0] > 0
    with pytest.warns(dm.DidmatchWarning, match="takes rows as independent"):
        dm.fit(FORMULA, one, vcov="hetero")


def test_people_may_be_the_first_id(people):
    dated = "y ~ cohort(cohort) | {} + time | cs(x, panel=FALSE)"
    by_person = conventional(dated.format("person"), people.assign(person=people.index))
    assert_same(by_person, conventional(dated.format("state"), people, vcov="hetero"))


def test_tables_describe_the_rows(people):
    result = dm.fit(FORMULA, people)
    paths, balance = result.paths("cohort").loc[3], result.balance().loc["x"]
    np.testing.assert_allclose(paths.treated, people[people.cohort == 3].groupby("time").y.mean())
    ipw = dm.fit(FORMULA.replace("panel", "method='ipw', panel"), people).aggregate("cells")
    assert ipw.coef()[3, 3] == pytest.approx(paths.difference[3] - paths.difference[2])
    assert abs(balance.std_diff_after) < 0.05 < 0.3 < balance.std_diff_before
    assert result.weights().groupby("role").weight.sum().diff().iloc[1] == pytest.approx(
        0, abs=1e-9
    )
    assert "each row's own" in result.summary()
    rows = people[people.time.isin([2, 3]) & (people.cohort != 4)]
    weights = result.weights().query("cohort == 3 and role == 'control'").weight.to_numpy()
    later = weights[: ((rows.time == 3) & (rows.cohort == 0)).sum()]
    assert later.sum() == pytest.approx(((rows.time == 3) & (rows.cohort == 3)).sum())
    assert result.scores().score.between(0, 1).all()


def test_a_panel_design_points_here(people):
    with pytest.raises(dm.DidmatchError, match=r"Duplicate rows.*cs\(x, panel=FALSE\)"):
        dm.fit(f"{GROUPED} | cs(x)", people)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{GROUPED} | cs(lag(x), panel=FALSE)", {}, "no lags"),
        (f"{GROUPED} | cs(x, method='improved', panel=FALSE)", {}, "needs a panel"),
        (FORMULA, {"base": "mean"}, "needs a panel"),
        (FORMULA, {"vcov": "iid"}, "only vcov"),
        (FORMULA, {"vcov": "hetero", "cluster": "state"}, "not both"),
        ("y ~ treat | kind + time | cs(panel=FALSE)", {}, "kind . in time . differ in 'treat'"),
        (f"{GROUPED} | cs(x)", {"vcov": "hetero"}, "does not apply to cs.. on a panel"),
    ],
)
def test_refusals(people, formula, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(formula, people, **options)


def test_a_lone_cohorts_error_counts_the_shifting_shares_of_states(people):
    """Without noise, the only error is that states of different levels change in size."""
    df = people[(people.cohort == 0) | people.state.isin([1, 5])]
    df = df[(df.state != 1) | (df.time < 3) | (df.index % 5 == 0)]
    levels = np.random.default_rng(3).normal(size=24)
    levels[5] = levels[1]
    event = fit(f"{GROUPED} | cs(panel=FALSE)", df.assign(y=levels[df.state])).aggregate("event")
    shares = pd.crosstab(df.state, df.time).loc[[1, 5]].pipe(lambda n: n / n.sum())
    assert event.se()[0] > 0.5 * np.linalg.norm(shares[3] - shares[2])
