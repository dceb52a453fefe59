"""The absorber against explicit dummies, on every route of its solver and in any units."""

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._numerics import absorb, absorb_solver
from didmatch._numerics.absorb import Absorber
from didmatch._numerics.absorb_basis import FixedEffect


def effect(codes, *slopes, intercept=True):
    codes, levels = pd.factorize(np.asarray(codes), sort=True)
    return FixedEffect(codes, len(levels), [np.asarray(s, dtype=float) for s in slopes], intercept)


def dummies(effects):
    columns = []
    for e in effects:
        own = np.eye(e.size)[e.codes]
        columns += [own] * e.intercept + [own * values[:, None] for values in e.slopes]
    return np.hstack(columns)


def residuals(effects, y, weights=None):
    x, root = dummies(effects), np.ones(len(y)) if weights is None else np.sqrt(weights)
    return y - x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=1e-10)[0]


def fitted(effects, coefficients):
    """Rows x solutions, from what `by_effect` gives."""
    total = 0
    for e, own in zip(effects, coefficients, strict=True):
        values = [np.ones(len(e.codes))] * e.intercept
        values += [v - origin for v, origin in zip(e.slopes, e.origins, strict=True)]
        total += sum(v[:, None] * part[e.codes] for v, part in zip(values, own, strict=True))
    return total


def workers(n, firms, reach, years=6):
    """Workers who move among firms on a ring."""
    rng = np.random.default_rng(0)
    steps = rng.integers(-reach, reach + 1, (n, years)) * (rng.random((n, years)) < 0.3)
    steps[:, 0] = np.arange(n)
    firm = steps.cumsum(axis=1).ravel() % firms
    return [
        effect(np.arange(n * years) // years),
        effect(firm),
        effect(np.arange(n * years) % years),
    ]


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(320), 8)
    frame = pd.DataFrame({"unit": unit, "t": t, "state": unit % 10, "region": unit % 2})
    frame[["x", "z", "y"]] = rng.normal(size=(320, 3))
    frame["y"] += frame.state * frame.t
    frame = frame.assign(sector=rng.integers(0, 7, 320), w=rng.lognormal(size=320))
    return frame.sample(frac=0.9, random_state=0)


SHAPES = {
    "three": lambda d: [effect(d.unit), effect(d.t), effect(d.sector)],
    "trends": lambda d: [effect(d.t), effect(d.unit, d.t)],
    "nested": lambda d: [effect(d.unit), effect(d.region * 8 + d.t), effect(d.state)],
    "slopes": lambda d: [effect(d.unit), effect(d.t, d.x, d.z, d.x - d.z)],
    "slopes alone": lambda d: [effect(d.state, d.x, intercept=False), effect(d.t)],
    "far, nested": lambda d: [effect(d.unit), effect(d.state, d.t + 900, intercept=False)],
    "far, crossed": lambda d: [
        effect(d.state, d.x + 900, d.z, intercept=False),
        effect(d.region),
        effect(d.t),
    ],
}


@pytest.fixture(params=["direct", "plain steps", "dense factor", "sparse factor"])
def route(request, monkeypatch):
    if request.param != "direct":
        monkeypatch.setattr(absorb, "DIRECT_UP_TO", 0)
        cost = np.inf if request.param == "plain steps" else 0
        monkeypatch.setattr(absorb_solver, "_SPARSE_COST", cost)
        monkeypatch.setattr(absorb_solver, "_DENSE_COST", cost)
    if request.param == "sparse factor":
        monkeypatch.setattr(absorb_solver, "DENSE_UP_TO", 0)


