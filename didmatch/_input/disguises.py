"""Telling text that stands for numbers, such as 42.9% or 12 kg, from text that names categories."""

import re

from didmatch._input.columns import Codes

CURRENCY = r"(?:US|[ACR])?\$|[€£¥₹₩₽₺₪₫₱₦¢]"

_FEW = 20  # this many whole numbers among other words may well be codes of categories
_DRESSED = re.compile(
    rf"(?P<before>(?:[-+−–(<>≤≥~≈±=' ]|{CURRENCY}|(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|Rs\.?) ?)*)"
    r"(?P<digits>(?:\d+(?:[.,'’ ]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"(?P<after>(?:[^\d+]\D{0,14}[23]?| ?[\[(]\w{1,2}[\])])?)"
)
_SIGN = re.compile(rf"[%‰°]|{CURRENCY}|USD|EUR|GBP|CHF|JPY|CAD|AUD|Rs")
_UNIT = re.compile(
    r"[kmµc]?(?:g|m|l|w|wh)[23²³]?|t|lbs?|oz|ft|in|mi|ha|acres?|k|bn|mn|million|billion|thousand"
    r"|h|hrs?|hours?|mins?|minutes?|days?|weeks?|months?|yrs?|years?|pp|pct|percent|bps?|ppm"
    r"|dollars?|euros?|kr|zł",
    re.IGNORECASE,
)
_ORDINAL = re.compile(r"(?:st|nd|rd|th)\b", re.IGNORECASE)
_NO_VALUE = re.compile(
    r"[\W_]*|\.[a-z]|[(\[]\w{1,3}[)\]]|#[\w/]+[!?]?|x+|n[./ ]?[adr]\.?|k\.? ?a\.?|s\.?[od]\.?"
    r"|<?na>?|nan|nat|null|nil|none|missing|miss|unknown|unk|refused|dk|don['’]?t know|blank"
    r"|suppressed|withheld|confidential|redacted|no (?:data|answer|response)|tbd"
    r"|not (?:available|applicable|reported|recorded|stated|known)",
    re.IGNORECASE,
)


def disguised_numbers(column: Codes, name: str) -> str | None:
    """If this text is numbers with signs, units or words for missing: the error to give.

    None if it names categories, or if every label is a plain number.
    """
    labels = [" ".join(str(label).split()) for label in column.labels]
    dressed: dict[int, re.Match[str]] = {}
    blanks, words = [], []
    for at, label in enumerate(labels):
        found = _DRESSED.fullmatch(label)
        if found and not _ORDINAL.match(found["after"]):
            dressed[at] = found
        elif _NO_VALUE.fullmatch(label):
            blanks.append(at)
        else:
            words.append(at)
    if len(dressed) <= len(words):
        return None
    marked = [at for at in dressed if not _is_plain(labels[at])]
    if not _are_amounts(list(dressed.values()), bool(words)):
        return None
    if marked:
        odd, remedy = marked[0], "Write bare numbers, without signs, units or thousands separators"
    elif blanks or words:
        odd, remedy = (words or blanks)[0], "Correct such fields, or leave them empty if missing"
    else:
        return None
    row = int((column.codes == odd).argmax()) + 1
    return (
        f"{name!r} must be numeric, but row {row:,} holds {labels[odd]!r}, which is text. "
        f"{remedy}. If {name!r} is a categorical covariate, write factor({name})."
    )


def _is_plain(label: str) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def _are_amounts(numbers: list[re.Match[str]], among_words: bool) -> bool:
    """Whether these measure something, unlike the classes 1a and 2b or the bands <5 and 5-9."""
    fractions = any(re.search(r"[.,]\d", number["digits"]) for number in numbers)
    many = len(numbers) > _FEW
    if among_words and not (fractions or many):
        return False
    if any(_SIGN.search(number["before"] + number["after"]) for number in numbers):
        return True
    endings = [number["after"].strip(" .*†‡)-") for number in numbers]
    if all(not ending or _UNIT.fullmatch(ending) for ending in endings):
        return True
    bare = endings.count("") > len(endings) / 2  # the rest carry a footnote's letter
    return fractions or (many and (bare or len(set(endings)) == 1))
