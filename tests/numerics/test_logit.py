"""The three logits against statsmodels, and on designs that are nearly or wholly collinear."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

from didmatch._numerics import logit
from didmatch._numerics.linear import with_intercept

RNG = np.random.default_rng(0)
BOUNDS = np.array([0, 40, 110, 150, 240])
CATEGORY = np.repeat(np.arange(4), np.diff(BOUNDS))
X = RNG.normal(size=(240, 2)) + 0.3 * CATEGORY[:, None] * [1, -1]
DESIGN, ONES = np.vstack([np.ones(240), X.T]), np.ones(240)


def binary(design, bounds, weights):
    return logit.fit_logit(design, (np.arange(len(weights)) < bounds[2]) * 1.0, weights)


MODELS = [binary, logit.fit_ordered, logit.fit_multinomial]


def test_binary_against_statsmodels():
    ours, theirs = binary(DESIGN, BOUNDS, ONES), sm.Logit(CATEGORY < 2, DESIGN.T).fit(disp=0)
    np.testing.assert_allclose(ours.coefficients, theirs.params, rtol=1e-8)
    np.testing.assert_allclose(ours.inverse, theirs.cov_params(), rtol=1e-6)


def test_ordered_against_statsmodels():
    ours, model = logit.fit_ordered(DESIGN, BOUNDS, ONES), OrderedModel(CATEGORY, X, distr="logit")
    theirs = model.fit(method="newton", disp=0)
    thresholds = model.transform_threshold_params(theirs.params)[1:-1]
    np.testing.assert_allclose(ours.coefficients, [*thresholds, *-theirs.params[:2]], rtol=1e-5)
    np.testing.assert_allclose(ours.inverse[3:, 3:], theirs.cov_params()[:2, :2], rtol=1e-3)


def test_multinomial_against_statsmodels():
    ours = logit.fit_multinomial(DESIGN, BOUNDS, ONES)
    theirs = sm.MNLogit((CATEGORY + 1) % 4, DESIGN.T).fit(disp=0)
    np.testing.assert_allclose(ours.coefficients, theirs.params.T.ravel(), rtol=1e-8)
    np.testing.assert_allclose(ours.inverse, theirs.cov_params(), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_weights_equal_repeated_units_across_many_blocks(model):
    weights = 1 + np.arange(240) % 3 * 60
    repeated = np.repeat(DESIGN, weights, axis=1)
    bounds = np.append(0, weights.cumsum())[BOUNDS]
    one, other = model(DESIGN, BOUNDS, weights * 1.0), model(repeated, bounds, repeated[0])
    np.testing.assert_allclose(one.coefficients, other.coefficients, rtol=1e-8)
    np.testing.assert_allclose(one.inverse, other.inverse, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("model", MODELS)
def test_powers_of_a_calendar_year_are_neither_separation_nor_collinear(model):
    year = np.round(8 * X[:, :1])
    designs = [with_intercept((year + origin) ** [1, 2, 3]) for origin in (0, 1990)]
    centred, raw = (model(design, BOUNDS, ONES) for design in designs)
    assert raw.converged
    assert len(raw.separating) == len(raw.collinear) == 0
    indices = [
        fit.coefficients[-3:] @ z[1:] for fit, z in zip((centred, raw), designs, strict=True)
    ]
    np.testing.assert_allclose(*indices, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_trouble_is_traced_to_its_covariate(model):
    spare = model(np.vstack([DESIGN[:2], 3 - 2 * DESIGN[1], DESIGN[2]]), BOUNDS, ONES)
    assert (spare.collinear.tolist(), spare.separating.tolist()) == ([1], [])
    kept = spare.coefficients[spare.coefficients != 0]
    np.testing.assert_allclose(kept, model(DESIGN, BOUNDS, ONES).coefficients, rtol=1e-8)
    apart = model(np.vstack([DESIGN, np.arange(240) < 10]), BOUNDS, ONES)
    assert (apart.collinear.tolist(), apart.separating.tolist()) == ([], [2])
