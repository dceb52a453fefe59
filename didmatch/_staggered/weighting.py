"""From the weights that a design gives its units to `weights`, `scores`, `balance` and `paths`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from didmatch._formula.terms import Terms
from didmatch._panel.panel import Panel
from didmatch._staggered.balance import Balance, Covariates, moments, shown_covariates
from didmatch._staggered.paths import Paths, mean_path
from didmatch._types import Floats, Rows


class Side(NamedTuple):
    """Some units, as a slice or positions, with one number each."""

    units: Rows
    weights: Floats


@dataclass(frozen=True)
class Weighed:
    """One cohort's comparison. Where its controls change over time, it is their average."""

    cohort: int
    treated: Side
    controls: Side
    """On any scale."""
    pool: Rows
    """The units that could have been its controls."""
    scores: tuple[Side, Side] | None = None
    """The propensity scores of the cohort and of its controls."""


@dataclass(frozen=True)
class Weighting:
    """Holds no outcome and no covariate of any unit, so that results stay small."""

    units: pd.Index
    cohorts: pd.Index
    weighed: Sequence[Weighed]
    """The controls' weights add up to those of the treated."""
    balance: Balance
    paths: Paths

    @classmethod
    def of(
        cls, panel: Panel, weighed: Sequence[Weighed], covariates: Callable[[int], Covariates]
    ) -> Weighting:
        """`covariates(cohort)` is what its balance table shows: see `shown_covariates`."""
        weighed = [own for own in weighed if own.controls.weights.sum() > 0]  # but for separation
        weighed = [replace(own, controls=_scaled(own.controls, own.treated)) for own in weighed]
        at = np.array([own.cohort for own in weighed], dtype=np.intp)
        mass = np.array([own.treated.weights.sum() for own in weighed])
        names, found = [], []
        for own in weighed:
            shown = covariates(own.cohort)
            before = [
                Side(rows, panel.weights[rows]) for rows in (panel.members(own.cohort), own.pool)
            ]
            names.append(shown.names)
            found.append(
                np.array([moments(shown.x, *s) for s in (*before, own.treated, own.controls)])
            )
        treated, control = (
            np.array([mean_path(panel.y[side.units], side.weights) for side in sides])
            for sides in ([own.treated for own in weighed], [own.controls for own in weighed])
        )
        cohorts, event = panel.cohorts[at], panel.ticks - panel.adopted[at, None]
        paths = Paths(cohorts, panel.periods, event, treated, control, mass)
        return cls(panel.units, panel.cohorts, weighed, Balance(cohorts, mass, names, found), paths)

    @classmethod
    def at_base(cls, panel: Panel, weighed: Sequence[Weighed], x: Terms) -> Weighting:
        """With the covariates as they stand in each cohort's base period."""
        shown, varies = cache(partial(shown_covariates, panel, [x])), panel.varies(x)
        return cls.of(panel, weighed, lambda cohort: shown((int(panel.clean[cohort]) - 1) * varies))

    def tables(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """For `Fitted.tables`."""
        if not self.weighed:
            return {}
        found: dict[str, Callable[..., pd.DataFrame]]
        found = {"weights": self.weights, "balance": self.balance, "paths": self.paths}
        return found | ({"scores": self.scores} if any(w.scores for w in self.weighed) else {})

    def weights(self) -> pd.DataFrame:
        """A control's weight is that of the cohort's units that it stands in for."""
        return self._listed("weight", [(w.cohort, (w.treated, w.controls)) for w in self.weighed])

    def scores(self) -> pd.DataFrame:
        return self._listed("score", [(w.cohort, w.scores) for w in self.weighed if w.scores])

    def _listed(self, name: str, sides: list[tuple[int, tuple[Side, Side]]]) -> pd.DataFrame:
        frames = [
            pd.DataFrame(
                {
                    "cohort": self.cohorts[np.full(len(side.weights), cohort)],
                    "unit": self.units[side.units],
                    "role": role,
                    name: side.weights,
                }
            )
            for cohort, pair in sides
            for role, side in zip(("treated", "control"), pair, strict=True)
        ]
        return pd.concat(frames, ignore_index=True)


def _scaled(controls: Side, treated: Side) -> Side:
    return Side(controls.units, controls.weights * (treated.weights.sum() / controls.weights.sum()))
