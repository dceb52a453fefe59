"""A number says what it averages."""

import numpy as np
import pytest

import didmatch as dm
from tests.helpers import (
    AIPW,
    CS,
    MATCH,
    TWFE,
    assert_every_row_counted,
    assert_same,
    fit,
    long_table,
)


def test_a_lost_cohort_leads_the_summary_and_leaves_every_count(df):
    df = df.assign(odd=(df.cohort == 3) & (df.unit % 2 == 0))
    result, left = fit(f"{TWFE} | cs(odd)", df), df[df.cohort != 3]
    lost = df.unit[df.cohort == 3].nunique()
    assert result.summary().splitlines()[1].startswith("Incomplete:")
    assert f"{lost} treated units" in result.summary()
    assert result.coef().iloc[0] == pytest.approx(fit(f"{TWFE} | cs()", left).coef().iloc[0])
    assert (result.nobs, result.statistics) == (len(left), fit(f"{TWFE} | cs()", left).statistics)
    assert "2 cohorts (4, 5)" in result.summary()
    assert_every_row_counted(result, df)
    assert f"{lost} treated units" in " ".join(str(dm.etable(result)).split())
    cohorts = result.aggregate("cohort")
    assert (cohorts.coef().isna().tolist(), " !" in cohorts.summary()) == (
        [True, False, False],
        False,
    )
    assert "treat !" in result.summary()


@pytest.mark.parametrize("formula", [CS, MATCH, AIPW])
def test_incomplete_treated_units_mark_the_rows_of_their_cohort(df, formula):
    unit = df.unit[df.cohort == 4].iloc[0]
    result = fit(formula, df[(df.unit != unit) | (df.time != 6)])
    assert_same(result, fit(formula, df[df.unit != unit]))
    assert "1 treated unit" in result.summary().splitlines()[1]
    marked = [
        line[0] for line in result.aggregate("cohort").summary().splitlines() if line[1:3] == " !"
    ]
    assert marked == ["4"]
    control = df.unit[df.cohort == 0].iloc[0]
    assert "Incomplete" not in fit(formula, df[(df.unit != control) | (df.time != 6)]).summary()


def test_nothing_left_still_prints(df):
    result = fit(f"{TWFE} | cs(odd)", df.assign(odd=df.cohort > 0))
    assert result.statistics["treated_units"] == 0
    assert np.isnan(result.aggregate("event").coef()).all()
    assert "none is left" in result.summary()


def test_a_model_that_fits_a_tiny_sample_exactly_gives_no_error():
    y, x = np.array([[0, 3.0], [1, 1.5], [2, 4.25]]), np.array([0.3, 0, 1])
    result = fit(f"{TWFE} | aipw(x, method='reg')", long_table(y, [2, 0, 0], x=x))
    assert result.coef().iloc[0] == pytest.approx(3 - (0.5 + 0.3 * 1.75))
    assert np.isnan(result.se().iloc[0])
