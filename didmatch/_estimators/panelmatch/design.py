"""The options of `panelmatch()`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from didmatch._backend import Options
from didmatch._errors import DidmatchError
from didmatch._formula.arguments import whole_number
from didmatch._formula.nodes import Node
from didmatch._formula.terms import Terms


@dataclass(frozen=True)
class PanelMatch:
    """`panelmatch(x, lags=, leads=, m=, distance=, target=, reversal=, exact=)`."""

    x: Terms = Terms()
    lags: int = 4
    leads: Node | None = None
    m: int = 5
    distance: Literal["mahalanobis", "propensity"] = "mahalanobis"
    target: Literal["att", "art"] = "att"
    reversal: bool = True
    exact: Terms = Terms()

    @property
    def horizon(self) -> int:
        """`leads`, which unlike the other counts may be 0."""
        return 3 if self.leads is None else whole_number(self.leads, 0, 10_000)

    def check(self, options: Options) -> None:
        """Refuse what would be meaningless, or would be ignored."""
        if self.distance == "propensity" and not self.x:
            raise DidmatchError("A propensity score needs covariates: panelmatch(x, ...).")
        if options.vcov not in (None, "conditional"):
            raise DidmatchError(
                f"vcov={options.vcov!r} does not apply to panelmatch(). Its only vcov is "
                '"conditional", for replicating R; for clusters pass cluster=.'
            )
        for name in {"cluster", "bootstrap"} & set(options.given()) if options.vcov else ():
            raise DidmatchError(f'Give vcov="conditional" or {name}=, not both.')
        if options.inference == "jackknife" and self.x:
            raise DidmatchError(
                'inference="jackknife" is not valid for matching on nearest neighbours: the '
                "matches jump as units leave the sample. Use the default errors."
            )

    def describe(self) -> str:
        """'the same treatment in the last 4 periods; ...'."""
        parts = [f"the same treatment in the last {self.lags} period{'s' * (self.lags > 1)}"]
        parts += [f"exact on {self.exact.label}"] if self.exact else []
        if self.x:
            by = "Mahalanobis distance" if self.distance == "mahalanobis" else "propensity score"
            parts.append(f"then the {self.m} nearest by {by}, ties kept")
        return "; ".join(parts + ["no change of treatment afterwards"] * (not self.reversal))
