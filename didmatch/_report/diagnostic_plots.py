"""Figures of balance, of weights, of outcome paths, of overlap and of a panel's slots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._report import canvas
from didmatch._report.canvas import COLOURS, GUIDE, axes, legend, mark_ticks, plain
from didmatch._report.plots import EVENT_AXIS
from didmatch._report.positions import Positions
from didmatch._types import Array, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 30
_MOST_ROWS = 600  # of pixels; beyond it the units are thinned evenly
_MOST_MARKED = 40  # periods of a path


def paths(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """The mean outcome of the treated and of their controls, by event time or for each cohort."""
    ylabel = f"Mean of {frame.attrs.get('outcome', 'the outcome')}"
    if frame.index.nlevels == 1:
        ax, positions = axes(ax), Positions([list(frame.index)])
        _draw_paths(ax, frame, positions)
        relative = frame.index.name == "event"
        if relative:
            positions.mark_adoption(ax, 0)
        canvas.label(ax, EVENT_AXIS if relative else "Period", ylabel)
        legend(ax)
        return ax
    panels = canvas.Panels(ax, list(frame.index.unique(0)))
    own = {cohort: frame[frame.index.isin([cohort], 0)].droplevel(0) for cohort in panels.by_cohort}
    positions = Positions([list(rows.index) for rows in own.values()])
    for cohort, panel in panels.by_cohort.items():
        _draw_paths(panel, own[cohort], positions)
        positions.mark_adoption(panel, cohort)
    return panels.finish("Period", ylabel, panels.first.get_legend_handles_labels()[0])


def _draw_paths(ax: Axes, frame: pd.DataFrame, positions: Positions) -> None:
    positions.mark(ax)
    x, size = positions.of(frame.index), 4 if len(positions) <= _MOST_MARKED else 0
    style: dict[str, Any] = {"markersize": size, "linewidth": 1.2}
    ax.plot(x, frame["treated"], "o-", color=COLOURS[0], label="Treated", **style)
    ax.plot(x, frame["control"], "s--", color=COLOURS[1], mfc="w", label="Controls", **style)


def overlap(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Histograms of the propensity score for each cohort: the treated above, controls below."""
    scored = frame[np.isfinite(frame["score"])]
    if scored.empty:
        raise DidmatchError("There are no propensity scores to draw.")
    bins = int(np.clip(np.sqrt(len(scored) / scored["cohort"].nunique()), 10, 30))
    top = min(1.0, np.ceil(scored["score"].max() * 10) / 10) or 1.0
    edges = np.linspace(0, top, bins + 1)
    panels = canvas.Panels(ax, list(scored["cohort"].unique()))
    for cohort, panel in panels.by_cohort.items():
        own = scored[scored["cohort"] == cohort]
        treated, controls = (
            _shares(own["score"][own["role"] == role], edges) for role in ("treated", "control")
        )
        panel.stairs(treated, edges, fill=True, color="0.25", label="Treated")
        panel.stairs(-controls, edges, fill=True, color=COLOURS[1], alpha=0.5, label="Controls")
        panel.axhline(0, **GUIDE)
    panels.first.set_xlim(0, top)
    panels.first.yaxis.set_major_formatter(_unsigned)
    keys = panels.first.get_legend_handles_labels()[0]
    return panels.finish("Propensity score", "Share of the group", keys)


def _shares(scores: pd.Series, edges: Floats) -> Floats:
    return np.histogram(scores.clip(0, edges[-1]), edges)[0] / max(len(scores), 1)


def _unsigned(share: float, _: float) -> str:
    return f"{abs(round(share, 10)):g}"


def love(balance: pd.DataFrame, ax: Axes | None) -> Axes:
    """Standardised differences before and after matching or weighting, the largest on top."""
    size = balance[["std_diff_before", "std_diff_after"]].abs().max(axis=1).fillna(0)
    shown = balance.iloc[np.argsort(size.to_numpy(), kind="stable")[-_MOST_COVARIATES:]]
    ax = axes(ax, (6.5, 1.4 + 0.24 * max(len(shown), 4)))
    y, before, after = np.arange(len(shown)), shown.std_diff_before, shown.std_diff_after
    ax.axvspan(-0.1, 0.1, color="0.92", label="Within 0.1")
    ax.axvline(0, **GUIDE)
    ax.hlines(y, before, after, color="0.7", linewidth=0.8)
    ax.plot(before, y, "o", color="k", mfc="w", label="Before weighting")
    ax.plot(after, y, "o", color="k", label="After weighting")
    names = [plain(label) for label in shown.index]
    ax.set_yticks(y, names, fontsize=_row_font(ax, len(shown), 10))
    ax.set_ylim(-0.6, len(shown) - 0.4)
    some = f" ({len(shown)} largest of {len(balance)})" if len(shown) < len(balance) else ""
    canvas.label(ax, "Standardised difference, treated minus controls" + some, None)
    legend(ax)
    return ax


