"""The wild bootstrap, against the wildboottest package and against refits."""

import itertools
import pickle

import numpy as np
import pytest

import didmatch as dm
from didmatch._inference.wild import Bootstrap
from tests.estimators.regression.panels import EVENT, SUNAB, dummies, panel
from tests.helpers import conventional, fit

WILD = {"cluster": "state", "inference": "wild"}


@pytest.fixture
def df():
    return panel({3: 10, 5: 10, 0: 20}, 7).eval("y = y - 1.3 * treat")


def use_weights(monkeypatch, weights):
    monkeypatch.setattr(Bootstrap, "weights", lambda _: iter([weights]))


def test_against_wildboottest(df, monkeypatch):
    """wildboottest 0.3.2, WCR11 with dummies for the effects: 66 and 730 of all 1,024 signs.

    It leaves out the two that repeat the sample, and we add the sample itself.
    """
    use_weights(monkeypatch, np.array(list(itertools.product([-1.0, 1.0], repeat=10))))
    found = fit("y ~ treat + z | unit + time", df, **WILD).pvalue()
    np.testing.assert_allclose(found * 1025 - 3, [66, 730])


def by_refits(df, x, effects, matrix, target, weights):
    """The p-value of matrix @ coefficients = target, refitting with every dummy."""
    root, cluster = np.sqrt(df.w.to_numpy()), df.state.to_numpy()
    z, y = np.hstack([x, effects]) * root[:, None], df.y.to_numpy() * root
    solver = np.linalg.pinv(z, 1e-10)
    rows = matrix @ solver[: x.shape[1]]

    def wald(outcome):
        scores = (rows * (outcome - z @ (solver @ outcome))) @ dummies(cluster)
        gap = rows @ outcome - target
        return gap @ np.linalg.solve(scores @ scores.T, gap)

    null = z @ (solver @ y) - rows.T @ np.linalg.solve(rows @ rows.T, rows @ y - target)
    drawn = np.array([wald(null + v[cluster] * (y - null)) for v in weights])
    return (1 + (drawn >= wald(y)).sum()) / (1 + len(weights))


@pytest.mark.parametrize("effects", [[], ["unit", "time"], ["time", "sector", "unit"], ["sector"]])
def test_tests_and_intervals_equal_refits(df, effects, monkeypatch):
    df, weights = (
        df.sample(frac=0.9, random_state=0),
        np.random.default_rng(1).normal(size=(199, 10)),
    )
    use_weights(monkeypatch, weights)
    formula = " | ".join(["y ~ treat + z", *[" + ".join(effects)] * bool(effects)])
    result = fit(formula, df, weights="w", bootstrap=199, **WILD)
    x, rest = df[["treat", "z"]].to_numpy(), dummies(df.y * 0, *(df[name] for name in effects))

    def pvalue(matrix, target):
        return by_refits(df, x, rest, np.array(matrix), target, weights)

    assert result.pvalue()["z"] == pytest.approx(pvalue([[0, 1]], 0))
    assert result.wald(["treat", "z"], [0.3, 0.1]).pvalue == pytest.approx(
        pvalue(np.eye(2), [0.3, 0.1])
    )
    for end, outward in zip(result.confint(0.9).loc["treat"], (-1e-5, 1e-5), strict=True):
        assert pvalue([[1, 0]], end + outward) <= 0.1 < pvalue([[1, 0]], end - outward)


@pytest.mark.parametrize("formula", [EVENT, SUNAB])
def test_aggregates_are_drawn_too(df, formula):
    result = pickle.loads(pickle.dumps(fit(formula, df, bootstrap=999, **WILD)))
    event, usual = result.aggregate("event"), conventional(formula, df, cluster="state")
    np.testing.assert_allclose(event.se(), usual.aggregate("event").se())
    np.testing.assert_allclose(event.pvalue(), result.pvalue())
    assert not np.allclose(event.pvalue(), usual.pvalue())
    after = (event.coef().index >= 0) * 1.0
    assert event.overall().pvalue().iloc[0] == event.wald([after]).pvalue
    assert event.pvalue().loc[:-2].min() <= result.pretrend().pvalue
    band, each = event.confint(joint=True), event.confint()
    assert (band.conf_low < each.conf_low).all()
    with pytest.raises(dm.DidmatchError, match='inference="wild"'):
        result.sensitivity()


def test_draws_are_seeded_and_named(df):
    first, again, other = (fit("y ~ z | unit", df, seed=seed, **WILD) for seed in (1, 1, 2))
    assert first.tidy().equals(again.tidy())
    assert first.pvalue()["z"] == pytest.approx(other.pvalue()["z"], abs=0.03)
    assert first.pvalue()["z"] != other.pvalue()["z"]
    assert "9,999 draws, Webb weights, seed 1" in " ".join(first.summary().split())


def test_two_point_weights_with_more_clusters_equal_refits(df, monkeypatch):
    weights = np.random.default_rng(2).choice([-1.0, 1.0], (199, 40))
    df = df.assign(state=df.unit)
    use_weights(monkeypatch, weights)
    result = fit("y ~ z | unit + time", df, weights="w", **WILD)
    expected = by_refits(df, df[["z"]], dummies(df.unit, df.time), np.eye(1), 0, weights)
    assert "Rademacher" in result.summary()
    assert result.pvalue()["z"] == pytest.approx(expected)
