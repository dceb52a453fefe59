"""A covariance formed for the rows asked for equals the one formed for all cells."""

import pickle

import numpy as np
import pytest

import didmatch as dm
from didmatch._inference import clustered, estimates, lending, spread
from tests.helpers import CS, STAGGERED, TWFE, fit


def everything(result):
    views = [result, *map(result.aggregate, ["cells", "event", "cohort"])]
    event = views[2]
    numbers = [np.r_[view.se(), np.minimum(view.df(), 1e9), view.vcov().iloc[0]] for view in views]
    tests = [
        event.confint(joint=True).conf_high,
        [event.wald([0, 1]).pvalue, event.pretrend().pvalue],
    ]
    return np.concatenate([*numbers, *tests])


@pytest.fixture
def defer(monkeypatch):
    def start():
        monkeypatch.setattr(clustered, "FORMED_UP_TO", 0)
        monkeypatch.setattr(clustered, "FORMED_WITH_TERMS", 0)
        monkeypatch.setattr(spread, "AT_ONCE", 10)

    return start


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *((formula, {"weights": "w", "control": "notyet"}) for formula in STAGGERED),
        (CS, {"cluster": "state"}),
        (f"{TWFE} | impute(z, method='two_stage')", {"cluster": "state", "weights": "w"}),
        (f"{TWFE} | impute(z, effects=region^time)", {}),
        (CS, {"cluster": "state", "inference": "conventional", "base": "varying"}),
        (CS, {"bootstrap": 200}),
        (CS, {"bootstrap": 200, "cluster": "state"}),
    ],
)
@pytest.mark.parametrize("sparse", [0, 1])
def test_it_gives_the_same_numbers_and_pickles(df, defer, monkeypatch, formula, options, sparse):
    monkeypatch.setattr(lending, "_SPARSE", sparse)
    formed = fit(formula, df, **options)
    defer()
    deferred = pickle.loads(pickle.dumps(fit(formula, df, **options)))
    np.testing.assert_allclose(everything(deferred), everything(formed), rtol=1e-7, atol=1e-12)
    assert deferred.aggregate("event").summary() == formed.aggregate("event").summary()


@pytest.mark.parametrize(
    "formula",
    [CS, f"{TWFE} | impute()", f"{TWFE} | chain(x1)", "y ~ sunab(cohort, time) | unit + time"],
)
def test_every_way_of_borrowing_agrees_on_a_long_panel(monkeypatch, formula):
    """A joint test forms each term whole, borrower by borrower."""
    for name, value in {
        "_SPARSE": 1,
        "_LIGHT": 0,
        "_FEW_HEAVY": 0.5,
        "_CACHED_ENTRIES": 500,
    }.items():
        monkeypatch.setattr(lending, name, value)
    df = dm.simulate.staggered(200, periods=30, cohorts=12, seed=1)
    result = fit(formula, df, **({"control": "notyet"} if formula == CS else {}))
    for view in (result.aggregate("event"), result.aggregate("overall")):
        deferred, whole = view._rows.spread, view._rows.spread.formed()
        assert isinstance(deferred, spread.Deferred)
        np.testing.assert_allclose(deferred.covariance, whole.covariance, atol=1e-12)
        np.testing.assert_allclose(deferred.variances.terms, whole.variances.terms, atol=1e-12)


def test_every_cell_has_its_error_where_the_matrix_is_refused(df, defer, monkeypatch):
    formed = fit(CS, df).aggregate("cells")
    defer()
    for module in (spread, estimates):
        monkeypatch.setattr(module, "MAX_MATRIX", 10)
    cells = fit(CS, df).aggregate("cells")
    np.testing.assert_allclose(cells.se(), formed.se())
    with pytest.raises(dm.DidmatchError, match="beyond the limit"):
        cells.vcov()
    assert (cells.confint(joint=True).conf_high > cells.confint().conf_high).all()


def test_a_long_panel_keeps_its_data_and_not_a_matrix():
    df = dm.simulate.staggered(300, periods=60, cohorts=40, seed=0)
    result = fit(CS.replace("x1 + x2", ""), df)
    assert len(result.aggregate("cells").coef()) > 2000
    assert len(pickle.dumps(result)) < 2_000_000


def test_the_summary_of_a_very_long_panel_forms_no_covariance(monkeypatch):
    df = dm.simulate.staggered(30, periods=1100, cohorts=2, seed=0)
    result = fit(f"{TWFE} | cs()", df)
    monkeypatch.setattr(clustered.Clustered, "form", None)
    assert "largest |t|" in result.summary()
