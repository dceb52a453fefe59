"""The one Results class: accessors, aggregation, bands, tests and the summary."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import didmatch as dm
from tests.helpers import BACKENDS, CS, MATCH, STAGGERED, TWFE, conventional, fit

KINDS = ["cells", "event", "cohort", "calendar", "overall"]


@pytest.mark.parametrize("formula", [*STAGGERED, "y ~ sunab(cohort, time) | unit + time"])
@pytest.mark.parametrize("by", KINDS)
def test_every_aggregation_is_a_full_result(df, formula, by):
    result = dm.fit(formula, df.assign(y=df.y * 1e4)).aggregate(by)
    assert type(result) is type(result.overall()) is dm.Results
    assert list(result.tidy()) == [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
    ]
    np.testing.assert_allclose(np.diag(result.vcov()), result.se() ** 2)
    assert max(map(len, result.summary().splitlines())) <= 80
    assert r"\bottomrule" in result.to_latex()
    assert result.plot().get_ylabel() == "Effect on y"


@pytest.mark.parametrize("formula", BACKENDS)
def test_results_pickle_and_never_change(df, formula):
    result = dm.fit(formula, df)
    text = str(result)
    for table in (result.coef(), result.vcov(), result.tidy().estimate):
        table.iloc[0] = 99
    df["y"] = 0.0
    result.statistics.clear()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nobs = 1
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result) == text
    assert result._repr_html_().startswith("<pre>")


def test_aggregates_are_the_stated_means_of_the_cells(df):
    result = dm.fit(MATCH, df)
    cells = result.aggregate("cells").coef().reset_index()
    cells = cells.assign(
        event=cells.time - cells.cohort, size=cells.cohort.map(df.cohort.value_counts())
    )

    def mean(rows):
        return np.average(rows.estimate, weights=rows["size"])

    assert result.coef()["treat"] == pytest.approx(mean(cells.query("event >= 0")))
    assert result.aggregate("dynamic").coef()[-2] == pytest.approx(mean(cells.query("event == -2")))
    assert result.aggregate("simple", window=(None, 1)).coef().iloc[0] == pytest.approx(
        mean(cells.query("0 <= event <= 1"))
    )
    assert result.aggregate("event", balance=2).coef()[0] == pytest.approx(
        mean(cells.query("event == 0 and cohort < 5"))
    )
    assert result.aggregate("calendar").overall().coef().iloc[0] == pytest.approx(
        result.aggregate("calendar").coef().mean()
    )
    pd.testing.assert_frame_equal(
        result.aggregate("event").aggregate("group").tidy(), result.aggregate("cohort").tidy()
    )


def test_a_band_has_the_joint_coverage_of_its_covariance(df):
    event = conventional(CS, df).aggregate("event")
    half = (event.confint(joint=True).conf_high - event.coef()).to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(7), event.vcov(), 200_000)
    assert (np.abs(draws) < half).all(axis=1).mean() == pytest.approx(0.95, abs=0.004)
    assert event.confint(joint=True).equals(event.confint(joint=True))


def test_quantiles_are_normal_or_t_with_clusters(df):
    for cluster, distribution in [(None, stats.norm), ("state", stats.t(39))]:
        row = conventional(CS, df, cluster=cluster).tidy(0.9).iloc[0]
        assert (row.conf_high - row.estimate) / row.std_error == pytest.approx(
            distribution.ppf(0.95)
        )
        assert row.p_value == pytest.approx(2 * distribution.sf(abs(row.statistic)))


def test_wald_tests(df):
    event = conventional(MATCH, df).aggregate("event")
    b, v = event.coef().loc[:-2], event.vcov().loc[:-2, :-2]
    test = event.pretrend()
    assert (test.statistic, test.df) == pytest.approx((b @ np.linalg.solve(v, b), 3))
    assert test.pvalue == pytest.approx(stats.chi2(3).sf(test.statistic))
    assert event.wald([-4, -3, -2]) == event.wald("^-") == test
    assert event.wald(0).pvalue == pytest.approx(event.pvalue()[0])
    equal = np.array([[0, 0, 0, 1, -1, 0, 0]])
    assert event.wald(equal).statistic == pytest.approx(
        ((equal @ event.coef()) ** 2 / (equal @ event.vcov().to_numpy() @ equal.T)).item()
    )


def test_anticipation_periods_are_not_placebos(df):
    result = conventional(CS, df, anticipation=1)
    assert result.pretrend().df == 3
    assert "Reference:      -2" in result.aggregate("event").summary()


def test_the_summary_says_what_was_done(df):
    text = " ".join(conventional(MATCH, df, base="varying").summary().split())
    for words in (
        "200 units, 6 periods",
        "3 cohorts (3, 4, 5)",
        "never-treated",
        "each placebo against the period before",
        "Abadie-Imbens",
        "Naive s.e.",
        "Pre-trend test: chi2(6)",
        "Worst imbalance",
    ):
        assert words in text


def test_the_summary_withholds_a_wald_test_on_too_few_units():
    result = conventional(CS, dm.simulate.staggered(40, seed=0))
    assert "not shown: too few" in result.summary()
    with pytest.warns(dm.DidmatchWarning, match="rejects far too often"):
        result.pretrend()


def test_the_overall_effect_of_placebos_is_their_mean(df):
    event = fit(CS, df).aggregate("event", window=(-3, -2))
    mean = event.overall()
    assert mean.coef().to_dict() == {"placebo": pytest.approx(event.coef().mean())}
    assert mean.se().iloc[0] >= np.sqrt(event.vcov().to_numpy().mean()) * 0.98
    assert "Mean placebo" in event.summary()


def test_balance_keeps_the_mix_of_cohorts_when_periods_have_gaps(df):
    """Cohort 3 has the event times 0, 1 and 3, and cohort 4 has 0 and 2."""
    result = fit(CS, df[df.cohort != 5], periods=[1, 2, 3, 4, 6])
    event = result.aggregate("event", balance=1).coef()
    assert event.loc[0:].tolist() == pytest.approx(
        result.aggregate("cells").coef()[3][[3, 4]].tolist()
    )


@pytest.mark.parametrize("options", [{"base": "varying"}, {"periods": [1, 2, 4, 5, 6]}])
def test_sensitivity_needs_one_base_period(df, options):
    with pytest.raises(dm.DidmatchError, match="one base period"):
        fit(CS, df, **options).sensitivity()


def test_long_names_get_a_line_of_their_own(df):
    name = "a_very_long_name_" * 4
    lines = dm.fit(f"y ~ {name} + z", df.rename(columns={"x1": name})).summary().splitlines()
    assert name in lines
    assert max(map(len, lines)) <= 80


def test_the_maketables_protocol(df):
    result = dm.fit(CS, df)
    table = result.aggregate("event").__maketables_coef_table__
    assert (
        table.loc["Event time 0", ["b", "se"]].tolist()
        == result.aggregate("event").tidy().iloc[3, 1:3].tolist()
    )
    assert (result.__maketables_stat__("N"), result.__maketables_stat__("other")) == (1200, None)
    assert (result.__maketables_depvar__, result.__maketables_fixef_string__) == ("y", "unit+time")
    assert result.__maketables_vcov_info__["clustervar"] == "unit"


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        (TWFE, lambda r: r.aggregate("cohort"), "cannot be aggregated"),
        (TWFE, lambda r: r.pretrend(), "no placebo"),
        (TWFE, lambda r: r.wald("nothing"), "among treat"),
        (TWFE, lambda r: r.balance(), "designs that match or weight"),
        (CS, lambda r: r.matches(), r"is for match\(\)"),
        (CS, lambda r: r.predict(None), "is for regressions"),
        (CS, lambda r: r.pretrend(test="f"), "Choose from"),
        (CS, lambda r: r.pretrend(term="rel"), "this fit has none"),
        (CS, lambda r: r.aggregate("events"), "Choose from"),
        (CS, lambda r: r.aggregate("cohort", balance=1), "event"),
        (CS, lambda r: r.aggregate("event", window=(7, 9)), "No cell is left"),
        (CS, lambda r: r.aggregate("event", window=3), "two event times"),
        (CS, lambda r: r.aggregate("cells", window=(-3, -2)).overall(), "no treated cell"),
        (CS, lambda r: r.confint(95), "between 0 and 1"),
    ],
)
def test_refusals(df, formula, call, message):
    with pytest.raises(dm.DidmatchError, match=message):
        call(dm.fit(formula, df))
