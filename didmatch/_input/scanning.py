"""Quick checks on a block of delimited text, which spare most blocks a reading row by row."""

import re

import numpy as np

from didmatch._input.dialect import Dialect
from didmatch._types import Array, Ints

_QUOTE, _NEWLINE = ord('"'), ord("\n")
_SLICE = 1 << 17  # bytes that stay in the processor's cache


def regular_rows(block: bytes, dialect: Dialect) -> int:
    """The number of lines if each is plainly one row of data; otherwise 0."""
    delimiter, gaps = dialect.delimiter.encode(), len(dialect.header) - 1
    if dialect.escape or not gaps:
        return 0
    if delimiter == b" " and (block.startswith(b" ") or b"  " in block or b"\n " in block):
        return 0
    kept = delimiter + b'"\n\0\x1a'  # no ordinary row has the last two
    skeleton = block.translate(None, bytes(set(range(256)).difference(kept)))
    skeleton = skeleton.replace(b'""', b"")
    codes = np.frombuffer(block, np.uint8)
    if b'"' in skeleton:
        if not _quotes_open_fields(codes, delimiter):
            return 0
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton)
    rows = len(skeleton) // (gaps + 1)
    if skeleton != (delimiter * gaps + b"\n") * rows:
        return 0
    ends = np.flatnonzero(codes == _NEWLINE)
    return 0 if any(_any_ends(codes, ends, text) for text in _odd_endings(dialect)) else rows


def has_padding(block: bytes, delimiter: str, exponents: bool) -> bool:
    """Whether any field starts like 01; or, with `exponents`, holds one like that of 1E3."""
    everything = np.frombuffer(block, np.uint8)
    if re.match(rb"0\d", block):
        return True
    for at in range(0, len(everything), _SLICE):
        codes = everything[at : at + _SLICE + 2]
        digits = (codes - np.uint8(ord("0"))) < 10
        before, own = codes[:-2], codes[1:-1]
        found = before <= ord(",")  # line ends, tabs, spaces and quotes too
        if delimiter > ",":
            found |= before == ord(delimiter)
        found &= own == ord("0")
        if exponents:
            found |= digits[:-2] & ((own | np.uint8(32)) == ord("e"))
        if (found & digits[2:]).any():
            return True
    return False


def _quotes_open_fields(codes: Array, delimiter: bytes) -> bool:
    """Whether every opening quote starts a field, unlike the mark for inches in 5" nail."""
    openers = np.flatnonzero(codes == _QUOTE)[::2]
    return bool(np.isin(codes[openers - 1], list(delimiter + b'"\n')).all())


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
