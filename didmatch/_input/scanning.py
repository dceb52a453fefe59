"""Quick checks on a block of delimited text, which spare most blocks a reading row by row."""

from dataclasses import dataclass, field

import numpy as np

from didmatch._input.dialect import Dialect
from didmatch._types import Array, Ints

_QUOTE, _NEWLINE, _ZERO = b'"\n0'
_SLICE = 1 << 17  # bytes that stay in the processor's cache


@dataclass(frozen=True)
class Block:
    """Whole rows in UTF-8, each with as many fields as the header."""

    content: bytes
    ends: Ints
    """Rows x fields: the position of the separator or line end after each field."""


def regular_block(content: bytes, dialect: Dialect) -> Block | None:
    """The block, if each of its lines is plainly one row of data."""
    width = len(dialect.header)
    if dialect.escape or width == 1 or b"\0" in content or b"\x1a" in content:
        return None
    if dialect.delimiter == " " and (content[:1] == b" " or b"  " in content or b"\n " in content):
        return None
    codes = np.frombuffer(content, np.uint8)
    ends = _separators(codes, dialect)
    if b'"' in content:
        kinds = codes.take(ends)
        is_quote = kinds == _QUOTE
        inside = np.logical_xor.accumulate(is_quote)
        if (enclosed := kinds[inside & ~is_quote]).size:
            # The mark for inches in 5" nail does not open a quote, since it starts no field.
            before = codes.take(ends[inside & is_quote] - 1)
            opens = np.isin(before, [ord(dialect.delimiter), _NEWLINE, _QUOTE])
            if (enclosed == _NEWLINE).any() or not opens.all():
                return None
        ends = ends[~(inside | is_quote)]
    ends_line = codes.take(ends) == _NEWLINE
    if len(ends) != width * np.count_nonzero(ends_line) or not ends_line[width - 1 :: width].all():
        return None
    if any(_any_ends(codes, ends[width - 1 :: width], text) for text in _odd_endings(dialect)):
        return None
    return Block(content, ends.reshape(-1, width))


def written_block(content: bytes, dialect: Dialect) -> Block:
    """A block that the csv module wrote, and that needs no check."""
    codes = np.frombuffer(content, np.uint8)
    ends = _separators(codes, dialect)
    is_quote = codes.take(ends) == _QUOTE
    outside = ~(np.logical_xor.accumulate(is_quote) | is_quote)
    return Block(content, ends[outside].reshape(-1, len(dialect.header)))


@dataclass
class Spelling:
    """How a column writes its numbers, as far as that shows whether one has two spellings."""

    irregular: bool = False
    """There are fractions, exponents or spaces."""
    padded: set[int] = field(default_factory=set)
    """The lengths of the fields with leading zeros."""
    shortest: float = np.inf
    """The least length of any field."""

    @property
    def is_unique(self) -> bool:
        """Whole numbers with no leading zeros, or all filled with zeros to one length."""
        return not self.irregular and self.padded <= {self.shortest}

    def add(self, block: Block, place: int, values: Array) -> None:
        """Take in a block's field at this place, which pandas read as these values."""
        is_float = values.dtype.kind == "f"
        if self.irregular or (is_float and (np.abs(np.modf(values)[0]) > 0).any()):
            self.irregular = True
            return
        codes, ends = np.frombuffer(block.content, np.uint8), block.ends[:, place]
        starts = 1 + (block.ends[:, place - 1] if place else np.append(-1, block.ends[:-1, -1]))
        if is_float:
            starts, ends = starts[np.isfinite(values)], ends[np.isfinite(values)]
        if not len(starts):
            return
        quoted = codes.take(starts) == _QUOTE
        starts, ends = starts + quoted, ends - quoted
        first, lengths = codes.take(starts), ends - starts
        self.shortest = min(self.shortest, lengths.min())
        padded = np.flatnonzero(first == _ZERO)
        padded = padded[codes.take(starts[padded] + 1) - np.uint8(_ZERO) < 10]
        self.padded.update(np.flatnonzero(np.bincount(lengths[padded])).tolist())
        self.irregular = bool((first <= ord("+")).any())
        for back in (2, 3, 4) if is_float else ():
            last = codes.take((ends - back)[lengths > back])
            self.irregular |= bool(np.isin(last, list(b"eE")).any())


def _separators(codes: Array, dialect: Dialect) -> Ints:
    """The positions of all separators, line ends and quotes."""
    found = []
    for at in range(0, len(codes), _SLICE):
        own = codes[at : at + _SLICE]
        marks = (own == ord(dialect.delimiter)) | (own == _NEWLINE) | (own == _QUOTE)
        found.append(np.flatnonzero(marks) + at)
    return np.concatenate(found)


def _odd_endings(dialect: Dialect) -> list[str]:
    """How an empty row, a remark padded to the full width, and the header end."""
    delimiter, names = dialect.delimiter, dialect.written[1:]
    endings = [delimiter * (len(dialect.header) - 1)]
    for between in (delimiter, delimiter + " ") if names else ():
        endings += [between.join(names), between.join(f'"{name}"' for name in names)]
    return endings


def _any_ends(codes: Array, ends: Ints, text: str) -> bool:
    """Whether any of the lines that end at these positions ends with the text."""
    for back, code in enumerate(reversed(text.encode()), start=1):
        ends = ends[codes.take(ends - back, mode="wrap") == code]
        if not len(ends):
            return False
    return True
