"""Exact answers, identities with cs, invariances, and the tables of weights."""

import pickle

import numpy as np
import pytest

import didmatch as dm
from tests.estimators.aipw.panels import FORMULA, cells, panel, selected
from tests.helpers import assert_same, conventional, fit, reasons

TIME = np.arange(1, 7)


def assert_exact(result):
    rows = result.aggregate("cells").coef()
    np.testing.assert_allclose(rows, [time >= cohort for cohort, time in rows.index], atol=1e-8)


@pytest.mark.parametrize(
    "design",
    [
        "aipw(x + z)",
        "aivw(x + z)",
        "aivw(x + z, outcome='levels')",
        "aipw(x + z, method='reg')",
        "aipw(x + z, method='reg', outcome='levels')",
        "aivw(x + z, slopes='period', score='multinomial')",
    ],
)
def test_exact_when_slopes_follow_the_clock_and_periods_are_uneven(design):
    (rng, x, cohort), time = selected(150), np.arange(1, 11)
    z = rng.normal(size=(150, 10)) + 0.1 * cohort[:, None] * time
    data = panel(x[:, None] * time + z * (2 - 0.3 * time) + time**2, cohort, x=x, z=z)
    assert_exact(conventional(FORMULA + design, data, periods=[1, 2, 3, 4, 5, 10]))


def test_exact_when_codes_only_look_uneven():
    _, x, cohort = selected(150)
    data, codes = panel(x[:, None] * TIME, cohort, x=x), [0, 10, 11, 12, 101, 102, 103]
    data = data.assign(time=np.take(codes, data.time), cohort=np.take(codes, data.cohort))
    assert_exact(conventional(FORMULA + "aipw(x)", data))


@pytest.mark.parametrize("design", ["aipw(x + z, method='reg', ", "aipw(x + z, ", "aivw(x + z, "])
def test_period_slopes_are_exact_for_any_path_of_slopes(design):
    rng, x, cohort = selected(150)
    z = rng.normal(size=(150, 6))
    data = panel(x[:, None] * rng.normal(size=6) + z * rng.normal(size=6), cohort, x=x, z=z)
    assert_exact(conventional(f"{FORMULA}{design}slopes='period')", data))


def test_a_saturated_score_is_exact_whatever_the_trends():
    _, x, cohort = selected(300)
    data = panel((x[:, None] > 0) * np.sin(TIME) + 20 * TIME, cohort, x=x > 0)
    for design in ("aipw(x, method='ipw', ", "aivw(1, propensity=x, "):
        assert_exact(conventional(f"{FORMULA}{design}score='multinomial')", data))


@pytest.mark.parametrize("options", ["", ", outcome='levels'", ", slopes='period'"])
def test_placebos_by_regression_show_the_whole_pretrend(options):
    cohort = np.repeat([4, 0], [80, 20])
    data = panel(np.outer(cohort > 0, TIME) * 1.0, cohort)
    event = conventional(f"{FORMULA}aipw(method='reg'{options})", data).aggregate("event").coef()
    np.testing.assert_allclose(event[[-3, -2]], [-2, -1])


@pytest.mark.parametrize("inference", ["conventional", "adjusted"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("aipw(x1 + x2, method='reg', slopes='period')", "cs(x1 + x2, method='reg')"),
        ("aipw(x1 + x2, method='ipw')", "cs(x1 + x2, method='ipw')"),
        ("aivw()", "cs()"),
    ],
)
def test_identities_with_cs(df, ours, theirs, inference):
    data = df[df.cohort.isin([0, 4])] if "ipw'" in ours else df
    options = {"control": "never", "inference": inference, "weights": "w", "cluster": "state"}
    ours, theirs = (fit(FORMULA + design, data, **options) for design in (ours, theirs))
    assert_same(ours, theirs, 1e-7)
    for table in ("weights", "balance", "paths"):
        found, expected = (getattr(r, table)().select_dtypes("number") for r in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    "design",
    [
        "aivw(x1 + z + age)",
        "aivw(x1 + z, outcome='levels')",
        "aipw(x1 + z, method='ipw')",
        "aipw(x1 + z + age, slopes='period', score='multinomial')",
    ],
)
def test_units_origins_and_a_common_trend_do_not_matter(df, design):
    df = df.assign(age=df.x2 + df.time)
    moved = df.assign(
        x1=1e9 * df.x1, z=1e-9 * (df.z + 5000), age=df.age / 3 + 1e4, y=df.y + 20 * df.time**2
    )
    assert_same(fit(FORMULA + design, df), fit(FORMULA + design, moved), 1e-7)


