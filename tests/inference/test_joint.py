"""Bands and joint tests against distributions that are known exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import didmatch as dm
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread
from didmatch._inference.wald import largest_t
from tests.helpers import CS, TWFE, conventional, fit, long_table, quietly


def independent(values, df=np.inf):
    return Estimates(pd.RangeIndex(len(values)), np.array(values), Spread(np.eye(len(values))), df)


@pytest.mark.parametrize("k", [5, 40, 400])
def test_the_band_of_independent_normals_is_sidaks(k):
    high = independent(np.zeros(k)).interval(0.9, joint=True)[1]
    assert high[0] == pytest.approx(stats.norm.ppf((1 + 0.9 ** (1 / k)) / 2), abs=0.02)


def test_a_band_with_few_clusters_covers_the_multivariate_t():
    high = independent(np.zeros(6), df=5).interval(0.95, joint=True)[1]
    draws = stats.multivariate_t(np.zeros(6), df=5, seed=1).rvs(100_000)
    assert (np.abs(draws) < high).all(axis=1).mean() == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize("df", [np.inf, 7])
def test_the_largest_t_of_independent_rows(df):
    test = largest_t(independent([0.3, -2.4, 1.0, 9.0]), np.arange(3), df, seed=0)
    assert (test.statistic, test.df) == (2.4, 3)
    assert test.pvalue == pytest.approx(1 - (1 - 2 * stats.t.sf(2.4, df)) ** 3, abs=0.005)
    assert largest_t(independent([0.3, 9.0]), np.arange(2), np.inf, seed=0).pvalue > 0


def test_with_few_clusters_the_wald_test_is_hotellings():
    """Each cluster holds one treated unit and one control, so it is his one-sample test."""
    y, state = np.random.default_rng(0).normal(size=(16, 5)), np.tile(np.arange(8), 2)
    data = long_table(y, np.repeat([5, 0], 8), state=state)
    test = quietly(conventional(f"{TWFE} | cs()", data, cluster="state").pretrend)
    assert test.distribution == "T2(3, 7)"
    assert test.pvalue == pytest.approx(stats.f(3, 5).sf(test.statistic * 5 / 21))
    gaps = (y[:8] - y[8:])[:, :3] - (y[:8] - y[8:])[:, [3]]
    mean = gaps.mean(axis=0)
    assert test.statistic == pytest.approx(8 * mean @ np.linalg.solve(np.cov(gaps.T, ddof=0), mean))


def test_the_default_test_follows_the_size_of_the_cohorts():
    small, large = (dm.fit(CS, dm.simulate.staggered(n, seed=1)) for n in (600, 3000))
    assert small.pretrend() == small.pretrend(test="max") == small.aggregate("cells").pretrend()
    assert small.pretrend().statistic == pytest.approx(
        small.aggregate("event").tidy().statistic[:3].abs().max()
    )
    assert large.pretrend() == large.pretrend(test="wald") != large.pretrend(test="max")


def test_the_largest_t_sees_a_trend_that_the_wald_test_cannot_be_run_on():
    rng, dates = np.random.default_rng(1), np.repeat([9, 10, 0], [1, 4, 30])
    data = long_table(rng.normal(size=(35, 10)) + np.outer(dates > 0, np.arange(10)), dates)
    assert fit(f"{TWFE} | cs()", data).pretrend().pvalue < 0.001
