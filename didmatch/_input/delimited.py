"""Delimited text. pandas cuts it into fields and reads plain numbers; the rest is typed here."""

import functools
import io
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._input.dialect import Dialect, sniff
from didmatch._input.encoding import UTF8, Encoding, find_encoding
from didmatch._input.fields import (
    MISSING_WORDS,
    Text,
    as_categories,
    as_labels,
    read_fields,
    tidy_words,
)
from didmatch._input.ledger import Ledger
from didmatch._input.lines import Lines, long_fields
from didmatch._input.scanning import Block, Spelling
from didmatch._input.source import Source, from_pandas
from didmatch._input.stored import Stored, reading
from didmatch._parallel import progress
from didmatch._types import Array

_MISSING = sorted(MISSING_WORDS)


def read(stored: Stored, wanted: Collection[str], ledger: Ledger, is_sheet: bool = False) -> Source:
    """The wanted columns. A spreadsheet comes here as CSV whose decimal mark is known."""
    encoding = UTF8 if is_sheet else find_encoding(stored.path, wanted, ledger)
    with long_fields(), encoding.open(stored.path) as stream:
        dialect = sniff(stream, wanted)
    if is_sheet:
        dialect = replace(dialect, marks=frozenset("."), escape=None)
    names = [name for name in dialect.header if name]
    places = dialect.places(wanted)
    if not places:
        return from_pandas(pd.DataFrame(), names)
    file = _File(stored, encoding, dialect)
    if dialect.has_row_names:
        _check_row_names(file, ledger)
    found = file.read(set(places.values()))
    if found.skipped:
        ledger.note(
            f"Lines of the file skipped as remarks, totals or repeated headers: "
            f"{len(found.skipped):,}, such as {found.skipped[0][:40]!r}."
        )
    texts = {name: found.texts[at] for name, at in places.items() if at in found.texts}
    columns = read_fields(texts, dialect.marks, dialect.delimiter, ledger)
    for name in places.keys() - texts:
        columns[name] = pd.Series(found.numbers[places[name]], copy=False)

    @functools.cache
    def spelt(name: str) -> pd.Series | None:
        if name not in places:
            return None
        if _are_words(columns[name]):
            return as_categories(texts[name], columns[name])
        at = places[name]
        if name not in texts and found.spellings[at].is_unique:
            return None
        with reading(stored.name):
            text = texts.get(name) or file.read({at}, as_text=True).texts[at]
        return as_labels(name, text, columns[name], ledger)

    return replace(from_pandas(pd.DataFrame(columns, copy=False), names), spelt=spelt)


def _check_row_names(file: "_File", ledger: Ledger) -> None:
    """If the first fields repeat, it may be another column that has no name."""
    first = file.read({0}, as_text=True).texts[0]
    if len(first.words) < len(first.codes):
        raise DidmatchError(
            "Each row of the file has one field more than the header, and the first fields repeat, "
            "so they are not row names. Give every column a name."
        )
    ledger.note("Each row has one field more than the header: the first is read as R's row names.")


def _are_words(column: pd.Series) -> bool:
    values = column.to_numpy() if column.dtype == object else ()
    return isinstance(next((value for value in values if value is not None), None), str)


@dataclass
class _Found:
    """Columns by their place in a row."""

    numbers: dict[int, Array] = field(default_factory=dict)
    texts: dict[int, Text] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    spellings: dict[int, Spelling] = field(default_factory=lambda: defaultdict(Spelling))


