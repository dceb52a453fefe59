"""`weights`, `scores`, `balance` and `paths` of every design that weights, against pandas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import CS, STAGGERED, TWFE, fit


def weighted_means(table, column, keys):
    sums = (
        table.assign(product=table[column] * table.weight)
        .groupby(keys)[["product", "weight"]]
        .sum()
    )
    return (sums["product"] / sums.weight).unstack("role")


@pytest.mark.parametrize("formula", STAGGERED)
@pytest.mark.parametrize("options", [{}, {"weights": "w", "control": "notyet"}])
def test_paths_and_balance_are_means_under_the_weights(df, formula, options):
    result = fit(formula, df, **options)
    rows = result.weights().merge(df.drop(columns="cohort"), on="unit")
    paths = weighted_means(rows, "y", ["cohort", "time", "role"])
    np.testing.assert_allclose(
        result.paths("cohort")[["treated", "control"]], paths[["treated", "control"]]
    )
    events = weighted_means(rows.assign(event=rows.time - rows.cohort), "y", ["event", "role"])
    np.testing.assert_allclose(result.paths().difference, events.treated - events.control)
    means = weighted_means(rows.assign(all=1), "x2", ["all", "role"]).iloc[0]
    shown = result.balance().loc["x2", ["control_after", "treated_after"]]
    np.testing.assert_allclose(shown, means)
    totals = result.weights().groupby(["cohort", "role"]).weight.sum().unstack()
    np.testing.assert_allclose(totals.control, totals.treated)


@pytest.mark.parametrize("method", ["ipw", "reg", "improved"])
def test_the_gap_between_paths_moves_by_the_effect(df, method):
    result = fit(f"{TWFE} | cs(x1 + x2, method='{method}')", df, weights="w")
    gaps = result.paths("cohort").difference[4]
    np.testing.assert_allclose((gaps - gaps[3]).drop(3), result.aggregate("cells").coef()[4])
    if method != "ipw":
        assert result.balance().std_diff_after.abs().max() < 1e-9


def test_scores_are_each_cohorts_logit(df):
    units = (
        df.query("time == 1 and cohort in (0, 4)").eval("d = 1 * (cohort > 0)").set_index("unit")
    )
    expected = smf.logit("d ~ x1 + x2", units).fit(disp=0).predict(units)
    scores = fit(CS, df).scores().query("cohort == 4").set_index("unit").score
    pd.testing.assert_series_equal(scores.sort_index(), expected, check_names=False)


@pytest.mark.parametrize("formula", STAGGERED)
def test_balance_shows_every_level_and_what_was_cut(df, formula):
    table = fit(formula.replace("x1 + x2", "region + cut(x1, 2)"), df).balance()
    assert {"region[T.a]", "region[T.b]", "region[T.c]", "x1"} <= set(table.index)
    units = df.query("time == 1 and cohort > 0")
    assert table.treated_before["region[T.a]"] == pytest.approx((units.region == "a").mean())