def _row_font(ax: Axes, rows: int, largest: float) -> float:
    """The size at which so many labels stand clear of each other down the side."""
    return min(largest, 0.85 * canvas.extent(ax)[1] / max(rows, 1))


def _concentration(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """With negative weights, the curve climbs above one and comes back."""
    controls = table[table.role == "control"].groupby("unit", observed=True).weight.sum()
    shares = np.append(0, np.cumsum(np.sort(controls.to_numpy())[::-1]) / controls.sum())
    ax, n, negative = axes(ax), len(controls), int((controls < 0).sum())
    ax.plot(np.arange(n + 1), shares, color="k", label="Controls")
    ax.plot([0, n], [0, 1], "--", color="0.55", label="If all weighed the same")
    if negative:
        ax.axvspan(n - negative, n, color="0.9", label=f"Negative weight ({negative:,})")
    canvas.label(ax, "Controls, heaviest first", "Share of all weight")
    legend(ax)
    return ax


def weights(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The sign of each observation's weight; for units, how concentrated the weights are."""
    if "time" not in table:
        return _concentration(table, ax)
    unit, units = pd.factorize(table.unit)
    periods = pd.Index(table.attrs["periods"])
    period = periods.get_indexer(table.time)
    state = np.full((len(units), len(periods)), 3, dtype=np.int8)
    state[unit, period] = np.select([table.weight < 0, table.weight > 0], [0, 1], 2)
    shades = [
        ("Negative weight", "0"),
        ("Positive weight", "0.6"),
        ("No weight", "0.9"),
        ("Not in the fit", "1"),
    ]
    return slot_map(
        state, np.lexsort(state.T[::-1]), shades, units, periods, ("Period", "Units"), ax
    )


def slot_map(
    state: Array,
    order: Ints,
    shades: Sequence[tuple[str, str]],
    units: pd.Index,
    periods: pd.Index,
    names: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """Units x periods, each slot in the shade of its state. Many units are thinned evenly."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    n, width = state.shape
    ax = axes(ax, (6.5, float(np.clip(1.5 + 0.13 * n, 3, 8.5))) if n <= 60 else (6.5, 4.5))
    shown = order[np.linspace(0, n - 1, min(n, _MOST_ROWS)).round().astype(np.intp)]
    colours = ListedColormap([shade for _, shade in shades])
    box = (-0.5, width - 0.5, n - 0.5, -0.5)
    ax.imshow(
        state[shown],
        colours,
        vmin=-0.5,
        vmax=len(shades) - 0.5,
        aspect="auto",
        interpolation="nearest",
        extent=box,
    )
    ticks = range(0, width, 1 + width // max(canvas.tick_letters(ax) // 5, 2))
    mark_ticks(ax, ticks, [plain(periods[at]) for at in ticks])
    if width <= 60:
        ax.vlines(np.arange(width - 1) + 0.5, -0.5, n - 0.5, color="w", linewidth=0.6)
    if n <= 60:
        every = int(np.ceil(6 / _row_font(ax, n, 7)))  # fewer names, rather than tiny ones
        named = [plain(units[at]) for at in order[::every]]
        ax.set_yticks(np.arange(n)[::every], named, fontsize=_row_font(ax, len(named), 7))
        ax.hlines(np.arange(n - 1) + 0.5, -0.5, width - 0.5, color="w", linewidth=0.6)
    canvas.label(ax, names[0], names[1] + ("" if n <= 60 else f" ({n:,}, sorted by pattern)"))
    present = np.bincount(state.ravel(), minlength=len(shades)) > 0
    keys = [Patch(facecolor=shade, edgecolor="0.4", label=name) for name, shade in shades]
    legend(ax, [key for key, used in zip(keys, present, strict=True) if used], columns=4)
    return ax
