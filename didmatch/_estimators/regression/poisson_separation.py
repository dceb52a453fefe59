"""Rows whose zeros a Poisson model can predict perfectly (Correia, Guimarães and Zylkin).

If a combination q of the terms and effects is 0 wherever y > 0, and q >= 0 wherever y = 0, then
subtracting ever more of it raises the likelihood without end. The rows with q > 0 are separated.

Such a q changes no fitted value among the positive rows. So only the zeros that the positive rows
do not identify can be separated. Usually there is none, and finding that out costs one pass.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.redundancy import (
    UNMOVED,
    alike,
    row_values,
    term_redundancies,
)
from didmatch._estimators.regression.solve import Within
from didmatch._numerics.absorb import Absorber
from didmatch._numerics.groups import blocks, distinct_rows
from didmatch._types import Floats, Ints, Mask

_PROBES = 3
_LARGEST = 1e5  # coefficient in q; a larger one could make rounding look like separation


def separated(model: Model) -> tuple[Mask, list[str]]:
    """The separated rows, and the terms that the positive rows leave free to move them."""
    positive, found = model.y > 0, np.zeros(model.n, dtype=bool)
    if positive.all():
        return found, []
    within = Within(replace(model, weights=positive / positive.mean()), model.columns)
    terms = _free_terms(within, positive)
    effects = _FreeEffects(within.absorber) if within.absorber else None
    doubtful = found.copy()
    if effects:
        doubtful[effects.moved(np.flatnonzero(~positive))] = True
    for rows, _ in terms.values():
        doubtful[rows] = True
    if not doubtful.any():
        return found, []

    at = np.flatnonzero(doubtful)
    columns = [
        scipy.sparse.csr_array(
            (values, (np.searchsorted(at, rows), np.zeros(len(rows), dtype=np.intp))), (len(at), 1)
        )
        for rows, values in terms.values()
    ]
    fixed = None
    if effects and effects.parts:
        columns.append(effects.design(at))
        fixed = effects.design(effects.distinct(np.flatnonzero(positive)))
    found[at] = _can_be_positive(scipy.sparse.hstack(columns, format="csr"), fixed)
    return found, [name for name, (rows, _) in terms.items() if found[rows].any()]


def _free_terms(within: Within, positive: Mask) -> dict[str, tuple[Ints, Floats]]:
    """For each term that repeats others where y > 0: the zeros where it does not, and by what."""
    kept = within.independent(np.arange(len(within.names)))
    free = {}
    for at, change in zip(*term_redundancies(within, kept), strict=True):
        values = row_values(within, change)
        rounding = max(UNMOVED, 10 * np.abs(values[positive]).max())
        if not within.variation[at] and not within.means[at]:  # it is 0 there, so has no units
            rounding = 0
        if len(rows := np.flatnonzero(np.abs(values) > rounding)):
            free[within.names[at]] = rows, values[rows] / np.abs(values[rows]).max()
    return free


class _FreeEffects:
    """The fixed effects as far as the positive rows leave them free.

    Groups that every redundancy moves alike need only one coefficient between them, and groups
    that none moves need none. That keeps the linear program small however many groups there are.
    """

    def __init__(self, absorber: Absorber) -> None:
        self.parts: list[tuple[Ints, Floats | None, Floats]] = []
        """For each intercept or slope that is free: its groups, values and redundancies."""
        redundancies = absorber.by_effect(absorber.redundancies(_PROBES))
        for effect, own in zip(absorber.effects, redundancies, strict=True):
            columns: list[Floats | None] = [None] * effect.intercept
            columns += [v - origin for v, origin in zip(effect.slopes, effect.origins, strict=True)]
            for values, changes in zip(columns, own, strict=True):
                size = 1.0 if values is None else float(np.abs(values).mean()) or 1.0
                if np.abs(changes).max() * size > UNMOVED:
                    scaled = None if values is None else values / size
                    self.parts.append((effect.codes, scaled, changes * size))

    def moved(self, rows: Ints) -> Ints:
        """Those of these rows that some redundancy moves."""
        is_moved = np.zeros(len(rows), dtype=bool)
        for some in blocks(len(rows)):
            at = rows[some]
            total = np.zeros((_PROBES, len(at)))
            for codes, values, changes in self.parts:
                total += changes.T[:, codes[at]] * (1 if values is None else values[at])
            is_moved[some] = (np.abs(total) > UNMOVED).any(axis=0)
        return rows[is_moved]

    def _entries(self, rows: Ints) -> list[tuple[Ints, Floats, int]]:
        """For each part: the column of each row, its value there, and the number of columns."""
        entries = []
        for codes, values, changes in self.parts:
            sets, is_free = alike(changes), np.abs(changes).max(axis=1) > UNMOVED
            own = is_free[codes[rows]] * (1.0 if values is None else values[rows])
            entries.append((sets[codes[rows]], own, int(sets.max()) + 1))
        return entries

    def distinct(self, rows: Ints) -> Ints:
        """One of each kind among these rows."""
        columns = (column for entry in self._entries(rows) for column in entry[:2])
        return rows[distinct_rows(columns, len(rows))[1]]

    def design(self, rows: Ints) -> Any:
        starts = np.arange(len(rows) + 1)
        tables = [
            scipy.sparse.csr_array((values, sets, starts), (len(rows), size))
            for sets, values, size in self._entries(rows)
        ]
        return scipy.sparse.hstack(tables, format="csr")


def _can_be_positive(design: Any, fixed: Any) -> Mask:
    """The rows that some q = design @ c >= 0 makes positive, while fixed @ (the end of c) = 0.

    Maximise the sum of u, with 0 <= u <= 1 and u <= q. A sum of such q is one too, so at the
    maximum u is 1 in every row that can be positive.
    """
    from scipy.optimize import linprog

    sparse = scipy.sparse
    largest = abs(design).max(axis=1).toarray().ravel()
    design = sparse.diags_array(1 / largest, format="csr") @ design
    signature = design @ np.random.default_rng(0).standard_normal((design.shape[1], 2))
    kind, members = distinct_rows(signature.round(10).T, len(signature))
    design = design[members]
    n, k = design.shape
    equalities = {}
    if fixed is not None:
        before, after = (sparse.csr_array((fixed.shape[0], w)) for w in (k - fixed.shape[1], n))
        equalities = {
            "A_eq": sparse.hstack([before, fixed, after]),
            "b_eq": np.zeros(fixed.shape[0]),
        }
    program = linprog(
        np.repeat([0, -1], [k, n]),
        A_ub=sparse.hstack([-design, sparse.eye_array(n)]),
        b_ub=np.zeros(n),
        bounds=np.repeat([[-_LARGEST, _LARGEST], [0, 1]], [k, n], axis=0),
        **equalities,
    )
    if not program.success:
        raise DidmatchError(
            "The search for rows whose zeros the model predicts perfectly failed "
            f"({program.message}). Use fewer terms or coarser fixed effects."
        )
    return (program.x[k:] > 0.5)[kind]