@pytest.mark.parametrize("shape", SHAPES)
def test_absorbing_equals_dummies(d, shape, route):
    effects, y, w = SHAPES[shape](d), d.y.to_numpy(), d.w.to_numpy()
    absorber, expected = Absorber(effects, w), residuals(effects, y, w)
    np.testing.assert_allclose(absorber.sweep(y.copy()), expected, atol=1e-7)
    own = absorber.by_effect(np.concatenate(absorber.coefficients(y))[:, None])
    np.testing.assert_allclose(fitted(effects, own)[:, 0], y - expected, atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_redundancies_move_exactly_the_rows_that_the_others_do_not_identify(d, shape, route):
    effects, used = SHAPES[shape](d), np.random.default_rng(1).random(len(d)) < 0.2
    absorber, x = Absorber(effects, used * 1.0), dummies(effects)
    moved = np.abs(fitted(effects, absorber.by_effect(absorber.redundancies(2)))).max(axis=1) > 1e-6
    outside = np.abs(x - x @ np.linalg.pinv(x[used], rcond=1e-10) @ x[used]).max(axis=1) > 1e-6
    np.testing.assert_array_equal(moved, outside)


@pytest.mark.parametrize("apart", [False, True])
def test_redundancies_that_start_from_a_sample_are_those_of_all_rows(apart, monkeypatch):
    """Unit 1 is not in the sample, and it alone can link the halves."""
    monkeypatch.setattr(absorb, "DIRECT_UP_TO", 0)
    unit, t = np.divmod(np.arange(4_000), 4)
    firm = t + 4 * ((unit >= 500) | ((unit == 1) & (t == 0) & (not apart)))
    absorber = Absorber([effect(firm), effect(unit)], None)
    firms, _ = absorber.by_effect(absorber.redundancies(1))
    assert len(np.unique(firms.round(7))) == 1 + apart


def test_many_columns_are_solved_as_each_alone(d, route):
    absorber = Absorber(SHAPES["three"](d), None)
    columns = [d.x * 0, d.x * 1e9, d.y * 1e-9]
    within = [Absorber([effect(d.unit)], None).sweep(np.array(v)) for v in columns]
    sums = np.array([np.concatenate([part.sums(v) for part in absorber.rest]) for v in within]).T
    together = absorber.solve(sums, np.linalg.norm(within, axis=1))
    for v, rest in zip(within, together.T, strict=True):
        left = Absorber([effect(d.unit)], None).sweep(v - dummies(SHAPES["three"](d)[1:]) @ rest)
        expected = residuals(SHAPES["three"](d), v)
        np.testing.assert_allclose(left, expected, atol=1e-9 * np.abs(v).max())


@pytest.mark.parametrize(("reach", "factorised"), [(2, True), (1_500, False)])
def test_only_thinly_connected_effects_are_factorised(reach, factorised, monkeypatch):
    monkeypatch.setattr(absorb_solver, "MAX_ITERATIONS", 100)
    effects, rng = workers(18_000, 3_000, reach), np.random.default_rng(0)
    absorber = Absorber(effects, None)
    y = sum(np.sin(e.codes / 300) + rng.normal(size=e.size)[e.codes] for e in effects)
    assert np.abs(absorber.sweep(y)).max() < 1e-8
    assert (absorber._schur._precondition is not None) == factorised


def test_absorbing_that_does_not_converge_is_an_error(d, monkeypatch):
    monkeypatch.setattr(absorb, "DIRECT_UP_TO", 0)
    monkeypatch.setattr(absorb_solver, "MAX_ITERATIONS", 1)
    with pytest.raises(dm.DidmatchError, match="did not converge"):
        dm.fit("y ~ z | unit + t + sector", d)


ORIGINS = {
    "slope": lambda d, t: [effect(d.unit, t), effect(d.t)],
    "slope alone": lambda d, t: [effect(d.unit), effect(d.t), effect(d.state, t, intercept=False)],
    "slope alone, listed first": lambda d, t: [effect(d.unit, t, intercept=False), effect(d.unit)],
    "square": lambda d, t: [effect(d.unit), effect(d.state, t, t**2), effect(d.t)],
}


@pytest.mark.parametrize("shape", ORIGINS)
@pytest.mark.parametrize(("origin", "unit"), [(20200101, 1), (2000, 1 / 12), (0, 1e-12), (0, 1e12)])
def test_units_and_origins_of_slopes_do_not_matter(d, shape, origin, unit):
    y = d.y.to_numpy()
    found = Absorber(ORIGINS[shape](d, origin + unit * d.t), None).sweep(y.copy())
    np.testing.assert_allclose(found, residuals(ORIGINS[shape](d, d.t), y), atol=1e-6)


def test_calendar_years_cubed(d):
    y, year = d.y.to_numpy(), d.t + 2000
    found = Absorber([effect(d.state, year, year**2, year**3), effect(d.t)], None).sweep(y.copy())
    expected = residuals([effect(d.state, d.t, d.t**2, d.t**3), effect(d.t)], y)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_far_slopes_alone_within_coarser_effects(d):
    """One state in each region can give way to the region's centred slope."""
    y, day = d.y.to_numpy(), 20200101 + d.t
    found = Absorber([effect(d.state, day, intercept=False), effect(d.region)], None).sweep(
        y.copy()
    )
    others = effect(d.state, day / 2e7 * (d.state > 1), intercept=False)
    np.testing.assert_allclose(found, residuals([others, effect(d.region, d.t)], y), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_slope_that_repeats_another_but_for_rounding_absorbs_nothing(d, dtype):
    y, x = d.y.to_numpy(), (d.x + 50).astype(dtype)
    found = Absorber([effect(d.state, x, ((d.x + 50) / 3 - 16).astype(dtype))], None).sweep(
        y.copy()
    )
    np.testing.assert_allclose(found, residuals([effect(d.state, x)], y), atol=1e-8)
