"""The functions that a term may use."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from didmatch._errors import listing, show, suggest
from didmatch._formula.arguments import bind, literal, literals, whole_number
from didmatch._formula.nodes import Call, Node, is_call
from didmatch._input.columns import Codes, Evaluated, Variable, parse_numbers
from didmatch._terms.evaluator import Evaluator
from didmatch._terms.operators import known
from didmatch._types import Floats

LAGS = {"lag": 1, "l": 1, "lead": -1, "f": -1, "diff": 1, "d": 1}
_FACTORS = ("factor", "as.factor", "C", "relevel")
_SAME = "exp expm1 log1p log2 log10 sqrt abs sign floor sin cos tan tanh arcsinh square minimum"
_ELEMENTWISE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in [*_SAME.split(), "maximum", "ceil", "power"]},
    **{"asinh": np.arcsinh, "ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum},
}
_UNSUPPORTED = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], "Fit each model, then call etable()."),
    **dict.fromkeys(["bs", "ns", "cr"], "Use poly() or cut(), or make the spline's columns first."),
    "offset": "Subtract it from the outcome: I(y - x) ~ ...",
    "regex": "List the columns.",
    "bin": "Use i(x, bin = ...) or cut(x, breaks).",
    "ref": "Use i(x, ref = ...) or factor(x, ref = ...).",
    "sunab_att": 'Use sunab(), then aggregate("overall").',
}
_MISPLACED = {
    "i": "It is a term of a regression. In a design write factor(x).",
    "sunab": "It is a term of a regression, on its own.",
    "cohort": "It needs a design, as in y ~ cohort(g) | unit + time | cs().",
    "pre": "It is a term of match(), on its own.",
    **dict.fromkeys(
        ["match", "cs", "aipw", "aivw", "chain", "wfe"],
        "A design goes in the third part: y ~ treat | unit + time | match(x).",
    ),
}


def call(scope: Evaluator, node: Call) -> Evaluated:
    """Apply a function by its R or numpy name."""
    name = node.function.removeprefix("np.")
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](scope, node)
    if name in _ELEMENTWISE:
        arguments = bind(node, ["x", "y"][: _ELEMENTWISE[name].nin], _ELEMENTWISE[name].nin)
        return _ELEMENTWISE[name](*(scope.numbers(arguments[key]) for key in sorted(arguments)))
    if name in _UNSUPPORTED:
        raise node.error(f"{name}() is not supported. {_UNSUPPORTED[name]}")
    if name in _MISPLACED:
        raise node.error(f"{name}() cannot stand here. {_MISPLACED[name]}")
    offered = [*_FUNCTIONS, *_ELEMENTWISE, "i", "sunab", "cohort", "pre"]
    raise node.error(f"{node.function}() is not a known function. {suggest(name, offered)}")


def _identity(scope: Evaluator, node: Call) -> Evaluated:
    return scope.evaluate(bind(node, ["x"])["x"])


def _as_numeric(scope: Evaluator, node: Call) -> Evaluated:
    """As in R, the numbers of a `factor()` or `cut()` are the positions of its levels, from 1."""
    inner = bind(node, ["x"])["x"]
    if is_call(inner, *_FACTORS, "cut"):
        column = scope.codes(inner)
        return column.spread(np.arange(len(column)) + 1.0, np.nan)
    values = scope.numbers(inner)
    return np.trunc(values) if node.function == "as.integer" else values


def _log(scope: Evaluator, node: Call) -> Evaluated:
    arguments = bind(node, ["x", "base"])
    values = np.log(scope.numbers(arguments["x"]))
    return values / np.log(scope.numbers(arguments["base"])) if "base" in arguments else values


def _round(scope: Evaluator, node: Call) -> Evaluated:
    arguments = bind(node, ["x", "digits"])
    digits = whole_number(arguments["digits"], -15, 15) if "digits" in arguments else 0
    return np.round(scope.numbers(arguments["x"]), digits)


def _ifelse(scope: Evaluator, node: Call) -> Evaluated:
    arguments = bind(node, ["test", "yes", "no"], required=3)
    test, yes, no = (scope.numbers(arguments[key]) for key in ("test", "yes", "no"))
    return known(np.where(test != 0, yes, no), test)


def _is_missing(scope: Evaluator, node: Call) -> Evaluated:
    return (scope.codes(bind(node, ["x"])["x"]).codes < 0).astype(np.float64)


def _scale(scope: Evaluator, node: Call) -> Evaluated:
    values = scope.numbers(bind(node, ["x"])["x"])
    finite = _finite(values, node)
    return (values - finite.mean()) / (finite.std(ddof=1) if node.function == "scale" else 1)


def _finite(values: Floats, node: Node, distinct: int = 2) -> Floats:
    finite = values[np.isfinite(values)]
    if len(pd.unique(finite)) < distinct:
        raise node.error(f"This needs at least {distinct} distinct values.")
    return finite


def _factor(scope: Evaluator, node: Call) -> Evaluated:
    arguments = bind(node, ["x", "ref"])
    column = scope.codes(arguments["x"])
    if "ref" not in arguments:
        return column
    reference = arguments["ref"]
    if isinstance(reference, Call) and reference.function == "contr.treatment":  # as in formulaic
        reference = bind(reference, ["base"])["base"]
    (first, *more) = find_levels(column.labels, reference)
    if more:
        raise reference.error("Give one reference level, or use i(x, ref = ...).")
    order = np.array([first, *(at for at in range(len(column)) if at != first)])
    return Codes(column.spread(np.argsort(order), -1), column.labels[order])


def find_levels(labels: pd.Index, node: Node) -> list[int]:
    """The positions of the levels that an argument names. At least one must exist."""
    wanted = {show(value) for value in literals(node)}
    found = [at for at, label in enumerate(labels) if show(label) in wanted]
    if not found:
        raise node.error(f"There is no such level. The levels are {listing(labels, 12)}.")
    return found


def _cut(scope: Evaluator, node: Call) -> Evaluated:
    """Intervals closed on the right: a number of equal ones, or between given breaks."""
    arguments = bind(node, ["x", "breaks"], required=2)
    values, breaks = scope.numbers(arguments["x"]), arguments["breaks"]
    if isinstance(literal(breaks), list):
        edges = parse_numbers(pd.Index(literals(breaks)))
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise breaks.error("The breaks must rise, and there must be at least two.")
    else:
        finite = _finite(values, node)
        edges = np.linspace(finite.min(), finite.max(), whole_number(breaks, 2, 10_000) + 1)
        edges[[0, -1]] += np.array([-1e-3, 1e-3]) * np.ptp(finite)
        edges[1:-1] += 1e-12 * np.ptp(finite)  # a value on a break stays below it in any units
    codes = np.searchsorted(edges, values) - 1
    codes[~np.isfinite(values) | (codes == len(edges) - 1)] = -1
    labels = [f"({low:.6g}, {high:.6g}]" for low, high in itertools.pairwise(edges)]
    return Codes(codes, pd.Index(labels))


def _poly(scope: Evaluator, node: Call) -> Evaluated:
    from formulaic.transforms import poly

    arguments = bind(node, ["x", "degree", "raw"], required=2)
    values, degree = scope.numbers(arguments["x"]), whole_number(arguments["degree"], 1, 20)
    raw = bool(literal(arguments["raw"])) if "raw" in arguments else False
    basis = np.repeat(values[:, None], degree, axis=1)
    basis[np.isfinite(values)] = poly(_finite(values, node, degree + 1), degree, raw=raw)
    return [Variable(f"{node.label}[{k + 1}]", basis[:, k]) for k in range(degree)]


def _lag(scope: Evaluator, node: Call) -> Evaluated:
    """Lags, leads and differences within a unit; `l(x, 1:3)` is three variables."""
    arguments = bind(node, ["x", "k"])
    inner = arguments["x"]
    steps = literals(arguments["k"]) if "k" in arguments else [1]
    if not 0 < len(steps) <= 200 or any(type(k) is not int for k in steps):
        raise arguments["k"].error("Give the number of periods as whole numbers, at most 200.")
    value, sign = scope.evaluate(inner), LAGS[node.function]
    if isinstance(value, Codes) and len(steps) == 1 and not is_call(node, "d", "diff"):
        return Codes(scope.shift(node, value.codes, sign * steps[0], -1), value.labels)
    values = scope.as_numbers(value, inner)
    shifted = [scope.shift(node, values, sign * k, np.nan) for k in steps]
    if is_call(node, "d", "diff"):
        shifted = [values - earlier for earlier in shifted]
    names = [f"{node.function}({inner.label}, {k})" for k in steps]
    return shifted[0] if len(steps) == 1 else list(map(Variable, names, shifted))


_FUNCTIONS: dict[str, Callable[[Evaluator, Call], Evaluated]] = {
    "I": _identity,
    "log": _log,
    "round": _round,
    "cut": _cut,
    "poly": _poly,
    **dict.fromkeys(["as.numeric", "as.integer"], _as_numeric),
    **dict.fromkeys(["is.na", "isnan"], _is_missing),
    **dict.fromkeys(["ifelse", "where"], _ifelse),
    **dict.fromkeys(["scale", "center"], _scale),
    **dict.fromkeys(_FACTORS, _factor),
    **dict.fromkeys(LAGS, _lag),
}
