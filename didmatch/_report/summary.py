"""The printed summary: what was estimated, the table, then tests and notes, in 80 columns."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from didmatch._errors import show
from didmatch._inference.estimates import Estimates, root_diagonal
from didmatch._report.numbers import decimals, number, p_value
from didmatch._report.table import WIDTH, Row, aligned

_HEADINGS = {
    "event": "Event time",
    "cohort": "Cohort",
    "calendar": "Period",
    "cells": "Cohort, period",
}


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
    se, (low, high) = rows.se, rows.interval(0.95)
    scale = np.where(se > 0, se, np.abs(rows.values))
    places = [decimals(s) + (s < 10) for s in scale]

    def column(values: np.ndarray, fewer: int = 0) -> list[str]:
        return [number(v, p - fewer * (p > 3)) for v, p in zip(values, places, strict=True)]

    columns = {"Estimate": column(rows.values), "Std. error": column(se)}
    if rows.spread.naive is not None:
        columns["Naive s.e."] = column(root_diagonal(rows.spread.naive))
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
    heading = _HEADINGS.get(rows.kind, "")
    if rows.kind == "event" and rows.index.name != "event":
        heading = str(rows.index.name)
    short = min(max(map(len, [heading, *labels])), 24)
    for spare in (
        "z",
        "t",
        "p" if rows.controls is not None else "",
        "Controls",
        "Treated",
        "95% interval",
    ):
        if (
            short + sum(2 + max(map(len, [name, *cells])) for name, cells in columns.items())
            > WIDTH
        ):
            columns.pop(spare, None)
    return text_table([heading, *columns], list(zip(labels, *columns.values(), strict=True)))


def text_table(header: Row, body: Sequence[Row]) -> list[str]:
    """Aligned lines. A label too long for its line gets one of its own."""
    room = WIDTH - sum(
        2 + max(map(len, column)) for column in list(zip(header, *body, strict=True))[1:]
    )
    rows: list[Row] = []
    overflow = {}
    for label, *cells in body:
        if len(label) > room:
            overflow[len(rows)], label = label, ""
        rows.append([label, *cells])
    (top,), lines = aligned([[header], rows])
    for at in sorted(overflow, reverse=True):
        lines.insert(at, _wrap(overflow[at], "", 2))
    return [top, *lines]


def _wrap(text: str, first: str, indent: int) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
    )
