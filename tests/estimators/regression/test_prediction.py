"""Predictions and fixed effects against regressions on dummies."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import didmatch as dm
from didmatch._estimators.regression import solve
from didmatch._numerics import absorb
from tests.helpers import TWFE, fit, quietly


@pytest.fixture
def parts(df):
    """Rows to fit, and others to predict."""
    rng = np.random.default_rng(0)
    d = df[df.unit <= 60].assign(
        sector=rng.integers(0, 5, 360),
        dose=lambda d: d.z + rng.normal(size=360),
        n=rng.poisson(4, 360),
        day=lambda d: 20200100 + d.time,
        event=lambda d: d.rel.where(d.cohort > 0, -1),
    )
    held = ((d.unit + d.time) % 7 == 0) & (d.z.abs() < 1.5)
    return d[~held], d[held].drop(columns=["y", "n"])


def by_dummies(terms, old, new):
    x, root = formulaic.model_matrix(terms, old), np.sqrt(old.w.to_numpy())
    beta = np.linalg.lstsq(x * root[:, None], old.y * root, rcond=1e-10)[0]
    return x.model_spec.get_model_matrix(new).to_numpy() @ beta


@pytest.mark.parametrize(
    ("ours", "dummies"),
    [
        ("treat + z | unit + time", "treat + z + C(unit) + C(time)"),
        ("1 | unit + time", "C(unit) + C(time)"),
        ("treat * region + poly(z, 3) + scale(x1)", "treat * region + poly(z, 3) + x1"),
        ("0 + z + x1", "0 + z + x1"),
        ("bs(z, df = 5) + C(sector, contr.sum) | unit", "bs(z, df=5) + C(sector) + C(unit)"),
        ("z | unit + region^time + sector", "z + C(unit) + C(region):C(time) + C(sector)"),
        ("z | unit[day] + time", "z + C(unit) * time + C(time)"),
        ("z | unit + time + region[[day]]", "z + C(unit) + C(time) + C(region):time"),
        ("z | region[[x1]]", "0 + z + C(region):x1"),
        ("i(rel, ref = c(-1, -1000)) | unit + time", "C(event) + C(unit) + C(time)"),
        ("i(time, x1, ref = 2) + z | unit + time", "C(time) * x1 + z + C(unit)"),
        ("i(time, region, ref = 1, ref2 = 'a') | unit + time", "C(time) * region + C(unit)"),
        ("i(time, bin = list('4' = 4:6)) | unit", "C(np.minimum(time, 4)) + C(unit)"),
        ("sunab(cohort, time) | unit + time", "C(cohort):C(time) + C(unit)"),
        ("z + x1 + I(2 * z) | unit", "z + C(unit)"),
    ],
)
def test_predictions_equal_those_with_dummies(parts, ours, dummies, monkeypatch):
    """On the routes of small fits, and of large ones."""
    old, new = parts
    expected = by_dummies(dummies, old, new)
    small = fit(f"y ~ {ours}", old, weights="w")
    monkeypatch.setattr(solve, "KEPT_ENTRIES", 0)
    monkeypatch.setattr(absorb, "DIRECT_UP_TO", 0)
    for result in (small, pickle.loads(pickle.dumps(fit(f"y ~ {ours}", old, weights="w")))):
        np.testing.assert_allclose(result.predict(new), expected, atol=1e-6)


def test_a_row_is_predicted_alone_as_among_the_fit_s_own(parts):
    old, _ = parts
    result = fit("y ~ cut(z, 3) + center(x1):region + poly(x2, 2) | time", old)
    assert result.predict(old.iloc[[7]]).iloc[0] == pytest.approx(result.predict(old).iloc[7])


def test_lags_come_from_the_new_data(parts):
    old, _ = parts
    result = fit("y ~ lag(z) | unit + time", old)
    with pytest.warns(dm.DidmatchWarning, match=r"missing lag\(z"):
        left = (old.y - result.predict(old).to_numpy()).dropna()
    assert len(left) == result.nobs
    assert np.abs(left.groupby(old.unit).mean()).max() < 1e-10


def test_two_stage_predictions_use_the_instrumented_column_and_need_no_instrument(parts):
    old, new = parts
    result = fit("y ~ treat | unit | dose ~ z", old)
    old, new = (d.assign(xb=d[["dose", "treat"]] @ result.coef()) for d in (old, new))
    expected = new.xb + new.unit.map((old.y - old.xb).groupby(old.unit).mean())
    np.testing.assert_allclose(result.predict(new.drop(columns="z")), expected)


def test_poisson_predictions_include_the_offset(parts):
    old, new = parts
    result = fit("n ~ treat | unit + time", old, family="poisson", offset="z")
    x = formulaic.model_matrix("treat + C(unit) + C(time)", old)
    theirs = sm.GLM(old.n, x, sm.families.Poisson(), offset=old.z).fit(tol=1e-12)
    expected = theirs.predict(x.model_spec.get_model_matrix(new), offset=new.z)
    np.testing.assert_allclose(result.predict(new), expected, rtol=1e-7)
    np.testing.assert_allclose(result.predict(new, type="link"), np.log(expected), atol=1e-7)


def test_separated_rows_have_no_prediction(parts):
    old = parts[0].assign(s=lambda d: 1 * (d.z > 1.5), n=lambda d: d.n * (d.z <= 1.5))
    with pytest.warns(dm.DidmatchWarning, match="no finite estimate for s"):
        found = fit("n ~ treat + s | unit", old, family="poisson").predict(old)
    np.testing.assert_array_equal(found.isna(), old.s == 1)


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("z | unit + time", {"unit": 999}, "level of unit .* such as 999"),
        ("z | unit + time", {"time": np.nan}, "missing time"),
        ("z | unit + time", {"z": np.inf}, "infinite z"),
        ("z | region^time", {"time": 9}, r"region\^time .* such as [abc]\^9"),
        ("z + factor(sector)", {"sector": 9}, "new factor"),
        ("i(rel, ref = c(-1, -1000)) | unit + time", {"rel": 9}, "level of rel"),
        ("z + x1 | unit", {"x1": 9.0}, "does not identify"),
        ("z + I(time > 8) | unit", {"time": 9}, "does not identify"),
        ("z | unit + region", {"unit": 1, "region": "c"}, "does not identify"),
        ("z | unit[x1]", {"x1": 9.0}, "does not identify"),
        ("z | unit[day] + time", {"day": 20200109}, "does not identify"),
    ],
)
def test_rows_that_the_fit_cannot_tell_have_no_number(parts, terms, change, message):
    old, new = parts
    result = fit(f"y ~ {terms}", old)
    with pytest.warns(dm.DidmatchWarning) as caught:
        found = result.predict(pd.concat([new.iloc[:1].assign(**change), new]))
    assert pd.Series([str(w.message) for w in caught]).str.contains(message).any()
    assert np.isnan(found.iloc[0])
    np.testing.assert_allclose(found.iloc[1:], result.predict(new))


def test_fixed_effects_are_the_coefficients_of_dummies(parts):
    old, _ = parts
    found = pd.concat(fit("y ~ z | unit + time + sector", old).fixef())
    x = formulaic.model_matrix("0 + C(unit) + C(time) + C(sector) + z", old)
    beta = np.linalg.lstsq(x, old.y, rcond=None)[0]
    np.testing.assert_allclose(found, np.insert(beta[:-1], [60, 65], 0), atol=1e-9)
    assert found.index.get_level_values(1).tolist() == [*range(1, 61), *range(1, 7), *range(5)]


def test_slopes_and_combined_effects_add_up_to_the_prediction(parts):
    old, _ = parts
    result = fit("y ~ z | unit[time] + region^time", old)
    with pytest.warns(dm.DidmatchWarning, match="only differences"):
        own = result.fixef()
    total = old.unit.map(own["unit"]) + old.unit.map(own["unit[[time]]"]) * old.time
    total += [own["region^time"][key] for key in zip(old.region, old.time, strict=True)]
    np.testing.assert_allclose(total + result.coef()["z"] * old.z, result.predict(old))


def test_unconnected_sets_are_told_apart_and_each_has_its_reference(df):
    data = df[(df.unit <= 100) == (df.time <= 3)]
    found = quietly(fit("y ~ z | unit + time", data).fixef)
    assert found["time"].attrs["set"] == (1, 1, 1, 2, 2, 2)
    assert found["time"][[1, 4]].tolist() == [0, 0]
    assert found["unit"].attrs["set"] == (1,) * 100 + (2,) * 100
    means = data.groupby("unit")[["y", "z"]].mean() @ [
        1,
        -fit("y ~ z | unit + time", data).coef()["z"],
    ]
    np.testing.assert_allclose(found["unit"][1] + found["time"].iloc[:3].mean(), means[1])


def test_a_result_does_not_grow_with_the_rows(df):
    formula = "y ~ i(rel, ref = c(-1, -1000)) + poly(z, 2) + region | state[x1] + region^time"
    small, large = (len(pickle.dumps(fit(formula, d))) for d in (df, pd.concat([df] * 10)))
    assert large < small + 1_000


def test_refusals(df):
    with pytest.raises(dm.DidmatchError, match="no fixed effects"):
        dm.fit("y ~ z", df).fixef()
    with pytest.raises(dm.DidmatchError, match="no column 'time'"):
        dm.fit(TWFE, df).predict(df.drop(columns="time"))
    with pytest.raises(dm.DidmatchError, match="'link'"):
        dm.fit(TWFE, df).predict(df, type="mean")
