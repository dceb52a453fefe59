"""The jackknife of a design equals leaving each cluster out by hand."""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import AIVW, CHAIN, CS, TWFE, conventional, fit


def views(result):
    if result._fitted.cells is None:
        return [result]
    cohorts = result.aggregate("cohort")
    return [
        result,
        result.aggregate("event"),
        cohorts,
        cohorts.overall(),
        result.aggregate("cells"),
    ]


@pytest.mark.parametrize("formula", [CS, AIVW, CHAIN, f"{TWFE} | impute(z)", f"{TWFE} | wfe()"])
def test_against_refits(df, formula):
    df = df.assign(c=df.unit % 6)
    options = {"cluster": "c"} | ({} if "wfe" in formula else {"weights": "w"})
    result = fit(formula, df, inference="jackknife", **options)
    refits = [views(conventional(formula, df[df.c != c], **options)) for c in range(6)]
    for view, *others in zip(views(result), *refits, strict=True):
        deviations = np.array([other.coef() - view.coef() for other in others])
        np.testing.assert_allclose(view.vcov(), 5 / 6 * deviations.T @ deviations, atol=1e-10)
        assert (view.df() == 5).all()
    assert "jackknife" in result.summary()


def test_a_cohort_of_one_has_no_error_and_dropped_units_do_not_count():
    df = dm.simulate.staggered(24, seed=3)
    lone = df.unit[df.cohort == 3].iloc[0]
    df = df[(df.cohort != 3) | (df.unit == lone)]
    df = df.assign(y=df.y.mask((df.unit == df.unit[df.cohort == 0].iloc[0]) & (df.time == 2)))
    result = fit(f"{TWFE} | cs()", df, inference="jackknife")
    assert result.aggregate("cohort").se().isna().tolist() == [True, False, False]
    assert result.df().iloc[0] == df.unit.nunique() - 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "wild"}, r"does not apply to cs\(\)"),
        ({"inference": "jackknife", "bootstrap": 99}, "not both"),
        ({"inference": "exact"}, "Choose from"),
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(CS, df, **options)
