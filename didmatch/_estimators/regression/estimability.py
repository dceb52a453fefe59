"""Which coefficients keep their meaning when collinear columns are dropped.

A term that goes whole leaves the formula without it, which is a model like any other. A term that
loses only some columns sets their coefficients to zero, and every coefficient that they are
entangled with is then measured from that arbitrary zero. It is not identified, and has no number,
unless the lost columns are one whole level of a factor that had no reference yet.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from didmatch._errors import listing
from didmatch._estimators.regression.families import related
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.solve import Solution
from didmatch._terms.matrix import Column
from didmatch._types import Floats, Ints, Mask

EVENT_ADVICE = (
    "An event study needs a reference period in which each cohort is seen, and controls in the "
    "same periods and groups. Without never-treated units, or with a trend for each unit, it "
    "needs a second reference period or binned ends."
)
_ROUNDING = 1e-5  # of a lost column's length: a smaller part of another in it is none


@dataclass(frozen=True)
class Identified:
    """What the data say of a regression's columns."""

    arbitrary: Mask
    """The coefficients that are not identified."""
    references: list[str] = field(default_factory=list)
    """The dropped columns that the rest of their term is measured against."""
    lost: list[str] = field(default_factory=list)
    """The other dropped columns, but for those that are zero in every row."""


def identify(solution: Solution) -> Identified:
    """Test each coefficient, and tell the user of those that fail."""
    within, kept = solution.within, solution.kept
    model = within.model
    columns = dict(enumerate([*model.columns, *model.endogenous], start=int(model.intercept)))
    lost = np.setdiff1d(list(columns), kept).astype(np.intp)
    if len(lost) == 0:
        return Identified(np.zeros(len(kept), dtype=bool))
    terms = {at: _term(model, column) for at, column in columns.items()}
    surviving = {terms.get(at) for at in kept}
    broken = np.array([at for at in lost if terms[at] in surviving], dtype=np.intp)
    loadings, entangled = _dependence(solution, broken)

    references: list[int] = []
    for members in related(list(columns.values())):
        own = np.array(members) + model.intercept
        tied = np.isin(broken, own) & entangled.any(axis=0)
        steps = np.abs(loadings[np.isin(kept, own)])
        is_plain = (np.minimum(steps, np.abs(steps - 1)) < _ROUNDING).all(axis=0)
        if tied.any():
            family = [columns[at] for at in own]
            chosen = _reference(model, family, np.isin(own, lost), np.isin(own, broken[tied]))
            references += np.setdiff1d(own[chosen], broken[~is_plain]).tolist()
    culprits = ~np.isin(broken, references) & entangled.any(axis=0)
    found = Identified(
        np.count_nonzero(entangled[:, culprits], axis=1) > 0,
        [within.names[at] for at in references],
        [within.names[at] for at in np.setdiff1d(lost, references) if within.sizes[at] > 0],
    )
    _report(solution, found, [within.names[at] for at in broken[culprits]])
    return found


def _term(model: Model, column: Column) -> frozenset[str]:
    factors = (model.factor_of(values) for values, _ in column.parts)
    return frozenset(column.name.partition("[")[0] if f is None else f.key for f in factors)


def _dependence(solution: Solution, lost: Ints) -> tuple[Floats, Mask]:
    """Kept x lost columns: the combination that each lost one repeats, and who is in it."""
    within, kept = solution.within, solution.kept
    products = within.gram[np.ix_(kept, lost)]
    if products.any():
        products = within.bread(kept) @ products
    loadings = solution.reported(products)
    bars = np.tile(_ROUNDING * within.lengths[lost], (len(kept), 1))
    if within.model.intercept:
        loadings[kept == 0] += within.means[lost]
        bars[kept == 0] = _ROUNDING * within.sizes[lost]
    return loadings, np.abs(loadings) * within.lengths[kept, None] > bars


def _reference(model: Model, family: Sequence[Column], lost: Mask, tied: Mask) -> Mask:
    """The columns of each level that went whole, in a factor that had a column for every level.

    That level is the stated reference, or without one the last that is tied to other columns. Of
    all the combinations of several factors, as in a:b, one may go alone.
    """
    chosen, alone = np.zeros(len(family), dtype=bool), tied & (tied.sum() == 1)
    places = [place for place, (_, level) in enumerate(family[0].parts) if level is not None]
    for place in places:
        codes = family[0].parts[place][0]
        levels = np.array([column.parts[place][1] for column in family])
        is_complete = np.isin(np.flatnonzero(np.bincount(codes)), levels).all()
        level = 0 if model.states_reference(codes) else levels[tied].max()
        alone &= is_complete & (levels == level)
        if is_complete and lost[levels == level].all():
            chosen |= levels == level
    return chosen | (alone & (len(places) > 1) & (lost.sum() == 1))


def _report(solution: Solution, found: Identified, culprits: list[str]) -> None:
    model = solution.within.model
    ledger = model.request.ledger
    if found.references:
        is_stated = set(found.references) <= model.stated_references
        ledger.note(
            f"The other levels of the term are measured against {listing(found.references, 3)}."
            + ("" if is_stated else " To choose the reference, give ref=.")
        )
    if not found.arbitrary.any():
        return
    names = [name for name, on in zip(solution.names, found.arbitrary, strict=True) if on]
    problem = (
        f"The data do not identify {listing(names, 4)}: any value fits equally well, given a "
        f"matching one for {listing(culprits, 2)}."
    )
    events = [p.names for p in model.timelines if p.term.is_relative]
    events += [list(model.sunab.names)] if model.sunab else []
    known = set(solution.names) - set(names)
    failed = [own for own in events if set(names) & set(own)]
    advice = EVENT_ADVICE if failed else "Drop the term that repeats them, or state a reference."
    if not known or any(known.isdisjoint(own) for own in failed):
        raise ledger.error(f"{problem} {advice}")
    ledger.warn(f"{problem} They have no estimate. {advice}")
