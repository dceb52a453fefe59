"""The covariance of leaving out one cluster at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from didmatch._inference.spread import AnySpread, Deferred, Detail, Formed, Spread, Variances
from didmatch._types import Floats

_FORMED_UP_TO = 2_000


def jackknife(values: Floats, left_out: Floats) -> AnySpread:
    """(G - 1) / G times the squared deviations from the estimate itself (CV3), for t(G - 1).

    `left_out` is clusters x estimates. An estimate that needs some cluster has no error.
    """
    deviations = (left_out - values) * np.sqrt(1 - 1 / len(left_out))
    unknown, recipe = np.isnan(deviations).any(axis=0), _Deviations(np.nan_to_num(deviations))
    if len(values) > _FORMED_UP_TO:
        return Deferred.of(recipe, len(values)).blank(unknown)
    return Spread(recipe.rows.T @ recipe.rows).blank(unknown)


@dataclass(frozen=True)
class _Deviations:
    rows: Floats
    freedom = None

    def form(self, jacobian: Any, detail: Detail) -> Formed:
        values = jacobian @ self.rows.T
        spread = None if detail == "variances" else Spread(values @ values.T)
        return Formed(Variances(np.einsum("kj,kj->k", values, values)), spread)