@dataclass(frozen=True)
class _File:
    stored: Stored
    encoding: Encoding
    dialect: Dialect

    def read(self, places: set[int], as_text: bool = False) -> _Found:
        """Each column as plain numbers if it can be, and otherwise as text.

        A column that turns out to be text after the first block is read again.
        """
        found, late = _Found(), set[int]()
        holes = False  # looking for the words for missing is slow, so it waits until one is met
        textual = set(places) if as_text else set()
        pieces: dict[int, list[Any]] = {at: [] for at in places}
        for number, block in enumerate(self._blocks(found.skipped)):
            numeric = places - textual - late
            columns = self._tokenise(block.content, places - late, textual, holes)
            if not holes and any(columns[at].dtype.kind == "O" for at in numeric):
                holes = True
                columns = self._tokenise(block.content, places - late, textual, holes)
            failed = {at for at in numeric if not self._is_plain(columns[at])}
            for at in numeric - failed:
                found.spellings[at].add(block, at, columns[at])
            if failed and number == 0:
                textual |= failed
                columns = self._tokenise(block.content, places, textual, holes)
                holes = any(pd.isna(columns[at]).any() for at in places - textual)
            else:
                late |= failed
            if places == late:
                break
            for at in places - late:
                values = columns[at]
                pieces[at].append(pd.factorize(values) if at in textual else _compact(values))
        for at in places - late:
            if at in textual:
                found.texts[at] = _join_text(pieces.pop(at))
            else:
                found.numbers[at] = _join_numbers(pieces.pop(at))
        if late:
            again = self.read(late, as_text=True)
            found.texts.update(again.texts)
            found.skipped = again.skipped
        return found

    def _blocks(self, skipped: list[str]) -> Iterator[Block]:
        with long_fields(), self.encoding.open(self.stored.path) as stream:
            blocks = Lines(stream, self.dialect, skipped).blocks()
            yield from progress(blocks, f"Reading {self.stored.name}")

    @property
    def _decimal(self) -> str | None:
        """The decimal mark, if it is beyond doubt."""
        marks = self.dialect.marks
        if self.dialect.delimiter == ",":
            return "." if "." in marks else None
        return next(iter(marks)) if len(marks) == 1 else None

    def _tokenise(
        self, block: bytes, places: set[int], textual: set[int], holes: bool
    ) -> dict[int, Array]:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=self.dialect.delimiter,
            header=None,
            names=range(len(self.dialect.header)),
            usecols=sorted(places),
            dtype=dict.fromkeys(textual, object),
            na_values={at: [] if at in textual else _MISSING for at in places},
            keep_default_na=False,
            na_filter=holes,
            skipinitialspace=True,
            skip_blank_lines=False,
            decimal=self._decimal or ".",
            low_memory=False,
            **_exact_floats(),
        )
        return {at: frame[at].to_numpy() for at in places}

    def _is_plain(self, values: Array) -> bool:
        """Whether pandas' numbers can be trusted: the mark is known, and no digit is lost."""
        if values.dtype.kind not in "if":
            return values.dtype.kind == "b"
        if np.isfinite(values[(values >= 2**53) | (values <= -(2**53))]).any():
            return False
        return values.dtype.kind == "i" or self._decimal is not None


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Older pandas keeps only 17 digits, leading zeros included, unless it is told otherwise."""
    read = pd.read_csv(io.BytesIO(b"0.000000000000000001234"), header=None)
    return {} if read.iloc[0, 0] == 1.234e-18 else {"float_precision": "round_trip"}


def _compact(values: Array) -> Array:
    """A copy that lets go of its block's other columns, in 32 bits if whole and small enough."""
    small = values.dtype.kind == "i" and np.abs(values).max() < 2**31
    return values.astype(np.int32 if small else values.dtype)


def _join_numbers(pieces: list[Array]) -> Array:
    return np.concatenate(pieces) if pieces else np.empty(0)


def _join_text(pieces: list[tuple[Array, Array]]) -> Text:
    positions, words = pd.factorize(np.concatenate([words for _, words in pieces]))
    tidied, words = pd.factorize(np.array(tidy_words(words.tolist()), dtype=object))
    positions = tidied[positions].astype(np.int32)
    maps = np.split(positions, np.cumsum([len(own) for _, own in pieces[:-1]]))
    codes = [to[own] for (own, _), to in zip(pieces, maps, strict=True)]
    return Text(np.concatenate(codes), words.tolist())
