"""Influence against finite differences, and the small-sample method's weights against outcomes."""

import numpy as np
import pytest

import didmatch as dm
from didmatch._estimators.aipw import linear, misfit, outcome
from didmatch._inference.cells import aggregate
from tests.estimators.aipw.panels import FORMULA, cells
from tests.helpers import conventional, fit

DESIGNS = [
    ("aipw(x1 + x2)", {}),
    ("aipw(x1 + z)", {"control": "never", "base": "mean"}),
    ("aivw(x1 + x2)", {"periods": [1, 2, 3, 4, 6]}),
    ("aivw(x1 + z, propensity=x2)", {"anticipation": 1, "base": "varying"}),
    ("aivw(x1 + z, outcome='levels')", {"periods": [1, 2, 3, 4]}),
    ("aivw(x1 + z, slopes='period', score='multinomial')", {}),
    ("aipw(x1, score='multinomial')", {}),
    ("aipw(x1 + z, method='ipw')", {}),
    ("aipw(x1, method='ipw', score='multinomial')", {}),
    ("aipw(x1 + z, method='reg')", {}),
    ("aipw(x1, method='reg', slopes='period')", {}),
    ("aipw(z, method='reg', outcome='levels')", {}),
]


@pytest.mark.parametrize(("design", "options"), DESIGNS)
def test_errors_are_the_derivatives_in_a_clusters_weight(df, design, options, monkeypatch):
    """Two clusters have opposite influence, so one derivative gives the whole covariance.

    A bootstrap has the plain covariance. The model of variances takes the residuals as known.
    """
    df, seen, log_squares = df.assign(c=df.unit % 7 < 3), [], outcome.log_squares
    monkeypatch.setattr(outcome, "log_squares", lambda r: seen.append(r) or log_squares(seen[0]))
    result = fit(FORMULA + design, df, weights="w", cluster="c", bootstrap=10, **options)

    def estimates(step):
        data = df.assign(w=df.w * (1 + step * df.c))
        return (
            conventional(FORMULA + design, data, weights="w", **options).aggregate("event").coef()
        )

    derivative = (estimates(1e-4) - estimates(-1e-4)) / 2e-4
    covariance = result._fitted.cells.event_study[0].spread.covariance
    np.testing.assert_allclose(covariance, 2 * np.outer(derivative, derivative), atol=1e-8)


@pytest.mark.parametrize(("design", "options"), DESIGNS)
def test_the_linear_weights_on_the_outcomes_add_up_to_the_cells(df, design, options, monkeypatch):
    found, build = [], linear._linear

    def spy(plan, *others):
        found.extend([plan.panel.y, build(plan, *others)])
        return found[1]

    monkeypatch.setattr(linear, "_linear", spy)
    result = fit(FORMULA + design, df, weights="w", inference="adjusted", **options)
    y, weights = found
    total = (weights.units.T @ y).ravel() @ weights.periods
    np.testing.assert_allclose(total, result.aggregate("cells").coef(), atol=1e-10)


def test_the_summary_names_the_errors_and_shows_the_papers_beside_small_sample_ones(df):
    formula = FORMULA + "aivw(x1 + x2)"
    papers, large = conventional(formula, df), dm.simulate.staggered(600, seed=0)
    assert "fitted models" not in papers.summary()
    for data in (large, df):
        text = " ".join(fit(formula, data).summary().split())
        assert "with the fitted models" in text
        assert text.count('inference="conventional"') == 1
    assert "small-sample" in text
    assert f"{papers.se().iloc[0]:.4f}" in text


@pytest.mark.parametrize("option", ["slopes='period'", "score='multinomial'", "method='reg'"])
def test_other_models_keep_their_terms_under_conventional_errors(option):
    formula, data = f"{FORMULA}aipw(x1, {option})", dm.simulate.staggered(600, seed=0)
    np.testing.assert_allclose(cells(conventional(formula, data)), cells(fit(formula, data)))


def test_where_the_weights_are_too_many_the_method_is_off_and_says_so(df, monkeypatch):
    monkeypatch.setattr(linear, "MAX_WEIGHTS", -(10**9))
    text = " ".join(dm.fit(FORMULA + "aipw(x1)", df).summary().split())
    assert "small-sample errors are not used" in text
    with pytest.raises(dm.DidmatchError, match="too many weights"):
        dm.fit(FORMULA + "aipw(x1)", df, inference="adjusted")


@pytest.mark.parametrize("design", ["aipw(x1 + x2)", "aivw(x1 + z)"])
def test_the_misfit_check_has_the_overall_effect_and_error_of_both_fits(df, design, monkeypatch):
    found, overall, options = [], misfit._overall, {"weights": "w", "cluster": "state"}
    monkeypatch.setattr(misfit, "_WORTH_A_REFIT", 0)
    monkeypatch.setattr(misfit, "_overall", lambda *a: found.append(overall(*a)) or found[-1])
    designs = design, design.replace(")", ", slopes='period')")
    results = [fit(FORMULA + own, df, bootstrap=10, base="mean", **options) for own in designs]
    for (estimate, influence), result in zip(found, results, strict=True):
        variance = aggregate(result._fitted.cells, "overall")[0].spread.covariance[0, 0]
        assert (estimate, influence @ influence) == pytest.approx((result.coef().iloc[0], variance))
