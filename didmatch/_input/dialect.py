"""How a text file is laid out, judged from its first lines: separator, header and decimal mark."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import IO, Any

from didmatch._errors import DidmatchError
from didmatch._input.fields import marks_shown

HEADER_WITHIN = 100  # lines

_DELIMITERS = ",;\t| "
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
_HEAD_LINES, _HEAD_SIZE = 300, 1 << 20
_LONGEST_LINE = 100_000  # characters that are looked at


@dataclass(frozen=True)
class Dialect:
    """What is needed to cut the lines below the header into named fields."""

    delimiter: str
    skip: int
    """The lines down to the end of the header."""
    header: list[str]
    """One name for each field of a row; "" where there is none."""
    written: list[str]
    """The header as the file has it, to know it again."""
    marks: frozenset[str]
    """The decimal marks that numbers near the top show beyond doubt, in any column."""
    escape: str | None = None
    """A backslash, if that is how a quote is written inside quotes."""

    @property
    def has_row_names(self) -> bool:
        return len(self.header) > len(self.written)

    def reader(self, lines: Iterable[str]) -> Any:
        return _reader(lines, self.delimiter, self.escape)

    def places(self, wanted: Collection[str]) -> dict[str, int]:
        """For each name the column spelt so, or else the one that differs only in letter case."""
        folded = [own.casefold() for own in self.header]
        places = {}
        for name in filter(tidy, wanted):
            spelt = tidy(name)
            found = [at for at, own in enumerate(self.header) if own == spelt]
            found = found or [at for at, own in enumerate(folded) if own == spelt.casefold()]
            if len(found) > 1:
                raise DidmatchError(f"The file has two columns called {name!r}. Rename one.")
            if found:
                places[name] = found[0]
        return places


def sniff(stream: IO[str], wanted: Collection[str]) -> Dialect:
    """The dialect under which a line near the top holds the most of the wanted names."""
    lines = _head(stream)

    def header_under(delimiter: str) -> tuple[int, int, int]:
        top = [_split(line, delimiter) for line in lines[:HEADER_WITHIN]]
        found, at = find_header(top, wanted)
        return found, 0 if found or delimiter == " " else len(top[at]), at

    trials = {delimiter: header_under(delimiter) for delimiter in _DELIMITERS}
    delimiter = max(trials, key=lambda d: trials[d][:2])
    at = _header_start(lines, trials[delimiter][2])
    escape = _escape("".join(lines), delimiter)
    reader = _reader(lines[at:], delimiter, escape)
    written = next(reader)
    skip = at + reader.line_num
    header = [tidy(name) for name in written]
    header[0] = header[0].removeprefix("# ")
    rows = [row for row in reader if len(row) > 1 or len(header) == 1]
    # Unquoted decimal commas also give each row one field too many.
    quoted = delimiter != "," or "".join(lines[skip : skip + 1]).startswith('"')
    if quoted and _has_row_names(header, rows):
        header.insert(0, "")
    columns = itertools.zip_longest(*(row for row in rows if len(row) >= len(header)), fillvalue="")
    return Dialect(delimiter, skip, header, written, marks_shown(columns), escape)


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> tuple[int, int]:
    """How many wanted names the best row near the top holds, and its position.

    Among equals it is the first that is as full as the row below it, which a title is not.
    """
    names = {tidy(name).casefold() for name in wanted}
    filled = [[tidy(f).casefold() for f in row if f.strip()] for row in rows[:HEADER_WITHIN]]
    scores = [
        (len(names.intersection(row)), len(row) > 1, len(row) + 1 >= len(below), bool(row))
        for row, below in itertools.pairwise([*filled, []])
    ]
    best = max(scores, default=(0,))
    return best[0], scores.index(best) if scores else 0  # type: ignore[arg-type]


def tidy(name: str) -> str:
    """A column's name without the spaces and invisible characters that spreadsheets add."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", name).strip("\ufeff\u200b").replace("\xa0", " ")
    return name.strip().replace("\n", " ")


def _head(stream: IO[str]) -> list[str]:
    lines, size = [], 0
    while line := stream.readline(_HEAD_SIZE * 16):
        lines.append(line)
        size += len(line)
        if len(lines) >= _HEAD_LINES or (size > _HEAD_SIZE and len(lines) > 5):
            break
    text = "".join(lines)
    if len(_CONTROL.findall(text.rstrip("\0")[:_LONGEST_LINE])) > min(len(text), 10_000) / 50:
        raise DidmatchError(
            "The file is neither text nor in a format that is read. Save the table as CSV, "
            "Parquet, .dta, .xlsx or .rds."
        )
    if not text.strip('\0\x1a\ufeff\n"' + _DELIMITERS):
        raise DidmatchError("The file is empty.")
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise DidmatchError("The file is a web page or XML, not a table. Save the table as CSV.")
    if text.startswith("version https://git-lfs"):
        raise DidmatchError("The file is only a Git LFS pointer. Fetch the data: git lfs pull.")
    return lines


def _reader(lines: Iterable[str], delimiter: str, escape: str | None = None) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, escapechar=escape)


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line[:_LONGEST_LINE]], delimiter), [])


def _header_start(lines: list[str], at: int) -> int:
    """A name with a line break inside it makes the header begin on an earlier line."""
    while at and sum(line.count('"') for line in lines[:at]) % 2:
        if not any(line.count('"') % 2 for line in lines[at : at + 3]):
            break
        at -= 1
    return at


def _escape(text: str, delimiter: str) -> str | None:
    r"""R's write.table and Spark write \" for a quote. Before a separator it may end a path."""
    return "\\" if re.search(rf'\\"[^{re.escape(delimiter)}\n"]', text) else None


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table starts each row with a name of its own, which the header lacks."""
    if len(rows) < 2 or any(len(row) != len(header) + 1 for row in rows):
        return False
    if not any(row[-1].strip() for row in rows):
        return False
    return len({row[0] for row in rows}) == len(rows)
