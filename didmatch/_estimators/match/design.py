"""The options of `match()`, and the combinations that it refuses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from didmatch._backend import Options
from didmatch._errors import DidmatchError
from didmatch._formula.arguments import bind, whole_number
from didmatch._formula.nodes import Call, Node
from didmatch._formula.terms import Terms
from didmatch._panel.panel import Panel


@dataclass(frozen=True)
class Match:
    """`match(x, m=, distance=, bias=, replace=, exact=, caliper=, pooled=)`."""

    x: Terms = Terms()
    m: int = 1
    distance: Literal["mahalanobis", "scaled", "euclidean", "propensity"] = "mahalanobis"
    bias: bool | None = None
    """On unless switched off; the pooled regression has none."""
    replace: bool = True
    exact: Terms = Terms()
    caliper: float | None = None
    pooled: bool = False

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
        }
        if self.pooled and (refused := [name for name, value in given.items() if value]):
            raise DidmatchError(
                f"{refused[0]}= does not apply to pooled=True, which is one regression on the "
                "treated and their never-treated matches."
            )

    def describe(self) -> str:
        """'1 nearest neighbour by Mahalanobis distance, ...'."""
        parts = []
        if self.x:
            on = {"mahalanobis": "Mahalanobis distance", "propensity": "propensity score"}
            by = on.get(self.distance, f"{self.distance} distance")
            parts.append(f"{self.m} nearest neighbour{'s' * (self.m > 1)} by {by}")
        parts += [f"exact on {self.exact.label}"] if self.exact else []
        parts += [f"caliper {self.caliper:g} s.d."] if self.caliper else []
        parts = parts or ["no covariates: every control is a match"]
        parts.append("with replacement, ties kept" if self.replace else "without replacement")
        parts += ["bias corrected" if self.corrects_bias else "not bias corrected"] * bool(self.x)
        return ", ".join(parts)


def _as_pre(term: tuple[Node, ...]) -> Call | None:
    (first, *more) = term
    return first if not more and isinstance(first, Call) and first.function == "pre" else None
