"""The options of `match()`, and the combinations that it refuses."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Literal

from didmatch._backend import Options
from didmatch._errors import DidmatchError
from didmatch._formula.arguments import bind, whole_number
from didmatch._formula.nodes import Call, Node
from didmatch._formula.terms import Terms
from didmatch._panel.panel import Panel
from didmatch._panel.reads import Reads
from didmatch._staggered.balance import coarsened

BANDWIDTH = 0.06
_LEAST_BANDWIDTH = 1e-6
_NOT_SMOOTH = (
    "not valid for matching on nearest neighbours: the matches jump as units leave the sample "
    "(Abadie and Imbens 2008). Use the default errors, or kernel matching"
)


@dataclass(frozen=True)
class Match:
    """`match(x, ...)`, with one field for each option."""

    x: Terms = Terms()
    m: int = 1
    distance: Literal["mahalanobis", "scaled", "euclidean", "propensity"] = "mahalanobis"
    bias: bool | None = None
    """On unless switched off; the pooled regression has none."""
    replace: bool = True
    exact: Terms = Terms()
    caliper: float | None = None
    pooled: bool = False
    kernel: Literal["epanechnikov", "biweight"] | None = None
    bandwidth: float | None = None
    """In probability; `BANDWIDTH` unless given."""
    support: bool = False
    link: Literal["logit", "probit"] | None = None

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for designs that match alike."""
        values = (getattr(self, field.name) for field in fields(self))
        return tuple(value.label if isinstance(value, Terms) else value for value in values)

    @property
    def corrects_bias(self) -> bool:
        return self.bias is not False and not self.pooled and bool(self.x)

    @property
    def covariates(self) -> Terms:
        """`x` without its `pre()` terms."""
        return Terms(tuple(term for term in self.x.terms if not _as_pre(term)))

    @property
    def histories(self) -> list[tuple[Node, int | None]]:
        """For each `pre(y, k)`: the variable, and how many of its last values; None for all."""
        bound = [bind(call, ["y", "k"]) for term in self.x.terms if (call := _as_pre(term))]
        return [(b["y"], whole_number(b["k"], 1, 1_000) if "k" in b else None) for b in bound]

    @property
    def needed(self) -> list[Terms]:
        """Everything that the panel must hold."""
        return [self.covariates, self.exact, Terms(tuple((node,) for node, _ in self.histories))]

    @property
    def reads(self) -> dict[str, Reads]:
        """In how many periods before adoption each variable is read."""
        once = [f for t in (self.covariates, self.exact) for f in (*t.factors, *coarsened(t))]
        depths = {factor.key: 1.0 for factor in once}
        for node, k in self.histories:
            depths[node.key] = max(depths.get(node.key, 1), k or math.inf)
        return {key: "before" if k == math.inf else int(k) for key, k in depths.items()}

    def varies(self, panel: Panel) -> bool:
        """Whether cohorts, which adopt at different times, match on different values."""
        return any(map(panel.varies, self.needed))

    def check(self, options: Options) -> None:
        """Refuse what would be meaningless, or would be ignored."""
        if options.vcov not in (None, "naive"):
            raise DidmatchError(
                f'vcov={options.vcov!r} does not apply to match(). Its only vcov is "naive", the '
                "error that ignores the matching; for clusters pass cluster=."
            )
        if options.bootstrap and not self.kernel:
            raise DidmatchError(f"bootstrap= does not apply here. It is {_NOT_SMOOTH}.")
        if options.inference == "jackknife" and not self.kernel:
            raise DidmatchError(f'inference="jackknife" does not apply here. It is {_NOT_SMOOTH}.')
        if options.bootstrap and options.vcov:
            raise DidmatchError('Give vcov="naive" or bootstrap=, not both.')
        self._check_score()
        if not self.x and (self.caliper is not None or self.distance == "propensity"):
            raise DidmatchError("A caliper or a propensity score needs covariates: match(x, ...).")
        if self.caliper is not None and self.distance == "euclidean":
            raise DidmatchError(
                'A caliper is in standard deviations, and distance="euclidean" is in the units of '
                'the covariates. Use distance="scaled" or "mahalanobis".'
            )
        if not self.replace and not self.x and not self.exact:
            raise DidmatchError("replace=False needs something to match on: match(x, ...).")
        given = {
            "control": options.control == "notyet",
            "base": options.base,
            "bias": self.bias,
            "anticipation": options.anticipation,
            "bootstrap": options.bootstrap,
            "inference": options.inference == "adjusted",
        }
        if self.pooled and (refused := [name for name, value in given.items() if value]):
            raise DidmatchError(
                f"{refused[0]}= does not apply to pooled=True, which is one regression on the "
                "treated and their never-treated matches."
            )

    def _check_score(self) -> None:
        of_score = {"kernel": self.kernel, "support": self.support, "link": self.link}
        if self.distance != "propensity" and (given := [k for k, v in of_score.items() if v]):
            raise DidmatchError(f'{given[0]}= applies to a score: add distance="propensity".')
        if self.bandwidth is not None and not self.kernel:
            raise DidmatchError('bandwidth= needs a kernel: add kernel="epanechnikov".')
        if not _LEAST_BANDWIDTH <= (self.bandwidth or BANDWIDTH) < math.inf:
            raise DidmatchError(
                f"bandwidth={self.bandwidth:g} is out of range. It is a gap in probability, of at "
                f"least {_LEAST_BANDWIDTH:g}; {BANDWIDTH} is usual."
            )
        of_nearest = {"m": self.m > 1, "replace": not self.replace, "caliper": self.caliper}
        if self.kernel and (given := [k for k, v in of_nearest.items() if v]):
            raise DidmatchError(
                f"{given[0]}= does not apply to kernel matching, which weights every control "
                "within bandwidth= of a treated unit's score."
            )

    def describe(self) -> str:
        """'1 nearest neighbour by Mahalanobis distance, ...'."""
        parts, score = [], "probit " * (self.link == "probit") + "propensity score"
        if self.kernel:
            name = "Epanechnikov" if self.kernel == "epanechnikov" else self.kernel
            parts.append(f"{name} kernel on the {score}, bandwidth {self.bandwidth or BANDWIDTH:g}")
        elif self.x:
            on = {"mahalanobis": "Mahalanobis distance", "propensity": score}
            by = on.get(self.distance, f"{self.distance} distance")
            parts.append(f"{self.m} nearest neighbour{'s' * (self.m > 1)} by {by}")
        parts += ["common support"] * self.support
        parts += [f"exact on {self.exact.label}"] if self.exact else []
        parts += [f"caliper {self.caliper:g} s.d."] if self.caliper else []
        parts = parts or ["no covariates: every control is a match"]
        if not self.kernel:
            parts.append("with replacement, ties kept" if self.replace else "without replacement")
        parts += ["bias corrected" if self.corrects_bias else "not bias corrected"] * bool(self.x)
        return ", ".join(parts)


def _as_pre(term: tuple[Node, ...]) -> Call | None:
    (first, *more) = term
    return first if not more and isinstance(first, Call) and first.function == "pre" else None
