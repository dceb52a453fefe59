"""Where periods, event times and terms stand along the bottom of a figure."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didmatch._report.canvas import GUIDE, mark_ticks, plain, tick_letters
from didmatch._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Positions:
    """Numbers stand at their values, and anything else evenly."""

    def __init__(self, sequences: Sequence[Sequence[Any]], in_time: bool = True) -> None:
        labels = list(dict.fromkeys(label for own in sequences for label in own))
        if not in_time or any(isinstance(label, str) for label in labels):
            labels = _merged(sequences)
        else:
            labels.sort()
        self._in_time, self._numeric = in_time, pd.Index(labels).dtype.kind in "iuf"
        self._places = {
            label: float(label if self._numeric else at) for at, label in enumerate(labels)
        }
        gaps = np.diff(np.sort(self.of(labels)))
        self.step = float(gaps.min()) if len(gaps) else 1.0

    def __len__(self) -> int:
        return len(self._places)

    def of(self, labels: Iterable[Any]) -> Floats:
        return np.array([self._places[label] for label in labels], dtype=float)

    def mark(self, ax: Axes) -> None:
        """Set the limits, and as many ticks as fit. Every term gets one."""
        from matplotlib.ticker import MaxNLocator

        labels, x = list(self._places), self.of(self._places)
        margin = np.ptp(x) * max(0.6 / max(len(x) - 1, 1), 0.01) or 0.6
        ax.set_xlim(x.min() - margin, x.max() + margin)
        names = [plain(label) for label in labels]
        longest, room = max(map(len, names)), tick_letters(ax)
        if self._numeric:
            if (np.ptp(x) / self.step + 1) * (longest + 1) > room or len(x) > 24:
                bins = int(np.clip(room // (longest + 2), 2, 9))
                whole = bool((x == x.round()).all())
                ax.xaxis.set_major_locator(MaxNLocator(bins, integer=whole, steps=[1, 2, 5, 10]))
                ax.ticklabel_format(axis="x", useOffset=False, style="plain")
                return
            names = [name.replace("-", "\u2212") for name in names]
        every = 1
        if self._in_time and not self._numeric and len(x) > room / 2.5:
            every = math.ceil(len(x) / max(room // 5, 3))
        mark_ticks(ax, list(x[::every]), names[::every])

    def mark_adoption(self, ax: Axes, start: Any) -> None:
        """A dashed line just before the first period from `start` on, if that is in view."""
        try:
            later = [start] if start in self._places else [p for p in self._places if p >= start]
        except TypeError:  # a cohort that cannot be compared with the periods
            return
        if later and (start in self._places or not isinstance(start, str)):
            ax.axvline(self._places[later[0]] - self.step / 2, linestyle="--", **GUIDE)


def _merged(sequences: Sequence[Sequence[Any]]) -> list[Any]:
    """Every label once. A new one follows its predecessor, so text periods stay in order."""
    merged: list[Any] = []
    for labels in sequences:
        known = set(merged)
        if known.isdisjoint(labels):
            merged += dict.fromkeys(labels)
            continue
        leading: list[Any] = []
        following: dict[Any, list[Any]] = {}
        run = leading
        for label in dict.fromkeys(labels):
            if label in known:
                run = following[label] = []
            else:
                run.append(label)
        merged = leading + [new for old in merged for new in (old, *following.get(old, ()))]
    return merged
