"""Cross-fitted boosting and forests. Most tests grow few trees, to be quick."""

import sys

import numpy as np
import pytest

import didmatch as dm
from didmatch._estimators.aipw import learners
from tests.estimators.aipw.panels import FORMULA, cells, panel
from tests.helpers import fit


def curved(n):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-2, 2, (2, n))
    cohort = 2 * (rng.logistic(size=n) < 0.6 * a**2 + 0.4 * b - 0.8)
    y = np.outer(0.5 * a**2 + np.sin(2 * b), [0, 1]) + 0.5 * rng.normal(size=(n, 2))
    return panel(y, cohort, a=a, b=b, state=np.arange(n) % 20, w=1 + np.arange(n) % 3)


@pytest.fixture
def few_trees(monkeypatch):
    for (learner, _), (_, settings) in learners._MODELS.items():
        monkeypatch.setitem(settings, "n_estimators" if learner == "forest" else "max_iter", 4)


@pytest.mark.parametrize("learner", ["boosting", "forest"])
def test_learners_remove_the_bias_of_straight_models(learner):
    data = curved(1500)
    result = fit(f"{FORMULA}aipw(a + b, learner='{learner}', folds=2)", data)
    assert abs(result.coef().iloc[0] - 1) < 2.5 * result.se().iloc[0] < 0.2
    assert fit(FORMULA + "aipw(a + b)", data).coef().iloc[0] > 1.3


@pytest.mark.usefixtures("few_trees")
def test_the_seed_decides_and_the_workers_do_not():
    formula, data = FORMULA + "aipw(a + b, learner='forest', folds=2)", curved(200)
    one = cells(fit(formula, data))
    np.testing.assert_array_equal(one, cells(fit(formula, data, seed=0, n_jobs=2)))
    assert (one != cells(fit(formula, data, seed=1))).all()


@pytest.mark.usefixtures("few_trees")
def test_no_unit_is_predicted_from_its_own_cluster_and_weights_reach_every_fit(monkeypatch):
    data, tasks, train = curved(200), [], learners._trained
    monkeypatch.setattr(learners, "_trained", lambda m, t: tasks.append(t) or train(m, t))
    fit(FORMULA + "aipw(a + state, learner='boosting')", data, cluster="state", weights="w")
    assert len(tasks) == 10
    for task in tasks:
        assert not set(task.x[1, task.training]) & set(task.x[1, task.held_out])
        assert len(set(task.x[1, task.held_out])) == 4
        assert len(set(task.weights)) == 3


@pytest.mark.usefixtures("few_trees")
def test_straight_trends_are_exact_with_covariates_that_move(df):
    data = df.assign(y=df.x1 * df.time**2 + df.z + 2 * df.treat)
    result = fit(FORMULA + "aipw(x1 + z, learner='boosting', folds=2, propensity=1)", data)
    assert result.coef().iloc[0] == pytest.approx(2)


@pytest.mark.usefixtures("few_trees")
def test_with_no_model_of_the_score_the_error_is_that_of_two_means(monkeypatch):
    data = curved(200)
    residuals = np.random.default_rng(1).normal(size=(1, 200))
    monkeypatch.setattr(learners, "_residuals", lambda *_: residuals)
    monkeypatch.setattr(learners, "_classify", lambda *_: 0.5)
    result = fit(FORMULA + "aipw(a, learner='forest')", data)
    treated, controls = np.split(residuals[0], [(data.cohort > 0).sum() // 2])
    error = np.sqrt(treated.var() / len(treated) + controls.var() / len(controls))
    np.testing.assert_allclose(cells(result), [treated.mean() - controls.mean(), error])


@pytest.mark.usefixtures("few_trees")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "jackknife"}, "new folds"),
        ({"inference": "adjusted"}, "not linear"),
        ({"cluster": "cohort"}, "1 cluster, all in one fold"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(FORMULA + "aipw(a, learner='boosting', folds=2)", curved(100), **options)


def test_without_scikit_learn_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    with pytest.raises(dm.DidmatchError, match=r"\[learners\] extra"):
        dm.fit(FORMULA + "aipw(a, learner='forest')", curved(100))
