"""cs, aipw, aivw and chain: identities, influence functions, the bootstrap, and their troubles."""

import warnings

import numpy as np
import pytest

import didmatch as dm
from didmatch._numerics import logit
from tests.helpers import (
    AIPW,
    AIVW,
    CHAIN,
    CS,
    STAGGERED,
    TWFE,
    assert_same,
    conventional,
    fit,
    reasons,
)

DATED = "y ~ cohort(cohort) | unit + time"
ANALYTIC = [CS, AIPW, AIVW, CHAIN]
VARIANTS = [
    *ANALYTIC,
    *(f"{TWFE} | {name}(x1 + z, method='{m}')" for name in ("cs", "aipw") for m in ("ipw", "reg")),
    f"{TWFE} | aivw(x1 + z, outcome='levels', propensity=x2)",
]
CHAINS = [
    *(
        f"{DATED} | chain(x1, method='{m}')"
        for m in ("chain", "gmm_identity", "gmm_optimal", "long", "cross_section")
    ),
    *(f"{DATED} | chain(x1, attrition='{a}', response=x2)" for a in ("x", "y", "dropout")),
]


def with_holes(df, formula):
    """For attrition="y", every period needs units that are first seen in it."""
    entered = df.time > df.unit // 5 % 5 * ("attrition='y'" in formula)
    return df.assign(y=df.y.where(entered & (np.random.default_rng(3).random(len(df)) > 0.12)))


@pytest.mark.parametrize(
    "method", ["chain", "gmm_identity", "gmm_optimal", "long", "cross_section"]
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"base": "mean", "weights": "w"},
        {"base": "varying", "anticipation": 1, "cluster": "state"},
    ],
)
def test_on_a_balanced_panel_the_chain_is_ipw(df, method, options):
    chained = conventional(f"{TWFE} | chain(x1 + x2, method='{method}')", df, **options)
    assert_same(chained, conventional(f"{TWFE} | cs(x1 + x2, method='ipw')", df, **options))


@pytest.mark.parametrize(
    "options",
    [{}, {"base": "mean"}, {"base": "varying", "anticipation": 1}, {"periods": [1, 2, 4, 6]}],
)
def test_without_covariates_all_designs_are_the_plain_comparison(df, options):
    plain = conventional(f"{TWFE} | cs()", df, **options)
    for name in ("aipw", "aivw", "chain"):
        assert_same(conventional(f"{TWFE} | {name}()", df, control="never", **options), plain)
    matched = conventional(f"{TWFE} | match()", df, **options)
    np.testing.assert_allclose(matched.aggregate("cells").coef(), plain.aggregate("cells").coef())


@pytest.mark.parametrize("formula", [*STAGGERED, *CHAINS[:4], f"{TWFE} | wfe()"])
def test_constants_added_per_unit_change_nothing(df, formula):
    df = with_holes(df, formula) if "cohort" in formula else df
    assert_same(fit(formula, df), fit(formula, df.assign(y=df.y + 100 * np.sin(df.unit))))


@pytest.mark.parametrize("formula", VARIANTS + CHAINS)
@pytest.mark.parametrize("control", ["never", "notyet"])
def test_integer_weights_equal_repeated_units(df, formula, control):
    df = with_holes(df, formula) if "cohort" in formula else df
    repeated = df.loc[df.index.repeat(df.w)]
    repeated = repeated.assign(
        original=repeated.unit, unit=repeated.unit * 10 + repeated.groupby(level=0).cumcount()
    )
    assert_same(
        conventional(formula, df, weights="w", control=control),
        conventional(formula, repeated, cluster="original", control=control),
        1e-6,
    )


