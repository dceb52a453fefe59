"""Terms that learn from a column: centring, intervals, and formulaic's polynomials and splines."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from didmatch._formula.arguments import bind, literal, literals, whole_number
from didmatch._formula.nodes import Call, Node, is_call
from didmatch._input.columns import Codes, Variable, parse_numbers
from didmatch._terms.evaluator import Evaluated, Evaluator
from didmatch._types import Floats

_MAX_DF = 200
_BOUNDS = ["lower_bound", "upper_bound"]
_CUBIC = ["x", "df", "knots", *_BOUNDS, "constraints", "extrapolation"]
SPLINES = {
    "bs": [
        *("x", "df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
        *("intercept", "Boundary.knots"),
    ],
    "cr": _CUBIC,
    "cc": _CUBIC,
    "ns": ["x", "df", "knots", "Boundary.knots"],
}
_WORDS = {"constraints": ("center",), "extrapolation": ("raise", "clip", "na", "zero", "extend")}


def scale(scope: Evaluator, node: Call) -> Evaluated:
    """`center(x)`, and `scale(x)` to a standard deviation of one."""
    values = scope.numbers(bind(node, ["x"])["x"])
    if node.key not in scope.state:
        finite = _finite(values, node)
        scope.state[node.key] = finite.mean(), finite.std(ddof=1) if node.function == "scale" else 1
    centre, spread = scope.state[node.key]
    return (values - centre) / spread


def cut(scope: Evaluator, node: Call) -> Evaluated:
    """Intervals closed on the right: a number of equal ones, or between given breaks."""
    arguments = bind(node, ["x", "breaks"], required=2)
    values, breaks = scope.numbers(arguments["x"]), arguments["breaks"]
    if isinstance(literal(breaks), list):
        edges = parse_numbers(pd.Index(literals(breaks)))
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise breaks.error("The breaks must rise, and there must be at least two.")
        limits = edges.astype(np.float32) if scope.is_single(arguments["x"]) else edges
    else:
        if node.key not in scope.state:
            number, precision = whole_number(breaks, 2, 10_000), scope.precision(arguments["x"])
            scope.state[node.key] = _equal_intervals(_finite(values, node), number, precision)
        edges, limits = scope.state[node.key]
    codes = np.searchsorted(limits, values) - 1
    codes[~np.isfinite(values) | (codes == len(edges) - 1)] = -1
    return Codes(codes, _interval_labels(edges))


def _equal_intervals(finite: Floats, number: int, precision: float) -> tuple[Floats, Floats]:
    """The breaks; and the same moved up by rounding error, so that a value on one stays below."""
    low, high = finite.min(), finite.max()
    edges = np.linspace(low, high, number + 1)
    edges[[0, -1]] += np.array([-1e-3, 1e-3]) * (high - low)
    rounding = max(1e-12 * (high - low), precision * max(abs(low), abs(high)))
    return edges, edges + min(rounding, 1e-4 * (high - low) / number)


def _interval_labels(edges: Floats) -> pd.Index:
    for digits in range(6, 18):
        shown = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(shown)) == len(shown):
            break
    return pd.Index([f"({low}, {high}]" for low, high in itertools.pairwise(shown)])


def poly(scope: Evaluator, node: Call) -> Evaluated:
    """Orthogonal polynomials, which no change of origin or units alters; or plain powers."""
    from formulaic.transforms import poly as orthogonal

    arguments = bind(node, ["x", "degree", "raw"], required=2)
    values, degree = scope.numbers(arguments["x"]), whole_number(arguments["degree"], 1, 20)
    if node.key not in scope.state:
        finite = _finite(values, node, degree + 1)
        scope.state[node.key] = finite.mean(), np.ptp(finite), {}
    centre, spread, learnt = scope.state[node.key]
    known = values[np.isfinite(values)]
    if "raw" in arguments and literal(arguments["raw"]):
        basis = known[:, None] ** np.arange(1, degree + 1)
    else:
        basis = np.asarray(orthogonal((known - centre) / spread, degree, _state=learnt))
    return _variables(node, values, dict(enumerate(basis.T, start=1)))


def spline(scope: Evaluator, node: Call) -> Evaluated:
    """B-splines, and natural or cyclic cubic splines. Their options are constants."""
    from formulaic.transforms import TRANSFORMS

    arguments = bind(node, SPLINES[node.function])
    values = scope.numbers(arguments["x"])
    known, options = values[np.isfinite(values)], _spline_options(arguments)
    is_new = node.key not in scope.state
    learnt = {} if is_new else scope.state[node.key]
    if is_new:
        _check_knots(node, _finite(values, node), options)
    elif "extrapolation" not in options:
        options["extrapolation"] = "extend"
        if ((known < learnt["lower_bound"]) | (known > learnt["upper_bound"])).any():
            scope.ledger.warn(f"{node.label} is extrapolated beyond the values that it was fit on.")
    if node.function == "ns":
        options = _natural(known, options) if is_new else options
    transform: Any = TRANSFORMS["cr" if node.function == "ns" else node.function]
    try:
        basis = transform(known, **options, _state=learnt)
    except (ValueError, np.linalg.LinAlgError) as error:
        raise node.error(f"This spline cannot be built. {' '.join(str(error).split())}") from None
    if not len(basis):
        raise node.error("This spline has no columns. Raise df or degree.")
    scope.state[node.key] = learnt
    return _variables(node, values, basis)


def _spline_options(arguments: Mapping[str, Node]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, node in arguments.items():
        if name == "x" or literal(node) is None:
            continue
        if name in ("df", "degree"):
            options[name] = whole_number(node, *{"df": (1, _MAX_DF), "degree": (0, 20)}[name])
        elif name.endswith("intercept"):
            options["include_intercept"] = bool(literal(node))
        elif name in _WORDS:
            if literal(node) not in _WORDS[name]:
                raise node.error(f"Choose from {', '.join(map(repr, _WORDS[name]))}.")
            options[name] = literal(node)
        elif name == "knots":
            options[name] = sorted(_constants(node, range(1, _MAX_DF)))
        elif name == "Boundary.knots":
            options |= zip(_BOUNDS, _constants(node, range(2, 3)), strict=True)
        else:
            (options[name],) = _constants(node, range(1, 2))
    return options


def _constants(node: Node, sizes: range) -> list[float]:
    found = literals(node)
    are_numbers = all(isinstance(item, int | float) and np.isfinite(item) for item in found)
    if not are_numbers or len(found) not in sizes:
        wanted = f"up to {sizes[-1]}" if len(sizes) > 1 else sizes[0]
        raise node.error(f"Expected finite numbers here ({wanted}).")
    return [float(item) for item in found]


def _check_knots(node: Call, finite: Floats, options: Mapping[str, Any]) -> None:
    low, high = options.get("lower_bound", finite.min()), options.get("upper_bound", finite.max())
    if low >= high or not all(low < knot < high for knot in options.get("knots", ())):
        raise node.error(f"The knots must lie inside the bounds, which are {low:g} and {high:g}.")


def _natural(known: Floats, options: dict[str, Any]) -> dict[str, Any]:
    """R's `ns()` puts its knots at quantiles of all values, and leaves out the constant."""
    if "knots" not in options:
        low, high = options.get("lower_bound", -np.inf), options.get("upper_bound", np.inf)
        inside = known[(known >= low) & (known <= high)]
        shares = np.linspace(0, 1, options.pop("df", 1) + 1)[1:-1]
        options["knots"] = np.quantile(inside if len(inside) else known, shares).tolist()
    return options | {"constraints": "center"}


def spans_constant(node: Node) -> bool:
    """Whether this is a spline whose columns add up to one, as a factor's indicators do."""
    if not (isinstance(node, Call) and is_call(node, "bs", "cr", "cc")):
        return False
    options = _spline_options(bind(node, SPLINES[node.function]))
    if options.get("extrapolation") == "zero":
        return False
    if node.function == "bs":
        return bool(options.get("include_intercept"))
    return "constraints" not in options


def _variables(node: Call, values: Floats, basis: Mapping[int, Floats]) -> list[Variable]:
    """The basis of the finite values, with the others left missing or infinite."""
    is_finite, variables = np.isfinite(values), []
    for number, column in basis.items():
        whole = values.copy()
        whole[is_finite] = column
        variables.append(Variable(f"{node.label}[{number}]", whole))
    return variables


def _finite(values: Floats, node: Node, distinct: int = 2) -> Floats:
    finite = values[np.isfinite(values)]
    if len(pd.unique(finite[:1000])) < distinct and len(pd.unique(finite)) < distinct:
        raise node.error(f"This needs at least {distinct} distinct values.")
    return finite
