"""Aligned plain text."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from didmatch._report.formats.contents import Contents, Row, Span

WIDTH = 80
_GAP = 2


def table(contents: Contents) -> str:
    """The first column to the left, the others to the right, and spans centred over a rule."""
    header = contents.spans()
    single = [
        [span.text if span.size == 1 else "" for span in row for _ in range(span.size)]
        for row in header
    ]
    widths = _widths([*single, *contents.body])
    for span in sorted((span for row in header for span in row), key=lambda span: span.size):
        lacking = max(width(span.text) - _room(span, widths), 0)
        for at in range(span.size):
            widths[span.start + at] += (lacking + at) // span.size
    rule = "-" * _room(Span("", 0, len(widths)), widths)
    lines = [contents.caption] if contents.caption else []
    lines += [*(line for row in header for line in _header_lines(row, widths)), rule]
    for block in contents.blocks:
        lines += [*(_line(row, widths) for row in block), rule]
    for note in contents.notes:
        lines += textwrap.wrap(note, min(max(len(rule), 60), WIDTH))
    return "\n".join(lines)


def aligned(blocks: Sequence[Sequence[Row]]) -> list[list[str]]:
    """Rows as lines: the first column to the left, the others to the right."""
    widths = _widths([row for block in blocks for row in block])
    return [[_line(row, widths) for row in block] for block in blocks]


def one_line(text: str) -> str:
    """Line breaks become spaces, as do the characters that XML or UTF-8 cannot hold."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]+", " ", text)


def width(text: str) -> int:
    """The columns that text takes in a terminal."""
    text = one_line(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _widths(rows: Sequence[Row]) -> list[int]:
    return [max(map(width, column)) for column in zip(*rows, strict=True)]


def _room(span: Span, widths: list[int]) -> int:
    return sum(widths[span.start : span.stop]) + _GAP * (span.size - 1)


def _line(row: Row, widths: list[int]) -> str:
    first, *others = map(one_line, row)
    gaps = [" " * (room - width(text)) for text, room in zip(row, widths, strict=True)]
    return (" " * _GAP).join([first + gaps[0], *map(str.__add__, gaps[1:], others)]).rstrip()


def _header_lines(row: list[Span], widths: list[int]) -> list[str]:
    rooms = [_room(span, widths) for span in row]
    texts, rules = [], []
    for span, room in zip(row, rooms, strict=True):
        merged = span.size > 1
        texts.append(one_line(span.text) + " " * ((room - width(span.text)) // 2 * merged))
        rules.append("-" * room * merged)
    return [_line(texts, rooms), _line(rules, rooms)] if any(rules) else [_line(texts, rooms)]
