"""Correcting a link for who is observed: logits of each stage of response, by side."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from didmatch._errors import count
from didmatch._numerics.linear import with_intercept
from didmatch._numerics.logit import Logit, expit, fit_logit
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import logit_problems, through_logit
from didmatch._types import Floats, Mask


@dataclass(frozen=True)
class Stage:
    """One event that a unit must pass to be in a link. Without a fit, all or none at risk do."""

    event: Mask
    at_risk: Mask
    design: Floats
    weights: Floats
    fit: Logit | None
    problems: list[str]

    @property
    def probability(self) -> Floats:
        if self.fit is None:
            return np.ones(len(self.event))
        return np.where(self.event, expit(self.fit.coefficients @ self.design), 1)

    def influence(self, residual: Floats) -> Floats:
        """What estimating this stage adds to the influence of its side."""
        if self.fit is None:
            return np.zeros(len(residual))
        q = expit(self.fit.coefficients @ self.design)
        derivative = -self.design @ (residual * (1 - q))
        gap = self.weights * self.at_risk * (self.event - q)
        return through_logit(self.fit, self.design, gap, derivative[:, None])[0]


@dataclass(frozen=True)
class Response:
    """The stages of each model, for a link from s to t:

    - "x": observed in both, given the covariates;
    - "y": first observed in s, given the covariates; then observed in t, given y_s too;
    - "dropout": observed in the first period; then in each next one, given the last outcome.
    """

    panel: Panel
    model: str
    names: list[str]
    design: Floats
    _fits: dict[Any, Logit] = field(default_factory=dict)

    def remarks(self) -> Iterator[str]:
        """Where the data do not look as the model assumes."""
        seen = np.isfinite(self.panel.y)
        if self.model == "dropout":
            if returning := int((seen[:, 1:] & ~seen[:, :-1]).any(axis=1).sum()):
                yield (
                    f'attrition="dropout" uses each unit only until it is first absent, but '
                    f"{count(returning, 'unit')} enter late or come back."
                )
        elif seen.any(axis=1).all() and not seen[:, 0].all():
            yield (
                "Every unit is observed at some time. If some sampled units never were, the "
                "attrition model needs them too, as rows with a missing outcome."
            )

    def stages(
        self, groups: tuple[int, ...], y: Floats, start: int | None, end: int
    ) -> list[Stage]:
        """`y` is periods x the units of these groups."""
        seen = ~np.isnan(y)
        everyone = np.ones(y.shape[1], dtype=bool)
        x, w = self.panel.gather(self.design, groups), self.panel.gather(self.panel.weights, groups)

        def stage(key: Any, event: Mask, at_risk: Mask, given: int | None = None) -> Stage:
            design, names, event = x, self.names, event & at_risk
            if not 0 < event.sum() < at_risk.sum():
                return Stage(event, at_risk, design, w, None, [])
            if given is not None:
                design, names = np.vstack([x, np.zeros(len(w))]), [*names, "the last outcome"]
                design[-1, at_risk] = with_intercept(y[given, at_risk, None])[1]
            if (groups, key) not in self._fits:  # the controls are the same for many cohorts
                self._fits[groups, key] = fit_logit(
                    design[:, at_risk], event[at_risk] * 1.0, w[at_risk]
                )
            fit = self._fits[groups, key]
            return Stage(event, at_risk, design, w, fit, logit_problems(fit, names, "response"))

        if self.model == "x" or start is None:
            return [
                stage((start, end), seen[end] & seen[end if start is None else start], everyone)
            ]
        if self.model == "y":
            first = seen[start] & ~seen[:start].any(axis=0)
            return [stage(("first", start), first, everyone), stage(end, seen[end], first, start)]
        stayed = np.logical_and.accumulate(seen, axis=0)
        return [
            stage(0, seen[0], everyone),
            *(stage(t, seen[t], stayed[t - 1], t - 1) for t in range(1, end + 1)),
        ]
