"""A workbook with one table. Numbers stay numbers, and text never becomes a formula."""

import math
import re
from pathlib import Path
from typing import Any

from didmatch._errors import optional
from didmatch._report.formats.contents import Contents, Span
from didmatch._report.formats.text import one_line, width
from didmatch._report.numbers import Number

_PRINTED = re.compile(r"(\(?)-?[\d,]+(?:\.(\d+))?(e[+-]\d+)?(\)?[^\d\s]*) *")
_NARROWEST, _WIDEST, _WIDEST_LABEL = 10, 24, 60  # characters
_LINE = 15  # points


def write(contents: Contents, path: Path) -> None:
    """The caption, the header, the blocks and the notes, one under the other."""
    openpyxl = optional("openpyxl", "office", "Writing an Excel file")
    book = openpyxl.Workbook()
    book.properties.creator = None
    sheet = _Sheet(book.active, contents)
    if contents.caption:
        (caption,) = sheet.add([Span(contents.caption, 0, contents.columns)])
        caption.font = openpyxl.styles.Font(name="Calibri", size=11, bold=True)
    top = sheet.rows + 1
    for spans in contents.spans():
        sheet.add(spans, "bottom")
        for span in spans:
            if span.size > 1:
                sheet.rule(sheet.rows, "bottom", "thin", span)
    sheet.rule(top, "top", "medium")
    for block in contents.blocks:
        sheet.rule(sheet.rows, "bottom", "thin")
        for row in block:
            sheet.add([Span(text, at, 1) for at, text in enumerate(row)])
    sheet.rule(sheet.rows, "bottom", "medium")
    for note in contents.notes:
        sheet.add([Span(note, 0, contents.columns)])
    book.save(path)


class _Sheet:
    """A worksheet that is filled row by row, and prints one page wide."""

    def __init__(self, sheet: Any, contents: Contents) -> None:
        from openpyxl.utils import get_column_letter

        self._sheet, self.rows = sheet, 0
        sheet.title = re.sub(r"[^\w .-]", "_", contents.label or "Table")[:31]
        sheet.sheet_view.showGridLines = False
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.fitToHeight = 0
        single = [span for row in contents.spans() for span in row if span.size == 1]
        self._widths = []
        for at in range(contents.columns):
            texts = [*(s.text for s in single if s.start == at), *(r[at] for r in contents.body)]
            most = _WIDEST if at else _WIDEST_LABEL
            wanted = [width(t) if isinstance(t, Number) else min(width(t), most) for t in texts]
            self._widths.append(max([_NARROWEST, *wanted]) + 2)
            sheet.column_dimensions[get_column_letter(at + 1)].width = self._widths[-1]

    def add(self, spans: list[Span], vertical: str = "top") -> list[Any]:
        from openpyxl.styles import Alignment

        self.rows += 1
        fields, lines = [], 1
        for span in spans:
            field = self._sheet.cell(self.rows, span.start + 1)
            _put(field, span.text)
            field.alignment = Alignment(
                "center" if span.start else "left", vertical, wrap_text=True
            )
            if span.size > 1:
                self._sheet.merge_cells(None, self.rows, span.start + 1, self.rows, span.stop)
            room = sum(self._widths[span.start : span.stop])
            lines = max(lines, math.ceil(width(span.text) / room))
            fields.append(field)
        if lines > 1:  # Excel does not fit a row's height to merged fields
            self._sheet.row_dimensions[self.rows].height = min(_LINE * lines, 409)
        return fields

    def rule(self, row: int, side: str, weight: str, span: Span | None = None) -> None:
        from openpyxl.styles import Border, Side

        for at in range(len(self._widths)) if span is None else range(span.start, span.stop):
            field = self._sheet.cell(row, at + 1)
            sides = {"top": field.border.top, "bottom": field.border.bottom, side: Side(weight)}
            field.border = Border(**sides)


def _put(field: Any, text: str) -> None:
    """A number keeps all its digits; its format shows them as the other tables do."""
    printed = _PRINTED.fullmatch(text) if isinstance(text, Number) else None
    if printed and isinstance(text, Number) and text.value is not None:
        before, decimals, exponent, after = printed.groups("")
        digits = "0.00E+00" if exponent else "#,##0" + ("." + "0" * len(decimals)) * bool(decimals)
        field.value = text.value
        field.number_format = f'"{before}"{digits}"{after}"'.replace('""', "")
    elif text:
        field.value = one_line(text.strip())
        field.data_type = "s"  # openpyxl takes "=..." for a formula and "#N/A" for an error
        field.quotePrefix = True  # and so would Excel, once the field is edited
