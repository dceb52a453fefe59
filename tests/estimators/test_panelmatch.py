"""panelmatch(): matched sets, their errors, and their tables."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from tests.helpers import TWFE, assert_every_row_counted, assert_same, conventional, fit

PLAIN = f"{TWFE} | panelmatch(lags=2, leads=1)"
REFINED = f"{TWFE} | panelmatch(x + kind, lags=2, leads=1, m=3)"


@pytest.fixture
def onoff():
    df = dm.simulate.imai_kim(seed=0)
    x = np.random.default_rng(0).normal(size=df.unit.max() + 1)[df.unit]
    return df.assign(x=x, kind=np.array(list("abc"))[df.unit % 3], state=df.unit % 30)


def wide(df, name):
    return df.pivot(index="unit", columns="time", values=name)


def test_one_lag_and_no_lead_is_wfe(onoff):
    ours, wfe = (
        conventional(f"{TWFE} | {d}", onoff) for d in ("panelmatch(lags=1, leads=0)", "wfe()")
    )
    assert ours.coef().iloc[0] == pytest.approx(wfe.coef().iloc[0])
    assert ours.se().iloc[0] == pytest.approx(wfe.se().iloc[0], rel=0.003)


def test_pairs_share_their_history_and_give_the_estimate(onoff):
    result, treat, y = dm.fit(REFINED, onoff), wide(onoff, "treat"), wide(onoff, "y")
    pairs, total = result.matches(), 0
    for t, own in pairs.groupby("cohort"):
        a, b = (treat.loc[own[role], t - 2 : t].to_numpy() for role in ("treated", "control"))
        assert (a[:, :2] == b[:, :2]).all()
        assert (a[:, 1:] == [0, 1]).all()
        assert (b[:, 2] == 0).all()
        change = y[t + 1] - y[t - 1]
        total += own.weight @ (change[own.treated].to_numpy() - change[own.control].to_numpy())
    assert result.aggregate("event").coef()[1] == pytest.approx(total / pairs.weight.sum())
    assert pairs.weight.sum() == pytest.approx(result.statistics["switches"])
    usage = result.weights().query("role == 'control'").set_index(["cohort", "unit"]).weight
    np.testing.assert_allclose(pairs.groupby(["cohort", "control"]).weight.sum(), usage)
    gap = result.paths().difference
    assert gap[1] - gap[-1] == pytest.approx(total / pairs.weight.sum())
    assert abs(result.balance().std_diff_after["x"]) < 0.05


def test_switching_off_is_switching_on_of_the_opposite(onoff):
    off = dm.fit(REFINED.replace("m=3", "m=3, target='art'"), onoff)
    assert_same(off, dm.fit(REFINED, onoff.assign(treat=1 - onoff.treat)))


def test_default_errors_count_each_rows_switching_clusters(onoff):
    ours, plain = dm.fit(PLAIN, onoff, cluster="state"), conventional(PLAIN, onoff, cluster="state")
    pairs = ours.matches()
    clusters = (pairs.treated % 30).groupby(pairs.cohort).nunique()
    by_cohort = ours.aggregate("cohort")
    np.testing.assert_allclose(by_cohort.df(), clusters - 1)
    ratio = by_cohort.se() / plain.aggregate("cohort").se()
    np.testing.assert_allclose(ratio**2, clusters / (clusters - 1))
    assert ours.df().iloc[0] == (pairs.treated % 30).nunique() - 1


def test_one_switcher_borrows_its_error_as_it_does_in_cs(df):
    one = df[(df.cohort == 0) | (df.unit == df.unit[df.cohort == 4].iloc[0])]
    formula = f"{TWFE} | panelmatch(lags=3, leads=2)"
    with pytest.warns(dm.DidmatchWarning, match="Only 1 treated cluster"):
        result = dm.fit(formula, one)
    assert_same(result, fit(f"{TWFE} | cs()", one))
    assert np.isnan(conventional(formula, one).se().iloc[0])


def test_a_missing_covariate_drops_nobody_and_its_origin_does_not_matter(onoff):
    holes = np.random.default_rng(1).random((2, len(onoff))) < 0.1
    df = onoff.assign(x=onoff.x.mask(holes[0]), kind=onoff.kind.mask(holes[1]))
    result = fit(REFINED, df)
    assert result.statistics["switches"] == fit(PLAIN, df).statistics["switches"]
    assert_same(result, fit(REFINED, df.assign(x=100 + 7 * df.x)), 1e-6)
    shares = result.balance().filter(like="kind", axis=0).treated_before
    assert shares.sum() == pytest.approx(1)


def test_lost_switches_are_listed_and_lead_the_summary(onoff):
    df = onoff.assign(y=onoff.y.mask(onoff.index % 41 == 0), cell=onoff.unit % 60)
    with pytest.warns(dm.DidmatchWarning, match="Left unmatched"):
        result = dm.fit(PLAIN.replace("lags", "exact=cell, lags"), df)
    switches = (wide(df, "treat").diff(axis=1) == 1).to_numpy().sum()
    dropped = result.dropped.query("what == 'switch'")["count"].sum()
    assert result.statistics["switches"] + dropped == switches
    assert result.summary().splitlines()[1].startswith("Incomplete")
    assert_every_row_counted(result, df)


def test_a_period_that_the_data_lack_is_a_hole_and_not_a_neighbour(onoff):
    gap = onoff.time == onoff.time.min() + 3
    blank = onoff.assign(y=onoff.y.mask(gap), treat=onoff.treat.mask(gap))
    a, b = (fit(PLAIN, df).aggregate("event").tidy() for df in (onoff[~gap], blank))
    pd.testing.assert_frame_equal(a, b)


def test_event_time_is_on_the_clock(onoff):
    result = dm.fit(PLAIN, onoff.assign(time=2000 + 2 * onoff.time))
    assert result.aggregate("event").coef().index.tolist() == [-4, 0, 2]


def test_placebos_that_were_matched_on_are_not_tested(onoff):
    result = fit(f"{TWFE} | panelmatch(lag(y, 1:2), lags=3, leads=1)", onoff)
    assert result.aggregate("event").se().isna().to_dict() == {
        -3: False,
        -2: True,
        0: False,
        1: False,
    }
    assert result.pretrend().df == 1
    with pytest.raises(dm.DidmatchError, match="past outcomes"):
        result.sensitivity()


def test_a_covariate_read_at_the_switch_gets_a_note(onoff):
    result = fit(f"{TWFE} | panelmatch(z)", onoff.assign(z=np.sin(onoff.index)))
    assert any("'z' is read in the period of the switch" in note for note in result.notes)


def test_the_conditional_error_warns_and_grows_with_a_common_trend(onoff):
    with pytest.warns(dm.DidmatchWarning, match="replication only"):
        flat = dm.fit(PLAIN, onoff, vcov="conditional")
    rising = onoff.assign(y=onoff.y + 10 * onoff.time)
    assert fit(PLAIN, rising, vcov="conditional").se().iloc[0] > 3 * flat.se().iloc[0]
    assert_same(dm.fit(PLAIN, rising), dm.fit(PLAIN, onoff))


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("", {"weights": "state"}, "no estimator with sampling weights"),
        ("", {"control": "never"}, "control= does not apply"),
        ("", {"vcov": "hetero"}, "only vcov"),
        ("", {"vcov": "conditional", "cluster": "state"}, "not both"),
        ("x", {"inference": "jackknife"}, "not valid for matching"),
        ("distance='propensity'", {}, "needs covariates"),
        ("lags=6, leads=3", {}, "Lower lags= or leads="),
        ("lags=0", {}, "lags|whole number"),
        ("leads=-1", {}, "whole number"),
    ],
)
def test_refusals(onoff, design, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(f"{TWFE} | panelmatch({design})", onoff, **options)
