"""The options, diagnostics and refusals of match()."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._estimators.match import search
from tests.helpers import (
    MATCH,
    TWFE,
    assert_every_row_counted,
    assert_same,
    conventional,
    fit,
    reasons,
)


def test_naive_error_is_shown_selectable_and_that_of_the_regression(df):
    one = df[df.cohort.isin([0, 4])]
    formula = f"{TWFE} | match(x1 + x2, bias=False)"
    corrected, naive = (conventional(formula, one, base="mean", vcov=v) for v in (None, "naive"))
    weights = corrected.weights().set_index("unit").weight
    regression = dm.fit(TWFE, one.assign(k=one.unit.map(weights)), weights="k")
    np.testing.assert_allclose(
        naive.tidy().iloc[0, 1:3].astype(float), regression.tidy().iloc[0, 1:3].astype(float)
    )
    assert f"{naive.se().iloc[0]:.4f}" in corrected.summary()
    assert "not valid" in naive.summary()


def test_pooled_is_the_weighted_regression_and_says_so(df):
    pooled = dm.fit(f"{TWFE} | match(x1 + x2, pooled=True)", df, cluster="state", weights="w")
    weights = pooled.weights().groupby("unit").weight.sum()
    assert_same(
        pooled, dm.fit(TWFE, df.assign(k=df.unit.map(weights)), weights="k", cluster="state")
    )
    assert "biased" in pooled.notes[0]
    assert_every_row_counted(pooled, df)


def test_clustered_error_from_its_formula(df):
    one = df[df.cohort.isin([0, 4]) & df.time.isin([3, 4])]
    result = conventional(MATCH, one, cluster="state")
    units = (
        one[one.time == 3]
        .set_index("unit")
        .join(result.weights().set_index("unit").weight)
        .fillna(0)
    )
    v, x, never = (
        one[one.time == 4].y.to_numpy() - units.y,
        np.c_[np.ones(len(units)), units[["x1", "x2"]]],
        units.cohort == 0,
    )
    residual, sums = v - x @ np.linalg.lstsq(x[never], v[never], rcond=None)[0], 0
    for sign, side in [(1, ~never), (-1, never)]:
        share = units.weight * side / units.weight[side].sum()
        centred = (share * (residual - share @ residual)).groupby(units.state).sum()
        sums = sums + sign * centred / np.sqrt(1 - share.groupby(units.state).sum())
    assert result.se().iloc[0] == pytest.approx(np.sqrt((sums**2).sum()))


def test_clustering_by_the_unit_changes_nothing(df):
    assert_same(conventional(MATCH, df, cluster="unit"), conventional(MATCH, df))
    assert_same(dm.fit(MATCH, df, cluster="unit"), dm.fit(MATCH, df))


def test_weights_reach_the_controls(df):
    """Within exact cells, integer weights are repeated units."""
    repeated, formula = df.loc[df.index.repeat(df.w)], f"{TWFE} | match(exact=region)"
    repeated = repeated.assign(unit=repeated.unit * 10 + repeated.groupby(level=0).cumcount())
    assert dm.fit(formula, df, weights="w").coef().iloc[0] == pytest.approx(
        dm.fit(formula, repeated).coef().iloc[0]
    )


def test_exact_matching_is_the_saturated_regression(df):
    exact, saturated = (
        dm.fit(f"{TWFE} | match(exact = region)", df),
        dm.fit(f"{TWFE} | cs(region, method='reg')", df),
    )
    np.testing.assert_allclose(exact.aggregate("cells").coef(), saturated.aggregate("cells").coef())
    designs = "exact = region", "region, distance='propensity', bias=False"
    assert_same(*(conventional(f"{TWFE} | match({design})", df) for design in designs))


def test_a_control_alone_in_its_cell_still_adds_variance(df):
    alone = df.unit[df.cohort == 0].iloc[0]
    cells = df.assign(s=(df.unit == alone) | (df.cohort == 3))
    with pytest.warns(dm.DidmatchWarning) as caught:
        default = dm.fit(f"{TWFE} | match(exact = s)", cells, inference="adjusted")
    assert any("alone in its exact cell" in str(warning.message) for warning in caught)
    assert default.aggregate("cells").se()[3].isna().all()
    result = conventional(f"{TWFE} | match(exact = s)", cells).aggregate("cells")
    wide = df[df.cohort == 3].pivot(index="unit", columns="time", values="y")
    assert result.se()[3, 3] > 0.5 * (wide[3] - wide[2]).std()


@pytest.mark.parametrize(
    ("design", "reason"),
    [
        ("x1 + x2, caliper=0.15", "unmatched: no control within the caliper"),
        ("x1, exact=state", "unmatched: no control in the exact cell"),
        ("x1, exact=state, replace=False", "unmatched: no control left in the exact cell"),
        ("x1 + pre(y, 3)", "unmatched: fewer than 3 periods before adoption"),
    ],
)
def test_unmatched_units_are_listed_and_the_estimand_is_flagged(df, design, reason):
    with pytest.warns(dm.DidmatchWarning):
        result = dm.fit(f"{TWFE} | match({design})", df)
    assert reason in reasons(result)
    listed = {unit for labels in result.dropped.query("what == 'unit'").labels for unit in labels}
    assert listed == set(df.unit[df.cohort > 0]) - set(result.matches().treated)
    assert reason in str(result.dropped)
    assert "estimand has changed" in " ".join(result.summary().split())
    assert_every_row_counted(result, df)


def test_past_outcomes_make_their_placebos_zero_and_untested(df):
    with pytest.warns(dm.DidmatchWarning, match="zero by design.*should_match"):
        result = dm.fit(f"{TWFE} | match(x1 + pre(y, 2))", df)
    event = result.aggregate("event")
    assert event.coef()[-2] == pytest.approx(0, abs=1e-10)
    assert np.isnan(event.se()[-2])
    assert result.pretrend().df == 2  # event times -4 and -3
    assert list(result.balance().index) == ["x1", "pre(y)[1]", "pre(y)[2]"]


def test_past_outcomes_are_ordinary_covariates_for_one_cohort(df):
    one, wide = df[df.cohort.isin([0, 4])], df.pivot(index="unit", columns="time", values="y")
    spelt = one.assign(**{f"y{t}": one.unit.map(wide[t]) for t in (1, 2, 3)})
    a, b = (fit(f"{TWFE} | match({x})", spelt) for x in ("pre(y)", "y1 + y2 + y3"))
    assert a.coef().iloc[0] == pytest.approx(b.coef().iloc[0])


def test_balance_from_the_weights(df):
    result, units = dm.fit(MATCH, df), df[df.time == 1].set_index("unit")
    weights = result.weights().join(units.x1, on="unit")
    treated, never = units.x1[units.cohort > 0], units.x1[units.cohort == 0]
    controls, scale = (
        weights[weights.role == "control"],
        np.sqrt((treated.var(ddof=0) + never.var(ddof=0)) / 2),
    )
    after, row = np.average(controls.x1, weights=controls.weight), result.balance().loc["x1"]
    assert row.std_diff_before == pytest.approx((treated.mean() - never.mean()) / scale)
    assert row.std_diff_after == pytest.approx((treated.mean() - after) / scale)
    assert row.var_ratio_after == pytest.approx(
        treated.var(ddof=0) / np.cov(controls.x1, aweights=controls.weight, ddof=0)
    )
    assert result.balance("cohort").loc[(4, "x1")].treated_after == pytest.approx(
        units.x1[units.cohort == 4].mean()
    )
    usage = controls.groupby("unit").weight.sum()
    assert result.statistics["effective_controls"] == pytest.approx(
        usage.sum() ** 2 / (usage**2).sum()
    )
    assert result.statistics["heaviest_reuse"] == usage.max()
    pd.testing.assert_series_equal(
        result.matches().groupby("control").weight.sum(), usage, check_names=False
    )


def test_balance_of_a_covariate_without_variance_is_its_raw_difference(df):
    table = fit(
        f"{TWFE} | match(x1 + same + apart)", df.assign(same=0.1, apart=(df.cohort > 0) * 2)
    ).balance()
    assert table.std_diff_after[["same", "apart"]].tolist() == pytest.approx([0, 2])
    assert np.isfinite(table.to_numpy()).all()


def test_huge_tie_sets_are_never_listed():
    df = dm.simulate.staggered(30_000, periods=3, cohorts=1, seed=0)
    result = dm.fit(f"{TWFE} | match(I(x1 > 0))", df)
    assert len(result.weights()) == 30_000
    with pytest.raises(dm.DidmatchError, match=r"matched pairs.*weights\(\)"):
        result.matches()


def test_separation_and_poor_overlap_are_reported(df):
    formula = f"{TWFE} | match(x1 + odd, distance='propensity')"
    separated = fit(formula, df.assign(odd=(df.cohort == 3) & (df.unit % 2 == 0)))
    assert any("'odd' predicts some units perfectly" in note for note in separated.notes)
    shifted = df.assign(odd=df.x2 + 2.8 * (df.cohort > 0))
    assert any("overlap is poor, chiefly in 'odd'" in note for note in fit(formula, shifted).notes)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("x1, m=500", {}, "too few controls"),
        ("x1, m=3, replace=False", {}, "too few controls.*replace=True"),
        ("x1", {"bootstrap": 100}, "not valid for matching"),
        ("x1", {"vcov": "hetero"}, "only vcov"),
        ("x1, caliper=1, distance='euclidean'", {}, "standard deviations"),
        ("caliper=1", {}, "needs covariates"),
        ("x1, pooled=True", {"control": "notyet"}, "control= does not apply"),
        ("x1, pooled=True, bias=True", {}, "bias= does not apply"),
        ("x1, caliper=1e-9", {}, "no treated unit has a match"),
        ("pre(x1)", {}, "changes over time"),
    ],
)
def test_refusals(df, design, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(f"{TWFE} | match({design})", df, **options)


def test_a_handful_of_controls_for_many_treated_is_warned_of(df):
    with pytest.warns(dm.DidmatchWarning) as caught:
        dm.fit(f"{TWFE} | match(far)", df.assign(far=df.x1 + 9 * (df.cohort > 0)))
    said = " ".join(str(warning.message) for warning in caught)
    assert "A handful of controls" in said
    assert "leaves balance poor: far" in said


def test_large_strata_are_assigned_one_by_one_to_the_same_end(df, monkeypatch):
    formula = f"{TWFE} | match(x1 + x2, exact=region, replace=False)"
    together = fit(formula, df)
    monkeypatch.setattr(search, "_ASSIGNED_ALONE_FROM", 250)
    assert_same(fit(formula, df), together)
