"""How alike the treated and their controls are, before and after weighting."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from didmatch._errors import show
from didmatch._formula.nodes import Call, Node, is_call
from didmatch._formula.terms import Terms
from didmatch._input.columns import Variable
from didmatch._numerics.groups import group_sums
from didmatch._panel.panel import Panel
from didmatch._terms.matrix import Column, dense, expand
from didmatch._types import Floats, Rows

NOTICEABLE, POOR = 0.1, 0.25  # standardised differences; a regression can mend the first


class Covariates(NamedTuple):
    """Named columns of units x covariates."""

    names: list[str]
    x: Floats


def coarsened(terms: Terms) -> list[Node]:
    """The variables that these terms put through `cut()`."""
    cuts = (node for factor in terms.factors for node in factor.walk() if is_call(node, "cut"))
    return [cut.children[0] for cut in cuts if isinstance(cut, Call) and cut.arguments]


def needed_factors(terms: Iterable[Terms]) -> list[Node]:
    """What must be read to fit these terms and to show their balance, each once."""
    return list({f.key: f for some in terms for f in (*some.factors, *coarsened(some))}.values())


def shown_covariates(
    panel: Panel, terms: Iterable[Terms], period: int, most_levels: int | None = None
) -> Covariates:
    """`shown_columns` for a panel's covariates in one period."""
    return shown_columns(terms, lambda own: panel.read(own, period), len(panel.units), most_levels)


def shown_columns(
    terms: Iterable[Terms],
    read: Callable[[Terms], Mapping[str, Sequence[Variable]]],
    size: int,
    most_levels: int | None = None,
) -> Covariates:
    """What a balance table shows: every level of a factor, and under `cut()` the variable too."""
    columns: dict[str, Column] = {}
    for some in terms:
        own = Terms((*some.terms, *((node,) for node in coarsened(some))))
        coded = read(own)
        sizes = {
            k: max(len(v.levels) if v.levels is not None else 0 for v in vs)
            for k, vs in coded.items()
        }
        few = [t for t in own.terms if all(sizes[f.key] <= (most_levels or np.inf) for f in t)]
        for column in expand(Terms(tuple(few)), coded, intercept=True):
            for variable in (v for found in coded.values() for v in found):
                levels = variable.levels
                if levels is not None and len(levels) > 1:
                    first, second = (f"{variable.name}[T.{show(level)}]" for level in levels[:2])
                    if column.name == second:
                        columns.setdefault(first, Column(first, ((variable.values, 0),)))
            columns.setdefault(column.name, column)
    return Covariates(list(columns), dense(list(columns.values()), size))


def moments(x: Floats, rows: Rows, weights: Floats) -> Floats:
    """Weighted means and variances. A constant column has a variance of exactly zero."""
    own, share = x.T[:, rows], weights / weights.sum()
    origin = own[:, np.abs(share).argmax()]
    own = own - origin[:, None]
    mean = own @ share
    own *= own
    return np.array([origin + mean, own @ share - mean**2])


@dataclass(frozen=True)
class Balance:
    """Call it for the table. It holds moments, not covariates."""

    cohorts: pd.Index
    mass: Floats
    names: Sequence[Sequence[str]]
    moments: Sequence[Floats]
    """Per cohort: (treated, controls, before; the same after) x (mean, variance) x covariates."""

    def __call__(self, by_cohort: bool) -> pd.DataFrame:
        """Overall, each cohort's comparison counts in proportion to its treated units."""
        if not by_cohort:
            return _table(*self._overall())
        frames = [_table(*own) for own in zip(self.names, self.moments, strict=True)]
        return pd.concat(frames, keys=self.cohorts, names=["cohort"])

    def worst(self) -> tuple[str, float, float] | None:
        """The covariate left least balanced, and its standardised difference before and after."""
        if not any(self.names):
            return None
        names, overall = self._overall()
        before, after = _standardised(overall)
        sizes = np.abs(after).round(10)
        at = int(sizes.argmax())
        return names[at], float(before[at]), float(after[at])

    def remark(self) -> dict[str, str]:
        """A line of the summary."""
        if (worst := self.worst()) is None:
            return {}
        name, before, after = worst
        return {"Worst imbalance": f"{after:z.3f} s.d. in {name} ({before:z.3f} before matching)"}

    def poor(self, limit: float, treated: float, controls: float) -> str:
        """A clause, if some difference is above `limit` or was made worse.

        It must also exceed what chance leaves between sides of these effective sizes.
        """
        if not any(self.names):
            return ""
        names, overall = self._overall()
        before, after = np.abs(_standardised(overall))
        is_worse, chance = after > before + NOTICEABLE, (1 / treated + 1 / controls) ** 0.5
        beyond_chance = after > chance * max(2, np.sqrt(2 * np.log(len(after))))
        if not (flagged := ((after > limit) | is_worse) & beyond_chance).any():
            return ""
        at = (after * flagged).argmax()
        return (
            f"Matching {'makes balance worse' if is_worse[at] else 'leaves balance poor'}: "
            f"{names[at]} differs by {after[at]:.2f} s.d., against {before[at]:.2f} before"
        )

    def _overall(self) -> tuple[list[str], Floats]:
        codes, names = pd.factorize(np.array([n for own in self.names for n in own], dtype=object))
        sizes = np.repeat(self.mass, list(map(len, self.names)))
        share = (sizes / np.bincount(codes, sizes)[codes])[:, None]
        means, variances = np.concatenate(self.moments, axis=2).transpose(1, 2, 0)
        mean = group_sums(codes, means * share, len(names))
        variance = group_sums(codes, (variances + (means - mean[codes]) ** 2) * share, len(names))
        return list(names), np.array([mean, variance]).transpose(2, 0, 1)


def _standardised(moments: Floats) -> tuple[Floats, Floats]:
    """Both on the scale before weighting; a covariate with no variance shows its raw difference."""
    mean, spread = moments[:, 0], np.sqrt(np.maximum(moments[:2, 1].mean(axis=0), 0))
    scale = np.where(spread > 1e-12 * np.abs(mean[0]), spread, 1)
    return (mean[0] - mean[1]) / scale, (mean[2] - mean[3]) / scale


def _table(names: Sequence[str], moments: Floats) -> pd.DataFrame:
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
