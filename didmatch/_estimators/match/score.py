"""The propensity score of a cohort against a pool: a logit or a probit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._estimators.match.space import Space
from didmatch._inference.influence import Part
from didmatch._numerics.logit import Logit, expit
from didmatch._numerics.probit import fit_probit, probit
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import Propensity, through_logit
from didmatch._types import Floats, Ints, Mask, Rows


@dataclass(frozen=True)
class Score:
    """A fitted model, from which any unit's score follows."""

    x: Floats
    centre: Floats
    scale: Floats
    link: str
    fit: Logit

    @classmethod
    def estimate(
        cls, panel: Panel, space: Space, cohort: int, pool: tuple[int, ...], link: str
    ) -> tuple[Score | None, list[str]]:
        """The model, or None if there is none to match on; and what is wrong with it.

        Collinearity and separation do not depend on the link, so the logit always comes first.
        """
        units, treated = panel.rows([cohort, *pool]), int(np.diff(panel.bounds)[cohort])
        x, weights = space.x.T[:, units], panel.weights[units]
        centre, varies = x.mean(axis=1), np.ptp(x, axis=1) > 0
        scale = np.divide(1, x.std(axis=1), out=np.zeros(len(x)), where=varies)
        design = _design(x, centre, scale)
        logit = Propensity.estimate(design, treated, weights, space.names)
        if logit.stranded == 1 or not logit.fit.converged:
            return None, logit.problems
        fit = logit.fit
        if link == "probit":
            fit = fit_probit(design, np.arange(len(units)) < treated, weights, fit)
        if not fit.converged:
            return None, [*logit.problems, 'the probit did not converge; try link="logit"']
        return cls(space.x, centre, scale, link, fit), logit.problems

    def design(self, units: Rows) -> Floats:
        """(1, x) x units, standardised."""
        return _design(self.x.T[:, units], self.centre, self.scale)

    def index(self, units: Rows) -> Floats:
        return self.fit.coefficients @ self.design(units)

    def probability(self, units: Rows) -> Floats:
        index = self.index(units)
        return expit(index) if self.link == "logit" else probit(index)[0]

    def steepness(self, units: Rows) -> Floats | float:
        """The derivative of the log odds in the index."""
        return 1.0 if self.link == "logit" else probit(self.index(units))[1]

    def locate(self, space: Space, units: Ints) -> Space:
        """The space with these units at their scores, in standard deviations among them."""
        score, points = self.probability(units), np.zeros((len(space.points), 1))
        spread = score.std(ddof=1)
        points[space.sites.of_unit[units], 0] = score / spread if spread > 1e-10 else 0
        return space.at(points)

    def supported(self, treated: Rows, controls: Ints) -> Mask:
        """The treated whose scores lie within the range of the controls'."""
        own, others = self.index(treated), self.index(controls)
        return (own >= others.min() - 1e-10) & (own <= others.max() + 1e-10)


@dataclass(frozen=True)
class ThroughScore:
    """Each unit's influence on some cells by way of the score's coefficients."""

    score: Score
    weights: Floats
    cohort: int
    derivative: Floats
    """Coefficients x cells."""

    def parts(self, cells: Ints, pool: tuple[int, ...]) -> list[Part]:
        return [Part(cells, groups, self, spans=True) for groups in ((self.cohort,), pool)]

    def __call__(self, group: int, rows: slice) -> Floats:
        score = self.score
        surprise = (group == self.cohort) - score.probability(rows)
        gap = self.weights[rows] * surprise * score.steepness(rows)
        return through_logit(score.fit, score.design(rows), gap, self.derivative)


def _design(x: Floats, centre: Floats, scale: Floats) -> Floats:
    return np.vstack([np.ones(x.shape[1]), (x - centre[:, None]) * scale[:, None]])
