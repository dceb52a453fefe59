"""The encoding of a text file."""

import codecs
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from didmatch._input.ledger import Ledger

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "latin-1")
_PIECE = 1 << 20
_AS_WINDOWS = "didmatch.windows"
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|\xef\xbb\xbf")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


@dataclass(frozen=True)
class Encoding:
    """A codec, and what it does with bytes that it does not know."""

    name: str
    errors: str = "strict"

    def open(self, path: Path) -> IO[str]:
        """The file as text, with every kind of line end as a newline."""
        return path.open(encoding=self.name, errors=self.errors)


UTF8 = Encoding("utf-8-sig")


def find_encoding(path: Path, wanted: Collection[str], ledger: Ledger) -> Encoding:
    """By the byte-order mark; else UTF-8 if it can be; else the page that spells `wanted`."""
    head = next(_pieces(path), b"")
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return Encoding(name)
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 4 > min(even, odd):
        return Encoding("utf-16-be" if even > odd else "utf-16-le")
    if _decodes(path, "utf-8"):
        return UTF8

    def names_found(encoding: Encoding) -> int:
        errors = "ignore" if encoding.errors == "strict" else encoding.errors
        text = head.decode(encoding.name, errors).casefold()
        return sum(name.casefold() in text for name in wanted)

    mixed = Encoding(UTF8.name, _AS_WINDOWS)
    candidates = [Encoding(page) for page in _CODE_PAGES]
    if any(_UTF8_LETTER.search(piece) for piece in _pieces(path) if not piece.isascii()):
        candidates.insert(0, mixed)
    candidates.sort(key=names_found, reverse=True)
    found = next(e for e in candidates if e is mixed or _decodes(path, e.name))
    if found is mixed:
        ledger.note(
            "The file mixes two encodings, and was read as UTF-8 and cp1252. Check that no "
            "accented label is spelt in two ways."
        )
    else:
        ledger.note(
            f"The file is not UTF-8 and was read as {found.name}. No number depends on that, but "
            "accented labels may be misspelt."
        )
    return found


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while piece := stream.read(_PIECE):
            yield piece


def _decodes(path: Path, name: str) -> bool:
    decoder = codecs.getincrementaldecoder(name)()
    try:
        for piece in _pieces(path):
            if not piece.isascii() or decoder.getstate()[0]:
                decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True
