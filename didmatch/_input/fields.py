"""The text in a file's cells, as numbers, words and missing values."""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError

_MISSING = re.compile(r"|\.[a-z]?|\.\.|#?n/a|na|nan|null|none|<na>|nat|[-–—]", re.IGNORECASE)
_MISSING_WORD = re.compile(r"|\.|NA|N/A|#N/A|NaN|nan|NULL|<NA>")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TRUTH = {"true": 1.0, "false": 0.0}


def read_fields(columns: Mapping[str, list[str]], decimal: str | None) -> dict[str, pd.Series]:
    """Type each column.

    The decimal mark is read off the numbers themselves. Where they allow both marks, as in
    1,234, `decimal` decides: "." if it is known, "" if a point is the usual reading but a comma
    is in doubt, None if both are in doubt.
    """
    plain = {name: _plain(cells, decimal == ".") for name, cells in columns.items()}
    coded = {name: _distinct(columns[name]) for name, done in plain.items() if done is None}
    marks = {name: _marks(words) for name, (_, words) in coded.items()}
    shown = {found[0] for found in marks.values() if len(found) == 1}
    typed = {}
    for name, done in plain.items():
        if done is None:
            codes, words = coded[name]
            mark = _choose(name, words, marks[name], shown, decimal)
            values = _numbers(words, mark) if mark else _words(name, words)
            done = values.take(codes).reset_index(drop=True)
        typed[name] = done
    return typed


def _plain(cells: list[str], point: bool) -> pd.Series | None:
    """The common case, quickly: every cell is a number as a program would write it."""
    text = "\n".join(cells)
    if "_" in text or re.search(r"^0\d", text, re.MULTILINE):
        return None
    for kind in (np.int64, np.float64) if point and "." in text else (np.int64,):
        try:
            return pd.Series(np.array(cells, dtype=object).astype(kind))
        except (ValueError, OverflowError):
            continue
    return None


def _distinct(cells: list[str]) -> tuple[np.ndarray, list[str]]:
    codes, words = pd.factorize(np.array(cells, dtype=object))
    tidy = (unicodedata.normalize("NFC", " ".join(word.split())) for word in words)
    return codes, [word.replace("\u2212", "-").strip("\u200b\ufeff\x1a") for word in tidy]


def _marks(words: list[str]) -> str:
    """The decimal marks under which every cell is a number or missing."""
    filled = [w for w in words if not _MISSING.fullmatch(w) and w.lower() not in _TRUTH]
    return "".join(m for m, number in _NUMBER.items() if all(map(number.fullmatch, filled)))


def _choose(name: str, words: list[str], marks: str, shown: set[str], decimal: str | None) -> str:
    if len(marks) < 2:
        return marks
    doubtful = next((w for w in words if re.search(r"\d[.,]\d", w)), None)
    if doubtful is None:
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    if not shown and (decimal == "." or (decimal == "" and "." in doubtful)):
        return "."
    raise DidmatchError(
        f"{name!r} holds {doubtful!r}, where the mark could be decimal or separate thousands. "
        "Save the file without thousands separators and with commas between fields, or load it "
        "with pandas.read_csv(decimal=..., thousands=...) and pass the frame."
    )


def _numbers(words: list[str], mark: str) -> pd.Series:
    rewrite = str.maketrans(mark, ".", " '’" + ".,".replace(mark, ""))
    cleaned = [None if _MISSING.fullmatch(word) else word.translate(rewrite) for word in words]
    if all(word is None or word.lstrip("+-").isdigit() for word in cleaned):
        whole = [None if word is None else int(word) for word in cleaned]
        if any(value is not None and abs(value) >= 2**53 for value in whole):
            return pd.Series(whole, dtype=object)  # ids that floats would merge
    values = [np.nan if w is None else float(_TRUTH.get(w.lower(), w)) for w in cleaned]
    return pd.Series(values, dtype=np.float64)


def _words(name: str, words: list[str]) -> pd.Series:
    """Text. Among two-letter codes, NA is Namibia or North America and not a missing value."""
    codes = all(re.fullmatch(r"[A-Z]{2}|\.?", word) for word in words)
    kept = [None if _MISSING_WORD.fullmatch(w) and not (codes and w == "NA") else w for w in words]
    numeric = sum(any(n.fullmatch(word) for n in _NUMBER.values()) for word in words)
    if numeric > len(words) / 2:  # numbers with a stray word: let the error show that word
        mark = max(_NUMBER, key=lambda m: sum(bool(_NUMBER[m].fullmatch(w)) for w in words))
        kept = [w.replace(mark, ".") if w and _NUMBER[mark].fullmatch(w) else w for w in kept]
    spellings: dict[str, str] = {}
    for word in filter(None, kept):
        if (other := spellings.setdefault(word.casefold(), word)) != word:
            raise DidmatchError(
                f"{name!r} holds both {other!r} and {word!r}. If they are the same, spell them "
                "alike; if not, load the file with pandas and pass the frame."
            )
    return pd.Series(kept, dtype=object)
