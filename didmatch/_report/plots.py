"""Figures of estimates. Series differ by marker as well as shade, so they read in greyscale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_share, show
from didmatch._inference.estimates import Estimates
from didmatch._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#7F7F7F", "#CC79A7")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_AXES = {
    "event": "Time since adoption",
    "cohort": "Cohort",
    "calendar": "Period",
    "cells": "Period",
}


@dataclass(frozen=True)
class _Series:
    name: str
    labels: list[Any]
    values: Floats
    interval: tuple[Floats, Floats]
    band: tuple[Floats, Floats] | None


def axes(ax: Axes | None, size: tuple[float, float] = (6.5, 4.0)) -> Axes:
    """The user's axes, or new ones of a journal's text width; either way without a frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: Sequence[Any] | None = None, columns: int = 3) -> None:
    """A legend above the plot, where it hides nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1.01), "borderaxespad": 0}
    ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", **place)


def mark_ticks(ax: Axes, positions: Sequence[float], names: Sequence[str]) -> None:
    """Labels along the bottom, slanted if they would collide."""
    crowded = sum(len(name) + 2 for name in names) > 80
    ax.set_xticks(positions, names, rotation=35 * crowded, ha="right" if crowded else "center")


def plain(text: Any) -> str:
    """The user's text, safe from matplotlib's mathematics and its rule for hidden labels."""
    text = show(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def effects(
    models: Sequence[tuple[str, Estimates, int]],
    outcome: str,
    ax: Axes | None,
    level: float,
    joint: bool,
) -> Axes:
    """Estimates with pointwise intervals and, behind them, simultaneous bands.

    Each model is its name, its rows and the seed of its band.
    """
    check_share("level", level)
    kinds = {"terms" if rows.kind == "overall" else rows.kind for _, rows, _ in models}
    if len(kinds) > 1:
        raise DidmatchError(
            f"These results mix {' and '.join(sorted(kinds))}: aggregate them alike."
        )
    kind, first = kinds.pop(), models[0][1]
    series = [s for model in models for s in _series(*model, level, joint, len(models) > 1)]
    reference = list(dict.fromkeys(r for _, rows, _ in models for r in rows.reference))
    labels = _merge([*(one.labels for one in series), reference])
    ax = axes(ax)
    place = _place(ax, labels, in_order=kind != "terms")
    step = (
        float(np.diff(np.sort(list(place.values()))).min(initial=np.inf)) if len(place) > 1 else 1
    )
    shifts = (np.arange(len(series)) - (len(series) - 1) / 2) * step * min(0.2, 0.7 / len(series))
    ax.axhline(0, color="0.55", linewidth=0.8, zorder=1)
    thick = float(np.clip(150 / (len(labels) * len(series)), 2, 6))
    for at, one in enumerate(series):
        x, colour = np.array([place[label] for label in one.labels]) + shifts[at], COLOURS[at % 6]
        if one.band is not None:
            ax.vlines(x, *one.band, color=colour, alpha=0.22, linewidth=thick, zorder=2)
        ax.vlines(x, *one.interval, color=colour, linewidth=1.1, zorder=3)
        name = plain(one.name) if len(series) > 1 else None
        bare = np.isfinite(one.values) & np.isnan(one.interval[0])  # must not pass for precise
        style: dict[str, Any] = {"color": colour, "markersize": 4.5, "zorder": 4}
        ax.plot(x[~bare], one.values[~bare], MARKERS[at % 7], label=name, **style)
        if bare.any():
            told = "No standard error" in ax.get_legend_handles_labels()[1]
            ax.plot(
                x[bare], one.values[bare], "x", label=None if told else "No standard error", **style
            )
    if reference:
        x = [place[label] for label in reference]
        ax.plot(
            x,
            np.zeros(len(x)),
            "o",
            color="k",
            mfc="w",
            markersize=5,
            label="Reference period",
            zorder=5,
        )
    if kind == "event" and (start := _first_treated(first)) is not None:
        ax.axvline(place[start] - step / 2, color="0.55", linewidth=0.8, linestyle="--", zorder=1)
    _label(ax, kind, first, outcome, level, any(one.band is not None for one in series))
    return ax


def _series(
    name: str, rows: Estimates, seed: int, level: float, joint: bool, several: bool
) -> list[_Series]:
    """One series, or one for each cohort of a table of cells."""
    if rows.kind == "terms" and len(rows.index) > 1:
        rows = rows.take(np.flatnonzero(rows.index != "Intercept"))
    interval = rows.interval(level)
    band = rows.interval(level, True, seed) if joint and len(rows.index) > 1 else None
    if rows.kind != "cells":
        return [_Series(name, list(rows.index), rows.values, interval, band)]
    cohorts, periods = (rows.index.get_level_values(at) for at in (0, 1))
    return [
        _Series(
            f"{name + ', c' if several else 'C'}ohort {show(cohort)}",
            list(periods[own]),
            rows.values[own],
            (interval[0][own], interval[1][own]),
            band and (band[0][own], band[1][own]),
        )
        for cohort in cohorts.unique()
        for own in [np.asarray(cohorts == cohort)]
    ]


def _merge(sequences: Sequence[Sequence[Any]]) -> list[Any]:
    """Every label once. A new one follows its predecessor, so text periods stay in order."""
    merged: list[Any] = []
    for labels in sequences:
        at = 0 if any(label in merged for label in labels) else len(merged)
        for label in labels:
            if label not in merged:
                merged.insert(at, label)
            at = merged.index(label) + 1
    return merged


def _place(ax: Axes, labels: list[Any], in_order: bool) -> dict[Any, float]:
    """Numbers stand at their values; anything else evenly, with as many ticks as fit."""
    numeric = pd.Index(labels).dtype.kind in "iuf"
    if in_order and not any(isinstance(label, str) for label in labels):
        labels = sorted(labels)
    place = {label: float(label if numeric else at) for at, label in enumerate(labels)}
    low, high = min(place.values()), max(place.values())
    margin = (high - low) / max(len(labels) - 1, 1) * 0.6 or 0.6
    ax.set_xlim(low - margin, high + margin)
    if numeric and len(labels) > 16:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return place
    ticks = labels[:: 1 + len(labels) // 17] if in_order else labels
    names = [plain(label).replace("-", "\u2212") if numeric else plain(label) for label in ticks]
    mark_ticks(ax, [place[label] for label in ticks], names)
    return place


def _first_treated(rows: Estimates) -> Any:
    if rows.index.name == "event":
        after = rows.index[rows.index >= 0]
    else:
        after = rows.index[~rows.placebo] if rows.reference and rows.placebo is not None else []
    return after[0] if len(after) else None


def _label(ax: Axes, kind: str, rows: Estimates, outcome: str, level: float, banded: bool) -> None:
    from matplotlib.lines import Line2D

    own = kind == "event" and rows.index.name != "event"
    ax.set_xlabel(plain(rows.index.name) if own else _AXES.get(kind, ""))
    ax.set_ylabel(f"Effect on {plain(outcome)}" if outcome else "Effect")
    keys = [Line2D([], [], color="k", linewidth=1.1, label=f"{level * 100:g}% interval")]
    if banded:
        name = f"{level * 100:g}% simultaneous band"
        keys.append(Line2D([], [], color="k", alpha=0.22, linewidth=6, label=name))
    legend(ax, ax.get_legend_handles_labels()[0] + keys)
