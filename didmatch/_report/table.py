"""One model of a table, written as text, LaTeX, HTML or Markdown."""

import html
import os
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from didmatch._errors import DidmatchError
from didmatch._report import latex
from didmatch._report.numbers import Number

WIDTH = 80

Row: TypeAlias = Sequence[str]
Destination: TypeAlias = str | os.PathLike[str] | None


@dataclass(frozen=True, repr=False)
class Table:
    """A finished table. Each `to_...` method returns its text, and writes it if given a path."""

    _header: Sequence[Row]
    _blocks: Sequence[Sequence[Row]]
    _caption: str | None = None
    _label: str | None = None
    _notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_text(self, path: Destination = None) -> str:
        """Aligned plain text."""
        header, *blocks = aligned([self._header, *self._blocks])
        rule = "-" * max(_width(line) for lines in [header, *blocks] for line in lines)
        lines = [self._caption] if self._caption else []
        for block in (header, *blocks):
            lines += [*block, rule]
        for note in self._notes:
            lines += textwrap.wrap(note, min(max(len(rule), 60), WIDTH))
        return _write("\n".join(lines), path)

    def to_latex(self, path: Destination = None) -> str:
        """LaTeX that needs only booktabs. With a caption or a label it is a floating table."""
        parts = self._header, self._blocks, self._caption, self._label, self._notes
        return _write(latex.table(*parts), path)

    def to_html(self, path: Destination = None) -> str:
        """An HTML table with no style sheet of its own to load."""

        def row(cells: Row, tag: str, ruled: bool) -> str:
            sides = ["left"] + ["center"] * (len(cells) - 1)
            inner = "".join(
                f'<{tag} style="text-align:{side};padding:0 .6em">{_html(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return (
                f'<tr style="border-top:1px solid">{inner}</tr>' if ruled else f"<tr>{inner}</tr>"
            )

        anchor = f' id="{html.escape(self._label)}"' if self._label else ""
        lines = [f'<table{anchor} style="border-collapse:collapse">']
        lines += [f"<caption>{_html(self._caption)}</caption>"] if self._caption else []
        for tag, cell, rows in [
            ("thead", "th", self._header),
            *(("tbody", "td", b) for b in self._blocks),
        ]:
            lines += [
                f"<{tag}>",
                *(row(r, cell, at == 0) for at, r in enumerate(rows)),
                f"</{tag}>",
            ]
        notes, span = "<br>".join(map(_html, self._notes)), len(self._header[0])
        lines.append(
            f'<tfoot><tr style="border-top:1px solid"><td colspan="{span}" '
            f'style="text-align:left;font-size:smaller">{notes}</td></tr></tfoot>'
        )
        return _write("\n".join([*lines, "</table>"]), path)

    def to_markdown(self, path: Destination = None) -> str:
        """A pipe table."""
        header = [" ".join(filter(None, column)) for column in zip(*self._header, strict=True)]
        rows = [header, *(row for block in self._blocks for row in block)]
        lines = ["| " + " | ".join(map(_markdown, row)) + " |" for row in rows]
        lines.insert(1, "|:--|" + ":-:|" * (len(header) - 1))
        before = [f"**{_markdown(self._caption)}**"] if self._caption else []
        return _write("\n\n".join([*before, "\n".join(lines), *map(_markdown, self._notes)]), path)


def aligned(blocks: Sequence[Sequence[Row]]) -> list[list[str]]:
    """Rows as lines: the first column to the left, the others to the right."""
    cleaned = [[[_one_line(cell) for cell in row] for row in block] for block in blocks]
    rows = [row for block in cleaned for row in block]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def line(row: Row) -> str:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        return "  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip()

    return [[line(row) for row in block] for block in cleaned]


def _one_line(text: str) -> str:
    return re.sub(r"[\t\r\n]+", " ", text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _html(text: str) -> str:
    if isinstance(text, Number):
        return html.escape(text.strip()).replace("-", "&minus;")
    return html.escape(text).replace("$", "<span>$</span>")  # notebooks read $...$ as mathematics


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(_one_line(text).strip(), False))
    return escaped if isinstance(text, Number) else re.sub(r"^(\d*)([-+.)]) ", r"\1\\\2 ", escaped)


def _write(text: str, path: Destination) -> str:
    if path is not None:
        try:
            Path(path).write_text(text + "\n", encoding="utf-8")
        except OSError as error:
            raise DidmatchError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
    return text