def test_powers_of_a_calendar_year_equal_those_of_the_centred_year(df):
    year, formula = np.round(4 * df.x1), FORMULA + "aivw(year + I(year^2) + I(year^3))"
    centred, raw = (dm.fit(formula, df.assign(year=year + origin)) for origin in (0, 1990))
    assert_same(centred, raw, 1e-6)


def test_lags_of_covariates_equal_a_column_made_by_hand():
    df, formula = dm.simulate.deng_kang(4, seed=0), "y ~ treat | unit + time | aivw(z1 + z3 + {})"
    lagged = fit(formula.format("lag(z3)"), df)
    assert_same(lagged, fit(formula.format("z3_lag"), df[df.time > 1]))
    assert reasons(lagged)["missing lag(z3) for every unit"] == 1


def test_either_model_may_be_wrong_and_covariates_may_drift():
    def is_right(design, df):
        result = fit(FORMULA + design, df)
        return abs(result.coef().iloc[0] - 1.514131) < 3 * result.se().iloc[0]

    df, right, wrong = dm.simulate.deng_kang(4, 10_000, seed=0), "z1 + z2", "z2"
    for x, score, consistent in [(wrong, right, True), (right, wrong, True), (wrong, wrong, False)]:
        assert is_right(f"aipw({x}, propensity={score})", df) == consistent
    df = dm.simulate.deng_kang(4, 10_000, confounded=True, seed=0)
    assert is_right("aipw(z1 + z2 + z3 + z3_lag)", df)
    assert not is_right("aipw(z1 + z2)", df)


def test_the_weights_reproduce_an_estimate_of_one_step_and_a_saturated_score_balances():
    rng, x, cohort = selected(400)
    data = panel(rng.normal(size=(400, 5)), cohort, x=x > 0, w=rng.uniform(1, 3, 400))
    result = dm.fit(FORMULA + "aipw(x, method='ipw', score='multinomial')", data, weights="w")
    last = result.weights().query("cohort == 5")
    y = data.pivot(index="unit", columns="time", values="y").loc[last.unit]
    signed = last.weight.to_numpy() * np.where(last.role == "treated", 2, -2) / last.weight.sum()
    assert signed @ (y[5] - y[4]) == pytest.approx(result.aggregate("cells").coef()[5, 5])
    np.testing.assert_allclose(result.balance().std_diff_after, 0, atol=1e-8)
    units = data[(data.time == 1) & data.cohort.isin([0, 4, 5])].set_index("unit")
    share = (units.w * (units.cohort == 4)).groupby(units.x).sum() / units.groupby("x").w.sum()
    scores = result.scores().query("cohort == 4")
    np.testing.assert_allclose(scores.score, units.x[scores.unit].map(share))


def test_a_long_panel_in_batches_and_after_pickling_equals_one_worked_at_once(monkeypatch):
    data = dm.simulate.staggered(150, periods=60, cohorts=10, seed=0)
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    formula = FORMULA + "aivw(x1 + z, propensity=x1, slopes='period')"
    in_batches = cells(pickle.loads(pickle.dumps(conventional(formula, data))))
    for limit in (
        "_estimators.aipw.steps._MULTIPLIED_UP_TO",
        "_estimators.aipw.influence._STEPS_AT_ONCE",
        "_inference.clustered.FORMED_UP_TO",
    ):
        monkeypatch.setattr(f"didmatch.{limit}", 1000)
    np.testing.assert_allclose(in_batches, cells(conventional(formula, data)), atol=1e-10)


def test_a_cell_counts_the_controls_of_its_first_step(df):
    sizes = df[df.time == 1].cohort.value_counts()
    cells = dm.fit("y ~ treat | unit + time | aipw(x1)", df).aggregate("cells")._rows
    controls = dict(zip(cells.index, cells.controls, strict=True))
    assert (controls[3, 6], controls[5, 5]) == (sizes[[0, 4, 5]].sum(), sizes[0])
