"""`impute()` against dense least squares, and what it cannot impute."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._estimators import impute
from tests.helpers import TWFE, assert_every_row_counted, conventional, fit, reasons

DATED = "y ~ cohort(cohort) | unit + time"


@pytest.fixture
def holed(df):
    rng = np.random.default_rng(0)
    df = df[df.unit <= 70].assign(v=lambda d: rng.lognormal(size=len(d)))
    return df[(rng.random(len(df)) > 0.15) | (df.time == 1)]


def test_effects_are_residuals_from_dense_least_squares(holed):
    z = pd.get_dummies(holed[["unit"]].astype(str).assign(e=holed.region + holed.time.astype(str)))
    z, root = z.assign(z=holed.z).to_numpy(float), np.sqrt(holed.v * (1 - holed.treat)).to_numpy()
    gaps = holed.y - z @ np.linalg.lstsq(z * root[:, None], holed.y * root, rcond=None)[0]
    keys, treated = [holed.cohort, holed.time], holed.v * holed.treat
    expected = ((gaps * treated).groupby(keys).sum() / treated.groupby(keys).sum()).dropna()
    result = fit(f"{DATED} | impute(z, effects=region^time)", holed, weights="v")
    np.testing.assert_allclose(result.aggregate("cells").coef(), expected)
    assert result.coef().iloc[0] == pytest.approx(np.average(gaps, weights=treated))
    np.testing.assert_allclose(result.paths("cohort").difference[expected.index], expected)


def test_placebos_are_a_regression_on_the_untreated_rows(df):
    df = df.assign(lead=df.rel.where(df.rel >= -2, -1000))
    leads = conventional(
        "y ~ i(lead, ref=-1000) + z | unit + time", df[df.treat == 0], cluster="state"
    )
    event = conventional(f"{TWFE} | impute(z, placebos=2)", df, cluster="state").aggregate("event")
    np.testing.assert_allclose(event.tidy().iloc[:2, 1:3], leads.tidy().iloc[:2, 1:3])
    assert (fit(f"{TWFE} | impute(placebos=0)", df).aggregate("event").coef().index >= 0).all()
    assert "identify 3 placebos, not 9" in fit(f"{TWFE} | impute(placebos=9)", df).summary()


def test_two_stage_errors_are_derivatives_in_a_clusters_weight(holed):
    holed, formula = (
        holed.assign(c=holed.unit % 4),
        f"{DATED} | impute(z, method='two_stage', placebos=0)",
    )

    def estimates(cluster, step):
        data = holed.assign(v=holed.v * (1 + step * (holed.c == cluster)))
        return conventional(formula, data, weights="v").aggregate("event").coef()

    derivatives = np.array([(estimates(c, 1e-4) - estimates(c, -1e-4)) / 2e-4 for c in range(4)])
    result = conventional(formula, holed, weights="v", cluster="c").aggregate("event")
    np.testing.assert_allclose(result.vcov(), derivatives.T @ derivatives, rtol=1e-5)


def test_its_weights_on_the_outcomes_give_its_estimates(holed, monkeypatch):
    seen = []
    original = impute.linear_weights
    monkeypatch.setattr(impute, "linear_weights", lambda *a: seen.append(a) or original(*a))
    fit(f"{DATED} | impute(z, effects=region^time)", holed, weights="v")
    (effects, placebos), linear = seen[0], original(*seen[0])
    weights = linear.periods @ np.eye(linear.periods.shape[1])
    expected = np.append(effects.values, placebos.values)
    np.testing.assert_allclose((linear.units.T @ effects.rows.y).ravel() @ weights, expected)


def test_rows_that_cannot_be_imputed_are_dropped_and_lead_the_summary(df):
    data = df[df.cohort > 0]
    with pytest.warns(dm.DidmatchWarning, match="no unit is untreated in their period"):
        result = dm.fit(f"{TWFE} | impute()", data)
    assert result.coef().iloc[0] == pytest.approx(
        fit(f"{TWFE} | impute()", data[data.time < 5]).coef().iloc[0]
    )
    assert "Not imputed" in result.summary().splitlines()[1]
    assert_every_row_counted(result, data)


def test_covariates_that_the_untreated_rows_cannot_fit_are_named(df):
    data = df.assign(dose=df.z * (df.treat * df.cohort == 3), twice=2 * df.z)
    result = fit(f"{TWFE} | impute(z + x1 + twice + dose)", data)
    assert result.dropped.labels[0] == ["x1", "twice"]
    assert "'dose' is constant or collinear among the untreated rows" in reasons(result)
    assert result.aggregate("cohort").coef().isna().tolist() == [True, False, False]


def test_anticipation_takes_periods_out_of_the_fit_and_not_into_the_headline(df):
    data = df.assign(y=df.unit + df.time + df.treat + 5 * (df.rel == -1))
    result = fit(f"{TWFE} | impute()", data, anticipation=1)
    assert result.coef().iloc[0] == pytest.approx(1)
    assert result.aggregate("event").coef()[[-2, -1, 0]].tolist() == pytest.approx([0, 5, 1])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("impute()", {"control": "never"}, "all untreated rows"),
        ("impute(effects=region[time])", {}, "takes no slopes"),
        ("impute(effects=treat)", {}, "no treated row can be imputed"),
        ("impute(placebos=-1)", {}, "whole number"),
    ],
)
def test_refusals(df, design, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(f"{TWFE} | {design}", df, **options)


def test_tiny_covariates_count_and_anticipation_is_stated(df):
    usual, tiny = (
        dm.fit(f"{TWFE} | impute(z)", df.assign(z=df.z * k), anticipation=1) for k in (1, 1e-12)
    )
    assert tiny.coef().iloc[0] == pytest.approx(usual.coef().iloc[0])
    assert "less 1 period of anticipation" in usual.summary()
