"""Several models side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from didmatch._report import descriptions
from didmatch._report.formats.contents import Row
from didmatch._report.model import Tabulated, row_names
from didmatch._report.names import EVENT_TIME, chosen, identity
from didmatch._report.numbers import PARTIAL, Number, decimals, number, printed
from didmatch._report.options import TableOptions
from didmatch._report.table import Table

_STARS = (0.01, 0.05, 0.1)


class _Estimate(NamedTuple):
    value: float
    se: float
    p: float
    low: float
    high: float
    partial: bool


@dataclass
class _Line:
    """One row of estimates."""

    label: str
    names: dict[int, str] = field(default_factory=dict)
    """What each column's model calls it."""
    estimates: dict[int, _Estimate] = field(default_factory=dict)
    event: Any = None


def compare(models: Sequence[Tabulated], options: TableOptions) -> Table:
    """Estimates, then fixed effects, then how each column was estimated and on what."""
    outcomes = [options.labels.whole(model.outcome) for model in models]
    header = [list(row) for row in options.headers]
    if any(outcomes) and outcomes not in header:
        shared = len(models) > 1 and len(set(outcomes)) == 1  # then it spans the other headers
        header.insert(0 if shared else len(header), outcomes)
    header.append([f"({at + 1})" for at in range(len(models))])

    lines = _selected(_lines(models, options), options)
    marked = any(estimate.partial for line in lines for estimate in line.estimates.values())
    shown = [[line.names[at] for line in lines if at in line.names] for at in range(len(models))]
    described, remarks = descriptions.statistics(models, shown, options)
    blocks: list[Sequence[Row]] = [
        [row for line in lines for row in _rows(line, len(models), marked, options)],
        descriptions.effects(models, options.labels) if options.effects else [],
        described,
    ]

    notes = ["Standard errors in parentheses."]
    if options.below == "ci":
        notes = [f"{options.level * 100:g}% confidence intervals in brackets."]
    if options.stars:
        notes.append("* p < 0.1, ** p < 0.05, *** p < 0.01.")
    if marked:
        notes.append(f"{PARTIAL} Averages fewer treated units or periods than the data have.")
    notes += descriptions.by_column("Column", [model.lost for model in models])
    return Table(
        [["", *row] for row in header],
        [block for block in blocks if block],
        options.caption,
        options.label,
        [*notes, *remarks, *options.notes],
    )


def _lines(models: Sequence[Tabulated], options: TableOptions) -> list[_Line]:
    """Terms share a line if they have one label, or are one interaction in two orders."""
    lines: list[_Line] = []
    known: dict[Any, _Line] = {}
    for column, rows in enumerate(model.rows for model in models):
        partial = np.zeros(len(rows.index), dtype=bool) if rows.partial is None else rows.partial
        numbers = rows.values, rows.se, rows.pvalue, *rows.interval(options.level), partial
        for name, at, *values in zip(row_names(rows), rows.index, *numbers, strict=True):
            label = options.labels.term(name)
            keys = identity(name), frozenset(label.split(" × "))
            free = (known[k] for k in keys if k in known and column not in known[k].estimates)
            line = next(free, None)
            if line is None:
                in_time = rows.kind == "event" and name.startswith(EVENT_TIME)
                line = _Line(label, event=at if in_time else None)
                lines.append(line)
            line.names[column], line.estimates[column] = name, _Estimate(*values)
            for key in keys:
                known.setdefault(key, line)
    events = iter(sorted((one for one in lines if one.event is not None), key=lambda e: e.event))
    return [line if line.event is None else next(events) for line in lines]


def _selected(lines: list[_Line], options: TableOptions) -> list[_Line]:
    """Labels count as names too."""
    names = [list(dict.fromkeys([*line.names.values(), line.label])) for line in lines]
    everything = range(len(lines))
    kept = set(everything if options.keep is None else chosen("keep", options.keep, names))
    kept -= set(chosen("drop", options.drop or (), names))
    ordered = dict.fromkeys([*chosen("order", options.order or (), names), *everything])
    return [lines[at] for at in ordered if at in kept]


def _rows(line: _Line, columns: int, marked: bool, options: TableOptions) -> list[Row]:
    fields = [_fields(line.estimates.get(at), marked, options) for at in range(columns)]
    return [[line.label, *(top for top, _ in fields)], ["", *(low for _, low in fields)]]


def _fields(estimate: _Estimate | None, marked: bool, options: TableOptions) -> tuple[str, str]:
    """An estimate and what stands under it, padded so that their digits line up in plain text."""
    if estimate is None:
        return "", ""
    value, se, places = estimate.value, estimate.se, options.digits
    if places is None:
        places = decimals(se if se > 0 else abs(value))
    stars = sum(estimate.p < threshold for threshold in _STARS) if options.stars else 0
    room = max(3 * options.stars + marked, 1)
    top = printed(value, places, after=("*" * stars + PARTIAL * bool(estimate.partial)).ljust(room))
    if np.isnan(value):
        return top, ""
    if options.below == "se" or np.isnan(se):
        return top, printed(se, places, "(", ")".ljust(room))
    return top, Number(f"[{number(estimate.low, places)}, {number(estimate.high, places)}]")
