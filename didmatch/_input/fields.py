"""The text in a file's fields, as numbers, words and missing values."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._input.columns import encode
from didmatch._input.disguises import CURRENCY
from didmatch._input.ledger import Ledger
from didmatch._types import Array, Ints

MISSING_WORDS = frozenset(["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N"])
"""Missing in any column. Among numbers, so is all that `_MISSING` matches."""

_MISSING = re.compile(r"|\.[a-z]?|\.\.|#?n/a|na|nan|null|none|<na>|nat|\\n|[-–—]", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+{lakhs})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group, lakhs in ((".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}
_TRUTH = {"true": 1.0, "false": 0.0}
_SIGN = re.compile(rf" ?(%|{CURRENCY}) ?")
_TICKER = re.compile(r"[A-Z][A-Z\d.-]{0,5}")
_MANY = 20
_AS_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")


@dataclass(frozen=True)
class Text:
    """A column as its distinct words, and each row's position among them."""

    codes: Ints
    words: list[str]

    def spread(self, per_word: pd.Series) -> pd.Series:
        return pd.Series(per_word.to_numpy()[self.codes], dtype=per_word.dtype, copy=False)

    def per_word(self, column: pd.Series) -> Array:
        """The reverse of `spread`."""
        rows = np.empty(len(self.words), dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return column.to_numpy()[rows]


def tidy_words(words: list[str]) -> list[str]:
    """Without stray spaces and invisible characters, and with accents stored one way."""
    joined = "\0" + "\0".join(words) + "\0"
    untidy = ("\0 ", " \0", "  ", "\t", "\n", "\x1a")
    if joined.isascii() and not any(mark in joined for mark in untidy):
        return words
    tidy = (unicodedata.normalize("NFC", " ".join(word.split())) for word in words)
    return [word.translate(_AS_ASCII).strip("\u200b\u200e\u200f\ufeff\x1a") for word in tidy]


def looks_numeric(word: str) -> bool:
    """Whether this is a number under either decimal mark."""
    return any(number.fullmatch(word) for number in _NUMBER.values())


def marks_shown(columns: Iterable[Sequence[str]]) -> frozenset[str]:
    """The decimal marks that some column of numbers shows beyond doubt, as 0.5 or 1,25 does."""
    found = (_marks(_undressed(tidy_words(list(set(words))))[0]) for words in columns)
    return frozenset(marks for marks in found if len(marks) == 1)


def read_fields(
    columns: Mapping[str, Text], shown: frozenset[str], delimiter: str, ledger: Ledger
) -> dict[str, pd.Series]:
    """Type each column. `shown` holds the decimal marks that the rest of the file shows."""
    typed = {}
    for name, text in columns.items():
        if all(word.isdecimal() and len(word) < 16 for word in text.words):
            typed[name] = text.spread(pd.Series(list(map(int, text.words)), dtype=np.int64))
    columns = {name: text for name, text in columns.items() if name not in typed}
    bare = {name: _undressed(text.words) for name, text in columns.items()}
    marks = {name: _marks(words) for name, (words, _) in bare.items()}
    shown = shown.union(found for found in marks.values() if len(found) == 1)
    for name, text in columns.items():
        words, sign = bare[name]
        if not marks[name]:
            typed[name] = text.spread(_words(name, text, ledger))
            continue
        mark = marks[name]
        if len(mark) > 1:
            mark = _choose(name, words, shown, delimiter, ledger)
        values = _numbers(words, mark)
        if sign:
            at = next(at for at, word in enumerate(text.words) if sign in word)
            ledger.note(
                f"{name!r} is read without its {sign} signs: {text.words[at]} as {values[at]:g}."
            )
        typed[name] = text.spread(values)
    return typed


def as_categories(text: Text, words: pd.Series) -> pd.Series:
    """A column of words as sorted categories, which spares hashing every row again."""
    own = encode(pd.Series(text.per_word(words)))
    return pd.Series(pd.Categorical.from_codes(own.codes[text.codes], own.labels), name=words.name)


def as_labels(name: str, text: Text, values: pd.Series, ledger: Ledger) -> pd.Series | None:
    """The words of a column that was read as these numbers, if the numbers say less."""
    numbers = text.per_word(values)
    if numbers.dtype.kind == "i" and len(pd.unique(numbers)) == len(numbers):
        return None
    words = pd.Series(text.words, dtype=object).mask(pd.isna(numbers))
    words = words.str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True)  # 7.0 is how a float writes 7
    pairs = pd.DataFrame({"word": words, "number": numbers}).dropna().drop_duplicates("word")
    pairs = pairs[~pairs.word.str.lower().isin(_TRUTH)]
    clashes = pairs[pairs.number.duplicated(keep=False)]
    if len(clashes):
        one, other = clashes.word[clashes.number == clashes.number.iloc[0]].iloc[:2]
        tell = ledger.warn if one.lstrip("0") == other.lstrip("0") else ledger.note
        tell(
            f"{name!r} holds both {one!r} and {other!r}, which are kept apart. If they are the "
            "same, spell them alike."
        )
    elif not pairs.word.str.fullmatch(r"\d{4}\.10").any():  # October, or a tenth of a year
        return None
    return text.spread(words).rename(name)


