"""Axes, panels, labels and legends that keep to the room they are given."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from didmatch._errors import DidmatchError, show, warn
from didmatch._report.mathematics import Expression, as_text, parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#7F7F7F", "#CC79A7")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
_MOST_PANELS = 48
_LETTER = 0.55  # the mean width of a character, as a share of the font's size
_STRIP = "room for the legend"


def axes(ax: Axes | None, size: tuple[float, float] = (6.5, 4.0)) -> Axes:
    """The user's axes, or new ones of a journal's text width; either way without a frame."""
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from didmatch._report.spacing import make_room

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise DidmatchError(f"ax takes one Axes, such as axes[0, 1], not {type(ax).__name__}.")
    elif isinstance(ax.figure, Figure):
        make_room(ax.figure)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: Any) -> str:
    """The user's text, safe from matplotlib's mathematics and its rule for hidden labels."""
    pieces = [
        _drawable(part) if isinstance(part, Expression) else part.replace("$", r"\$")
        for part in parts(as_text(text))
    ]
    drawn = "".join(pieces)
    return " " + drawn if drawn.startswith("_") else drawn


def _drawable(expression: Expression) -> str:
    """matplotlib knows only a part of TeX, and would fail when the figure is saved."""
    from matplotlib import mathtext, rcParams

    try:
        if not rcParams["text.usetex"]:
            mathtext.MathTextParser("path").parse(f"${expression.tex}$")
    except ValueError:
        return plain(str(expression))
    return f"${expression.tex}$"


def extent(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes in points."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def letters(points: float, size: Any) -> int:
    """About how many characters of this font size fit in so many points."""
    from matplotlib.font_manager import FontProperties

    return int(points / (_LETTER * FontProperties(size=size).get_size_in_points()))


def tick_letters(ax: Axes) -> int:
    """How many characters of tick labels fit along the bottom."""
    return letters(extent(ax)[0] * 0.9, ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize())


def _wrapped(text: str, room: int) -> str:
    if "\n" in text or re.search(r"(?<!\\)\$", text) or len(text) <= room:
        return text
    return textwrap.fill(text, max(room, 12), break_long_words=False)


def label(ax: Axes, xlabel: str | None, ylabel: str | None) -> None:
    """Name the axes, on several lines where one would run into a neighbour."""
    for axis, text, length in zip((ax.xaxis, ax.yaxis), (xlabel, ylabel), extent(ax), strict=True):
        if text is not None:
            room = letters(length * 1.1, axis.label.get_fontsize())
            axis.set_label_text(_wrapped(plain(text), room))


def mark_ticks(ax: Axes, positions: Sequence[float], names: Sequence[str]) -> None:
    """Labels along the bottom, slanted or upright if they would collide."""
    each = tick_letters(ax) / max(len(names), 1)
    if max(map(len, names), default=0) + 1 <= each:
        ax.set_xticks(positions, names, rotation=0, ha="center")
    elif each >= 3.5:
        ax.set_xticks(positions, names, rotation=35, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(positions, names, rotation=90, ha="center")


def legend(
    ax: Axes, handles: Sequence[Any] | None = None, columns: int = 3, over: Sequence[Axes] = ()
) -> None:
    """A legend above the plot, where it hides nothing, in as many columns as fit.

    A title moves above it. With `over`, it spans those panels and stands above their titles.
    """
    from matplotlib.transforms import ScaledTranslation

    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    if not handles:
        return
    dpi = ax.figure.dpi
    ticks = max((tick.get_window_extent().width for tick in ax.get_yticklabels()), default=0)
    room = max(one.bbox.x1 for one in [ax, *over]) - ax.bbox.x0 - max(ticks - 0.4 * dpi, -0.1 * dpi)
    size = "small" if room > 4 * dpi else "x-small"
    names = [_wrapped(str(key.get_label()), letters(room / dpi * 72 - 22, size)) for key in handles]
    lift = 0.24 if over else 0.03  # inches
    anchor = ax.transAxes + ScaledTranslation(0, lift, ax.figure.dpi_scale_trans)
    style: dict[str, Any] = {"frameon": False, "fontsize": size, "borderaxespad": 0}
    style |= {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.5, "labelspacing": 0.3}
    style |= {"loc": "lower left", "bbox_to_anchor": (0, 1), "bbox_transform": anchor}
    for ncols in range(min(columns, len(handles)), 0, -1):
        drawn = ax.legend(handles, names, ncols=ncols, **style)
        box = drawn.get_window_extent()
        if box.width <= room:
            break
    drawn.set_in_layout(not over)  # a layout would widen the gap after the first panel for it
    _reserve(ax, lift + box.height / dpi)


def _reserve(ax: Axes, inches: float) -> None:
    """Blank child axes above the plot: matplotlib keeps titles and neighbours clear of those."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    for old in [child for child in ax.child_axes if child.get_label() == _STRIP]:
        ax.child_axes.remove(old)
    corner: Any = ax.transAxes
    from_top = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, corner)
    transform = blended_transform_factory(ax.transAxes, from_top)
    ax.inset_axes((0, 0, 1, inches), transform=transform, label=_STRIP).set_axis_off()


