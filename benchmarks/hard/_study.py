"""One line of a coverage table: many seeded draws of one design, fitted in one way."""

import numpy as np
import pandas as pd
from common import simulate

import didmatch as dm

HEADER = ["Bias", "S.d.", "Mean s.e.", "Overall", "Event times", "Cohorts", "Band", "Pre-trend"]
VIEWS = ("event", "cohort")


def study(fit, draws, effect=0.0, views=VIEWS):
    """The figures of `HEADER` for `fit(seed)`, when every treated unit-period has this effect.

    Coverage and rejections are percentages of the draws that give the row an interval. Without
    "event" among the views there is no band and no pre-trend test, which is quicker.
    """
    found = pd.DataFrame(list(simulate(lambda seed: _record(fit, seed, effect, views), draws)))

    def percent(name):
        shares = 100 * found[[key for key in found if key[0] == name]].mean().dropna()
        if len(shares) < 2:
            return f"{shares.iloc[0]:.1f}" if len(shares) else ""
        return f"{shares.min():.0f}-{shares.max():.0f}"

    estimates, errors = found["estimate",], found["se",]
    moments = estimates.mean() - effect, estimates.std(), errors.mean()
    return [*(f"{m:z.3f}" for m in moments), *map(percent, ["overall", *VIEWS, "band", "test"])]


def _record(fit, seed, effect, views):
    result = fit(seed)
    overall = result if len(result.coef()) == 1 else result.overall()
    record = {("estimate",): overall.coef().iloc[0], ("se",): overall.se().iloc[0]}
    record["overall",] = _covered(overall.confint(), effect)[0]
    for by in views:
        rows = result.aggregate(by)
        labels = rows.coef().index
        truth = effect * (labels >= 0) if by == "event" else effect
        record |= dict(zip([(by, k) for k in labels], _covered(rows.confint(), truth), strict=True))
        if by == "event":
            record["band",] = float(not (_covered(rows.confint(joint=True), truth) == 0).any())
            try:
                record["test",] = float(result.pretrend().pvalue < 0.05)
            except dm.DidmatchError:
                record["test",] = np.nan
    return record


def _covered(intervals, truth):
    low, high = intervals.to_numpy().T
    return np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))
