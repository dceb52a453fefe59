"""What the data do not identify has no number, and units and origins do not decide what that is."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._estimators.regression import saturated
from didmatch._numerics.linear import independent, inverse, with_intercept
from tests.estimators.regression.panels import EVENT, SUNAB, dummies, panel, slopes
from tests.helpers import TWFE, fit

COHORTS = {3: 12, 5: 12, 7: 12, 0: 12}


@pytest.fixture(params=["columns", "structure"])
def route(request, monkeypatch):
    if request.param == "structure":
        monkeypatch.setattr(saturated, "STRUCTURED_ABOVE", 0)


@pytest.mark.parametrize(
    ("gone", "effects", "lost"),
    [
        ("cohort == 5 and time == 4", "unit + time", "cohort == 5"),
        ("cohort == 0 and time > 6", "unit + time", "time > 6"),
        ("time < 0", "unit + south^time", "cohort == 3"),
    ],
)
def test_sunab_reports_only_the_cells_that_are_identified(gone, effects, lost, route):
    df = panel(COHORTS, noise=0).query(f"not ({gone})").eval("south = cohort == 3")
    with pytest.warns(dm.DidmatchWarning):
        result = dm.fit(f"y ~ sunab(cohort, time) | {effects}", df)
    cells = result.aggregate("cells").coef().reset_index()
    event, is_lost = cells.time - cells.cohort, cells.eval(lost)
    assert (cells.estimate.isna() == is_lost).all()
    np.testing.assert_allclose(
        cells.estimate[~is_lost], ((event >= 0) * (1 + event / 2))[~is_lost], atol=1e-9
    )
    assert "Incomplete" in result.summary().splitlines()[1]
    assert "time::2 !" in result.summary()


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        (EVENT, "cohort > 0"),
        ("y ~ z + i(rel, ref = -1) | unit + time", "cohort > 0"),
        ("y ~ factor(rel, ref = -1) | unit + time", "cohort > 0"),
        ("y ~ i(rel, ref = -1) | unit[time] + time", "unit >= 0"),
        ("y ~ sunab(cohort, time) | unit[time] + time", "unit >= 0"),
        ("y ~ i(time, ever, ref = 4) | unit + time", "not (ever == 1 and time == 4)"),
        ("y ~ ever:factor(time, ref = 4) | unit + time", "not (ever == 1 and time == 4)"),
        ("y ~ treat * factor(cohort) | unit + time", "unit >= 0"),
    ],
)
def test_an_event_study_without_a_zero_is_refused(formula, rows):
    with pytest.raises(dm.DidmatchError, match="do not identify"):
        fit(formula, panel(COHORTS).query(rows))


@pytest.mark.parametrize("times", [range(1, 9), [1, 2, 3, 5, 7, 8]])
@pytest.mark.parametrize("effects", ["unit + time", "unit"])
def test_sunab_needs_never_treated_units(times, effects):
    df = panel({3: 12, 5: 12, 7: 12})
    with pytest.raises(dm.DidmatchError, match=r"sunab\(\) needs .* never-treated units"):
        dm.fit(f"y ~ sunab(cohort, time) | {effects}", df[df.time.isin(times)])


def test_a_second_reference_identifies_an_event_study_without_controls():
    result = fit("y ~ i(rel, ref = c(-1, -3)) | unit + time", panel({3: 12, 4: 12, 7: 12}, noise=0))
    assert result.coef()["rel::2"] == pytest.approx(2)


def test_missing_event_times_are_pointed_out():
    df = panel(COHORTS).assign(rel=lambda d: d.rel.where(d.ever == 1))
    with (
        pytest.warns(dm.DidmatchWarning, match="collinear"),
        pytest.warns(dm.DidmatchWarning, match="give them the reference"),
        pytest.raises(dm.DidmatchError, match="do not identify"),
    ):
        dm.fit(EVENT, df)


def test_only_the_entangled_rows_lose_their_numbers():
    df = panel(COHORTS, noise=0)
    result = fit("y ~ treat + i(rel, ref = -1) | unit + time", df)
    assert result.coef().dropna().index.tolist() == [f"rel::{e}" for e in range(-6, -1)]
    assert result.se().isna().tolist() == result.coef().isna().tolist()
    assert fit("y ~ i(rel, ref = -1) + treat | unit + time", df).coef()["rel::2"] == pytest.approx(
        2
    )
    dummied = fit("y ~ treat + ever + factor(unit) + factor(time)", df).coef()
    assert dummied["treat"] == pytest.approx(dm.fit(TWFE, df).coef()["treat"])
    assert np.isnan(dummied["ever"])


def test_an_event_time_without_controls_is_marked():
    df = panel({4: 12, 0: 12}, noise=0).query("ever == 1 or time < 8")
    result = fit("y ~ i(time, ever, ref = 3) | unit + time", df)
    assert np.isnan(result.aggregate("event").coef()[8])
    assert result.overall().coef().iloc[0] == pytest.approx(1.75)
    assert "ATT !" in result.overall().summary()


def test_the_stated_reference_is_the_level_that_goes():
    df = panel({4: 24, 0: 24}, noise=0).assign(side=lambda d: np.where(d.unit % 2, "a", "b"))
    coef = dm.fit("y ~ ever:factor(time, ref = 3) | unit + time", df).coef()
    np.testing.assert_allclose(coef, [0, 0, 1, 1.5, 2, 2.5, 3], atol=1e-9)
    holed = df.query("not (side == 'b' and ever == 1 and time == 3)")
    coef = fit("y ~ ever:side:factor(time, ref = 3) | unit + time", holed).coef()
    assert coef.filter(like="[b]").isna().all()
    np.testing.assert_allclose(coef.filter(like="[a]"), [0, 0, 1, 1.5, 2, 2.5, 3], atol=1e-9)
    with pytest.raises(dm.DidmatchError, match="No row of the reference"):
        dm.fit("y ~ factor(time, ref = 3)", df.assign(y=df.y.where(df.time != 3)))


def test_a_reference_that_was_not_stated_is_named():
    result = fit("y ~ i(time, ever) | unit + time", panel({4: 12, 0: 12}))
    assert any("measured against time::8:ever" in note for note in result.notes)
    assert "8, zero by construction" in result.aggregate("event").summary()
    df = panel(COHORTS)
    means = df.groupby(["ever", "sector"]).y.mean()
    crossed = fit("y ~ factor(sector):factor(ever)", df).coef()
    np.testing.assert_allclose(crossed, [means.iloc[-1], *(means.iloc[:-1] - means.iloc[-1])])


def test_powers_of_calendar_years_as_instruments():
    df = panel(COHORTS, 12).eval("dose = z + (time - 6) ** 3 / 50")
    formula = "y ~ 1 | unit | dose ~ t + I(t^2) + I(t^3)"
    near, far = (dm.fit(formula, df.assign(t=df.time + origin)).tidy() for origin in (0, 2000))
    pd.testing.assert_frame_equal(near, far)


@pytest.mark.parametrize(
    ("effects", "dtype", "degree"), [("", "int64", 3), ("", "float32", 4), ("| unit", "int64", 4)]
)
def test_powers_of_calendar_years(effects, dtype, degree):
    df = panel({5: 15, 9: 15, 0: 15}, 12).eval("y = y + 0.003 * (time - 6) ** 4")
    formula = f"y ~ treat + {' + '.join(f'I(t^{k})' for k in range(2, degree + 1))} + t {effects}"
    data = [df.assign(t=(df.time + origin).astype(dtype)) for origin in (-6, 2000)]
    near, far = (dm.fit(formula, own) for own in data)
    for row in ("treat", f"I(t^{degree})"):
        assert (far.coef()[row], far.se()[row]) == pytest.approx(
            (near.coef()[row], near.se()[row]), rel=1e-5
        )
    np.testing.assert_allclose(far.predict(data[1]), near.predict(data[0]), atol=1e-3)


def test_rounding_is_not_a_regressor():
    df = panel(COHORTS)
    a, b = (500 + df.z).astype("float32"), (800 + df.w).astype("float32")
    absorbed = (10 + np.sin(df.unit) + 0.02 * df.time**2).astype("float32")
    df = df.assign(a=a, b=b, total=a + b, absorbed=absorbed, upcast=absorbed.astype(float))
    with pytest.warns(dm.DidmatchWarning, match="total, absorbed, upcast"):
        result = dm.fit("y ~ treat + a + b + total + absorbed + upcast | unit + time", df)
    expected = slopes(df.y, df[["treat", "a", "b"]], dummies(df.unit, df.time))
    np.testing.assert_allclose(result.coef(), expected, rtol=1e-6)


def test_rank_and_inverse_of_many_columns_in_any_units():
    rng = np.random.default_rng(0)
    x, scale = rng.normal(size=(400, 300)), 10 ** rng.uniform(-9, 9, 300)
    x[:, 200], x[:, 290] = x[:, 3] - x[:, 150], 0
    kept = independent((x * scale).T @ (x * scale))
    assert np.setdiff1d(np.arange(300), kept).tolist() == [200, 290]
    gram, units = x[:, kept].T @ x[:, kept], np.outer(scale[kept], scale[kept])
    np.testing.assert_allclose(inverse(gram * units) * units @ gram, np.eye(298), atol=1e-9)
    assert not with_intercept(np.array([[0.1 + 0.2], [0.3]]))[1].any()


def test_the_event_study_among_several_terms():
    df = panel({4: 20, 0: 20}).assign(x=lambda d: np.sin(d.unit))
    control, event = "i(time, x, ref = 3)", "i(rel, ref = -1)"
    for terms in (f"{control} + {event}", f"{event} + {control}"):
        result = dm.fit(f"y ~ {terms} | unit + time", df, vcov="iid")
        assert result.pretrend() == result.wald("rel::-")
        assert result.pretrend(term="time") == result.wald(["time::1:x", "time::2:x"])
    equals = dm.fit(f"y ~ {control} + i(time, ever, ref = 3) | unit + time", df)
    with pytest.raises(dm.DidmatchError, match="term="):
        equals.pretrend()
    chosen = equals.aggregate("event", term="i(time, ever, ref = 3)")
    np.testing.assert_allclose(chosen.coef(), result.aggregate("event").coef())


def test_binned_ends_are_known_however_they_were_made():
    df = panel(COHORTS)
    written = fit('y ~ i(rel, ref = -1, bin = list("2" = 2:9)) | unit + time', df)
    for result in (written, fit(EVENT, df.assign(rel=df.rel.clip(upper=2)))):
        with pytest.raises(dm.DidmatchError, match="at 2 pools several periods"):
            result.sensitivity()


def test_sunab_tells_relative_time_from_a_calendar_through_zero():
    df = panel(COHORTS)
    expected = dm.fit(SUNAB, df).aggregate("event").coef()
    quarters = pd.period_range("2003Q1", periods=9, freq="Q").astype(str)
    df = df.assign(
        t=df.time - 4,
        g=(df.cohort - 4).where(df.ever == 1),
        quarter=quarters[df.time],
        label=np.where(df.ever, quarters[df.cohort], None),
    )
    for formula in (
        "y ~ sunab(g, t) + factor(t) | unit",
        "y ~ sunab(g, t) | unit + time",
        "y ~ sunab(cohort, rel) + factor(time) | unit",
        "y ~ sunab(label, rel) | unit + quarter",
        "y ~ sunab(label, quarter) | unit + quarter",
    ):
        result = dm.fit(formula, df)
        pd.testing.assert_series_equal(result.aggregate("event").coef(), expected)
    assert "quarterly, 2003Q2 to 2005Q1" in result.summary()
    assert "quarters since adoption" in result.aggregate("event").summary()
