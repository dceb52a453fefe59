"""The small-sample method: stored values, exact cases, coverage, and what it says of itself."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from scipy import stats

import didmatch as dm
from tests.helpers import CS, TWFE, conventional, fit, long_table

PLAIN = f"{TWFE} | cs()"


@pytest.fixture(scope="module")
def states():
    data = castle.load_pandas().data.astype(float)
    return data.assign(treat=data.post)


def test_castle_against_an_independent_implementation(states):
    result = dm.fit("l_homicide ~ treat | sid + year | cs()", states)
    cohorts = result.aggregate("cohort")
    assert (result.se().iloc[0], result.df().iloc[0]) == pytest.approx(
        (0.038389, 30.8623), rel=2e-5
    )
    errors = [0.153236, 0.035702, 0.129956, 0.143270, 0.166775]
    np.testing.assert_allclose(cohorts.se(), errors, rtol=3e-5)
    np.testing.assert_allclose(cohorts.df(), [24.3121, 34.6883, 8.2009, 8.3786, 25.4295], rtol=3e-5)
    assert result.pretrend().pvalue == pytest.approx(0.21, abs=0.01)
    weighted = dm.fit("l_homicide ~ treat | sid + year | cs()", states, weights="popwt")
    assert (weighted.se().iloc[0], weighted.df().iloc[0]) == pytest.approx(
        (0.05127, 42.3692), rel=2e-5
    )


def test_one_treated_unit_is_nearly_students_prediction_interval():
    """With equal variances that interval is exact: s sqrt(1 + 1/n) with t(n - 1)."""
    y = np.random.default_rng(0).normal(size=(400, 2))
    result = fit(PLAIN, long_table(y, np.append(2, np.zeros(399))))
    change = np.diff(y[1:]).ravel()
    assert result.se().iloc[0] == pytest.approx(change.std(ddof=1) * np.sqrt(1 + 1 / 399), rel=1e-4)
    assert result.df().iloc[0] == pytest.approx(398)


@pytest.mark.parametrize("sizes", [(1, 0), (2, 0), (1, 3)])
@pytest.mark.parametrize("members", [1, 4])
def test_the_variance_is_unbiased_and_intervals_cover(sizes, members):
    """The base period has no noise, so each of 150 later periods is an independent replicate."""
    rng, covered, ratios = np.random.default_rng([*sizes, members]), [], []
    dates = np.repeat([2, 3, 0], [*sizes, 12 - sum(sizes)])
    state = np.repeat(np.arange(12), members)
    for _ in range(12):
        y = rng.normal(size=(12, 150))[state] + rng.normal(size=(len(state), 150))
        y[:, :2] = 0
        cells = fit(PLAIN, long_table(y, dates[state], state=state), cluster="state")
        rows = cells.aggregate("cells", window=(2, None)).tidy()
        covered += list((rows.conf_low < 0) & (rows.conf_high > 0))
        ratios.append([(rows.std_error**2).mean(), (rows.estimate**2).mean()])
    assert np.mean(covered) == pytest.approx(0.955, abs=0.02)
    assert np.divide(*np.mean(ratios, axis=0)) == pytest.approx(1.03, abs=0.12)


def test_clusters_that_hold_several_cohorts():
    rng, ratios = np.random.default_rng(1), []
    state, dates = np.repeat(np.arange(10), 12), np.tile([2, 2, 3, 0, 0, 0], 20)
    for _ in range(8):
        y = rng.normal(size=(10, 3, 100))[state, np.minimum(dates, 2) * (dates < 3) + (dates == 3)]
        y[:, :2] = 0
        rows = fit(PLAIN, long_table(y, dates, state=state), cluster="state").aggregate("cells")
        ratios.append([(rows.se()[2].loc[4:] ** 2).mean(), (rows.coef()[2].loc[4:] ** 2).mean()])
    assert 0.75 < np.divide(*np.mean(ratios, axis=0)) < 1.2


def test_it_is_chosen_by_the_thinnest_group_and_fades_in_large_samples():
    large = dm.simulate.staggered(3000, seed=1)
    default, forced = dm.fit(CS, large), dm.fit(CS, large, inference="adjusted")
    assert default.tidy().equals(conventional(CS, large).tidy())
    assert default.pretrend() == conventional(CS, large).pretrend()
    assert forced.se().iloc[0] == pytest.approx(default.se().iloc[0], rel=0.005)
    assert forced.se().iloc[0] >= default.se().iloc[0]
    unequal = large.assign(w=np.where(large.unit % 100 == 0, 200, 1))
    assert "small-sample" in dm.fit(CS, unequal, weights="w").summary()
    assert "small-sample" in dm.fit(CS, large.assign(s=large.unit % 30), cluster="s").summary()


def test_the_summary_shows_the_conventional_error_and_marks_lone_rows(states):
    formula = "l_homicide ~ treat | sid + year | cs()"
    lines = dm.fit(formula, states).aggregate("cohort").summary().splitlines()
    plain = conventional(formula, states).aggregate("cohort").se()
    row = next(line for line in lines if line.startswith("2009")).split()
    assert row[2:5] == ["0.1433", f"{plain[2009]:.4f}", "8.4"]
    assert [line[:4] for line in lines if line[4:6] == " ~"] == ["2006", "2010"]
    assert any('inference="conventional"' in line for line in lines)


@pytest.mark.parametrize(
    ("sizes", "words"), [((1, 30), "1 treated cluster"), ((30, 2), "2 control")]
)
def test_a_side_that_borrows_its_variance_warns(sizes, words):
    data = long_table(
        np.random.default_rng(2).normal(size=(sum(sizes), 4)), np.repeat([3, 0], sizes)
    )
    with pytest.warns(dm.DidmatchWarning, match=f"Only {words}"):
        assert dm.fit(PLAIN, data).se().iloc[0] > 0


def test_one_cluster_on_each_side_has_no_error():
    dates = np.repeat([3, 0], 50)
    data = long_table(np.random.default_rng(3).normal(size=(100, 4)), dates, state=dates)
    with pytest.warns(dm.DidmatchWarning):
        assert dm.fit(PLAIN, data, cluster="state").se().isna().all()


@pytest.mark.parametrize("options", [{"inference": "conventional"}, {"bootstrap": 200}])
def test_without_it_few_clusters_warn_however_many_units_they_hold(options):
    state = np.repeat(np.arange(40), 25)
    y = np.random.default_rng(4).normal(size=(1000, 3))
    for dates, words in [
        (3 * (state < 3), r"3 \(3 clusters\)"),
        (3 * (state > 3), "only 4 clusters"),
    ]:
        with pytest.warns(dm.DidmatchWarning, match=words):
            dm.fit(PLAIN, long_table(y, dates, state=state), cluster="state", **options)


def test_a_band_gives_every_row_the_same_tail_of_its_own_t(states):
    event = dm.fit("l_homicide ~ treat | sid + year | cs()", states).aggregate("event")
    multiplier = (event.confint(joint=True).conf_high - event.coef()) / event.se()
    critical = stats.norm.isf(stats.t.sf(multiplier, event.df()))
    np.testing.assert_allclose(critical, critical[0])
    draws = np.random.default_rng(0).multivariate_normal(0 * critical, event.vcov(), 100_000)
    inside = (np.abs(draws) < critical * event.se().to_numpy()).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)
    np.testing.assert_allclose(np.sqrt(np.diag(event.vcov())), event.se())


def test_a_wald_test_of_one_row_is_its_t_test(states):
    event = dm.fit("l_homicide ~ treat | sid + year | cs()", states, weights="popwt").aggregate(
        "event"
    )
    found = pd.Series({label: event.wald([label]).pvalue for label in event.coef().index})
    np.testing.assert_allclose(found, event.pvalue())
