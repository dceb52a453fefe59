"""The lines below a header, in blocks that hold only rows with the right number of fields.

pandas pads a short row and cuts a long one without a word, so each block is checked first. For
most, counting separators is enough. Only a block that fails that count is read row by row.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO

from didmatch._errors import DidmatchError
from didmatch._input.dialect import Dialect
from didmatch._input.fields import looks_numeric
from didmatch._input.scanning import Block, regular_block, written_block

BLOCK = 1 << 22  # characters

_LONGEST_FIELD = 1 << 27
_BLANK = "\0\x1a \t\n\xa0\ufeff"
_TOTAL = r"(?:(?:grand |sub)?totals?|totale?|sum|summe|gesamt|insgesamt|average|mean):?"
_TAIL = 2000  # characters at the end of the file in which a row of totals is looked for


@contextmanager
def long_fields() -> Iterator[None]:
    """Let the csv module read fields such as a region's outline."""
    before = csv.field_size_limit(_LONGEST_FIELD)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@dataclass
class Lines:
    """One pass over a text file."""

    stream: IO[str]
    dialect: Dialect
    skipped: list[str] = field(default_factory=list)
    """The remarks, repeated headers and totals that were met."""
    done: int = 0
    """The lines read so far."""

    def blocks(self) -> Iterator[Block]:
        while self.done < self.dialect.skip:
            self.stream.readline()
            self.done += 1
        while text := self.stream.read(BLOCK):
            is_last = len(text) < BLOCK
            text += self.stream.readline()
            if is_last:
                text = self._without_totals(text.rstrip(_BLANK.replace("\t", "")))
            content = (text if text.endswith("\n") else text + "\n").encode()
            if block := regular_block(content, self.dialect):
                self.done += len(block.ends)
                yield block
            elif content := self._row_by_row(text):
                yield written_block(content, self.dialect)

    def _row_by_row(self, text: str) -> bytes:
        """The rows of a block, written afresh. The last may run on into the stream."""
        dialect, width = self.dialect, len(self.dialect.header)
        lines = io.StringIO(text).readlines()
        own = len(lines)

        def supply() -> Iterator[str]:
            yield from lines[:own]
            for line in iter(self.stream.readline, ""):
                lines.append(line)
                yield line

        clean = io.StringIO()
        writer = csv.writer(
            clean, delimiter=dialect.delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL
        )
        reader, start = dialect.reader(supply()), 0
        while start < own:
            try:
                row = next(reader)
            except csv.Error:
                raise self._stray_quote(lines, start) from None
            end = reader.line_num
            if end > start + 1 and self._swallows_rows(lines[start:end]):
                raise self._stray_quote(lines, start)
            if self._is_data(row, self.done + start + 1):
                if "\0" in lines[start]:
                    raise DidmatchError(
                        f"Row {self.done + start + 1:,} of the file holds a NUL byte, a sign of "
                        f"damage: {lines[start].strip()[:60]!r}. Save or copy the file again."
                    )
                writer.writerow(row if len(row) == width else (row + [""] * width)[:width])
            start = end
        self.done += start
        return clean.getvalue().encode()

    def _is_data(self, row: list[str], line: int) -> bool:
        """False for an empty row, a remark or the header again; an error for a broken row."""
        header, written = self.dialect.header, self.dialect.written
        if len(row) == len(header) and row[-1].strip(_BLANK) and row[-1] != written[-1]:
            return True
        filled = [text for text in row if text.strip(_BLANK)]
        if not filled:
            return False
        named = max((place + 1 for place, name in enumerate(header) if name), default=0)
        fits = len(row) >= named and not "".join(row[len(header) :]).strip(_BLANK)
        first = next((place for place, name in enumerate(header) if name), 0)
        alone = len(filled) == 1 and filled[0] in row[: first + 1]
        alone = alone and (named - first > 2 or not (fits or looks_numeric(filled[0])))
        is_header = row[1:] == written[1:] and row[0].lstrip("\ufeff") == written[0]
        if alone or is_header or (not fits and self._is_prose(row)):
            self.skipped.append(self.dialect.delimiter.join(filled))
            return False
        if not fits:
            advice = "Quote any value that holds the separator."
            if len(row) < named:
                advice = "Give every row all its separators, and check that the file is complete."
            raise DidmatchError(
                f"Row {line:,} of the file has {len(row)} fields, but the header has "
                f"{len(header)}: {self.dialect.delimiter.join(row)[:60]!r}. {advice}"
            )
        return True

    def _is_prose(self, row: list[str]) -> bool:
        return bool(re.match(r"#|\*|//|(sources?|notes?|quelle|fuente) ?:", row[0], re.IGNORECASE))

    def _swallows_rows(self, lines: list[str]) -> bool:
        """Whether a later line of a quoted field has its numbers where the first line has."""

        def pattern(line: str) -> list[bool]:
            fields = line.rstrip("\n").split(self.dialect.delimiter)
            return [looks_numeric(text.strip('" ')) for text in fields]

        first = pattern(lines[0])
        needed = max(1, sum(first) / 2)
        return any(
            len(later) >= len(self.dialect.header)
            and sum(a and b for a, b in zip(first, later, strict=False)) >= needed
            for later in map(pattern, lines[1:20])
        )

    def _stray_quote(self, lines: list[str], start: int) -> DidmatchError:
        return DidmatchError(
            f"Row {self.done + start + 1:,} of the file opens a quote that takes in the rows "
            f"below it: {lines[start].strip()[-60:]!r}. Close the quote or remove it."
        )

    def _without_totals(self, text: str) -> str:
        """Cut a closing row of totals: it has blanks, or its word stands below a number."""
        separator = re.escape(self.dialect.delimiter)
        total = re.compile(rf'^(?:{separator})*"?{_TOTAL}"?{separator}.*\n?', re.I | re.M)
        found = total.search(text, max(0, len(text) - _TAIL))
        if found is None or len(total.findall(text)) > 1:
            return text
        above = text[: found.start()].rstrip("\n" + self.dialect.delimiter).rpartition("\n")[2]
        rows: Iterator[list[str]] = self.dialect.reader(
            [above, found[0], *text[found.end() :].split("\n")]
        )
        before, row = next(rows, []), next(rows, [])
        if not (before and row) or any(sum(map(looks_numeric, later)) > 1 for later in rows):
            return text
        if all(map(str.strip, row)) and not looks_numeric(before[0]):
            return text  # it may be a firm called Total
        self.skipped.append(found[0].strip())
        return text[: found.start()] + "\n" + text[found.end() :]