class Panels:
    """One panel for each cohort, on common scales. The first is the user's axes, made smaller."""

    def __init__(self, ax: Axes | None, cohorts: Sequence[Any]) -> None:
        if not any(isinstance(cohort, str) for cohort in cohorts):
            cohorts = sorted(cohorts)
        if len(cohorts) > _MOST_PANELS:
            step = math.ceil(len(cohorts) / _MOST_PANELS)
            warn(
                f"{len(cohorts):,} cohorts are too many for one figure: it shows one in {step}. "
                "Choose the cohorts to draw, or aggregate by event time."
            )
            cohorts = cohorts[::step]
        n = len(cohorts)
        self._columns = n if n <= 3 else 2 if n == 4 else 3 if n <= 12 else 4 if n <= 24 else 6
        rows = math.ceil(n / self._columns)
        height = 4.0 if n == 1 else 1.2 + 1.8 * rows
        self.first = axes(ax, (max(6.5, 1.6 * self._columns), height))
        self.by_cohort = dict(zip(cohorts, self._divide(n, rows), strict=True))
        for cohort, panel in self.by_cohort.items():
            panel.set_title(plain(f"Cohort {show(cohort)}"), fontsize="medium", y=1, pad=4)
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize="small")

    def _divide(self, n: int, rows: int) -> list[Axes]:
        first, figure, columns = self.first, self.first.figure, self._columns
        engine, slot = figure.get_layout_engine(), first.get_subplotspec()  # type: ignore[union-attr]
        width, height = extent(first)
        gaps: dict[str, Any] = {}
        if engine is None or engine.adjust_compatible or slot is None:  # not a constrained layout
            gaps["wspace"] = 14 / max(width / columns - 14, 14)
            gaps["hspace"] = 44 / max(height / rows - 44, 30)
        if slot is None:
            left, bottom, right, top = first.get_position().extents
            edges = {"left": left, "bottom": bottom, "right": right, "top": top}
            grid: Any = figure.add_gridspec(rows, columns, **edges, **gaps)
        else:
            grid = slot.subgridspec(rows, columns, **gaps)
        first.set_subplotspec(grid[0])
        others = [figure.add_subplot(grid[at], sharex=first, sharey=first) for at in range(1, n)]
        return [first, *others]

    def finish(self, xlabel: str, ylabel: str, handles: Sequence[Any]) -> Axes:
        """Labels on the outer panels, and one legend over all."""
        panels = list(self.by_cohort.values())
        for at, panel in enumerate(panels):
            lowest, leftmost = at + self._columns >= len(panels), at % self._columns == 0
            label(panel, xlabel if lowest else None, ylabel if leftmost else None)
            panel.tick_params(labelleft=leftmost)
        legend(self.first, handles, 4, over=panels)
        return self.first
