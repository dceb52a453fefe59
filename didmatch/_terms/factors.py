"""Categories: their levels, their reference, and formulaic's contrasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import listing, show, suggest
from didmatch._formula.arguments import bind, literal, literals
from didmatch._formula.nodes import Call, Name, Node, is_call
from didmatch._input.columns import Codes
from didmatch._terms.evaluator import Evaluated, Evaluator
from didmatch._terms.state import recode
from didmatch._types import Floats

FACTORS = ("factor", "as.factor", "C", "relevel")
_OPTIONS = {
    "treatment": ["base", "reference"],
    "SAS": ["base"],
    "sum": [],
    "helmert": ["reverse", "scale"],
    "diff": ["backward"],
    "poly": ["scores"],
}
_SPELLINGS = {f"contr.{kind}": kind for kind in _OPTIONS} | {
    kind.title(): kind for kind in _OPTIONS if kind != "SAS"
}


@dataclass(frozen=True)
class Coding:
    """What a call of `factor()` or `C()` asks for, beyond its column."""

    node: Node
    contrast: str = "treatment"
    reference: Node | None = None
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, node: Node) -> "Coding":
        while is_call(node, "I", "lag", "l", "lead", "f") and node.children:
            node = node.children[0]
        if not (isinstance(node, Call) and is_call(node, *FACTORS)):
            return cls(node)
        arguments = _arguments(node)
        if "ref" in arguments and "contrasts" in arguments:
            raise arguments["contrasts"].error("Give a reference or contrasts, not both.")
        given = arguments.get("contrasts", arguments.get("ref"))
        if isinstance(given, Name) and given.name not in ("T", "F"):
            given = Call(given.source, given.start, given.end, given.name, ())
        if not isinstance(given, Call) or given.function == "c":
            if "contrasts" in arguments:
                raise arguments["contrasts"].error("Name the contrasts, as in C(x, contr.sum).")
            return cls(node, reference=given)
        if given.function not in _SPELLINGS:
            hint = suggest(given.function, [name for name in _SPELLINGS if "." in name])
            raise given.error(f"Expected a level in quotes, a number, or contrasts here. {hint}")
        contrast = _SPELLINGS[given.function]
        options = bind(given, _OPTIONS[contrast], required=0)
        if options and contrast in ("treatment", "SAS"):
            return cls(node, reference=next(iter(options.values())))
        return cls(node, contrast, None, tuple((k, literal(v)) for k, v in options.items()))

    def matrix(self, name: str, levels: pd.Index) -> tuple[list[str], Floats]:
        """The names of the contrasts among these levels, and their values by level."""
        from formulaic.transforms.contrasts import ContrastsRegistry

        shown = [show(level) for level in levels]
        try:
            contrasts = getattr(ContrastsRegistry, self.contrast)(**dict(self.options))
            table = contrasts.get_coding_matrix(shown, reduced_rank=True)
        except (TypeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise self.node.error(f"These contrasts cannot be built. {reason}") from None
        pattern = contrasts.get_factor_format(shown, reduced_rank=True)
        names = [pattern.format(name=name, field=field) for field in table.columns]
        return names, table.to_numpy(dtype=np.float64)


def _arguments(node: Call) -> dict[str, Node]:
    return bind(node, ["x", "ref", "contrasts", "levels"])


def factor(scope: Evaluator, node: Call) -> Evaluated:
    """Categories, with the reference level first."""
    arguments, reference = _arguments(node), Coding.of(node).reference
    column = scope.codes(arguments["x"])
    if "levels" in arguments:
        if not scope.has_levels(node):
            find_levels(column.labels, arguments["levels"])
        position = {show(label): at for at, label in enumerate(column.labels)}
        listed = dict.fromkeys(map(show, literals(arguments["levels"])))
        column = recode(column, column.labels[[position[k] for k in listed if k in position]])
    if reference is not None and not scope.has_levels(node):
        (first, *more) = find_levels(column.labels, reference)
        if more:
            raise reference.error("Give one reference level, or use i(x, ref = ...).")
        order = np.array([first, *(at for at in range(len(column)) if at != first)])
        column = Codes(column.spread(np.argsort(order), -1), column.labels[order])
    return scope.keep_levels(node, column)


def find_levels(labels: pd.Index, node: Node) -> list[int]:
    """The positions of the levels that an argument names. At least one must exist."""
    wanted = {show(value) for value in literals(node)}
    found = [at for at, label in enumerate(labels) if show(label) in wanted]
    if not found:
        raise node.error(f"There is no such level. The levels are {listing(labels, 12)}.")
    return found
