"""Matching against brute force, under every constraint; and what must not change it."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import didmatch as dm
from didmatch._estimators.match import cohorts, space
from didmatch._numerics import assignment, neighbours
from didmatch._numerics.screening import Screen
from tests.estimators.match.brute_matching import BruteMatching
from tests.helpers import TWFE, assert_same, conventional, fit, seeded

SEEDS = st.integers(0, 10**6)


def panel(seed, n=60, covariates="continuous"):
    """Every cohort has units in both strata."""
    df, rng = dm.simulate.staggered(n, seed=seed), np.random.default_rng(seed)
    df["cohort"] = np.array([0, 3, 0, 4, 0, 5, 0])[df.unit % 7]
    df["treat"] = (df.cohort > 0) & (df.time >= df.cohort)
    if covariates == "discrete":
        df[["x1", "x2"]] = df[["x1", "x2"]].round()
    if covariates == "varying":
        df["x2"] += rng.normal(size=len(df))
    return df.assign(s=df.unit % 2, w=np.repeat(rng.uniform(0.5, 2, n), 6))


def formula(**design):
    written = [
        f"{k}={v}" if k == "exact" else f"{k}={v!r}" for k, v in design.items() if v is not None
    ]
    return f"{TWFE} | match({', '.join(['x1 + x2', *written])})"


def assert_equals_brute_force(df, design, options):
    brute, result = (
        BruteMatching(df, ["x1", "x2"], **design, **options),
        conventional(formula(**design), df, **options),
    )
    pairs = result.matches()
    pairs = pairs[pairs.through == 6] if "through" in pairs else pairs
    assert pairs.set_index(["treated", "control"]).weight.to_dict() == pytest.approx(brute.pairs())
    (effects, covariance), cells = brute.estimates(), result.aggregate("cells")
    np.testing.assert_allclose(cells.coef().dropna(), effects, atol=1e-8)
    alone = np.array([cell["matched"].sum() < 2 for cell in brute.cells])
    covariance[alone], covariance[:, alone] = np.nan, np.nan
    np.testing.assert_allclose(
        cells.vcov().loc[effects.index, effects.index], covariance, atol=1e-8
    )


@settings(seeded(60), phases=[Phase.generate])
@given(
    seed=SEEDS,
    covariates=st.sampled_from(["continuous", "discrete", "varying"]),
    m=st.integers(1, 4),
    distance=st.sampled_from(["mahalanobis", "scaled", "euclidean"]),
    bias=st.booleans(),
    exact=st.sampled_from([None, "s"]),
    caliper=st.sampled_from([None, 0.45]),
    options=st.fixed_dictionaries(
        {
            "control": st.sampled_from(["never", "notyet"]),
            "base": st.sampled_from(["last", "mean"]),
            "anticipation": st.integers(0, 1),
            "weights": st.sampled_from([None, "w"]),
        }
    ),
)
def test_with_replacement(seed, covariates, m, distance, bias, exact, caliper, options):
    caliper = None if distance == "euclidean" else caliper
    design = {"m": m, "distance": distance, "bias": bias, "exact": exact, "caliper": caliper}
    assert_equals_brute_force(panel(seed, covariates=covariates), design, options)


def test_ties_too_many_to_list():
    df = panel(1, 350).assign(x1=lambda d: d.x1 > 0, x2=lambda d: d.unit % 50 == 0)
    assert_equals_brute_force(df, {"bias": False}, {"weights": "w"})


@seeded(60)
@given(
    SEEDS,
    st.sampled_from(["continuous", "discrete"]),
    st.integers(1, 3),
    st.booleans(),
    st.booleans(),
)
def test_without_replacement_has_least_total_distance(seed, covariates, m, exact, caliper):
    df, caliper = panel(seed, 140, covariates), 0.4 if caliper else None
    df.loc[df.cohort == 3, "x1"] += 1  # so that they compete
    design = {"m": m, "exact": "s" if exact else None, "caliper": caliper}
    pairs = fit(formula(**design, replace=False), df).matches()
    brute = BruteMatching(df, ["x1", "x2"], **design)
    distances = np.sqrt(brute.distances(0))
    distances[distances > brute.caliper] = np.inf
    np.testing.assert_allclose(
        pairs.distance, distances[pairs.treated - 1, pairs.control - 1], atol=1e-9
    )
    for cohort, own in pairs.groupby("cohort"):
        assert own.control.is_unique
        cost = np.repeat(distances[brute.cohort == cohort][:, brute.cohort == 0], m, axis=0)
        best = cost[linear_sum_assignment(np.minimum(cost, 1e6))]
        assert len(own) == np.isfinite(best).sum()
        assert own.distance.sum() == pytest.approx(best[np.isfinite(best)].sum(), abs=1e-6)


@pytest.mark.parametrize("dense", [0, 10**8])
@pytest.mark.parametrize("radius", [np.inf, 1.5])
def test_assignment_under_heavy_competition(monkeypatch, dense, radius):
    monkeypatch.setattr(assignment, "MAX_DENSE", dense)
    rng = np.random.default_rng(0)
    queries, points = rng.normal(1.5, 1, (300, 2)), rng.normal(0, 1, (400, 2))
    found, gap = assignment.assign(queries, points, 1, radius, 20.0)
    distances = cdist(queries, points)
    best = distances[linear_sum_assignment(np.where(distances <= radius, distances, 1e6))]
    best = best[best <= radius]
    assert len(set(found.column)) == len(found.row) == len(best)
    assert (found.distance.sum(), gap) == pytest.approx((best.sum(), 0))


@pytest.mark.parametrize("dimensions", [1, 2, 4])
@pytest.mark.parametrize("sizes", [(500, 700), (600, 450)])
def test_a_crowded_assignment_is_within_its_stated_gap(monkeypatch, dimensions, sizes):
    monkeypatch.setattr(assignment, "MAX_DENSE", 0)
    monkeypatch.setattr(assignment, "CROWDED", 10)
    rng = np.random.default_rng(dimensions)
    queries, points = (rng.normal(0.7 * k, 1, (n, dimensions)) for k, n in enumerate(sizes))
    found, gap = assignment.assign(queries, points, 1, np.inf, 20.0)
    distances = cdist(queries, points)
    best = distances[linear_sum_assignment(distances)].sum()
    assert len(set(found.column)) == len(set(found.row)) == min(sizes)
    np.testing.assert_allclose(found.distance, distances[found.row, found.column])
    assert best * (1 - 1e-9) <= found.distance.sum() <= best * (1 + gap + 1e-9)
    assert gap < (1e-12 if dimensions == 1 else 0.05)


@pytest.mark.parametrize("m", [1, 3])
def test_screening_in_single_precision_finds_the_trees_matches_and_ties(m):
    rng = np.random.default_rng(0)
    points = np.unique(rng.integers(0, 3, (1500, 9)), axis=0) + 1e4
    points[::2, 0] += 1e-7 * rng.random(len(points[::2]))
    queries, counts = rng.integers(0, 3, (300, 9)) + 1e4, rng.integers(1, 3, len(points))
    found = [
        neighbours.nearest(search(points), counts, queries, m)
        for search in (neighbours.tree, Screen)
    ]
    assert len(found[0].row) > 300
    assert set(zip(*found[0][:2], strict=True)) == set(zip(*found[1][:2], strict=True))


@seeded(15)
@given(SEEDS, st.integers(1, 3), st.sampled_from([None, 0.1]))
def test_propensity_matches_are_nearest_in_the_fitted_probability(seed, m, caliper):
    df = panel(seed, 140)
    pairs, units = (
        fit(formula(distance="propensity", m=m, caliper=caliper), df).matches(),
        df[df.time == 1],
    )
    for cohort, own in pairs.groupby("cohort"):
        sample = units[units.cohort.isin([0, cohort])].set_index("unit")
        treated = sample.cohort > 0
        score = sm.Logit(treated, sm.add_constant(sample[["x1", "x2"]])).fit(disp=0).predict()
        gaps = np.abs(score[treated, None] - score[~treated]) / score.std(ddof=1)
        chosen = (gaps <= np.sort(gaps)[:, [m - 1]]) & (gaps <= (caliper or np.inf))
        expected = {
            (sample.index[treated][j], sample.index[~treated][i]) for j, i in np.argwhere(chosen)
        }
        assert set(zip(own.treated, own.control, strict=True)) == expected


KINDS = [
    {},
    {"distance": "scaled", "m": 2},
    {"distance": "propensity"},
    {"replace": False},
    {"replace": False, "distance": "propensity"},
    {"caliper": 0.5, "exact": "s + cut(x1, 3)"},
    {"pooled": True},
]


@seeded(70)
@given(SEEDS, st.sampled_from(KINDS), st.sampled_from(["continuous", "discrete", "varying"]))
def test_row_order_units_and_common_trends_change_nothing(seed, design, covariates):
    df = panel(seed, 100, covariates)
    other = df.assign(x1=df.x1 * 1e6 + 3e6, x2=df.x2 / 700, y=df.y + 50 * df.time**2 + 9 * df.unit)
    assert_same(
        fit(formula(**design), df),
        fit(formula(**design), other.sample(frac=1, random_state=seed)),
        1e-6,
    )


@pytest.mark.parametrize("covariates", ["continuous", "discrete"])
@pytest.mark.parametrize("design", [{"m": 2}, {"caliper": 0.5, "exact": "s"}])
def test_the_ways_of_searching_a_large_sample_find_the_same_matches(
    monkeypatch, design, covariates
):
    df = panel(0, 2_000, covariates)
    usual = fit(formula(**design), df)
    monkeypatch.setattr(space, "_CACHED_SITES", 0)
    monkeypatch.setattr(neighbours, "_LOCAL_FROM", 0)
    monkeypatch.setattr(neighbours, "_BLOCK_ENTRIES", 500)
    monkeypatch.setattr(cohorts, "search_together", lambda *_: None)
    other = fit(formula(**design), df)
    assert_same(usual, other)
    assert usual.matches().equals(other.matches())


def test_many_queries_are_answered_in_their_own_order():
    rng = np.random.default_rng(0)
    points, queries = rng.normal(size=(50, 2)), rng.normal(size=(25_000, 2))
    edges = neighbours.nearest(neighbours.tree(points), np.ones(50, dtype=int), queries, 2)
    np.testing.assert_array_equal(
        edges.column.reshape(-1, 2), np.argsort(cdist(queries, points))[:, :2]
    )
