"""The algebra of terms: `a * b - a:b` to a list of products."""

from dataclasses import dataclass
from typing import TypeAlias

from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Subscript, Value

MAX_TERMS = 5_000

Term: TypeAlias = tuple[Node, ...]
"""A product of factors. The empty product is the intercept."""
_Sum: TypeAlias = dict[frozenset[str], Term]


@dataclass(frozen=True)
class Terms:
    """A sum of terms, main effects first, as R orders them."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def factors(self) -> list[Node]:
        """Each distinct factor once."""
        return list({f.key: f for term in self.terms for f in term}.values())

    @property
    def label(self) -> str:
        return " + ".join(":".join(f.label for f in term) for term in self.terms)


def read_terms(node: Node) -> Terms:
    """Expand a right-hand side."""
    terms = _add({frozenset(): ()}, "+", node)
    ordered = sorted((term for term in terms.values() if term), key=len)
    return Terms(tuple(ordered), frozenset() in terms)


def _add(terms: _Sum, sign: str, node: Node) -> _Sum:
    """`terms + node` or `terms - node`, where adding 0 means removing 1."""
    if isinstance(node, Chain) and node.operators[0] in "+-" and sign == "+":
        for operator, operand in zip(("+", *node.operators), node.operands, strict=True):
            terms = _add(terms, operator, operand)
        return terms
    if isinstance(node, Prefix) and node.operator in "+-":
        return _add(terms, "+" if sign == node.operator else "-", node.operand)
    if isinstance(node, Value) and node.value == 0:
        sign, other = "-" if sign == "+" else "+", {frozenset[str](): ()}
        return {**terms, **other} if sign == "+" else {k: t for k, t in terms.items() if k}
    more = _expand(node)
    if sign == "-":
        return {key: term for key, term in terms.items() if key not in more}
    _check_size(len(terms) + len(more), node)
    return terms | {key: term for key, term in more.items() if key not in terms}


def _expand(node: Node) -> _Sum:
    match node:
        case Name() | Call():
            return {frozenset([node.key]): (node,)}
        case Value(value=1):
            return {frozenset(): ()}
        case Value(value=str()):
            raise node.error("Write a column's name without quotes, or in `backticks`.")
        case Value():
            raise node.error(
                f"{node.label} is not a term. For arithmetic write I(...); "
                "for a column with this name use `backticks`."
            )
        case Subscript():
            raise node.error("Varying slopes belong with the fixed effects: y ~ x | unit[time].")
        case Prefix(operator="(" | "~"):
            return _add({}, "+", node.operand)
        case Chain(operators=("^",), operands=(Name() | Call(), Value())):
            return {frozenset([node.key]): (node,)}  # a power of the values, as in fixest
        case Chain(operators=("^", *_)):
            raise node.error(
                "This power is ambiguous. Write I((a + b)^2) for a square, or a * b for an "
                "interaction; a^b combines fixed effects only after the |."
            )
        case Chain(operators=("+" | "-", *_)):
            return _add({}, "+", node)
        case Chain(operators=("*" | "/" | ":", *_)):
            terms = _expand(node.operands[0])
            for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                terms = _cross(terms, operator, _expand(operand), node)
            return terms
    raise node.error(f"To use this as a term, write I({node.label}).")


def _cross(left: _Sum, operator: str, right: _Sum, node: Node) -> _Sum:
    _check_size(len(left) * len(right), node)
    outer = [sum(left.values(), ())] if operator == "/" else list(left.values())
    products = [{f.key: f for f in a + b} for a in outer for b in right.values()]
    kept = {"*": left | right, "/": left, ":": {}}[operator]
    return kept | {frozenset(p): tuple(p.values()) for p in products if frozenset(p) not in kept}


def _check_size(terms: int, node: Node) -> None:
    if terms > MAX_TERMS:
        raise node.error(f"This expands to more than the limit of {MAX_TERMS:,} terms.")
