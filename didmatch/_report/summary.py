"""The printed summary: what was estimated, the table, then tests and notes, in 80 columns."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from didmatch._errors import show
from didmatch._inference.estimates import Estimates
from didmatch._report.formats.contents import Row
from didmatch._report.formats.text import WIDTH, aligned
from didmatch._report.numbers import decimals, number, p_value
from didmatch._types import Mask

_HEADINGS = {
    "event": "Event time",
    "cohort": "Cohort",
    "calendar": "Period",
    "cells": "Cohort, period",
}
_BESIDE = {"naive": "Naive s.e.", "conventional": "Conv. s.e."}


def summary(
    title: str,
    facts: Mapping[str, str],
    table: Sequence[str],
    remarks: Mapping[str, str],
    notes: Sequence[str],
) -> str:
    """Sections separated by blank lines; empty ones are left out."""
    indent = max(map(len, [*facts, *remarks, ""])) + 2

    def labelled(lines: Mapping[str, str]) -> list[str]:
        return [_wrap(text, f"{label}:".ljust(indent), indent) for label, text in lines.items()]

    remarked = ["Notes:", *(_wrap(note, "- ", 2) for note in notes)] if notes else []
    sections = [[_wrap(title, "", 0), *labelled(facts)], table, labelled(remarks), remarked]
    return "\n\n".join("\n".join(section) for section in sections if section)


def estimate_lines(rows: Estimates) -> list[str]:
    """The table of estimates. Columns that matter least give way when space is short."""
    if len(rows.values) == 0:
        return []
    se, (low, high) = rows.se, rows.interval(0.95)
    scale = np.where(se > 0, se, np.abs(rows.values))
    places = [decimals(s) + (s < 10) for s in scale]

    def column(values: np.ndarray, fewer: int = 0) -> list[str]:
        return [number(v, p - fewer * (p > 3)) for v, p in zip(values, places, strict=True)]

    columns = {"Estimate": column(rows.values), "Std. error": column(se)}
    columns |= {_BESIDE[name]: column(other) for name, other in rows.errors_beside().items()}
    if rows.is_adjusted or rows.dfs is not None:
        columns["df"] = [
            number(df, 1 if df < 100 else 0) for df in np.where(se > 0, rows.row_df, np.nan)
        ]
    columns["z" if np.isinf(rows.df) else "t"] = [number(t, 2) for t in rows.statistic]
    columns["p"] = [p_value(p) for p in rows.pvalue]
    ends = zip(column(low, 1), column(high, 1), strict=True)
    columns["95% interval"] = ["NA" if a == "NA" else f"[{a}, {b}]" for a, b in ends]
    for name, counts in (("Treated", rows.treated), ("Controls", rows.controls)):
        if counts is not None:
            columns[name] = [f"{n:,}" for n in counts]
    labels = [
        show(label)[1:-1] if isinstance(label, tuple) else show(label) for label in rows.index
    ]
    marks = _marks(rows)
    for mark, (marked, _) in marks.items():
        labels = [f"{text} {mark}" if on else text for text, on in zip(labels, marked, strict=True)]
    heading = _HEADINGS.get(rows.kind, "")
    if rows.kind == "event" and rows.index.name != "event":
        heading = str(rows.index.name)
    short = min(max(map(len, [heading, *labels])), 24)
    crowded = "p" if rows.controls is not None else ""
    for spare in (
        "z",
        "t",
        crowded,
        _BESIDE["naive"] * rows.is_adjusted,
        "Controls",
        "Treated",
        "p",
    ):
        if short + sum(2 + max(map(len, [name, *own])) for name, own in columns.items()) > WIDTH:
            columns.pop(spare, None)
    body: list[Row] = list(zip(labels, *columns.values(), strict=True))
    return text_table([heading, *columns], body) + [f"{m} {text}" for m, (_, text) in marks.items()]


def _marks(rows: Estimates) -> dict[str, tuple[Mask, str]]:
    """The marks that some rows carry, and what they mean."""
    found = {
        "!": (rows.partial, "averages only part of the treated: see the top"),
        "~": (rows.lone if rows.is_adjusted else None, "rests on one treated cluster"),
    }
    return {mark: (on, text) for mark, (on, text) in found.items() if on is not None and on.any()}


def text_table(header: Row, body: Sequence[Row]) -> list[str]:
    """Aligned lines. A label too long for its line gets one of its own."""
    room = WIDTH - sum(
        2 + max(map(len, column)) for column in list(zip(header, *body, strict=True))[1:]
    )
    rows: list[Row] = []
    overflow = {}
    for label, *fields in body:
        if len(label) > room:
            overflow[len(rows)], label = label, ""
        rows.append([label, *fields])
    (top,), lines = aligned([[header], rows])
    for at in sorted(overflow, reverse=True):
        lines.insert(at, _wrap(overflow[at], "", 2))
    return [top, *lines]


def _wrap(text: str, first: str, indent: int) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
    )
