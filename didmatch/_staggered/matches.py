"""The table of who was matched to whom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._types import Floats, Ints

MAX_PAIRS = 20_000_000


class Pairs(NamedTuple):
    """Treated units and controls, with W_ji."""

    treated: Ints
    control: Ints
    share: Floats
    distance: Floats


class Listing(Protocol):
    """What a result keeps in order to list the pairs."""

    def size(self) -> int: ...

    def pairs(self) -> Pairs: ...


@dataclass(frozen=True)
class Matches:
    """Call it for the table of pairs. It holds no outcome and no covariate."""

    units: pd.Index
    cohorts: pd.Index
    """Of each listing."""
    listings: Sequence[Listing]
    through: pd.Index | None = None
    """With not-yet-treated controls, the last period that each listing serves."""
    tilts: list[tuple[Ints, Floats]] | None = None
    """With sampling weights: each listing's controls, and their K_i / P_i."""

    def __call__(self) -> pd.DataFrame:
        if (size := sum(listing.size() for listing in self.listings)) > MAX_PAIRS:
            raise DidmatchError(
                f"There are {size:,} matched pairs, beyond the limit of {MAX_PAIRS:,}. "
                "weights() gives each control's total."
            )
        return pd.concat(map(self._frame, range(len(self.listings))), ignore_index=True)

    def _frame(self, at: int) -> pd.DataFrame:
        pairs = self.listings[at].pairs()
        order = np.lexsort((pairs.control, pairs.treated))
        control, weight, same = pairs.control[order], pairs.share[order], np.full(len(order), at)
        if self.tilts is not None:
            controls, tilt = self.tilts[at]
            weight *= tilt[np.searchsorted(controls, control)]
        columns = {
            "cohort": self.cohorts[same],
            "treated": self.units[pairs.treated[order]],
            "control": self.units[control],
            "weight": weight,
            "distance": pairs.distance[order],
        }
        return pd.DataFrame(
            columns | ({} if self.through is None else {"through": self.through[same]})
        )
