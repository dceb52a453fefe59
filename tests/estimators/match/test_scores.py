"""Matching on an estimated score: the model, its part in the error, and kernels."""

import numpy as np
import pytest
import statsmodels.api as sm

import didmatch as dm
from tests.helpers import TWFE, assert_same, conventional, fit, long_table

SCORE = f"{TWFE} | match(x1 + x2, distance='propensity'"


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_score_is_the_weighted_choice_model(df, link):
    scores = fit(f"{SCORE}, link='{link}')", df, weights="w").scores().query("cohort == 4")
    units = df[df.time == 1].set_index("unit").loc[scores.unit]
    family = sm.families.Binomial(getattr(sm.families.links, link.title())())
    model = sm.GLM(
        units.cohort > 0, sm.add_constant(units[["x1", "x2"]]), family, freq_weights=units.w
    )
    np.testing.assert_allclose(scores.score, model.fit(tol=1e-12).predict(), rtol=1e-6)


@pytest.mark.parametrize(
    ("design", "inference"),
    [("m=8", "conventional"), ("m=8", "adjusted"), ("kernel='epanechnikov'", None)],
)
def test_estimating_the_score_narrows_the_error_as_it_does_the_spread(design, inference):
    """Trends follow x2, which the true score ignores. Only the fitted one balances it."""
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x, noise = rng.uniform(-1, 1, (2, 600)), rng.normal(size=(600, 2))
        cohort = 2 * (rng.random(600) < 0.35 + 0.2 * x[0])
        df = long_table(noise + np.outer(x[1], [0, 4]), cohort, x1=x[0], x2=x[1])
        result = fit(f"{SCORE}, bias=False, {design})", df, inference=inference)
        found.append((result.coef().iloc[0], result.se().iloc[0]))
    estimates, errors = np.transpose(found)
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.25)  # 2.7 Monte Carlo errors


@pytest.mark.parametrize("inference", ["conventional", None])
def test_a_trend_for_each_exact_cell_changes_no_clustered_error(df, inference):
    trending = df.assign(y=df.y + 20 * df.time * (df.region == "b"))
    formula, options = f"{TWFE} | match(exact=region)", {"cluster": "state", "inference": inference}
    assert_same(fit(formula, df, **options), fit(formula, trending, **options))


@pytest.mark.parametrize(("kernel", "power"), [("epanechnikov", 1), ("biweight", 2)])
@pytest.mark.parametrize("support", [False, True])
def test_kernel_matching_against_all_pairs(df, kernel, power, support):
    df = df[df.cohort.isin([0, 4])]
    design = f"kernel='{kernel}', bandwidth=0.03, support={support}, bias=False"
    result = fit(f"{SCORE}, {design})", df, weights="w")
    own, others = (result.scores().query(f"role == '{role}'") for role in ("treated", "control"))
    y, w = df.pivot(index="unit", columns="time", values="y"), df.groupby("unit").w.first()
    gaps = (own.score.to_numpy()[:, None] - others.score.to_numpy()) / 0.03
    shares = np.maximum(1 - gaps**2, 0) ** power * w[others.unit].to_numpy()
    inside = own.score.between(others.score.min(), others.score.max()).to_numpy()
    kept = shares.any(axis=1) & (inside | (not support))
    change = y[5] - y[3]
    matched = shares[kept] @ change[others.unit] / shares[kept].sum(axis=1)
    expected = np.average(change[own.unit[kept]] - matched, weights=w[own.unit[kept]])
    assert result.aggregate("cells").coef()[4, 5] == pytest.approx(expected)
    assert result.statistics["treated_units"] == kept.sum() <= len(own) - support
    assert len(result.matches()) == np.count_nonzero(shares[kept])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("x1, kernel='biweight'", "propensity"),
        ("x1, distance='propensity', kernel='biweight', m=2", "m= does not apply"),
        ("x1, distance='propensity', bandwidth=0.1", "kernel"),
    ],
)
def test_refusals(df, design, message):
    with pytest.raises(dm.DidmatchError, match=message):
        conventional(f"{TWFE} | match({design})", df)
