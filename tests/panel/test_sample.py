"""What is left out, and what is not: holes that are never read, baselines, changing weights."""

import itertools

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._backend import Options
from didmatch._formula.spec import read_formula
from didmatch._formula.terms import read_terms
from didmatch._panel.observed import Observed
from didmatch._panel.rules import read_panel
from didmatch._request import open_request
from tests.helpers import (
    CHAIN,
    CS,
    MATCH,
    STAGGERED,
    TWFE,
    assert_every_row_counted,
    assert_same,
    fit,
    quietly,
    reasons,
)

every_design = pytest.mark.parametrize("formula", STAGGERED)


def sample_of(data):
    return open_request(read_formula(f"{TWFE} | cs(z)"), data, Options(), "cs()").sample()


def panel_of(data, **options):
    factors = read_terms(read_formula(f"{TWFE} | cs(z)").design.arguments[0]).factors
    return quietly(read_panel, sample_of(data), factors, **options)


@pytest.mark.parametrize(
    ("formula", "control", "base"), [(CS, "never", "last"), (MATCH, "notyet", "mean")]
)
def test_a_unit_is_dropped_exactly_if_its_hole_is_read(df, formula, control, base):
    """A value is read if changing it, for a whole group, changes some estimate."""
    data = df[df.unit <= 120]
    formula, options = formula.replace("x1 + x2", "z"), {"control": control, "base": base}

    def cells(changed):
        result = fit(formula, changed, **options)
        return result.aggregate("cells").coef().to_numpy(), result.nobs

    whole, _ = cells(data)
    for cohort, time in [(0, 1), (0, 4), (3, 3), (5, 2)]:
        slots = (data.cohort == cohort) & (data.time == time)
        is_read = not np.allclose(cells(data.assign(z=data.z.mask(slots, data.y)))[0], whole)
        hole = data.index == slots.idxmax()
        assert cells(data.assign(z=data.z.mask(hole)))[1] == len(data) - 6 * is_read


@pytest.mark.parametrize("formula", [CS, MATCH])
def test_covariates_may_stop_at_adoption(df, formula):
    formula = formula.replace("x2", "z")
    stopped = df.assign(z=df.z.mask((df.treat == 1) | (df.time > 4)))
    assert_same(dm.fit(formula, stopped), dm.fit(formula, df))


def test_a_period_goes_only_if_it_is_empty_and_read(df):
    formula, data = CS.replace("x2", "z"), df.assign(z=df.z.mask(df.time.isin([4, 6])))
    with pytest.warns(dm.DidmatchWarning, match=r"1 period \(4\): missing z"):
        result = dm.fit(formula, data)
    assert_same(result, dm.fit(formula, df, periods=[1, 2, 3, 5, 6]))
    assert_every_row_counted(result, data)


@pytest.mark.parametrize(
    ("formula", "when"),
    list(zip(STAGGERED, itertools.cycle(["time == 1", "time <= 2", "time == 1 + unit % 2"]))),
)
def test_what_is_recorded_only_at_baseline_is_held_fixed(df, formula, when):
    formula, columns = formula.replace("x2", "region"), ["x1", "region", "w", "state"]
    data = df.assign(**{name: df[name].where(df.eval(when)) for name in columns})
    result = fit(formula, data, weights="w", cluster="state")
    assert_same(result, fit(formula, df, weights="w", cluster="state"))
    assert sum("constant over time" in note for note in result.notes) == 4


@pytest.mark.parametrize("formula", [CS, CHAIN])
def test_one_value_of_a_weight_or_cluster_is_enough(df, formula):
    data = df.assign(w=df.w.mask(df.index % 7 == 0), state=df.state.mask(df.index % 5 == 0))
    options = {"weights": "w", "cluster": "state"}
    assert_same(fit(formula, data, **options), fit(formula, df, **options))


def test_a_baseline_after_treatment_is_flagged(df):
    with pytest.warns(dm.DidmatchWarning, match="'z' is first recorded after treatment began"):
        dm.fit(CS.replace("x2", "z"), df.assign(z=df.z.where(df.time == 6)))


