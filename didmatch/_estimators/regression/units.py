"""A regression's rows as the waist sees them: units by periods, sorted into groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.timing import Frame
from didmatch._inference.pieces import Pieces
from didmatch._numerics.arrays import weigh
from didmatch._numerics.groups import representatives
from didmatch._types import Floats, Ints

MAX_SLOTS = 50_000_000


@dataclass(frozen=True)
class Units:
    """The cohorts come first, and then the controls. A slot may hold several rows, or none."""

    codes: Ints
    period: Ints
    weights: Floats | None
    """These three are by row."""
    mass: Floats
    """Units x periods: the weight in each slot."""
    pieces: Pieces

    @classmethod
    def of(cls, model: Model, frame: Frame, cohorts: Ints) -> Units:
        """`cohorts` is -1 for the controls. If there are none, the last cohort stands in."""
        group = np.unique(np.where(cohorts < 0, cohorts.max() + 1, cohorts), return_inverse=True)[1]
        order = np.argsort(group, kind="stable")
        codes, shape = np.argsort(order)[frame.unit.codes], (len(order), len(frame.clock))
        mass = _tabulate(codes, frame.period, weigh(np.ones(model.n), model.weights), shape)
        key, clusters = model.keys[0], None
        if len(key) < len(order):
            clusters = key.codes[representatives(codes, len(order))]
        sizes = mass.sum(axis=1) / np.count_nonzero(mass, axis=1)
        bounds = np.append(0, np.cumsum(np.bincount(group)))
        return cls(codes, frame.period, model.weights, mass, Pieces(bounds, sizes, clusters))

    def __len__(self) -> int:
        return len(self.mass)

    @property
    def periods(self) -> int:
        return int(self.mass.shape[1])

    def sums(self, values: Floats) -> Floats:
        """Units x periods: weighted sums of a column."""
        return _tabulate(self.codes, self.period, weigh(values, self.weights), self.mass.shape)

    def paths(self, values: Floats) -> Floats:
        """Its weighted means; NaN in a slot without rows."""
        return self.sums(values) / np.where(self.mass > 0, self.mass, np.nan)


def _tabulate(unit: Ints, period: Ints, values: Floats, shape: tuple[int, ...]) -> Floats:
    return np.bincount(unit * shape[1] + period, values, shape[0] * shape[1]).reshape(shape)
