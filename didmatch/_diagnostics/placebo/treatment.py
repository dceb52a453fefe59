"""Which part of a formula is the treatment, and among which clusters it is permuted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._errors import DidmatchError, listing, suggest
from didmatch._formula.arguments import bind
from didmatch._formula.nodes import Call, Name, Node, is_call
from didmatch._formula.terms import Term
from didmatch._input.columns import Codes
from didmatch._numerics.groups import is_nested
from didmatch._types import Array, Floats, Ints, Mask
from didmatch._vcov import read_vcov

_REMEDY = (
    "Write y ~ treat | unit + time with a 0/1 treatment, or use a design or sunab(cohort, time). "
    "A column of event times cannot follow the permuted dates."
)


@dataclass(frozen=True)
class RowIds:
    """Each row's unit, period and cluster. There may be several rows for a unit in a period."""

    unit: Name
    time: Name
    cluster: str
    calendar: str
    units: Codes
    periods: Codes
    clusters: Codes
    placed: Mask
    """The rows that have all three."""

    @classmethod
    def read(cls, request: Request) -> RowIds:
        scope, options = request.scope, request.options
        if scope.panel is None:
            raise DidmatchError(
                "placebo() needs the unit and the period. Make them the first two fixed effects, "
                'in that order, or pass panel="unit + time".'
            )
        unit, time = scope.panel
        if scope.looks_swapped and options.panel is None:
            raise unit.error(
                f"This would permute among the values of {unit.name!r}. Write the unit first: "
                f"{time.name} + {unit.name}."
            )
        named = () if options.cluster is None else scope.option("cluster", options.cluster)
        if request.formula.design is None and options.vcov is not None:
            vcov = read_vcov(request)
            named = vcov.keys if vcov.kind == "cluster" else ()
        name, keys = (named[0].name, named[0].keys) if named else (unit.name, (unit,))
        clock, periods = scope.clock(time)
        units, clusters = scope.codes(unit), scope.codes(*keys)
        placed = (units.codes >= 0) & (periods >= 0) & (clusters.codes >= 0)
        if not is_nested(units.codes[placed], len(units), clusters.codes[placed]):
            raise DidmatchError(
                f"placebo() permutes among clusters that hold whole units, but some {unit.name} "
                f"lies in several values of {name!r}. Cluster on the unit or on a level above it."
            )
        # A row that lacks its cluster must still follow the rest of its unit.
        of_unit = np.full(len(units), -1)
        of_unit[units.codes[placed]] = clusters.codes[placed]
        clusters = Codes(units.spread(of_unit, -1), clusters.labels)
        placed = (periods >= 0) & (clusters.codes >= 0)
        in_order = Codes(periods, clock.labels)
        return cls(unit, time, name, clock.description, units, in_order, clusters, placed)

    def differ(self, values: Floats, within: Codes) -> bool:
        """Whether the values that are known differ within some unit, period or cluster."""
        known = self.placed & np.isfinite(values)
        return disagreement(values[known], within.codes[known], len(within)) is not None


@dataclass(frozen=True)
class Treatment:
    node: Node
    """The expression to permute."""
    is_dated: bool
    """It holds adoption dates, not 0 and 1."""
    term: str | None
    """The coefficient to test; None for the overall effect."""


def disagreement(values: Array, groups: Ints, size: int) -> tuple[int, int] | None:
    """The positions of two entries of one group that differ, if there are any."""
    last = np.zeros(size, dtype=np.intp)
    last[groups] = np.arange(len(groups))
    differs = values != values[last[groups]]
    return (at := int(differs.argmax()), int(last[groups[at]])) if differs.any() else None


def find_treatment(request: Request, rows: RowIds, term: str | None) -> Treatment:
    """A design's treatment, the cohorts of `sunab()`, or one of a regression's 0/1 terms."""
    terms = request.formula.terms.terms
    sunab = next((t[0] for t in terms if len(t) == 1 and is_call(t[0], "sunab")), None)
    if term is not None and (request.formula.design is not None or sunab is not None):
        raise DidmatchError(
            "term= chooses among the 0/1 terms of a regression. For a design or sunab(), "
            "placebo() tests the overall effect."
        )
    if request.formula.design is not None:
        return Treatment(request.columns.treatment, request.columns.is_cohort, None)
    if isinstance(sunab, Call):
        return Treatment(_cohort_of(sunab, rows), True, None)
    name, factors = _choose_term(request, rows, term)
    # In treated:post, post is the same for every unit, and stays as it is.
    own = [f for f in factors if rows.differ(request.scope.numbers(f), rows.periods)]
    if len(own) > 1:
        raise own[1].error(
            f"Both {own[0].label} and {own[1].label} differ among units, so it is not clear which "
            "is the treatment. Give the treatment as one 0/1 term of its own."
        )
    return Treatment(own[0], False, name)


def _cohort_of(sunab: Call, rows: RowIds) -> Node:
    keywords = [key.name for key, _ in sunab.keywords if key.name not in ("cohort", "period")]
    arguments = bind(sunab, ["cohort", "period", "ref.c", "ref.p", *keywords], required=2)
    if arguments["period"].key != rows.time.key:
        raise arguments["period"].error(
            "Time since adoption cannot follow the permuted dates. Give sunab() the calendar "
            f"period: sunab({arguments['cohort'].label}, {rows.time.name})."
        )
    return arguments["cohort"]


def _choose_term(request: Request, rows: RowIds, term: str | None) -> tuple[str, Term]:
    formula = request.formula
    terms = {":".join(factor.label for factor in own): own for own in formula.terms.terms}
    if term is not None and term not in list(terms):
        raise DidmatchError(f"The formula has no term {term!r}. {suggest(str(term), terms)}")
    names = list(terms) if term is None else [term]
    found = [name for name in names if _is_treatment(request, rows, terms[name])]
    if not found:
        place = terms[names[0]][0] if names else formula.tree
        raise place.error(
            "There is nothing to permute: placebo() needs a 0/1 term that changes over time, "
            f"and not for all units alike. {_REMEDY}"
        )
    if len(found) > 1:
        if found[0] != names[0]:
            raise DidmatchError(
                f"Any of {listing(found)} could be the treatment. Name it, as in term={found[0]!r}."
            )
        request.ledger.note(
            f"The first term, {found[0]!r}, is taken for the treatment. For another, such as "
            f"{found[1]!r}, pass term=."
        )
    return found[0], terms[found[0]]


def _is_treatment(request: Request, rows: RowIds, term: Term) -> bool:
    factors = [_zero_one(request, factor) for factor in term]
    known = [values for values in factors if values is not None]
    if len(known) < len(factors):
        return False
    product = reduce(np.multiply, known)
    return rows.differ(product, rows.units) and rows.differ(product, rows.periods)


def _zero_one(request: Request, factor: Node) -> Floats | None:
    """The factor's values if they are all 0, 1 or missing."""
    if is_call(factor, "i", "cohort"):
        return None
    value = request.scope.evaluate(factor)
    try:
        values = request.scope.as_numbers(value, factor)
    except DidmatchError:  # categories, or several columns
        return None
    finite = np.where(np.isfinite(values), values, np.nan)
    return finite if pd.Series(finite).dropna().isin([0, 1]).all() else None
