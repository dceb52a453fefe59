"""HTML and Markdown."""

import html
import re
from collections.abc import Iterable

from didmatch._report.formats.contents import Contents, Row, Span
from didmatch._report.formats.text import one_line
from didmatch._report.mathematics import Expression, joined, parts, runs
from didmatch._report.numbers import Number

_SCRIPTS = {"": "{}", "^": "<sup>{}</sup>", "_": "<sub>{}</sub>"}


def html_table(contents: Contents) -> str:
    """A table with no style sheet of its own to load."""
    anchor = f' id="{html.escape(contents.label)}"' if contents.label else ""
    lines = [f'<table{anchor} style="border-collapse:collapse">']
    lines += [f"<caption>{_html(contents.caption)}</caption>"] if contents.caption else []
    lines += _html_section("thead", "th", contents.spans())
    for block in contents.blocks:
        rows = ([Span(text, at, 1) for at, text in enumerate(row)] for row in block)
        lines += _html_section("tbody", "td", rows)
    notes = "<br>".join(map(_html, contents.notes))
    lines.append(  # with no width of their own, notes wrap to that of the columns
        f'<tfoot><tr style="border-top:1px solid"><td colspan="{contents.columns}" '
        f'style="text-align:left;font-size:smaller;max-width:0">{notes}</td></tr></tfoot>'
    )
    return "\n".join([*lines, "</table>"])


def _html_section(section: str, tag: str, rows: Iterable[list[Span]]) -> list[str]:
    lines = []
    for at, row in enumerate(rows):
        opening = "<tr>" if at else '<tr style="border-top:1px solid">'
        lines.append(opening + "".join(_html_field(tag, span) for span in row) + "</tr>")
    return [f"<{section}>", *lines, f"</{section}>"]


def _html_field(tag: str, span: Span) -> str:
    style = f"text-align:{'center' if span.start else 'left'};padding:0 .6em"
    if span.size == 1:
        return f'<{tag} style="{style}">{_html(span.text)}</{tag}>'
    ruled = f'<div style="border-bottom:1px solid">{_html(span.text)}</div>'
    return f'<{tag} colspan="{span.size}" style="{style}">{ruled}</{tag}>'


def _html(text: str) -> str:
    if isinstance(text, Number):
        return html.escape(text.strip()).replace("-", "&minus;")
    marked = "".join(
        _SCRIPTS[run.script].format(html.escape(one_line(run.text))) for run in runs(text)
    )
    return marked.replace("$", "<span>$</span>")  # notebooks read $...$ as mathematics


def markdown_table(contents: Contents) -> str:
    """A pipe table. It has one row of headers and no spans, so each column gets all its own."""
    header = [joined(filter(None, own), " ") for own in zip(*contents.header, strict=True)]
    lines = [_markdown_row(row) for row in (header, *contents.body)]
    lines.insert(1, "|:--|" + ":-:|" * (len(header) - 1))
    before = [f"**{_markdown(contents.caption)}**"] if contents.caption else []
    return "\n\n".join([*before, "\n".join(lines), *map(_markdown, contents.notes)])


def _markdown_row(row: Row) -> str:
    return "| " + " | ".join(map(_markdown, row)) + " |"


def _markdown(text: str) -> str:
    escaped = "".join(map(_markdown_part, parts(text))).strip()
    return escaped if isinstance(text, Number) else re.sub(r"^(\d*)([-+.)]) ", r"\1\\\2 ", escaped)


def _markdown_part(part: str | Expression) -> str:
    if isinstance(part, Expression):  # a bar would end the field
        return "$" + part.tex.replace(r"\|", r"\Vert{}").replace("|", r"\vert{}") + "$"
    return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", html.escape(one_line(part), False))
