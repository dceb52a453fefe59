"""The functions that a term may use."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from didmatch._errors import suggest
from didmatch._formula.arguments import bind, literals, whole_number
from didmatch._formula.nodes import Call, is_call
from didmatch._input.columns import Codes, Variable
from didmatch._terms import bases
from didmatch._terms.evaluator import Evaluated, Evaluator
from didmatch._terms.factors import FACTORS, factor
from didmatch._terms.operators import known

LAGS = {"lag": 1, "l": 1, "lead": -1, "f": -1, "diff": 1, "d": 1}
_SAME = "exp expm1 log1p log2 log10 sqrt abs sign floor sin cos tan tanh arcsinh square minimum"
_ELEMENTWISE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in [*_SAME.split(), "maximum", "ceil", "power"]},
    **{"asinh": np.arcsinh, "ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum},
}
_UNSUPPORTED = {
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], "Fit each model, then call etable()."),
    "offset": 'Pass offset="x" to fit(), or subtract it from the outcome: I(y - x) ~ ...',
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
        ["match", "cs", "aipw", "aivw", "chain", "wfe", "impute", "panelmatch"],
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
    if is_call(inner, *FACTORS, "cut"):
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
    "cut": bases.cut,
    "poly": bases.poly,
    **dict.fromkeys(bases.SPLINES, bases.spline),
    **dict.fromkeys(["as.numeric", "as.integer"], _as_numeric),
    **dict.fromkeys(["is.na", "isnan"], _is_missing),
    **dict.fromkeys(["ifelse", "where"], _ifelse),
    **dict.fromkeys(["scale", "center"], bases.scale),
    **dict.fromkeys(FACTORS, factor),
    **dict.fromkeys(LAGS, _lag),
}
