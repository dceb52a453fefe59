"""Figures of balance, of weights and of a panel's cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didmatch._report.plots import axes, legend, mark_ticks, plain
from didmatch._types import Array, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 30
_MOST_ROWS = 600  # of pixels; beyond it the units are thinned evenly


def love(balance: pd.DataFrame, ax: Axes | None) -> Axes:
    """Standardised differences before and after matching, the largest on top."""
    size = balance[["std_diff_before", "std_diff_after"]].abs().max(axis=1).fillna(0)
    shown = balance.iloc[np.argsort(size.to_numpy(), kind="stable")[-_MOST_COVARIATES:]]
    ax = axes(ax, (6.5, 1.4 + 0.24 * max(len(shown), 4)))
    y, before, after = np.arange(len(shown)), shown.std_diff_before, shown.std_diff_after
    ax.axvspan(-0.1, 0.1, color="0.92", label="Within 0.1")
    ax.axvline(0, color="0.55", linewidth=0.8)
    ax.hlines(y, before, after, color="0.7", linewidth=0.8)
    ax.plot(before, y, "o", color="k", mfc="w", label="Before matching")
    ax.plot(after, y, "o", color="k", label="After matching")
    ax.set_yticks(y, [plain(label) for label in shown.index])
    ax.set_ylim(-0.6, len(shown) - 0.4)
    some = f" ({len(shown)} largest of {len(balance)})" if len(shown) < len(balance) else ""
    ax.set_xlabel("Standardised difference, treated minus controls" + some)
    legend(ax)
    return ax


def weights(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The sign of each observation's weight; for matching, how concentrated the weights are."""
    if "time" not in table:
        controls = table[table.role == "control"].groupby("unit").weight.sum()
        shares = np.cumsum(np.sort(controls.to_numpy())[::-1]) / controls.sum()
        ax = axes(ax)
        ax.plot(
            np.arange(len(shares) + 1), np.append(0, shares), color="k", label="Matched controls"
        )
        ax.plot([0, len(shares)], [0, 1], "--", color="0.55", label="If all weighed the same")
        ax.set(xlabel="Controls, heaviest first", ylabel="Share of all weight")
        legend(ax)
        return ax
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
    return cell_map(
        state, np.lexsort(state.T[::-1]), shades, units, periods, ("Period", "Units"), ax
    )


def cell_map(
    state: Array,
    order: Ints,
    shades: Sequence[tuple[str, str]],
    units: pd.Index,
    periods: pd.Index,
    names: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """Units x periods, each cell in the shade of its state. Many units are thinned evenly."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    n, width = state.shape
    ax = axes(ax, (6.5, float(np.clip(1.5 + 0.11 * n, 3, 7))) if n <= 60 else (6.5, 4.5))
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
    ticks = range(0, width, 1 + width // 13)
    mark_ticks(ax, ticks, [plain(periods[at]) for at in ticks])
    if width <= 60:
        ax.vlines(np.arange(width - 1) + 0.5, -0.5, n - 0.5, color="w", linewidth=0.6)
    if n <= 60:
        ax.set_yticks(np.arange(n), [plain(units[at]) for at in order], fontsize=7)
        ax.hlines(np.arange(n - 1) + 0.5, -0.5, width - 0.5, color="w", linewidth=0.6)
    ax.set_xlabel(plain(names[0]))
    ax.set_ylabel(plain(names[1]) + ("" if n <= 60 else f" ({n:,}, sorted by pattern)"))
    present = np.bincount(state.ravel(), minlength=len(shades)) > 0
    keys = [Patch(facecolor=shade, edgecolor="0.4", label=name) for name, shade in shades]
    legend(ax, [key for key, used in zip(keys, present, strict=True) if used], columns=4)
    return ax
