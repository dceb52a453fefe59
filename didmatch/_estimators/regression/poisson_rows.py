"""The rows that a Poisson regression cannot use, and the terms that go with them."""

from dataclasses import replace

import numpy as np

from didmatch._backend import Request
from didmatch._errors import DidmatchError, listing, show
from didmatch._estimators.regression.model import Model, read_model
from didmatch._estimators.regression.poisson_separation import separated
from didmatch._input.columns import Variable
from didmatch._panel.recorded import flaws
from didmatch._types import Floats, Mask

_WIDEST_OFFSET = 50  # exposures that differ by a factor of 5e21


def _check_cells(model: Model, separating: list[str]) -> None:
    """An average that left out the cells whose effect is -100% would be too high."""
    cells = {column.name for column in model.coded[model.sunab.node.key]} if model.sunab else ()
    if lost := [name for name in separating if name in cells]:
        raise DidmatchError(
            f"The outcome is always 0 in a cell of sunab(), or in its reference ({listing(lost)}), "
            "so the average effect on its logarithm is not finite. Pool the cohorts with i(), or "
            "use longer periods."
        )


def _references(model: Model) -> dict[str, str]:
    """The first level of each categorical term."""
    variables = [v for own in model.coded.values() for v in own if isinstance(v, Variable)]
    return {v.name: show(v.levels[0]) for v in variables if v.levels is not None}


class Sieve:
    """Reads the model, taking rows out until its likelihood has a maximum."""

    def __init__(self, request: Request) -> None:
        self._request, self._offset = request, None
        if request.options.offset is not None:
            node = request.scope.one_column("offset", request.options.offset)
            self._offset = Variable(node.label, request.scope.numbers(node))
        self.terms: list[str] | None = None
        """Those that there were before any zero was removed."""
        self._references: dict[str, str] = {}
        self._separating: list[str] = []
        self._always_zero: list[str] = []

    def read(self) -> tuple[Model, Floats]:
        """The model, without the terms that applied to separated rows only; and its offset."""
        try:
            model = read_model(self._request, self._next)
        except DidmatchError as error:
            if not self._separating:
                raise
            raise DidmatchError(
                f"{error}\nThis is after removing separated rows: the outcome is always 0 in "
                "them, as in a reference period without any count. Choose another reference."
            ) from None
        columns = [c for c in model.columns if c.name not in self._always_zero]
        return replace(model, columns=columns), self._offset_of(model)

    def _next(self, model: Model) -> tuple[Mask, str] | None:
        """The next rows to go, cheapest test first."""
        if self._offset is not None:
            for reason, where in flaws(self._offset.take(model.rows)):
                return where, reason
        self._check_outcome(model)
        if self.terms is None:
            self.terms = [column.name for column in model.columns]
            self._references = _references(model)
        outcome = self._request.formula.outcome.label
        for written, effect in zip(self._request.formula.effects, model.effects, strict=True):
            empty = np.bincount(effect.codes, model.y, effect.size) == 0
            if effect.intercept and empty.any():
                return empty[effect.codes], f"{outcome} is always 0 in its level of {written.name}"
        rows, names = separated(model)
        if not rows.any():
            return None
        _check_cells(model, names)
        self._separating += names
        self._always_zero += [
            c.name for c in model.columns if c.name in names and not c.values(~rows).any()
        ]
        return rows, "separated: a zero that the model predicts perfectly"

    def _check_outcome(self, model: Model) -> None:
        name = self._request.formula.outcome.label
        if model.y.min() < 0:
            raise DidmatchError(
                f'family="poisson" needs an outcome that is never negative, but {name!r} holds '
                f"{show(model.y.min())}. Leave a missing value empty, give the outcome itself "
                "rather than its logarithm, or fit least squares."
            )
        if not model.y.any():
            raise self._request.ledger.error(f"{name!r} is always 0: there is nothing to estimate.")

    def _offset_of(self, model: Model) -> Floats:
        if self._offset is None:
            return np.broadcast_to(0.0, model.n)
        values = self._offset.values[model.rows]
        if np.ptp(values) > _WIDEST_OFFSET:
            raise DidmatchError(
                f"offset= takes the logarithm of an exposure, but {self._offset.name!r} runs from "
                f"{show(values.min())} to {show(values.max())}. Pass a column of its logarithms."
            )
        return values

    def report(self, model: Model, kept: list[str]) -> None:
        """Name the terms that lost their estimate with the rows."""
        ledger, left = self._request.ledger, {column.name for column in model.columns}
        ledger.drop(
            "term",
            self._always_zero,
            "separation",
            warn="The outcome is 0 in every row that such a term applies to, so its effect is "
            "-100% in this sample, not absent. Those rows were dropped too.",
        )
        unbounded = [n for n in dict.fromkeys(self._separating) if n in left and n not in kept]
        for name in unbounded:
            ledger.warn(
                f"A combination of {name!r} with other terms or fixed effects predicts some zeros "
                "perfectly (separation), and those rows were dropped. The effect of that "
                "combination is -100% in this sample, not absent."
            )
        for name, level in _references(model).items():
            if level != (before := self._references[name]):
                ledger.warn(
                    f"No row with a count is left where {name} is {before}, its first level. "
                    f"The other levels are compared with {level} instead."
                )
        ledger.drop(
            "term",
            [name for name in self.terms or () if name not in left | set(self._always_zero)],
            "no row left, or now the reference level",
            warn="Rows whose outcome is always 0 were dropped first.",
        )
