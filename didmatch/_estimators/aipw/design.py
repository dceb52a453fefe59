"""The options of `aipw()` and `aivw()`: which go together, and how a summary names them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from didmatch._backend import Options
from didmatch._errors import DidmatchError
from didmatch._formula.terms import Terms
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import METHODS

FOLDS = 5


@dataclass(frozen=True)
class Aivw:
    """`aivw(x, outcome=, propensity=, slopes=, score=)`. None means that it was not given."""

    x: Terms = Terms()
    outcome: Literal["differences", "levels"] | None = None
    propensity: Terms | None = None
    """The covariates of the propensity model, if not `x`."""
    slopes: Literal["linear", "period"] | None = None
    score: Literal["ordered", "multinomial"] | None = None


@dataclass(frozen=True)
class Aipw(Aivw):
    """`aipw(x, ..., method=, learner=, folds=)`."""

    method: Literal["dr", "ipw", "reg"] = "dr"
    learner: Literal["boosting", "forest"] | None = None
    folds: int | None = None


@dataclass(frozen=True)
class Choices:
    """A design whose options agree, with its defaults filled in."""

    x: Terms
    propensity: Terms
    method: str
    by_variance: bool
    levels: bool
    period_slopes: bool
    multinomial: bool
    learner: str | None
    folds: int
    seed: int

    @classmethod
    def of(cls, design: Aivw, options: Options) -> Choices:
        full = design if isinstance(design, Aipw) else Aipw(**vars(design))
        _check_models(full)
        _check_learner(full, options)
        return cls(
            full.x,
            full.x if full.propensity is None else full.propensity,
            full.method,
            by_variance=not isinstance(design, Aipw),
            levels=full.outcome == "levels",
            period_slopes=full.slopes == "period",
            multinomial=full.score == "multinomial",
            learner=full.learner,
            folds=full.folds or FOLDS,
            seed=options.seed or 0,
        )

    @property
    def is_papers(self) -> bool:
        """Whether these are the paper's two estimators, whose errors take the models as known."""
        return self.method == "dr" and not (self.period_slopes or self.multinomial or self.learner)

    @property
    def name(self) -> str:
        if self.method != "dr":
            return f"Deng-Kang ({self.method.upper()})"
        return "AIVW" if self.by_variance else "AIPW"

    @property
    def title(self) -> str:
        return f"Deng and Kang (2026): {self.name if self.method == 'dr' else METHODS[self.method]}"

    def facts(self, panel: Panel) -> dict[str, str]:
        method = METHODS[self.method] + ", inverse-variance weights" * self.by_variance
        facts = {"Method": f"{method}, period by period"}
        outcome = "in levels" if self.levels else "in differences"
        outcome += " with slopes for each period" * self.period_slopes
        score = "multinomial logit" if self.multinomial else "ordered logit"
        if self.learner:
            facts["Method"] += f", cross-fitted in {self.folds} folds (seed {self.seed})"
            outcome, score = f"least squares and then {self.learner}", self.learner
        if self.method != "ipw":
            facts["Outcome model"] = f"{outcome}, on {self.x.label or 'no covariates'}"
        if self.method != "reg":
            facts["Propensity"] = f"{score} on {self.propensity.label or 'no covariates'}"
        if panel.varies(self.x) or panel.varies(self.propensity):
            facts["Covariates"] = "as in each period, so treatment must not affect them"
        return facts


def _given(design: Aipw, *names: str) -> str:
    """Those of these options that the user wrote."""
    return " and ".join(f"{name}=" for name in names if getattr(design, name) is not None)


def _check_models(design: Aipw) -> None:
    if design.method == "reg" and (given := _given(design, "propensity", "score")):
        raise DidmatchError(f'method="reg" has no propensity model: leave out {given}.')
    if design.method == "ipw" and (given := _given(design, "outcome", "slopes")):
        raise DidmatchError(f'method="ipw" has no outcome model: leave out {given}.')
    if design.method == "ipw" and design.x and design.propensity is not None:
        raise DidmatchError('method="ipw" has no outcome model: give only its own covariates.')
    if design.slopes == "period" and design.outcome == "levels":
        raise DidmatchError('slopes="period" is fitted in differences: leave out outcome="levels".')


def _check_learner(design: Aipw, options: Options) -> None:
    if design.learner is None:
        if design.folds is not None:
            raise DidmatchError('folds= is for learner="boosting" or "forest": give that too.')
        return
    if not design.x:
        raise DidmatchError(f'learner= needs covariates: aipw(a + b, learner="{design.learner}").')
    if given := _given(design, "outcome", "slopes", "score"):
        raise DidmatchError(f"learner= fits both models itself: leave out {given}.")
    if design.method != "dr":
        raise DidmatchError(
            f'The errors need both learnt models: leave out method="{design.method}".'
        )
    if design.folds == 1:
        raise DidmatchError("folds must be 2 or more: each unit is predicted from the other folds.")
    if options.inference == "jackknife":
        raise DidmatchError(
            'inference="jackknife" does not apply with learner=: each refit would deal new folds, '
            "and their noise would pass for sampling error. Leave it out."
        )
