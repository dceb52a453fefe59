"""Intervals that allow trends not to be parallel, up to a bound (Rambachan and Roth 2023)."""

from __future__ import annotations

import math
import numbers
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import DidmatchError, check_choice, check_share
from didmatch._inference.sensitivity.relative import Relative
from didmatch._inference.sensitivity.smoothness import Smoothness
from didmatch._inference.sensitivity.study import Study

KINDS = ("relative", "smoothness")
_START, _GROWTH, _REACH = 0.05, 1.25, 1e6  # of the search for the breakdown value
_LARGEST_BOUND = 1e100


class Robust:
    """The intervals of one kind for one target. Everything here is in the outcome's units."""

    def __init__(self, study: Study, kind: str, level: float) -> None:
        check_choice("kind", kind, KINDS)
        check_share("level", level)
        if level < 0.5:
            raise DidmatchError(
                f"level is the interval's coverage, such as 0.95, and at least 0.5; found {level}."
            )
        self.study, self.kind, self.level = study, kind, float(level)
        self.method = (Relative if kind == "relative" else Smoothness)(study, self.level)

    def interval(self, bound: float) -> tuple[float, float]:
        scale = self.study.scale
        low, high = self.method.interval(bound if self.kind == "relative" else bound / scale)
        return float(low * scale), float(high * scale)

    @property
    def conventional(self) -> tuple[float, float]:
        """The normal interval under parallel trends."""
        half = scipy.special.ndtri((1 + self.level) / 2)
        estimate, scale = self.study.estimate, self.study.scale
        return float((estimate - half) * scale), float((estimate + half) * scale)

    @property
    def largest_earlier(self) -> float:
        """The largest step, or change of slope, that the rows up to the reference show."""
        study, order = self.study, 1 if self.kind == "relative" else 2
        earlier = (study.differences(order) @ study.values)[: study.before + 1 - order]
        return float(np.abs(earlier).max() * study.scale) if len(earlier) else np.nan

    @cached_property
    def breakdown(self) -> float:
        """The smallest bound whose interval covers zero. Intervals need not be nested."""
        method, study, is_relative = self.method, self.study, self.kind == "relative"
        if method.clearance(0) <= 0:
            return 0.0
        start = _START * (1 if is_relative else float(np.linalg.norm(study.root[study.before])))
        clear, bound = 0.0, start
        while method.clearance(bound) > 0:
            if bound > _REACH * start:
                return math.inf
            clear, bound = bound, bound * _GROWTH
        root = scipy.optimize.brentq(method.clearance, clear, bound, xtol=1e-12 * start, rtol=1e-7)
        return float(root * (1 if is_relative else study.scale))

    def read_bounds(self, bounds: Any) -> list[float]:
        """The user's bounds, in the order given, or else the default ones."""
        if bounds is None:
            return self._default_bounds()
        given = list(bounds) if pd.api.types.is_list_like(bounds) else [bounds]
        for bound in given or [bounds]:
            is_number = isinstance(bound, numbers.Real) and not isinstance(bound, bool)
            if not is_number or not 0 <= bound < _LARGEST_BOUND:
                raise DidmatchError(
                    f"bounds takes finite numbers, 0 or more, such as [0, 0.5, 1]; found {bound!r}."
                )
        return [float(bound) for bound in given]

    def _default_bounds(self) -> list[float]:
        """A bound on smoothness has units, so its five round values reach past the breakdown."""
        if not isinstance(self.method, Smoothness):
            return [0.0, 0.5, 1.0, 1.5, 2.0]
        one_error = self.study.scale / self.method.least_bias  # a bias of one standard error
        reach = max(one_error, 1.2 * self.breakdown if math.isfinite(self.breakdown) else 0)
        power = 10.0 ** math.floor(math.log10(reach / 4))
        step = next(m * power for m in (1, 2, 2.5, 5, 10, 20) if 4 * m * power >= reach)
        return [float(f"{step * at:.3g}") for at in range(5)]
