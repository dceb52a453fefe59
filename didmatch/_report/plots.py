"""Figures of estimates. Series differ by marker as well as shade, so they read in greyscale."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_share, listing
from didmatch._inference.estimates import Estimates
from didmatch._report import canvas
from didmatch._report.canvas import COLOURS, GUIDE, MARKERS, axes, legend, plain
from didmatch._report.names import Labels, identity, matching, names_of
from didmatch._report.positions import Positions
from didmatch._types import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes


EVENT_AXIS = "Time since adoption"
_AXES = {"event": EVENT_AXIS, "cohort": "Cohort", "calendar": "Period", "cells": "Period"}
_BARE, _PARTIAL = "No standard error", "Omits some treated"
_DENSE = 100  # points in a series, beyond which intervals are drawn as ribbons


class Drawn(NamedTuple):
    """One model in a figure."""

    name: str
    rows: Estimates
    seed: int
    """Of its band."""
    coefficients: Estimates | None = None
    """Those of a regression whose `rows` are its event study, for `keep` to choose from."""


@dataclass(frozen=True)
class _Series:
    name: str
    labels: pd.Index
    values: Floats
    interval: Floats
    """Two rows: the lower ends, then the upper."""
    band: Floats | None
    partial: Mask

    def of_cohort(self, cohort: Any) -> _Series:
        own = np.asarray(self.labels.get_level_values(0) == cohort)
        band = None if self.band is None else self.band[:, own]
        periods = self.labels.get_level_values(1)[own]
        interval, partial = self.interval[:, own], self.partial[own]
        return _Series(self.name, periods, self.values[own], interval, band, partial)


def effects(
    models: Sequence[Drawn],
    outcome: str,
    ax: Axes | None,
    level: float,
    joint: bool,
    *,
    keep: Any = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """Estimates with pointwise intervals and, behind them, bands over all the rows drawn."""
    check_share("level", level)
    shown = _kept(models, keep)
    if not any(len(model.rows.index) for model in shown):
        raise DidmatchError("There are no estimates to draw.")
    kinds = {"terms" if model.rows.kind == "overall" else model.rows.kind for model in shown}
    if len(kinds) > 1:
        raise DidmatchError(
            f"These results mix {' and '.join(sorted(kinds))}: aggregate them alike."
        )
    kind, first = kinds.pop(), shown[0].rows
    series = [_series(model, level, joint) for model in shown]
    if xlabel is None:
        own = kind == "event" and first.index.name != "event"
        xlabel = str(first.index.name) if own else _AXES.get(kind, "")
    if ylabel is None:
        ylabel = f"Effect on {outcome}" if outcome else "Effect"
    if kind == "cells":
        return _by_cohort(series, ax, level, xlabel, ylabel)
    if kind == "terms":
        series = _with_printed_terms(series)

    reference = list(dict.fromkeys(r for model in shown for r in model.rows.reference))
    positions = Positions([*(list(one.labels) for one in series), reference], kind != "terms")
    ax = axes(ax)
    positions.mark(ax)
    _draw(ax, series, positions)
    if reference:
        style: dict[str, Any] = {"color": "k", "mfc": "w", "markersize": 5, "zorder": 5}
        zeros = np.zeros(len(reference))
        ax.plot(positions.of(reference), zeros, "o", label="Reference period", **style)
    if kind == "event" and (start := _first_treated(first)) is not None:
        positions.mark_adoption(ax, start)
    canvas.label(ax, xlabel, ylabel)
    legend(ax, _keys([ax], series, positions, level), 4)
    return ax


def _by_cohort(
    series: list[_Series], ax: Axes | None, level: float, xlabel: str, ylabel: str
) -> Axes:
    cohorts = dict.fromkeys(c for one in series for c in one.labels.get_level_values(0).unique())
    panels = canvas.Panels(ax, list(cohorts))
    own = {cohort: [one.of_cohort(cohort) for one in series] for cohort in panels.by_cohort}
    positions = Positions([list(one.labels) for group in own.values() for one in group])
    for cohort, panel in panels.by_cohort.items():
        positions.mark(panel)
        _draw(panel, own[cohort], positions)
        positions.mark_adoption(panel, cohort)
    return panels.finish(xlabel, ylabel, _keys(panels.by_cohort.values(), series, positions, level))


def _kept(models: Sequence[Drawn], keep: Any) -> list[Drawn]:
    """The rows asked for; by default, all but an intercept among other terms."""
    if keep is None:
        return [model._replace(rows=_without_intercept(model.rows)) for model in models]
    wanted = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    kept = []
    for model in models:
        rows, terms = model.rows, model.coefficients
        by_name = all(isinstance(item, str) for item in wanted)
        if by_name and terms is not None and terms.kind == "terms" and len(_find(terms, wanted)):
            rows = terms
        kept.append(model._replace(rows=rows.take(_find(rows, wanted))))
    if not any(len(model.rows.index) for model in kept):
        known = listing(dict.fromkeys(label for m in models for label in m.rows.index), 8)
        raise DidmatchError(f"keep={wanted} matches none of {known}.")
    return kept


def _without_intercept(rows: Estimates) -> Estimates:
    if rows.kind != "terms" or len(rows.index) == 1:
        return rows
    return rows.take(np.flatnonzero(rows.index != "Intercept"))


def _find(rows: Estimates, wanted: list[Any]) -> Ints:
    """Rows by label, cells by cohort too, and failing that by name or pattern as in a table."""
    cells = rows.kind == "cells"
    labels = [(label, label[0]) if cells else (label,) for label in rows.index]
    names = [[name] for name in names_of(rows.index, rows.kind)]
    found: list[int] = []
    for item in wanted:
        same = [at for at, own in enumerate(labels) if item in own]
        if not same and isinstance(item, str):
            written = [at for at, own in enumerate(labels) if item == plain(own[-1])]
            same = written or matching(item, names)
        found += same
    ordered = list(dict.fromkeys(found)) if rows.kind == "terms" else sorted(set(found))
    return np.array(ordered, dtype=np.intp)


def _series(model: Drawn, level: float, joint: bool) -> _Series:
    rows, band = model.rows, None
    if joint and len(rows.index) > 1:
        band = np.array(rows.interval(level, True, model.seed))
    partial = np.zeros(len(rows.index), dtype=bool) if rows.partial is None else rows.partial
    interval = np.array(rows.interval(level))
    return _Series(model.name, rows.index, rows.values, interval, band, partial)


def _with_printed_terms(series: list[_Series]) -> list[_Series]:
    """a:b and b:a share a place, and print with a times sign."""
    printed: dict[tuple[str, ...], str] = {}

    def name(term: Any) -> str:
        return printed.setdefault(identity(str(term)), Labels().term(str(term)))

    return [replace(one, labels=one.labels.map(name)) for one in series]


def _draw(ax: Axes, series: Sequence[_Series], positions: Positions) -> None:
    ax.axhline(0, **GUIDE)
    each = canvas.extent(ax)[0] / (len(positions) * len(series))  # points of width
    apart = positions.step * min(0.2, 0.7 / len(series))
    for at, one in enumerate(series):
        x = positions.of(one.labels) + (at - (len(series) - 1) / 2) * apart
        colour, marker = COLOURS[at % len(COLOURS)], MARKERS[at % len(MARKERS)]
        name = plain(one.name) if len(series) > 1 else None
        style: dict[str, Any] = {"color": colour, "markersize": np.clip(each * 0.6, 2.5, 4.5)}
        bare = np.isfinite(one.values) & np.isnan(one.interval[0])  # must not pass for precise
        if len(positions) > _DENSE:
            for ends, alpha in ((one.band, 0.12), (one.interval, 0.28)):
                if ends is not None:
                    ax.fill_between(x, *ends, color=colour, alpha=alpha, linewidth=0, zorder=2)
            sparse: dict[str, Any] = {"marker": marker if name else "", "markevery": 0.1}
            ax.plot(x, one.values, linewidth=0.7, label=name, zorder=4, **sparse, **style)
        else:
            if one.band is not None:
                thick = np.clip(each * 0.45, 2, 6)
                ax.vlines(x, *one.band, color=colour, alpha=0.22, linewidth=thick, zorder=2)
            ax.vlines(x, *one.interval, color=colour, linewidth=1.1, zorder=3)
            ax.plot(x[~bare], one.values[~bare], marker, label=name, zorder=4, **style)
        if bare.any():
            style["markersize"] = 4.5
            ax.plot(x[bare], one.values[bare], "x", label=_BARE, zorder=4, **style)
        if one.partial.any():
            _mark_partial(ax, x, one, colour)


def _mark_partial(ax: Axes, x: Floats, one: _Series, colour: str) -> None:
    """A dagger over each row that averages less than the data have, as in a table."""
    from matplotlib.path import Path
    from matplotlib.transforms import ScaledTranslation

    tops = np.fmax(one.values, (one.interval if one.band is None else one.band)[1])
    raised = ax.transData + ScaledTranslation(0, 6 / 72, ax.figure.dpi_scale_trans)
    strokes = [(0, -1), (0, 1), (-0.5, 0.4), (0.5, 0.4)]
    dagger = Path(strokes, [Path.MOVETO, Path.LINETO] * 2)
    style: dict[str, Any] = {"marker": dagger, "markersize": 7, "markeredgewidth": 0.9}
    style |= {"linestyle": "", "color": colour, "clip_on": False, "transform": raised}
    ax.plot(x[one.partial], tops[one.partial], label=_PARTIAL, **style)
    ax.set_ymargin(0.09)


def _first_treated(rows: Estimates) -> Any:
    if rows.index.name == "event":
        after = rows.index[rows.index >= 0]
    else:
        after = rows.index[~rows.placebo] if rows.reference and rows.placebo is not None else []
    return after[0] if len(after) else None


def _keys(
    panels: Iterable[Axes], series: Sequence[_Series], positions: Positions, level: float
) -> list[Any]:
    """The legend: the models, then the marks, then the intervals."""
    from matplotlib.lines import Line2D

    drawn = [panel.get_legend_handles_labels()[0] for panel in panels]
    keys = [key for key in drawn[0] if key.get_label() not in (_BARE, _PARTIAL)]
    for mark in (_BARE, _PARTIAL):
        keys += [key for own in drawn for key in own if key.get_label() == mark][:1]
    ribbons = len(positions) > _DENSE
    line: dict[str, Any] = {"color": "k", "solid_capstyle": "butt"}
    thin: dict[str, Any] = {"alpha": 0.4, "linewidth": 6} if ribbons else {"linewidth": 1.1}
    keys.append(Line2D([], [], label=f"{level * 100:g}% interval", **line, **thin))
    if any(one.band is not None for one in series):
        name = f"{level * 100:g}% simultaneous band"
        keys.append(Line2D([], [], alpha=0.18, linewidth=6, label=name, **line))
    return keys
