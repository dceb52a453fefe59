"""Excel workbooks. The sheet that has the wanted columns is then read as text is."""

import csv
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from didmatch._errors import optional
from didmatch._input import delimited
from didmatch._input.dialect import find_header
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source, best_table
from didmatch._input.stored import Stored, temporary


@dataclass(frozen=True)
class _Sheet:
    rows: list[list[str]]
    merged: list[tuple[int, int, int]]
    """Each merged range's first row, the row after its last, and its first column."""


def read(stored: Stored, kind: str, wanted: Collection[str], ledger: Ledger) -> Source:
    """A field that is merged with those below it gives them its value."""
    sheets = _new_sheets(stored) if kind == "xlsx" else _old_sheets(stored)
    headers = {name: find_header(sheet.rows, wanted) for name, sheet in sheets.items()}
    scores = {name: found for name, (found, _) in headers.items()}
    name = best_table(scores, f"sheets of {stored.name}", "pandas.read_excel(path, sheet_name=...)")
    rows, header = sheets[name].rows, headers[name][1]
    for first, end, column in sheets[name].merged:
        for row in rows[first + 1 : end]:
            row[column] = rows[first][column]
    text = temporary(stored.name)
    with text.path.open("w", encoding="utf-8", newline="") as stream:
        stream.write("\n" * min(header, 50))  # so that messages count rows as the sheet does
        csv.writer(stream, lineterminator="\n").writerows(rows[header:])
    return delimited.read(text, wanted, ledger, is_sheet=True)


def _new_sheets(stored: Stored) -> dict[str, _Sheet]:
    openpyxl = optional("openpyxl", "files", "Reading Excel")
    with stored.path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
        book = openpyxl.load_workbook(stream, data_only=True, keep_links=False)
    sheets = {}
    for sheet in book.worksheets:
        rows = [[_text(value) for value in row] for row in sheet.iter_rows(values_only=True)]
        merged = [(r.min_row - 1, r.max_row, r.min_col - 1) for r in sheet.merged_cells.ranges]
        sheets[sheet.title] = _Sheet(rows, merged)
    return sheets


def _old_sheets(stored: Stored) -> dict[str, _Sheet]:
    xlrd = optional("xlrd", "files", "Reading Excel")
    book = xlrd.open_workbook(file_contents=stored.path.read_bytes(), formatting_info=True)

    def value(field: Any) -> Any:
        if field.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(field.value, book.datemode)
        if field.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[field.value]
        return field.value

    sheets = {}
    for sheet in book.sheets():
        rows = [[_text(value(field)) for field in row] for row in sheet.get_rows()]
        sheets[sheet.name] = _Sheet(rows, [merged[:3] for merged in sheet.merged_cells])
    return sheets


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else " ".join(str(value).split()).removesuffix(" 00:00:00")
