"""Who was matched to whom, with what weight, and how alike they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, show
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.search import Matching
from didmatch._formula.terms import Terms
from didmatch._numerics.groups import group_sums, renumber
from didmatch._staggered.layout import Layout
from didmatch._terms.matrix import dense, expand
from didmatch._types import Floats, Ints, Rows

MAX_PAIRS = 20_000_000
_MOST_EXACT_LEVELS = 50  # beyond it an exact variable is not shown in the balance table


@dataclass(frozen=True)
class _Side:
    """Some units of one cohort's comparison, with weights that sum to the matched cohort's."""

    cohort: int
    units: Ints
    weights: Floats


@dataclass(frozen=True)
class Diagnostics:
    """Holds no outcomes and no covariates, so that Results stay small."""

    unit: str
    units: pd.Index
    cohorts: pd.Index
    sampling: Floats
    matchings: list[Matching]
    through: pd.Index | None
    """With not-yet-treated controls, the last period that each matching serves."""
    treated: list[_Side]
    controls: list[_Side]
    """Averaged over the cohort's treated periods."""
    names: list[list[str]]
    moments: list[Floats]
    """Per cohort: (treated, controls, before; the same after) x (mean, variance) x covariates."""

    @classmethod
    def of(cls, layout: Layout, design: Match, comparisons: Sequence[Comparison]) -> Diagnostics:
        panel, treated, controls, names, moments = layout.panel, [], [], [], []
        post = layout.is_treated
        for cohort in range(len(panel.cohorts)):
            own = [
                c
                for c in comparisons
                if c.matching.cohort == cohort and post[c.matching.cells].any()
            ]
            if not own:
                continue
            rows, used = panel.rows([cohort]), own[0].treated > 0
            treated.append(_Side(cohort, rows[used], panel.weights[rows[used]]))
            codes, units = renumber(np.concatenate([c.controls for c in own]), len(panel.units))
            usage = np.bincount(
                codes, np.concatenate([c.usage * post[c.matching.cells].sum() for c in own])
            )
            controls.append(_Side(cohort, units, usage * treated[-1].weights.sum() / usage.sum()))
            exact_names, exact = _exact_columns(layout, design, cohort, own[0].space.names)
            x = np.vstack([own[0].space.x.T, exact.T]).T if exact_names else own[0].space.x
            pool = slice(panel.bounds[own[0].matching.pool[0]], None)
            before = [(part, panel.weights[part]) for part in (panel.members(cohort), pool)]
            after = [(side.units, side.weights) for side in (treated[-1], controls[-1])]
            names.append(own[0].space.names + exact_names)
            moments.append(np.array([_moments(x, *side) for side in before + after]))
        last = [layout.period[c.matching.cells].max() for c in comparisons]
        through = panel.periods[last] if layout.control == "notyet" else None
        matchings = [comparison.matching for comparison in comparisons]
        return cls(
            panel.unit,
            panel.units,
            panel.cohorts,
            panel.weights,
            matchings,
            through,
            treated,
            controls,
            names,
            moments,
        )

    def total_weights(self) -> Floats:
        """Each unit's weight, as treated or as a control, summed over cohorts."""
        return self._total(self.treated + self.controls)

    def _total(self, sides: list[_Side]) -> Floats:
        total = np.zeros(len(self.units))
        for side in sides:
            total[side.units] += side.weights
        return total

    def weights(self) -> pd.DataFrame:
        """A control's weight is the number of the cohort's units that it stands in for."""
        frames = [
            pd.DataFrame(
                {
                    "cohort": self.cohorts[[side.cohort] * len(side.units)],
                    "unit": self.units[side.units],
                }
            ).assign(role=role, weight=side.weights)
            for pair in zip(self.treated, self.controls, strict=True)
            for role, side in zip(("treated", "control"), pair, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)

    def matches(self) -> pd.DataFrame:
        """The weights of one treated unit's matches sum to one."""
        pairs = sum(
            int(m.sites.counts[m.treated_sites] @ m.sites.counts[m.edges.column])
            for m in self.matchings
        )
        if pairs > MAX_PAIRS:
            raise DidmatchError(
                f"With all ties there are {pairs:,} matched pairs, beyond the limit of "
                f"{MAX_PAIRS:,}. weights() gives each control's total."
            )
        frames = []
        for at, matching in enumerate(self.matchings):
            treated, edge = matching.sites.members(matching.treated_sites)
            control, origin = matching.sites.members(matching.edges.column[edge])
            order = np.lexsort((control, treated[origin]))
            treated, control, edge = treated[origin][order], control[order], edge[origin][order]
            columns = {
                "cohort": self.cohorts[np.full(len(edge), matching.cohort)],
                "treated": self.units[treated],
                "control": self.units[control],
                "weight": matching.share[edge] * self.sampling[control],
                "distance": matching.edges.distance[edge],
            }
            if self.through is not None:
                columns["through"] = self.through[np.full(len(edge), at)]
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def balance(self, by_cohort: bool) -> pd.DataFrame:
        """Overall, each cohort's comparison counts in proportion to its treated units."""
        if by_cohort:
            keys = self.cohorts[[side.cohort for side in self.treated]]
            frames = [_balance(*own) for own in zip(self.names, self.moments, strict=True)]
            return pd.concat(frames, keys=keys, names=["cohort"])
        names, overall = self._overall()
        return _balance(names, overall)

    def _overall(self) -> tuple[list[str], Floats]:
        codes, names = pd.factorize(np.array([n for own in self.names for n in own], dtype=object))
        sizes = np.repeat([side.weights.sum() for side in self.treated], list(map(len, self.names)))
        share = sizes / np.bincount(codes, sizes)[codes]
        means, variances = np.concatenate(self.moments, axis=2).transpose(1, 2, 0)
        mean = group_sums(codes, means * share[:, None], len(names))
        variance = group_sums(
            codes, (variances + (means - mean[codes]) ** 2) * share[:, None], len(names)
        )
        return list(names), np.array([mean, variance]).transpose(2, 0, 1)

    def remarks(self) -> tuple[dict[str, str], dict[str, float]]:
        """The lines of the summary on match quality, and their numbers."""
        usage = self._total(self.controls)
        effective, top = float(usage.sum() ** 2 / (usage @ usage)), int(usage.argmax())
        statistics = {"effective_controls": effective, "heaviest_reuse": float(usage[top])}
        lines = {
            "Controls used": f"{np.count_nonzero(usage):,}; effective number {effective:,.1f}",
            "Heaviest reuse": f"{self.unit} {show(self.units[top])} stands in for "
            f"{usage[top]:,.1f} of {count(round(usage.sum()), 'treated unit')}",
        }
        if not any(self.names):
            return lines, statistics
        names, moments = self._overall()
        before, after = _standardised(moments)
        worst = int(np.abs(after).round(10).argmax())
        statistics["worst_imbalance"] = float(abs(after[worst]))
        imbalance = (
            f"{after[worst]:z.3f} s.d. in {names[worst]} ({before[worst]:z.3f} before matching)"
        )
        return {"Worst imbalance": imbalance, **lines}, statistics


def _exact_columns(
    layout: Layout, design: Match, cohort: int, shown: list[str]
) -> tuple[list[str], Floats]:
    coded = layout.panel.read(design.exact, layout.panel.clean[cohort] - 1)
    few = [
        f
        for f in design.exact.factors
        if all(v.levels is None or len(v.levels) <= _MOST_EXACT_LEVELS for v in coded[f.key])
    ]
    columns = [c for f in few for c in expand(Terms(((f,),)), coded, True) if c.name not in shown]
    return [column.name for column in columns], dense(columns, len(layout.panel.units))


def _moments(x: Floats, rows: Rows, weights: Floats) -> Floats:
    """Means and variances; a constant column has a variance of exactly zero."""
    moments, share = np.zeros((2, x.shape[1])), weights / weights.sum()
    for at, column in enumerate(x.T):
        values = column[rows]
        origin, values = values[0], values - values[0]
        mean = share @ values
        moments[:, at] = origin + mean, share @ (values - mean) ** 2
    return moments


def _standardised(moments: Floats) -> tuple[Floats, Floats]:
    """Both on the scale before matching; a covariate with no variance shows its raw difference."""
    mean, spread = moments[:, 0], np.sqrt(moments[:2, 1].mean(axis=0))
    scale = np.where(spread > 1e-12 * np.abs(mean[0]), spread, 1)
    return (mean[0] - mean[1]) / scale, (mean[2] - mean[3]) / scale


def _balance(names: list[str], moments: Floats) -> pd.DataFrame:
    before, after = _standardised(moments)
    treated, controls = moments[::2, 1], moments[1::2, 1]
    ratio = np.divide(treated, controls, out=np.where(treated > 0, np.nan, 1), where=controls > 0)
    columns = {
        "treated_before": moments[0, 0],
        "control_before": moments[1, 0],
        "treated_after": moments[2, 0],
        "control_after": moments[3, 0],
        "std_diff_before": before,
        "std_diff_after": after,
        "var_ratio_before": ratio[0],
        "var_ratio_after": ratio[1],
    }
    return pd.DataFrame(columns, pd.Index(names, name="covariate"), copy=True)
