"""Correcting a link for who is observed: rates by cohort, or logits of each stage of response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from didmatch._errors import count
from didmatch._numerics.groups import group_sums
from didmatch._numerics.linear import with_intercept
from didmatch._numerics.logit import Logit, expit, fit_logit
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import logit_problems, through_logit
from didmatch._types import Floats, Ints, Mask, Rows


@dataclass(frozen=True)
class Rates:
    """The score balances a whole pool, so its cohorts must keep their shares in every link."""

    panel: Panel
    pool: tuple[int, ...]
    rates: Floats
    """Links x groups: the share that is observed."""
    pulls: Floats | None = None

    def factors(self, rows: Rows) -> Floats:
        return (1 / np.where(self.rates > 0, self.rates, 1))[:, self.panel.group[rows]]

    def pulled(self, direct: Floats) -> Rates:
        """Ready for `influence`, given that of the side's units with the rates held fixed."""
        group, groups = self.panel.group, self.rates.shape[1]
        sums = group_sums(group[self.panel.rows(self.pool)], direct.T, groups).T
        return replace(self, pulls=sums / np.bincount(group, self.panel.weights))

    def influence(self, rows: slice, observed: Floats) -> Floats:
        """What estimating the rates adds. `observed` is the units' weights in each link."""
        assert self.pulls is not None
        return (self.panel.weights[rows] - observed) * self.pulls[:, self.panel.group[rows]]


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
class Stages:
    """One side's attrition model for some links, with the same methods as `Rates`."""

    units: Ints
    stages: list[list[Stage]]
    inverse_chances: Floats
    """Links x units; zero for a unit that fails a stage."""
    added: Floats | None = None

    @property
    def problems(self) -> list[tuple[int, str]]:
        return [(at, p) for at, own in enumerate(self.stages) for s in own for p in s.problems]

    def factors(self, rows: Rows) -> Floats:
        return self.inverse_chances[:, self._positions(rows)]

    def pulled(self, direct: Floats) -> Stages:
        pairs = zip(self.stages, direct, strict=True)
        added = np.array([sum(stage.influence(row) for stage in own) for own, row in pairs])
        return replace(self, stages=[], added=added)

    def influence(self, rows: slice, _: Floats) -> Floats:
        assert self.added is not None
        return self.added[:, self._positions(rows)]

    def _positions(self, rows: Rows) -> slice | Ints:
        if isinstance(rows, slice):
            return slice(*np.searchsorted(self.units, [rows.start, rows.stop]))
        return np.searchsorted(self.units, rows)


Response: TypeAlias = Rates | Stages


@dataclass(frozen=True)
class Attrition:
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

    def of(self, groups: tuple[int, ...], starts: Ints, ends: Ints) -> Stages:
        """For the units of these groups, in some links."""
        units = self.panel.rows(groups)
        y, x = np.ascontiguousarray(self.panel.y[units].T), self.design[:, units]
        spans = zip(starts.tolist(), ends.tolist(), strict=True)
        stages = [self._stages(groups, y, x, self.panel.weights[units], *span) for span in spans]
        factors = [np.prod([s.event / s.probability for s in own], axis=0) for own in stages]
        return Stages(units, stages, np.array(factors))

    def _stages(
        self, groups: tuple[int, ...], y: Floats, x: Floats, w: Floats, start: int, end: int
    ) -> list[Stage]:
        everyone = np.ones(y.shape[1], dtype=bool)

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

        if self.model == "x":
            return [stage((start, end), ~np.isnan(y[start] + y[end]), everyone)]
        seen = ~np.isnan(y)
        if self.model == "y":
            first = seen[start] & ~seen[:start].any(axis=0)
            return [stage(("first", start), first, everyone), stage(end, seen[end], first, start)]
        stayed = np.logical_and.accumulate(seen, axis=0)
        return [
            stage(0, seen[0], everyone),
            *(stage(t, seen[t], stayed[t - 1], t - 1) for t in range(1, end + 1)),
        ]
