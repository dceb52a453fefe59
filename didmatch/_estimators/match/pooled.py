"""The common practice: one two-way regression on all the treated and their weighted matches."""

from dataclasses import replace

import numpy as np
import pandas as pd

from didmatch._backend import Fitted
from didmatch._inference.estimates import Estimates
from didmatch._inference.sandwich import small_sample_factor
from didmatch._inference.spread import Spread
from didmatch._panel.panel import Panel
from didmatch._staggered.plan import Plan
from didmatch._types import Floats, Ints

_NOTE = (
    "pooled=True is the common practice, shown for comparison. With several cohorts it is biased, "
    "since it compares cohorts that were never matched to each other, and its error ignores the "
    "matching (Liu and Vazquez-Bare 2026). See decompose()."
)


def regression_factor(panel: Panel, used: Ints) -> float:
    """The small-sample factor of a two-way regression on these units; NaN for one cluster."""
    periods, clusters = len(panel.periods), panel.independent(used)
    return (
        small_sample_factor(len(used) * periods, periods + 1, clusters) if clusters > 1 else np.nan
    )


def estimate(plan: Plan, weights: Floats, facts: dict[str, str]) -> Fitted:
    """The regression on the units with these weights."""
    panel, by = plan.panel, f"by {plan.errors.by}"
    rows, clusters = _regression(plan, weights)
    spare = np.flatnonzero((weights == 0) & (panel.group >= len(panel.cohorts)))
    plan.leave_out(spare, "not matched to any treated unit")
    plan.report()
    plan.request.ledger.note(_NOTE)
    errors = f"naive, {by}", f"naive: clustered {by} ({clusters:,} clusters), ignoring the matching"
    title = "Pooled matched two-way fixed effects"
    fitted = plan.fitted(title, "Pooled matched", None, facts, errors)
    shown = {name: text for name, text in fitted.facts.items() if name != "Base period"}
    return replace(fitted, rows=rows, facts=shown, is_regression=True)


def _regression(plan: Plan, weights: Floats) -> tuple[Estimates, int]:
    """The estimate with fixest's clustered error, and the number of clusters.

    The panel is balanced and the weights are per unit, so double demeaning is exact.
    """
    panel, used = plan.panel, np.flatnonzero(weights)
    w, periods = weights[used], len(panel.periods)

    def within(values: Floats) -> Floats:
        values = values - values.mean(axis=1, keepdims=True)
        return values - w @ values / w.sum()

    d = within((np.arange(periods) >= panel.onset[panel.group[used], None]) * 1.0)
    y = within(panel.y[used])
    bread = w @ (d * d).sum(axis=1)
    effect = w @ (d * y).sum(axis=1) / bread
    scores = w * (d * (y - effect * d)).sum(axis=1) / bread
    if panel.clusters is not None:
        scores = np.bincount(panel.clusters.take(used).codes, scores)
    clusters, variance = len(scores), scores @ scores * regression_factor(panel, used)
    index = pd.Index([plan.request.columns.term], name="term")
    spread = Spread(np.array([[variance]]))
    return Estimates(index, np.array([effect]), spread, clusters - 1, "overall"), clusters
