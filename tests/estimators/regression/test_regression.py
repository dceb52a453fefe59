"""Regressions against statsmodels, linearmodels and formulaic, and fixest's syntax."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS

import didmatch as dm
from didmatch._estimators.regression import solve
from tests.helpers import TWFE, assert_every_row_counted, assert_same, fit, reasons

EVENT = "y ~ i(rel, ref = c(-1, -1000)) | unit + time"


@pytest.fixture
def ragged(df):
    rng = np.random.default_rng(0)
    df = df.assign(
        sector=rng.integers(0, 9, len(df)),
        dose=df.z + rng.normal(size=len(df)),
        z2=rng.normal(size=len(df)),
    )
    return df.sample(frac=0.9, random_state=1)


@pytest.mark.parametrize(("ours", "theirs"), [("iid", "nonrobust"), ("hetero", "HC1")])
def test_errors_against_statsmodels(ragged, ours, theirs):
    a = dm.fit("y ~ treat + z | unit + time", ragged, vcov=ours, weights="w")
    b = smf.wls("y ~ treat + z + C(unit) + C(time)", ragged, weights=ragged.w).fit(
        cov_type=theirs, use_t=True
    )
    np.testing.assert_allclose(a.se(), b.bse[["treat", "z"]])
    np.testing.assert_allclose(a.confint(0.9), b.conf_int(0.1).loc[["treat", "z"]])
    assert a.statistics["r2"] == pytest.approx(b.rsquared)
    test = b.f_test("treat = 1, z = 0")
    assert (a.wald(value=[1, 0]).statistic, a.wald(value=[1, 0]).pvalue) == pytest.approx(
        (test.fvalue, test.pvalue)
    )


def test_no_fixed_effects_against_statsmodels(ragged):
    a = dm.fit("y ~ treat * x1 + region + I(time + 2000)", ragged, cluster="state")
    b = smf.ols("y ~ treat * x1 + region + I(time + 2000)", ragged).fit(
        cov_type="cluster", cov_kwds={"groups": ragged.state}
    )
    np.testing.assert_allclose(
        a.vcov(), b.cov_params().loc[a.coef().index, a.coef().index], rtol=1e-6
    )
    np.testing.assert_allclose(a.coef(), b.params[a.coef().index])


def test_driscoll_kraay_and_within_r2_against_linearmodels(df):
    a = dm.fit("y ~ treat + z | unit + time", df, vcov="DK(2) ~ time")
    model = PanelOLS.from_formula(
        "y ~ treat + z + EntityEffects + TimeEffects", df.set_index(["unit", "time"])
    )
    b = model.fit(
        cov_type="kernel", bandwidth=2, debiased=False, auto_df=False, count_effects=False
    )
    np.testing.assert_allclose(a.vcov(), b.cov * 1199 / (1200 - 207) * 6 / 5)
    assert a.statistics["within_r2"] == pytest.approx(b.rsquared)


def test_newey_west_respects_gaps(ragged):
    result = dm.fit("y ~ 0 + z", ragged, vcov="NW(2) ~ unit + time")
    score = (ragged.z * (ragged.y - result.coef()["z"] * ragged.z)).to_numpy()
    unit, time, n = ragged.unit.to_numpy(), ragged.time.to_numpy(), len(ragged)
    kernel = (unit[:, None] == unit) * np.maximum(1 - np.abs(time[:, None] - time) / 3, 0)
    assert result.vcov().iloc[0, 0] == pytest.approx(
        score @ kernel @ score / (ragged.z @ ragged.z) ** 2 * 6 / 5
    )
    assert result.nobs == n


@pytest.mark.parametrize(
    "terms",
    [
        "treat * z",
        "region * z",
        "0 + region + z",
        "region:z",
        "region / z",
        "(treat + z) * x1 - z:x1",
        "C(time) * region",
        "poly(z, 3) + np.exp(x1)",
        "center(z) + scale(x1) + I(x2 ** 2)",
    ],
)
def test_terms_are_coded_and_named_as_formulaic_does(df, terms):
    x = formulaic.model_matrix(terms, df)
    expected = pd.Series(np.linalg.lstsq(x, df.y, rcond=None)[0], x.columns)
    assert dm.fit(f"y ~ {terms}", df).coef().to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("z^2", lambda d: d.z**2),
        ("I(-z^2 + 2^-1 * z)", lambda d: -(d.z**2) + d.z / 2),
        ("log(w, 10)", lambda d: np.log10(d.w)),
        (
            "I(z > 0 & !(region == 'a') | time %in% c(1, 5:6))",
            lambda d: (d.z > 0) & (d.region != "a") | d.time.isin([1, 5, 6]),
        ),
        ("ifelse(z > 0, x1, pmax(x2, 0))", lambda d: np.where(d.z > 0, d.x1, np.maximum(d.x2, 0))),
        ("{unit %% 5}", lambda d: d.unit % 5),
        ("cut(z, c(-Inf, 0.5, Inf))", lambda d: d.z > 0.5),
        ("factor(treat, ref = 1)", lambda d: 1 - d.treat),
        ("C(treat, contr.treatment(base=1))", lambda d: 1 - d.treat),
        ("as.numeric(factor(cohort))", lambda d: d.cohort.rank(method="dense")),
        ("as.integer(3 * z)", lambda d: (3 * d.z).astype(int)),
    ],
)
def test_r_spellings(df, term, values):
    assert_same(dm.fit(f"y ~ {term}", df), dm.fit("y ~ v", df.assign(v=values(df))))


def test_lags_stay_within_units_and_respect_gaps(ragged):
    ragged = ragged[ragged.time != 4]
    z = ragged.set_index(["unit", "time"]).z
    shifted = {
        f"s{k + 1}": z.reindex(list(zip(ragged.unit, ragged.time - k, strict=True))).to_numpy()
        for k in (-1, 1)
    }
    data = ragged.assign(**shifted)
    for ours, theirs in [
        ("lag(z)", "s2"),
        ("f(z, 1)", "s0"),
        ("d(z)", "I(z - s2)"),
        ("l(z, 0:1)", "z + s2"),
    ]:
        assert_same(
            dm.fit(f"y ~ {ours} | unit + time", data), dm.fit(f"y ~ {theirs} | unit + time", data)
        )
    assert_same(dm.fit("y ~ lag(z)", data, panel="unit + time"), dm.fit("y ~ s2", data))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vcov": "hetero"},
        {"cluster": "state + time", "weights": "w"},
        {"vcov": "NW(1) ~ unit + time"},
    ],
)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z + i(rel, ref = -1) + treat | unit + time",
        "y ~ sunab(cohort, time) + z | unit + time + sector",
        "y ~ i(time, x1, ref = 2) | state[z] + time",
        "y ~ factor(sector) | unit",
    ],
)
def test_tabulated_indicators_equal_built_ones(ragged, formula, options, monkeypatch):
    built = fit(formula, ragged, **options)
    monkeypatch.setattr(solve, "KEPT_ENTRIES", 0)
    tabulated = fit(formula, ragged, **options)
    pd.testing.assert_frame_equal(built.vcov(), tabulated.vcov(), atol=1e-10)
    pd.testing.assert_series_equal(built.coef(), tabulated.coef())


@pytest.mark.parametrize(
    "bins", ['list("-3" = -9:-3, "2" = 2:9)', '.("-3" = c(-4, -3), "2" = ~ x >= 2)']
)
def test_bins_pool_the_end_points(df, bins):
    binned = dm.fit(f"y ~ i(rel, ref = c(-1, -1000), bin = {bins}) | unit + time", df)
    clipped = dm.fit(EVENT, df.assign(rel=df.rel.clip(-3, 2).where(df.cohort > 0, -1000)))
    pd.testing.assert_frame_equal(
        binned.aggregate("event").tidy(), clipped.aggregate("event").tidy()
    )


def test_indicators_have_an_event_study_and_a_pretrend_test(df):
    event = dm.fit(EVENT, df)
    assert event.aggregate("event").coef().index.tolist() == [-4, -3, -2, 0, 1, 2, 3]
    assert event.pretrend("wald") == event.wald("rel::-")
    assert event.aggregate("event", window=(-2, 0)).coef().index.tolist() == [-2, 0]
    by_period = dm.fit("y ~ i(time, ever, ref = 3) | unit + time", df.assign(ever=df.cohort > 0))
    assert by_period.pretrend("wald") == by_period.wald(["time::1:ever", "time::2:ever"])
    assert dm.fit("y ~ i(region)", df).coef().index.tolist() == [
        "Intercept",
        "region::b",
        "region::c",
    ]


def test_sunab_without_covariates_is_callaway_and_santanna(df):
    cs = dm.fit(f"{TWFE} | cs()", df)
    for arguments in ("cohort, time", "cohort, rel", "cohort, time, ref.p = -1"):
        sunab = dm.fit(f"y ~ sunab({arguments}) | unit + time", df)
        for by in ("cells", "event", "cohort", "calendar", "overall"):
            np.testing.assert_allclose(sunab.aggregate(by).coef(), cs.aggregate(by).coef())
        assert sunab.coef()["time::1" if "time" in arguments else "rel::1"] == pytest.approx(
            cs.aggregate("event").coef()[1]
        )
    assert dm.fit("y ~ sunab(cohort, time, att = TRUE) | unit + time", df).coef()[
        "ATT"
    ] == pytest.approx(cs.coef().iloc[0])


def test_fixed_effects_alone(ragged):
    ours, theirs = (
        dm.fit("y ~ 1 | unit + time", ragged),
        smf.ols("y ~ C(unit) + C(time)", ragged).fit(),
    )
    assert ours.statistics["r2"] == pytest.approx(theirs.rsquared)
    np.testing.assert_allclose(ours.predict(ragged), theirs.fittedvalues)
    assert len(ours.tidy()) == 0
    assert "R2" in ours.summary()


def test_two_way_errors_do_not_depend_on_units_unless_they_are_fixests(df):
    def errors(z, **options):
        with pytest.warns(dm.DidmatchWarning, match="negative eigenvalues"):
            formula = "y ~ i(rel, ref = c(-1, -1000)) + z | unit + time"
            return dm.fit(formula, df.assign(z=z), cluster="unit + time", **options).se().drop("z")

    np.testing.assert_allclose(errors(df.z), errors(5 + df.z * 1e-6), rtol=1e-6)
    usual = [errors(z, inference="conventional") for z in (df.z, df.z * 1e-6)]
    assert not np.allclose(*usual, rtol=1e-3)


def test_singletons_are_removed_until_none_is_left(df):
    extra = pd.DataFrame({"unit": [901, 901, 902], "time": [7, 8, 8], "y": 1.0, "treat": [0, 1, 0]})
    result = dm.fit(TWFE, data := pd.concat([df, extra]))
    assert reasons(result) == {"singleton of a fixed effect": 3}
    assert_same(result, dm.fit(TWFE, df))
    assert_every_row_counted(result, data)


def test_collinear_terms_are_removed_at_any_scale(df):
    data = df.assign(big=df.z * 1e9, tiny=df.z * 1e-9 + df.treat * 1e-9, level=0.1)
    with pytest.warns(dm.DidmatchWarning, match="tiny, x1, level"):
        result = dm.fit("y ~ treat + big + tiny + x1 + level | unit + time", data)
    assert result.coef().index.tolist() == ["treat", "big"]
    assert result.coef()["treat"] == pytest.approx(
        dm.fit("y ~ treat + z | unit + time", df).coef()["treat"]
    )


def test_the_summary_points_away_from_plain_two_way_fixed_effects(df):
    data = df.assign(shock=(df.x1 > 0) & (df.time == 2))
    for formula in (TWFE, "y ~ z + treat | time + unit", "y ~ shock + treat | unit + time"):
        (note,) = dm.fit(formula, data, cluster="unit").notes
        assert "'treat' is staggered" in note
    assert dm.fit("y ~ z + shock | unit + time", data).notes == ()
    assert "wfe()" in dm.fit(TWFE, dm.simulate.imai_kim(seed=0)).notes[0]
    assert dm.fit(TWFE, df[df.cohort.isin([0, 4])]).notes == ()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1 | unit", {}, "nothing to estimate"),
        ("y ~ sw(z, x1)", {}, r"sw\(\) is not supported"),
        ("y ~ (z + x1)^2", {}, "ambiguous"),
        ("y ~ .", {}, "not supported"),
        ("y ~ i(time, i.region)", {}, "prefix is not supported"),
        ("y ~ i(time, ref = 9)", {}, "no such level"),
        ("y ~ i(time, bin = 'bin::2')", {}, "not supported"),
        ("y ~ sunab(cohort, time, bin.rel = 1:2) | unit", {}, "bin.rel= is not supported"),
        ("y ~ lag(z)", {}, "panel="),
        ("y ~ lag(z) | time + unit", {}, 'panel="unit \\+ time"'),
        ("y ~ 1 | unit | z + treat ~ rel", {}, "not identified"),
        (TWFE, {"vcov": "conley(100)"}, "'conley' is not supported"),
        (TWFE, {"bootstrap": 999}, 'add inference="wild"'),
        (TWFE, {"inference": "wild", "cluster": "state + time"}, "one column"),
        (TWFE, {"inference": "jackknife", "vcov": "iid"}, "independent clusters"),
        (TWFE, {"inference": "adjusted", "vcov": "hetero"}, "clustered one way"),
        ("y ~ z | unit + time", {"inference": "adjusted"}, "stays on"),
        ("y ~ 1 | unit | z ~ x1:time", {"vcov": "HC3"}, "with instruments"),
        ("y ~ 1 | unit | z ~ x1:time", {"inference": "wild"}, "with instruments"),
        (TWFE, {"vcov": "iid", "cluster": "unit"}, "not both"),
        (TWFE, {"vcov": "NW(1) ~ state + time"}, "duplicates"),
        (TWFE, {"weights": "z"}, "negative"),
        (TWFE, {"control": "never"}, "control= does not apply"),
    ],
)
def test_refusals(df, formula, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(formula, df, **options)


@pytest.mark.parametrize(("vcov", "cluster"), [("cluster", "unit"), ("twoway", "unit + time")])
def test_named_clusterings_take_the_first_fixed_effects(df, vcov, cluster):
    formula = "y ~ z | unit + time"
    assert_same(fit(formula, df, vcov=vcov), fit(formula, df, cluster=cluster))