@pytest.mark.parametrize(
    "formula",
    [
        CS,
        *VARIANTS[4:8],
        f"{TWFE} | aipw(z, method='reg', outcome='levels')",
        CHAINS[1],
        *CHAINS[5:],
    ],
)
def test_errors_are_the_derivatives_in_each_clusters_weight(df, formula):
    df = (with_holes(df, formula) if "cohort" in formula else df).assign(c=df.unit % 5)

    def estimates(cluster, step):
        data = df.assign(w=df.w * (1 + step * (df.c == cluster)))
        return conventional(formula, data, weights="w", control="notyet").aggregate("event").coef()

    derivatives = np.array([(estimates(c, 1e-4) - estimates(c, -1e-4)) / 2e-4 for c in range(5)])
    result = conventional(formula, df, weights="w", cluster="c", control="notyet").aggregate(
        "event"
    )
    np.testing.assert_allclose(result.vcov(), derivatives.T @ derivatives, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("formula", ANALYTIC)
@pytest.mark.parametrize("cluster", [None, "state"])
def test_bootstrap_is_seeded_and_near_the_analytic_errors(df, formula, cluster):
    analytic = dm.fit(formula, df, cluster=cluster).aggregate("event")
    one, same, other = (
        dm.fit(formula, df, cluster=cluster, bootstrap=4000, seed=s).aggregate("event")
        for s in (1, 1, 2)
    )
    assert one.se().equals(same.se())
    assert not one.se().equals(other.se())
    np.testing.assert_allclose(one.se(), analytic.se(), rtol=0.12)
    np.testing.assert_allclose(np.sqrt(np.diag(one.vcov())), one.se())
    assert (one.confint(joint=True).conf_high > one.confint().conf_high).all()
    assert "4,000 draws, seed 1" in one.summary()


def messages(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dm.fit(formula, data, **options)
    for by in ("overall", "cells", "event", "cohort", "calendar"):
        assert "Estimate" in result.aggregate(by).summary()
    assert all(warning.category is dm.DidmatchWarning for warning in caught)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("name", ["cs", "aipw", "aivw", "chain"])
@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (lambda d: 2 * d.x1, "collinear"),
        (lambda d: (d.cohort == 3) * 1.0, "separation"),
        (lambda d: d.x2 + d.cohort.map({0: 0, 3: 2.8, 4: 2, 5: 1}), "overlap is poor"),
    ],
)
def test_a_troublesome_covariate_gives_one_message_naming_it_and_the_cell(df, name, odd, words):
    _, (message,) = messages(f"{TWFE} | {name}(x1 + odd)", df.assign(odd=odd(df)))
    assert words in message
    assert "'odd'" in message
    assert "cell" in message


def test_a_covariate_constant_in_one_sample_is_left_out_of_that_one_only(df):
    data = df.assign(odd=(df.cohort == 4) * df.x2)
    result, (message,) = messages(f"{TWFE} | cs(x1 + odd)", data)
    without = dm.fit(f"{TWFE} | cs(x1)", df)
    np.testing.assert_allclose(
        result.aggregate("cells").coef()[3], without.aggregate("cells").coef()[3]
    )
    assert result.aggregate("cells").coef()[4].isna().all()
    assert "No estimate for cells (4, 1)" in message
    assert result.aggregate("cohort").coef().isna().tolist() == [False, True, False]
    assert np.isfinite(result.se().iloc[0])


@pytest.mark.parametrize("formula", ANALYTIC)
def test_a_model_that_does_not_converge_is_reported(df, formula, monkeypatch):
    monkeypatch.setattr(logit, "MAX_STEPS", 1)
    _, (message,) = messages(formula, df)
    assert "'x1', 'x2' did not converge" in message


def test_a_result_without_any_estimate_still_prints(df):
    result, (message,) = messages(f"{TWFE} | cs(odd)", df.assign(odd=df.cohort > 0))
    assert result.coef().isna().all()
    assert "separation" in message


def test_cells_beyond_a_missing_link_are_nan_with_the_link_named():
    df = dm.simulate.bellego("general", 600, seed=0).query("not (cohort == 3 and time == 5)")
    result, (message,) = messages(f"{DATED} | chain(x)", df)
    cells = result.aggregate("cells").coef()
    assert cells[cells.isna()].index.tolist() == [(3, 5), (3, 6)]
    assert "link from 4 to 5" in message
    assert list(reasons(result).values()) == [2]
    assert (
        fit(f"{DATED} | chain(x, method='gmm_identity')", df).aggregate("cells").coef().isna().sum()
        == 1
    )


def test_the_summary_counts_the_units_behind_each_cell():
    df = dm.simulate.bellego(seed=0)
    first = df.groupby("unit").agg(cohort=("cohort", "min"), time=("time", "min"))
    behind = first[first.time.isin([2, 3])].cohort.value_counts()
    line = next(
        line
        for line in dm.fit(f"{DATED} | chain(x)", df).aggregate("cells").summary().splitlines()
        if line.startswith("3, 4")
    )
    assert line.split()[-2:] == [str(behind[3]), str(behind[0])]


def test_optimal_weighting_warns_where_it_misleads():
    df, formula = (
        dm.simulate.bellego("general", 400, seed=0),
        f"{DATED} | chain(x, method='gmm_optimal')",
    )
    result, (few, placebos) = messages(formula, df, control="notyet")
    assert "too narrow" in few
    assert "shrinks the placebos" in placebos
    with pytest.raises(dm.DidmatchError, match="no placebo"):
        result.pretrend()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("chain(x1, method='long', attrition='y')", "one-period links"),
        ("chain(x1, response=x2)", "set attrition="),
    ],
)
def test_refusals(df, design, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(f"{TWFE} | {design}", df)