def _undressed(words: list[str]) -> tuple[list[str], str]:
    """Without the one percent or currency sign that the column has, and that sign.

    An accountant's (5) is -5 if the sign shows that these are amounts.
    """
    joined = "\0".join(words)
    if joined.isascii() and "%" not in joined and "$" not in joined:
        return words, ""
    signs = set(_SIGN.findall(joined))
    if len(signs) != 1:
        return words, ""
    (sign,) = signs
    at_edge = re.compile(rf"^([-+(]?){re.escape(sign)} ?| ?{re.escape(sign)}(\)?)$")
    bare = [at_edge.sub(r"\1\2", word, count=1) if sign in word else word for word in words]
    if not all(sign in w or w == "0" or _MISSING.fullmatch(w) for w in words):
        return words, ""  # 0.4 beside 40% could be on either scale
    if any(_MISSING.fullmatch(new) and new != old for new, old in zip(bare, words, strict=True)):
        return words, ""
    return [re.sub(r"^\((.+)\)$", r"-\1", word) for word in bare], sign


def _marks(words: list[str]) -> str:
    """The decimal marks under which every field is a number or missing."""
    return "".join(
        mark
        for mark, number in _NUMBER.items()
        if all(number.fullmatch(w) or _MISSING.fullmatch(w) or w.lower() in _TRUTH for w in words)
    )


def _choose(
    name: str, words: list[str], shown: frozenset[str], delimiter: str, ledger: Ledger
) -> str:
    """The decimal mark of a column in which any mark has three digits after it, as in 1,234."""
    doubtful = [word for word in words if re.search(r"\d[.,]\d", word)]
    if not doubtful:
        return "."
    example = doubtful[0]
    if delimiter == "," and "." in shown:
        return "."
    may_be_decimal = "." in example and not _grouped(words, doubtful)
    if len(shown) == 1 and not (delimiter == "," and may_be_decimal):
        (mark,) = shown
        if mark not in example:
            ledger.note(
                f"In {name!r}, the mark in {example} is read as separating thousands, since other "
                f"columns have {mark!r} before their decimals."
            )
        return mark
    if not shown and delimiter == "," and "." not in example:
        return "."
    if not shown and delimiter != ";" and may_be_decimal:
        return "."
    raise DidmatchError(
        f"{name!r} holds {example!r}, where the mark could be decimal or separate thousands. "
        "Save the file without thousands separators and with commas between fields, or load it "
        "with pandas.read_csv(decimal=..., thousands=...) and pass the frame."
    )


def _grouped(words: list[str], doubtful: list[str]) -> bool:
    """Whether 987 stands beside 1.200, which no way of writing decimals gives."""
    whole = any(word.lstrip("-").isdigit() and word != "0" for word in words)
    return whole and (len(doubtful) > 2 * _MANY or any(word.endswith("0") for word in doubtful))


def _numbers(words: list[str], mark: str) -> pd.Series:
    rewrite = str.maketrans(mark, ".", " '’" + ".,".replace(mark, ""))
    cleaned = [None if _MISSING.fullmatch(word) else word.translate(rewrite) for word in words]
    if all(word is None or word.lstrip("+-").isdigit() for word in cleaned):
        whole = [None if word is None else int(word) for word in cleaned]
        if any(value is not None and abs(value) >= 2**53 for value in whole):
            return pd.Series(whole, dtype=object)  # ids that floats would merge
    values = [np.nan if w is None else float(_TRUTH.get(w.lower(), w)) for w in cleaned]
    return pd.Series(values, dtype=np.float64)


def _words(name: str, text: Text, ledger: Ledger) -> pd.Series:
    """Text, with None for what is missing."""
    missing = MISSING_WORDS
    if "NA" in text.words and _na_is_a_code(text):
        missing -= {"NA"}
        ledger.note(f"In {name!r}, NA is read as a code like the others, and not as missing.")
    kept = [None if word in missing else word for word in text.words]
    sample = text.words[:: max(1, len(kept) // 500)]
    if sum(map(looks_numeric, sample)) > len(sample) / 2:  # let the error show the stray word
        mark = max(_NUMBER, key=lambda m: sum(bool(_NUMBER[m].fullmatch(w)) for w in sample))
        if mark != ".":
            kept = [w.replace(mark, ".") if w and _NUMBER[mark].fullmatch(w) else w for w in kept]
    _check_case(name, list(filter(None, kept)))
    return pd.Series(kept, dtype=object)


def _check_case(name: str, words: list[str]) -> None:
    folded = list(map(str.casefold, words))
    if len(set(folded)) == len(set(words)):
        return
    spellings: dict[str, str] = {}
    for key, word in zip(folded, words, strict=True):
        if (other := spellings.setdefault(key, word)) != word:
            raise DidmatchError(
                f"{name!r} holds both {other!r} and {word!r}. If they are the same, spell them "
                "alike; if not, load the file with pandas and pass the frame."
            )


def _na_is_a_code(text: Text) -> bool:
    """Among two-letter codes NA is Namibia. Among many tickers it is one, if as common as one."""
    others = [at for at, word in enumerate(text.words) if word not in MISSING_WORDS]
    if not others or not all(_TICKER.fullmatch(text.words[at]) for at in others):
        return False
    if all(re.fullmatch("[A-Z]{2}", text.words[at]) for at in others):
        return True
    rows = np.bincount(text.codes, minlength=len(text.words))
    own = rows[text.words.index("NA")]
    return len(others) >= _MANY // 2 and bool(rows[others].min() <= own <= rows[others].max())
