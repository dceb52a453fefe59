"""Text files and spreadsheets as people save them: finding the encoding, header and columns."""

import codecs
import csv
import io
import itertools
import unicodedata
from collections.abc import Collection, Iterable, Iterator

import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._input.fields import read_fields
from didmatch._input.ledger import Ledger

HEADER_WITHIN = 100  # rows

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "latin-1")
_DELIMITERS = ",;\t| "
_HEAD = 1 << 20


def read_text(
    content: bytes, wanted: Collection[str], ledger: Ledger
) -> tuple[pd.DataFrame, list[str]]:
    """The wanted columns of delimited text, and the names of all its columns."""
    encoding = _encoding(content, wanted, ledger)
    head = content[:_HEAD].decode(encoding, errors="ignore")
    if "\0" in head.rstrip("\0"):
        raise DidmatchError("The file is not text. Give it the ending of its format, such as .dta.")

    def header_found(delimiter: str) -> tuple[int, int]:
        lines = head.splitlines()[:HEADER_WITHIN]
        rows = [next(_rows([line[:100_000]], delimiter), []) for line in lines]
        found = find_header(rows, wanted)[0]
        return found, len(rows[0]) if rows and not found else 0

    delimiter = max(_DELIMITERS, key=header_found)
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    decimal = {",": ".", ";": None}.get(delimiter, "")
    return read_rows(_rows(stream, delimiter), wanted, ledger, decimal)


def read_rows(
    rows: Iterable[list[str]], wanted: Collection[str], ledger: Ledger, decimal: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The wanted columns below the header row. `decimal` is as `read_fields` takes it."""
    rows = iter(rows)
    top = list(itertools.islice(rows, HEADER_WITHIN))
    if not any(_tidy(cell) for row in top for cell in row):
        raise DidmatchError("The file is empty.")
    at = find_header(top, wanted)[1]
    header = [_tidy(cell) for cell in top[at]]
    places = {name: place for name in wanted if (place := _place(name, header)) is not None}
    columns: dict[str, list[str]] = {name: [] for name in places}
    width, strays = len(header), 0
    named = max((place + 1 for place, name in enumerate(header) if name), default=0)
    for line, row in enumerate(itertools.chain(top[at + 1 :], rows), start=at + 2):
        if len(row) != width or not row[-1].strip() or row == top[at]:
            filled = sum(bool(cell.strip("\0\x1a \t\xa0")) for cell in row)
            if filled == 0 or row == top[at] or (filled == 1 and named > 2 and row[0].strip()):
                strays += filled > 0
                continue
            if len(row) < named or "".join(row[width:]).strip():
                raise DidmatchError(
                    f"Row {line:,} of the file has {len(row)} fields, but the header has "
                    f"{width}: {','.join(row)[:60]!r}. Quote any value that holds the separator."
                )
        for name, place in places.items():
            columns[name].append(row[place])
    if strays:
        ledger.note(f"Lines of the file skipped as remarks or repeated headers: {strays:,}.")
    return pd.DataFrame(read_fields(columns, decimal)), [name for name in header if name]


def find_header(rows: list[list[str]], wanted: Collection[str]) -> tuple[int, int]:
    """How many wanted names the best row near the top holds, and its position."""
    names = {_tidy(name).casefold() for name in wanted}
    cells = [{_tidy(cell).casefold() for cell in row} - {""} for row in rows[:HEADER_WITHIN]]
    scores = [(len(names & row), len(row) > 1) for row in cells] or [(0, False)]
    return max(scores)[0], scores.index(max(scores))


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip("\ufeff\u200b").strip()


def _place(name: str, header: list[str]) -> int | None:
    """The column spelt exactly so, or else the one that differs only in letter case."""
    exact = [at for at, own in enumerate(header) if own == _tidy(name)]
    places = exact or [
        a for a, own in enumerate(header) if own.casefold() == _tidy(name).casefold()
    ]
    if len(places) > 1:
        raise DidmatchError(f"The file has two columns called {name!r}. Rename one.")
    return places[0] if places else None


def _encoding(content: bytes, wanted: Collection[str], ledger: Ledger) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:200:2].count(0), content[1:200:2].count(0)
    if max(even, odd) > len(content[:200]) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if _decodes(content, "utf-8"):
        return "utf-8-sig"

    def names_found(page: str) -> int:
        head = content[:_HEAD].decode(page, errors="ignore").casefold()
        return sum(name.casefold() in head for name in wanted)

    page = max((page for page in _CODE_PAGES if _decodes(content, page)), key=names_found)
    ledger.note(
        f"The file is not UTF-8 and was read as {page}. No number depends on that, but accented "
        "labels may be misspelt."
    )
    return page


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
