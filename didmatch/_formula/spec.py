"""The parts of a formula: `outcome ~ terms | fixed effects | design`."""

from dataclasses import dataclass

from didmatch._errors import DidmatchError
from didmatch._formula.nodes import Call, Chain, Name, Node, Subscript, Value, is_call, split
from didmatch._formula.parser import parse
from didmatch._formula.terms import Terms, read_terms

_EXAMPLE = "y ~ treat | unit + time"
_SEVERAL = ("c", "cbind", "sw")
_FACTORS = ("factor", "as.factor", "C")


@dataclass(frozen=True)
class Effect:
    """A fixed effect or a cluster: `unit`, `state^year`, `unit[time]` or `unit[[time]]`."""

    node: Node
    keys: tuple[Name, ...]
    slopes: tuple[Node, ...] = ()
    intercept: bool = True

    @property
    def name(self) -> str:
        """Of the groups, without any slopes."""
        return "^".join(key.name for key in self.keys)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. It has a design, or instruments, or neither."""

    tree: Node
    outcome: Node
    terms: Terms
    effects: tuple[Effect, ...]
    design: Call | None = None
    endogenous: Terms = Terms()
    instruments: Terms = Terms()

    @property
    def text(self) -> str:
        return " ".join(self.tree.source.split())


@dataclass(frozen=True)
class PanelColumns:
    """The roles that a design gives to the first two parts of its formula."""

    outcome: Node
    treatment: Node
    is_cohort: bool
    """The treatment column holds adoption dates, not 0 and 1."""
    unit: Name
    time: Name

    @property
    def term(self) -> str:
        """The name of the headline row."""
        return "ATT" if self.is_cohort else self.treatment.label


def read_formulas(text: str) -> tuple[Formula, ...]:
    """One formula for each outcome of `c(y1, y2) ~ ...`, each as if it had been written alone."""
    left, *others = split(_parse(text), "~")
    if not (others and isinstance(left, Call) and left.function in _SEVERAL):
        return (read_formula(text),)
    if left.keywords or not left.arguments:
        raise left.error("List the outcomes, without names: c(y1, y2) ~ ...")
    labels = [outcome.label for outcome in left.arguments]
    for at, outcome in enumerate(left.arguments):
        if isinstance(outcome, Value):
            raise outcome.error("List columns here, without quotes: c(y1, y2) ~ ...")
        if outcome.label in labels[:at]:
            raise outcome.error(f"{outcome.label!r} is listed twice.")
    return tuple(read_formula(text[y.start : y.end] + text[left.end :]) for y in left.arguments)


def _parse(text: str) -> Node:
    if not isinstance(text, str):
        raise DidmatchError(
            f"The formula comes first and is text, such as {_EXAMPLE!r}; "
            f"found {type(text).__name__}."
        )
    return parse(text)


def read_formula(text: str) -> Formula:
    """Parse a formula with one outcome, and sort out its parts."""
    tree = _parse(text)
    sides = split(tree, "~")
    if len(sides) == 1:
        raise tree.error(f"A formula needs a ~ after the outcome, as in {_EXAMPLE!r}.")
    if len(sides) > 3:
        raise sides[3].error("Too many ~. With instruments write y ~ x | fe | endo ~ z.")
    outcome, parts = _outcome(sides[0]), list(split(sides[1], "|"))
    if len(parts) > 3:
        raise parts[3].error("A formula has at most three parts: terms | fixed effects | design.")
    design, endogenous, instruments = None, Terms(), Terms()
    if len(sides) == 3:
        if len(parts) == 1:
            raise sides[2].error("Instruments go in their own part: y ~ x | fe | endo ~ z.")
        endogenous, instruments = read_terms(parts.pop()), read_terms(sides[2])
        if not endogenous:
            raise sides[2].error("Name what is instrumented: y ~ x | fe | endo ~ z.")
    elif len(parts) == 3:
        design = _design(parts.pop())
    effects = read_effects(parts[1]) if len(parts) == 2 else ()
    return Formula(tree, outcome, read_terms(parts[0]), effects, design, endogenous, instruments)


def read_effects(node: Node) -> tuple[Effect, ...]:
    """A sum of fixed effects or of clusters; `0` is none."""
    if isinstance(node, Value) and node.value == 0:
        return ()
    effects: dict[str, Effect] = {}
    for item in split(node, "+"):
        if item.key in effects:
            raise item.error(f"{item.label!r} is listed twice.")
        effects[item.key] = _effect(item)
    return tuple(effects.values())


def panel_columns(formula: Formula, user: str) -> PanelColumns:
    """Check that a formula reads `y ~ treatment | unit + time`, as `user` needs."""
    terms = formula.terms.terms
    if formula.endogenous:
        raise formula.endogenous.factors[0].error(f"{user} takes no instruments.")
    if len(terms) != 1 or len(terms[0]) != 1:
        place = terms[-1][-1] if terms else formula.tree
        where = f"Covariates go inside {formula.design.function}(...)." if formula.design else ""
        raise place.error(
            f"{user} needs exactly one term: a 0/1 treatment, or cohort(first_period_treated). "
            f"{where}".strip()
        )
    plain = [e.keys[0] for e in formula.effects if len(e.keys) == 1 and not e.slopes]
    if len(plain) != 2 or len(formula.effects) != 2:
        place = formula.effects[-1].node if formula.effects else formula.tree
        raise place.error(f"{user} needs the unit and the period, in that order: {_EXAMPLE}.")
    (treatment,) = terms[0]
    dated = is_call(treatment, "cohort")
    if dated:
        if len(treatment.children) != 1:
            raise treatment.error("Write cohort(first_period_treated), with one column.")
        treatment = treatment.children[0]
    return PanelColumns(formula.outcome, treatment, dated, plain[0], plain[1])


def _outcome(node: Node) -> Node:
    if is_call(node, *_SEVERAL, "csw"):
        raise node.error("This takes one outcome. fit() takes several, as c(y1, y2) ~ ...")
    if isinstance(node, Chain) and "+" in node.operators:
        raise node.error(f"For several outcomes write c(y1, y2); for the sum, I({node.label}).")
    return node


def _design(node: Node) -> Call:
    if isinstance(node, Name):
        return Call(node.source, node.start, node.end, node.name, ())
    if not isinstance(node, Call):
        raise node.error("The third part is one design, such as match(x), or endo ~ instrument.")
    return node


def _effect(node: Node) -> Effect:
    *keys, last = split(node, "^")
    slopes, intercept = (), True
    if isinstance(last, Subscript) and last.items:
        slopes, intercept, last = last.items, not last.double, last.base  # type: ignore[assignment]
    names = []
    for key in (*keys, last):
        column = key.children[0] if is_call(key, *_FACTORS) and len(key.children) == 1 else key
        if isinstance(column, Call):
            raise key.error(
                f"{column.function}() is not supported among fixed effects or clusters. "
                f"A design goes in the third part: {_EXAMPLE} | match(x)."
            )
        if not isinstance(column, Name):
            raise key.error("Expected a column, state^year or unit[time] here, joined by +.")
        names.append(column)
    return Effect(node, tuple(names), slopes, intercept)
