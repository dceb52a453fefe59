"""Poisson regression against statsmodels with dummies, and separation against a plain program."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog

import didmatch as dm
from didmatch._estimators.regression import poisson
from tests.helpers import assert_every_row_counted, assert_same, fit, reasons

MODEL = "n ~ treat + z | unit + time"
EVENT = "n ~ i(rel, ref = c(-1, -1000)) | unit + time"
CROSSED = " + ".join(
    f"I(1 * (region == {r!r}) * (sector == {s}))" for r in "bc" for s in range(1, 5)
)
SEPARATED = "separated: a zero that the model predicts perfectly"


@pytest.fixture
def counts(df):
    """Overdispersed counts in 60 units, none of which is always 0."""
    rng = np.random.default_rng(0)
    d = df[df.unit <= 60].sample(frac=0.95, random_state=0)
    d = d.assign(o=rng.normal(0, 0.3, len(d)), sector=rng.integers(0, 5, len(d)))
    mean = np.exp(0.5 + 0.3 * d.x1 + 0.4 * d.treat + 0.3 * d.z + d.o)
    d["n"] = rng.poisson(mean * rng.gamma(2, 0.5, len(d)))
    return d[d.groupby("unit").n.transform("sum") > 0]


def count_fit(formula, data, **options):
    return fit(formula, data, family="poisson", **options)


def glm(terms, data, weights=None, offset=None, **errors):
    x = formulaic.model_matrix(terms, data)
    return sm.GLM(data.n, x, sm.families.Poisson(), offset, var_weights=weights).fit(
        tol=1e-12, **errors
    )


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("unit + time", "C(unit) + C(time)"),
        ("unit + region^sector + time", "C(unit) + C(sector) + C(time) + " + CROSSED),
        ("region[time] + sector", "C(region) * time + C(sector)"),
        ("region[[x1]]", "0 + C(region):x1"),
        ("0", "1"),
    ],
)
def test_estimates_and_fit_equal_those_with_dummies(counts, effects, dummies):
    ours = count_fit(f"n ~ treat + z | {effects}", counts, weights="w", offset="o")
    theirs = glm(f"{dummies} + treat + z", counts, counts.w, counts.o)
    np.testing.assert_allclose(ours.coef(), theirs.params[ours.coef().index], rtol=1e-7)
    assert ours.statistics["deviance"] == pytest.approx(theirs.deviance)
    assert ours.statistics["loglik"] == pytest.approx(theirs.llf)
    assert "r2" not in ours.statistics


@pytest.mark.parametrize("kind", ["iid", "hetero", "cluster", "twoway", "NW", "DK"])
def test_errors_against_statsmodels(counts, kind):
    """statsmodels has no small-sample factor here, so each is written out."""
    d = counts[counts.groupby("unit").n.transform("size") == 6].sort_values(["unit", "time"])
    n, k, units = len(d), 2 + 1 + 2 + 4, d.unit.nunique()
    plain = {"use_correction": False}
    options, cov_type, keywords, factor = {
        "iid": ({"vcov": "iid"}, "nonrobust", {}, (n - 1) / (n - k)),
        "hetero": ({"vcov": "hetero"}, "HC0", {}, n / (n - k)),
        "cluster": ({"cluster": "unit"}, "cluster", {"groups": d.unit}, units / (units - 1)),
        "twoway": ({"cluster": "unit + time"}, "cluster", {"groups": d[["unit", "time"]]}, 6 / 5),
        "NW": ({"vcov": "NW(2) ~ unit + time"}, "hac-panel", {"groups": d.unit}, 6 / 5),
        "DK": ({"vcov": "DK(2) ~ time"}, "hac-groupsum", {"time": d.time - 1}, 6 / 5),
    }[kind]
    if keywords:
        keywords = {key: value.to_numpy() for key, value in keywords.items()} | plain
        keywords |= {"maxlags": 2} if "hac" in cov_type else {}
        factor *= (n - 1) / (n - k)
    ours = count_fit("n ~ x1 + z | region + sector", d, **options)
    theirs = glm("x1 + z + region + C(sector)", d, cov_type=cov_type, cov_kwds=keywords or None)
    np.testing.assert_allclose(ours.se(), theirs.bse[["x1", "z"]] * factor**0.5, rtol=1e-6)
    np.testing.assert_allclose((ours.confint().conf_high - ours.coef()) / ours.se(), 1.959964)


def test_without_fixed_effects_errors_are_robust_and_iid_ones_warn_of_overdispersion(counts):
    assert_same(count_fit("n ~ z", counts), count_fit("n ~ z", counts, vcov="hetero"))
    with pytest.warns(dm.DidmatchWarning, match="variance equal to the mean"):
        dm.fit("n ~ z", counts, family="poisson", vcov="iid")


def test_noiseless_means_are_recovered_over_many_orders_of_magnitude(counts):
    d = counts.assign(n=np.exp(3 * counts.x1 + counts.time + 5 * counts.treat - 3 * counts.z))
    np.testing.assert_allclose(count_fit(MODEL, d).coef(), [5, -3], rtol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(n=d.n * 1e12),
        lambda d: d.assign(n=d.n * 1e-12),
        lambda d: d.assign(z=d.z + 1e6, o=d.o + 900),
        lambda d: d.assign(o=d.o + d.x1 + d.time, w=d.w * 1e9),
    ],
)
def test_units_and_origins_do_not_matter(counts, change):
    a, b = (count_fit(MODEL, d, offset="o", weights="w") for d in (counts, change(counts)))
    assert_same(a, b, 1e-6)


def test_an_event_study_has_its_pretrend_test(counts):
    ours = count_fit(EVENT, counts)
    times = [-4, -3, -2, 0, 1, 2, 3]
    theirs = glm(" + ".join(f"I(1 * (rel == {e}))" for e in times) + "+ C(unit) + C(time)", counts)
    assert ours.aggregate("event").coef().index.tolist() == times
    np.testing.assert_allclose(ours.coef(), theirs.params.iloc[1:8], rtol=1e-6)
    assert ours.wald("rel::-").distribution == "chi2(3)"
    assert 0 < ours.pretrend().pvalue < 1


def test_sunab_with_one_cohort_is_the_event_study(counts):
    data = counts[counts.cohort.isin([0, 4])]
    a, b = (count_fit(f, data) for f in (EVENT, "n ~ sunab(cohort, time) | unit + time"))
    np.testing.assert_allclose(a.aggregate("event").coef(), b.aggregate("event").coef())


def test_rows_go_until_no_level_is_always_zero_or_alone(counts):
    extra = {"unit": [901, 901, 902, 902, 1], "time": [1, 2, 1, 9, 1], "n": [0, 0, 3, 0, 1]}
    extra = pd.DataFrame(extra).assign(treat=0, z=0.0, o=[0, 0, 0, 0, np.nan])
    data = pd.concat([counts, extra, extra.iloc[[3]].assign(unit=2)])
    result = count_fit(MODEL, data, offset="o")
    assert reasons(result) == {
        "missing o": 1,
        "n is always 0 in its level of unit": 2,
        "n is always 0 in its level of time": 2,
        "singleton of a fixed effect": 1,
    }
    assert_same(result, count_fit(MODEL, counts, offset="o"))
    assert_every_row_counted(result, data)


def test_an_event_time_without_counts_is_named_and_has_no_number(counts):
    data = counts.assign(n=counts.n * (counts.rel != 2))
    with pytest.warns(dm.DidmatchWarning) as caught:
        result = dm.fit(EVENT, data, family="poisson")
    assert any("rel::2" in str(w.message) and "-100%" in str(w.message) for w in caught)
    assert_same(result, count_fit(EVENT, data[data.rel != 2]))
    assert_every_row_counted(result, data)


def test_a_first_level_without_counts_gives_way_and_says_so(counts):
    result = count_fit("n ~ z + region", counts.assign(n=counts.n * (counts.region != "a")))
    assert any("compared with b instead" in note for note in result.notes)
    assert_same(result, count_fit("n ~ z + region", counts[counts.region != "a"]))


def test_a_reference_period_without_counts_gives_no_event_study(counts):
    data = counts.assign(n=counts.n * (counts.rel != -1))
    for formula in (EVENT, "n ~ i(rel, ref = -1) | unit"):
        with pytest.raises(dm.DidmatchError, match="eparated"):
            count_fit(formula, data)


@pytest.mark.parametrize("unit", [1, -1e-9, 1e9])
@pytest.mark.parametrize("base", [0, 1])
def test_a_term_that_separates_alone_or_with_another(counts, base, unit):
    zeros = (counts.n == 0) & (counts.z > 0)
    data = counts.assign(s=unit * (base * counts.z + zeros * counts.w))
    result = count_fit("n ~ treat + z + s | unit + time", data)
    assert reasons(result)[SEPARATED] == zeros.sum()
    assert any(re.search(r"\bs\b.*-100%", note) for note in result.notes)
    assert_same(result, count_fit(MODEL, counts[~zeros]))


def test_a_term_with_both_signs_among_the_zeros_does_not_separate(counts):
    data = counts.assign(s=(counts.n == 0) * counts.z)
    result = count_fit("n ~ treat + s | unit + time", data)
    assert result.nobs == len(data)
    theirs = glm("treat + s + C(unit) + C(time)", data)
    np.testing.assert_allclose(result.coef(), theirs.params[["treat", "s"]], rtol=1e-6)


def rows_with_a_maximum(d, dummies, keys):
    """By the linear program on the whole matrix of dummies."""
    while len(d):
        x, zero = formulaic.model_matrix(dummies, d).to_numpy(), d.n.to_numpy() == 0
        k, m = x.shape[1], zero.sum()
        u = linprog(
            np.r_[np.zeros(k), -np.ones(m)],
            np.c_[-x[zero], np.eye(m)],
            np.zeros(m),
            np.c_[x[~zero], np.zeros((len(d) - m, m))],
            np.zeros(len(d) - m),
            [(None, None)] * k + [(0, 1)] * m,
        ).x[k:]
        gone = np.any([d.groupby(key).n.transform("size") == 1 for key in keys], axis=0)
        gone[zero] |= u > 0.5
        if not gone.any():
            break
        d = d[~gone]
    return d


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("a + b", "C(a) + C(b)"),
        ("a + b + c", "C(a) + C(b) + C(c)"),
        ("a[t] + c", "C(a) * t + C(c)"),
    ],
)
def test_separation_by_fixed_effects_equals_the_whole_linear_program(effects, dummies):
    for seed in (6, 8):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame(rng.integers(0, [25, 25, 8, 5], (90, 4)), columns=list("abct"))
        d = d.assign(x=rng.normal(size=90), n=rng.poisson(0.6, 90))
        keys = [key[0] for key in effects.split(" + ")]
        result = count_fit(f"n ~ x | {effects}", d, vcov="hetero")
        assert result.nobs == len(rows_with_a_maximum(d, f"x + {dummies}", keys))
        assert SEPARATED in reasons(result)


def test_not_converging_is_an_error(counts, monkeypatch):
    monkeypatch.setattr(poisson, "MAX_STEPS", 2)
    with pytest.raises(dm.DidmatchError, match="did not converge"):
        count_fit(MODEL, counts)


def test_few_treated_clusters_warn(counts):
    data = counts.assign(treat=(counts.state == 1) * (counts.time > 3))
    with pytest.warns(dm.DidmatchWarning, match="treated"):
        dm.fit(MODEL, data, family="poisson", cluster="state")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ treat | unit", {}, "never negative"),
        ("I(0 * n) ~ treat | unit", {}, "always 0"),
        ("I(n * (1 - treat)) ~ treat | unit + time", {}, "separation"),
        ("I(n * (rel != 3)) ~ sunab(cohort, time) | unit + time", {}, "always 0 in a cell"),
        ("n ~ x1 | unit", {}, "nothing to estimate"),
        ("n ~ 1 | unit | treat ~ z", {}, "no instruments"),
        ("n ~ treat | unit + time | cs()", {}, "family= does not apply"),
        (MODEL, {"offset": "unit"}, "logarithm"),
        (MODEL, {"vcov": "HC3"}, "HC3"),
        (MODEL, {"inference": "wild"}, "wild"),
        (MODEL, {"inference": "adjusted"}, "adjusted"),
        (MODEL, {"inference": "jackknife"}, "jackknife"),
    ],
)
def test_refusals(counts, formula, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        count_fit(formula, counts, **options)


def test_an_offset_needs_the_poisson_family(counts):
    with pytest.raises(dm.DidmatchError, match="offset="):
        dm.fit(MODEL, counts, offset="o")


def test_overdispersion_reads_weights_as_frequencies(df):
    df = df.assign(n=np.random.default_rng(0).poisson(20, len(df)), w=6)
    result = fit("n ~ z", df, family="poisson", vcov="iid", weights="w")
    dispersion = re.search(r"here it is ([\d.]+)", " ".join(result.notes))
    assert float(dispersion[1]) == pytest.approx(6, rel=0.15)
