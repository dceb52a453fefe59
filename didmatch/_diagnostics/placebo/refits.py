"""The same fit again, on data whose treatment column has been replaced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didmatch._backend import Fitted, Options, Request
from didmatch._diagnostics.placebo.assignments import Assignments
from didmatch._diagnostics.placebo.histories import Histories
from didmatch._diagnostics.placebo.treatment import Treatment
from didmatch._errors import DidmatchError
from didmatch._estimators import backend
from didmatch._formula.nodes import Name, Node
from didmatch._formula.spec import Formula, read_formula
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source
from didmatch._panel.scope import PanelScope
from didmatch._results import Results


class Draw(NamedTuple):
    estimate: float
    std_error: float
    is_partial: bool = False
    """Some treated cells, cohorts or units were lost."""
    failure: str = ""


def _with_column(source: Source, name: str, column: pd.Series) -> Source:
    return replace(
        source,
        names=tuple(dict.fromkeys([*source.names, name])),
        batches=lambda wanted: iter([column]) if wanted == name else source.batches(wanted),
        spelt=lambda wanted: None if wanted == name else source.spelt(wanted),
        dated=lambda wanted, period: None if wanted == name else source.dated(wanted, period),
    )


@dataclass(frozen=True)
class Refit:
    """All that a worker needs. It pickles, since the source is held in memory."""

    formula: Formula
    design: Any
    options: Options
    user: str
    panel: tuple[Name, Name] | None
    source: Source
    column: str
    term: str | None
    histories: Histories
    assignments: Assignments

    @classmethod
    def start(
        cls,
        request: Request,
        design: Any,
        treatment: Treatment,
        histories: Histories,
        assignments: Assignments,
    ) -> tuple[Refit, Fitted, Draw]:
        """Make the actual fit, whose notes and drops join the request's."""
        node, scope = treatment.node, request.scope
        formula = request.formula if isinstance(node, Name) else _as_column(request.formula, node)
        column = scope.name(node) if isinstance(node, Name) else node.label
        options = replace(request.options, inference="conventional", n_jobs=1)
        model = formula, design, options, request.user, scope.panel
        refit = cls(*model, scope.source, column, treatment.term, histories, assignments)
        # What it would warn of is mostly its conventional errors, which this test does not trust.
        fitted, actual = refit._fit(0, replace(request.ledger, quiet=True))
        return refit, fitted, actual

    def __call__(self, numbers: slice) -> list[Draw]:
        return [self._attempt(number) for number in range(numbers.start + 1, numbers.stop + 1)]

    def _attempt(self, number: int) -> Draw:
        try:
            return self._fit(number, Ledger(quiet=True))[1]
        except (DidmatchError, np.linalg.LinAlgError) as error:
            return Draw(np.nan, np.nan, failure=str(error).partition("\n")[0])

    def _fit(self, number: int, ledger: Ledger) -> tuple[Fitted, Draw]:
        treatment = self.histories.column(self.assignments.deal(number)).rename(self.column)
        source = _with_column(self.source, self.column, treatment)
        scope = PanelScope(source, ledger, panel=self.panel)
        request = Request(self.formula, scope, self.options, self.user)
        fitted = backend(self.formula.design).run(request, self.design)
        result = Results._of(fitted, request)
        result = result.overall() if self.term is None else result
        estimates, errors = result.coef(), result.se()
        term = self.term or estimates.index[0]
        if not np.isfinite(estimates.get(term, np.nan)):
            raise ledger.error(f"The effect of {term!r} is not identified.")
        return fitted, Draw(float(estimates[term]), float(errors[term]), bool(fitted.lost))


def _as_column(formula: Formula, expression: Node) -> Formula:
    """The formula in which an expression has become a column of the same name."""
    text = formula.tree.source
    found = [node for node in formula.tree.walk() if node.key == expression.key]
    for start, end in sorted({(node.start, node.end) for node in found}, reverse=True):
        text = f"{text[:start]}`{expression.label}`{text[end:]}"
    return read_formula(text)
