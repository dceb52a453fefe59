"""How good the matches are: the summary's lines, and warnings where the user should act."""

from __future__ import annotations

import numpy as np

from didmatch._errors import count, show
from didmatch._estimators.match.cohorts import Study, is_weighted
from didmatch._estimators.match.tables import total_weights
from didmatch._numerics.arrays import effective_count
from didmatch._staggered.balance import NOTICEABLE, POOR
from didmatch._staggered.scores import FEW_EFFECTIVE
from didmatch._staggered.weighting import Weighting

_SKEWED = 0.5  # sampling weights' effective number of controls, over their number
_AMPLE_M = 4


def assess(study: Study, weighting: Weighting) -> tuple[dict[str, str], dict[str, float]]:
    """The lines of the summary on match quality, and their numbers."""
    panel, ledger, weighed = study.plan.panel, study.plan.request.ledger, weighting.weighed
    if not weighed:
        return {}, {}
    usage = total_weights([own.controls for own in weighed], len(panel.units))
    treated = np.concatenate([own.treated.weights for own in weighed])
    effective, top = effective_count(usage), int(usage.argmax())
    statistics = {"effective_controls": effective, "heaviest_reuse": float(usage[top])}
    share = f"{usage[top]:,.1f} of {count(len(treated), 'treated unit')}"
    if is_weighted(panel):
        share = f"{usage[top] / usage.sum():.1%} of the weight of the treated"
    lines = {
        "Controls used": f"{np.count_nonzero(usage):,}; effective number {effective:,.1f}",
        "Heaviest reuse": f"{panel.unit} {show(panel.units[top])} stands in for {share}",
    }
    if effective < FEW_EFFECTIVE < effective_count(treated) / 3:
        ledger.warn(
            "A handful of controls carry nearly all the weight, so overlap is poor and the "
            "errors are imprecise. See balance() and weights()."
        )
    _advise_on_weights(study)
    if (worst := weighting.balance.worst()) is None:
        return lines, statistics
    statistics["worst_imbalance"] = abs(worst[2])
    limit = POOR if study.design.corrects_bias else NOTICEABLE
    if poor := weighting.balance.poor(limit, effective_count(treated), effective):
        _warn_of_imbalance(study, poor)
    return weighting.balance.remark() | lines, statistics


def _warn_of_imbalance(study: Study, finding: str) -> None:
    design = study.design
    remedies = ["replace=True"] * (not design.replace)
    if not design.x:
        remedies.append("finer strata, or matching on it within them")
    else:
        remedies += ["the bias correction"] * (design.bias is False and not design.pooled)
        remedies.append("a smaller bandwidth" if design.kernel else "a caliper")
        remedies.append("exact=")
    study.plan.request.ledger.warn(
        finding
        + ", so the estimate leans on the linear correction" * design.corrects_bias
        + f". See balance(), and try: {'; '.join(remedies)}."
    )


def _advise_on_weights(study: Study) -> None:
    """With skewed weights, a control that happens to be heavy decides too much."""
    panel, design = study.plan.panel, study.design
    if design.kernel or design.m >= _AMPLE_M or not is_weighted(panel):
        return
    weights = panel.weights[panel.members(panel.never)]
    matchings = [own.matching for own in study.comparisons]
    pairs = sum(own.listing.size() for own in matchings)
    has_ties = pairs >= _AMPLE_M * sum(own.is_matched.sum() for own in matchings)
    effective = effective_count(weights)
    if effective < _SKEWED * len(weights) and not has_ties:
        study.plan.request.ledger.note(
            f"The weights are skewed: {count(len(weights), 'control')} count as "
            f"{effective:,.0f}. With m={design.m} the estimate is then noisy and can be "
            f"biased; a larger m, such as m={_AMPLE_M}, is safer."
        )