def test_an_unbalanced_panel_can_keep_its_covariates_as_recorded(df):
    data = df.assign(y=df.y.mask(df.index == 7), z=df.z.mask((df.index == 8) | (df.unit == 3)))
    panel = panel_of(data, balanced=False, reads="recorded")
    recorded = data.pivot(index="unit", columns="time", values="z").loc[panel.units]
    np.testing.assert_array_equal(panel.variables["`z`"][0].values, recorded)
    assert set(df.unit) - set(panel.units) == {3}


def test_a_panel_knows_which_cohorts_lost_units(df):
    rows = [df.index[df.cohort == g][0] for g in (4, 0)]
    panel = panel_of(df.assign(y=df.y.mask(df.index.isin(rows))))
    assert (panel.lost, panel.depleted.tolist()) == ({"missing y": 1}, [False, True, False])


def test_steps_are_those_of_all_the_data(df):
    months = pd.period_range("2003-09", periods=7, freq="M")
    panel = panel_of(df.assign(time=months[df.time]), periods=months[[2, 3, 6]])
    assert (panel.steps.tolist(), panel.event_unit) == ([1, 2, 5], "months")
    assert panel.calendar == "monthly, 2003-11 to 2004-03"


@pytest.fixture
def changing(df):
    data = df.assign(w=np.exp(df.z))
    base = np.where(data.cohort > 0, data.cohort, 3) - 1
    chosen = {"first": data.time == 1, "base": data.time == base, "mean": data.time > 0}
    per_unit = {at: data.w.where(rows).groupby(data.unit) for at, rows in chosen.items()}
    return data.assign(**{at: own.transform("mean") for at, own in per_unit.items()})


@pytest.mark.parametrize(("formula", "at"), [(CS, "base"), (CS, "first"), (CHAIN, "mean")])
def test_weights_at_chooses_one_weight_for_each_unit(changing, formula, at):
    result = fit(formula, changing, weights="w", weights_at=at)
    assert_same(result, fit(formula, changing, weights=at))
    observed = Observed.read(sample_of(changing), weights="w", weights_at=at)
    expected = changing.groupby("unit")[at].first()
    np.testing.assert_allclose(observed.weights, expected / expected.mean())


@every_design
def test_changing_weights_are_an_error_that_names_the_option(changing, formula):
    with pytest.raises(dm.DidmatchError, match=r"unit 1 has both.*weights_at="):
        dm.fit(formula, changing, weights="w")


def test_a_weight_that_is_not_read_may_be_missing(changing):
    data = changing.assign(w=changing.w.mask((changing.time > 4) | (changing.unit == 9)))
    result = fit(CS, data, weights="w", weights_at="base")
    assert_same(result, fit(CS, changing[changing.unit != 9], weights="base"))
    assert reasons(result) == {"missing w": 1}


def test_the_base_weight_precedes_anticipation(changing):
    earlier = changing.assign(cohort=np.maximum(changing.cohort - 1, 0))
    base = np.where(earlier.cohort > 0, earlier.cohort, 2) - 1
    expected = earlier.w[earlier.time == base].set_axis(earlier.unit.unique())
    panel = panel_of(changing, weights="w", weights_at="base", anticipation=1)
    np.testing.assert_allclose(panel.weights, expected[panel.units] / expected.mean())


@pytest.mark.parametrize("treatment", ["treat", "cohort(cohort)"])
@pytest.mark.parametrize(
    "unit", ["unit * 10 + time", "cohort", "unit * 2 + (time > 3)"], ids=["rows", "groups", "waves"]
)
def test_cross_sections_are_pointed_to_their_option(df, treatment, unit):
    with pytest.raises(dm.DidmatchError, match=r"cs\(x, panel=FALSE\)"):
        fit(CS.replace("treat", treatment), df.assign(unit=df.eval(unit)))
