"""A Word document with one table, ruled as journals rule them."""

import itertools
import re
from pathlib import Path
from typing import Any

from didmatch._errors import optional
from didmatch._report.formats.contents import Contents, Span
from didmatch._report.formats.fitting import Widths, ems, fit
from didmatch._report.formats.text import one_line
from didmatch._report.mathematics import Run, runs
from didmatch._report.numbers import MARKS, Number

_FONT = "Times New Roman"
_SIZES = (10, 9, 8)  # points
_SLACK = 1.2  # no number must break where a wider font stands in for ours
_UPRIGHT, _SIDEWAYS = 468, 648  # points of text on a letter page with margins of an inch
_HEAVY, _LIGHT = 8, 4  # eighths of a point


def write(contents: Contents, path: Path) -> None:
    """The type shrinks until the table fits; if it cannot, the page turns sideways."""
    docx = optional("docx", "office", "Writing a Word file")
    points = docx.shared.Pt
    page, size, widths = _layout(contents)
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section = document.sections[0]
    section.left_margin = section.right_margin = points(72)
    if page == _SIDEWAYS:
        section.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    for name, own in (("Normal", size), ("Caption", 11)):
        style = document.styles[name]
        style.font.name, style.font.size = _FONT, points(own)
        style.font.color.rgb = docx.shared.RGBColor(0, 0, 0)
        style.paragraph_format.line_spacing = 1
        style.paragraph_format.space_after = points(6 if name == "Caption" else 1)

    lengths = [(width + widths.gap) * size for width in widths.columns]
    lengths = [length * min(page / sum(lengths), _SLACK) for length in lengths]
    margin = points((page - sum(lengths)) / 2)
    if contents.caption:
        caption = _paragraph(document, contents.caption, margin, "Caption")
        caption.paragraph_format.keep_with_next = True
    table = _table(document, contents, [points(length) for length in lengths])
    _join_long_labels(table, contents, widths)
    if contents.label:
        _bookmark(table.cell(0, 0).paragraphs[0], contents.label)
    for at, note in enumerate(contents.notes):
        paragraph = _paragraph(document, note, margin, "Normal")
        paragraph.paragraph_format.space_before = points(0 if at else 4)
        for run in paragraph.runs:
            run.font.size = points(min(size, 9))
    document.save(str(path))


def _layout(contents: Contents) -> tuple[int, int, Widths]:
    for page in (_UPRIGHT, _SIDEWAYS):
        for size in _SIZES:
            widths = fit(contents, page / (size * _SLACK), hanging=False)
            if widths.total * size * _SLACK <= page:
                return page, size, widths
    return page, size, widths


def _paragraph(document: Any, text: str, margin: Any, style: str) -> Any:
    """Text that keeps to the width of the table."""
    paragraph = document.add_paragraph(style=style)
    paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = margin
    _fill(paragraph, text)
    return paragraph


def _table(document: Any, contents: Contents, lengths: list[Any]) -> Any:
    from docx.enum.table import WD_ALIGN_VERTICAL, WD_TABLE_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    table = document.add_table(0, contents.columns)
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, length in zip(table.columns, lengths, strict=True):
        column.width = length
    margins = _element("tblCellMar")
    margins.extend(_element(side, w=30, type="dxa") for side in ("left", "right"))
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")

    header = contents.spans()
    rows = header + [[Span(text, at, 1) for at, text in enumerate(row)] for row in contents.body]
    block_ends, end = set(), 0
    for block in (header, *contents.blocks):
        end += len(block)
        block_ends.add(end - 1)
    for at, spans in enumerate(rows):
        row = table.add_row()
        row._tr.get_or_add_trPr().append(_element("cantSplit"))
        if at < len(header):
            row._tr.get_or_add_trPr().append(_element("tblHeader"))  # repeats on each page
        fields = row.cells
        for span in spans:
            field = fields[span.start]
            if span.size > 1:
                field = field.merge(fields[span.stop - 1])
            below = _HEAVY if at == len(rows) - 1 else _LIGHT * (at in block_ends)
            _rule(field, _HEAVY * (at == 0), below)
            if at < len(header):
                field.vertical_alignment = WD_ALIGN_VERTICAL.BOTTOM
            paragraph = field.paragraphs[0]
            if span.size > 1:
                _underline(paragraph)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if span.start else None
            paragraph.paragraph_format.keep_with_next = (
                at + 1 < len(rows) and not rows[at + 1][0].text
            )
            _fill(paragraph, span.text)
    return table


def _underline(paragraph: Any) -> None:
    """A rule under a span, which stops short of the next one's."""
    from docx.shared import Pt

    border = _element("pBdr")
    border.append(_element("bottom", val="single", sz=_LIGHT, space=1, color="000000"))
    paragraph._p.get_or_add_pPr().append(border)
    paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = Pt(3)


def _join_long_labels(table: Any, contents: Contents, widths: Widths) -> None:
    """A label that wraps runs on beside the error, which stays under its estimate."""
    rows = table.rows[len(contents.header) :]
    for at, (row, following) in enumerate(itertools.pairwise(contents.body)):
        if not following[0] and ems(row[0]) > widths.columns[0]:
            rows[at].cells[0].merge(rows[at + 1].cells[0])


def _fill(paragraph: Any, text: str) -> None:
    pieces = runs(text)
    if isinstance(text, Number):
        digits = text.rstrip(MARKS + " ")
        pieces = [Run(digits.replace("-", "\u2212")), Run(text[len(digits) :].strip(), "^")]
    for piece in filter(lambda piece: piece.text, pieces):
        font = paragraph.add_run(one_line(piece.text)).font
        if piece.script:
            setattr(font, "superscript" if piece.script == "^" else "subscript", True)


def _rule(field: Any, top: int, bottom: int) -> None:
    borders = _element("tcBorders")
    for side, weight in (("top", top), ("bottom", bottom)):
        if weight:
            borders.append(_element(side, val="single", sz=weight, space=0, color="000000"))
    if len(borders):
        field._tc.get_or_add_tcPr().append(borders)


def _bookmark(paragraph: Any, label: str) -> None:
    """Word's key for cross-references, which takes only 40 letters, digits and underscores."""
    paragraph._p.append(_element("bookmarkStart", id=0, name=re.sub(r"\W", "_", label)[:40]))
    paragraph._p.append(_element("bookmarkEnd", id=0))


def _element(tag: str, **attributes: Any) -> Any:
    """python-docx has no interface for borders, margins, repeated headers or bookmarks."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
