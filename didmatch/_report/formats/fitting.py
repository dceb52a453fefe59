"""Widths of columns that keep a table on the page. All lengths are in ems, and are estimates."""

import re
import unicodedata
from dataclasses import dataclass

from didmatch._report.formats.contents import Contents, Span
from didmatch._report.mathematics import Expression, parts
from didmatch._report.numbers import MARKS, Number

BREAKS = re.compile(r"(?<=[_/])(?=[^\W_])|(?<=[^\W\d][.(])(?=\w)|(?<=::)")
"""Where a name may be broken that is longer than its column."""

_EMS = {
    **dict.fromkeys("ijl.,:;'![]|", 0.28),
    **dict.fromkeys("f- ", 0.33),
    **dict.fromkeys("rstI()_", 0.39),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys("bdhnpukqvxy", 0.55),
    **dict.fromkeys("mw%&+=<>×−@#", 0.82),
    **dict.fromkeys("MW—", 1.0),
}
_USUAL_GAP, _LEAST_GAP = 1.2, 0.7
_MARK = 0.42
_LONGEST_WORD = 6.5  # a longer one is broken, if it can be
_LEAST_STUB = 7.0
_MOST_STRETCH = 5.0
_OVERRUN = 1.07  # smaller type makes up for this much, and reads better than broken intervals
_STEP = 0.1


def ems(text: str) -> float:
    """The width of text in a book face. Marks after a number hang outside it."""
    if isinstance(text, Number):
        text = text.rstrip(MARKS + " ").replace("-", "−")
    return sum(map(_em, text))


def _em(character: str) -> float:
    if unicodedata.combining(character):
        return 0
    if unicodedata.east_asian_width(character) in "WF":
        return 1
    return _EMS.get(character, 0.75 if character.isupper() else 0.5)


def _unbroken(text: str) -> float:
    """The widest stretch that must stay on one line."""
    if isinstance(text, Number):
        return max(ems(Number(word)) for word in text.split(" "))
    widest = 0.0
    for part in parts(text):
        words = [str(part)] if isinstance(part, Expression) else re.split(r"\s|(?<=\w-)", part)
        for word in words:
            pieces = BREAKS.split(word) if ems(word) > _LONGEST_WORD else [word]
            widest = max(widest, *map(ems, pieces))
    return widest


@dataclass(frozen=True)
class Widths:
    """The room for the text of each column, and the gap between two columns."""

    columns: list[float]
    gap: float

    def room(self, span: Span) -> float:
        return sum(self.columns[span.start : span.stop]) + self.gap * (span.size - 1)

    @property
    def total(self) -> float:
        return sum(self.columns) + self.gap * len(self.columns)

    @property
    def is_usual(self) -> bool:
        return self.gap == _USUAL_GAP


def fit(contents: Contents, page: float, hanging: bool = True) -> Widths:
    """Narrow the gaps, then wrap the widest text, then intervals, until the table fits.

    Words and numbers are never broken, so the table may still be wider than the page. Stars
    that are `hanging` stand in the gap after their column.
    """
    header = [span for row in contents.spans() for span in row]
    columns = [
        [*(s.text for s in header if (s.start, s.size) == (at, 1)), *(r[at] for r in contents.body)]
        for at in range(contents.columns)
    ]
    if not hanging:
        columns = [[_with_room_for_marks(text) for text in column] for column in columns]
    natural = [max(map(ems, column), default=0) for column in columns]
    least = [max(map(_unbroken, column), default=0) for column in columns]
    least[0] = max(least[0], min(natural[0], _LEAST_STUB))
    numbers = [max((ems(t) for t in own if isinstance(t, Number)), default=0) for own in columns]

    for span in header:  # a span wraps to the width of its columns, unless one word is wider
        lacking = max(_unbroken(span.text) - Widths(least, _LEAST_GAP).room(span), 0)
        for at in range(span.start, span.stop):
            least[at] += lacking / span.size
    natural = list(map(max, natural, least))

    roomy = natural.copy()
    for span in header:  # where there is room, a span may push its columns a little apart
        lacking = ems(span.text) - Widths(roomy, _USUAL_GAP).room(span)
        for at in range(span.start, span.stop):
            roomy[at] += lacking / span.size if 0 < lacking < _MOST_STRETCH else 0
    loose = Widths(roomy, max(_USUAL_GAP, _gap_for_marks(columns, natural)))
    if loose.total <= page:
        return loose
    whole = _narrowed(columns, natural, list(map(max, least, numbers)), page)
    if whole.total <= page * _OVERRUN:
        return whole
    broken = [
        low if widest > low else full
        for full, low, widest in zip(natural, least, numbers, strict=True)
    ]
    return _narrowed(columns, broken, least, page)


def _narrowed(
    columns: list[list[str]], widths: list[float], floors: list[float], page: float
) -> Widths:
    """The widest column gives way first; the labels of rows may be twice as wide as another."""
    widths = widths.copy()
    while True:
        fitted = Widths(widths, max(_LEAST_GAP, _gap_for_marks(columns, widths)))
        spare = [at for at, floor in enumerate(floors) if widths[at] > floor]
        if fitted.total <= page or not spare:
            return fitted
        widest = max(spare, key=lambda at: widths[at] / (1 if at else 2))
        step = max(_STEP, (fitted.total - page) / (2 * len(widths)))
        widths[widest] = max(widths[widest] - step, floors[widest])


def _with_room_for_marks(text: str) -> str:
    return Number(re.sub(f"[{MARKS}]", "r", text)) if isinstance(text, Number) else text


def _gap_for_marks(columns: list[list[str]], widths: list[float]) -> float:
    """Stars hang to the right of a centred number, and must not reach the next column's."""
    gaps = [0.0]
    for at in range(1, len(columns) - 1):
        for text, beside in zip(reversed(columns[at]), reversed(columns[at + 1]), strict=False):
            marks = sum(map(text.count, MARKS)) if isinstance(text, Number) else 0
            if marks:
                slack = widths[at] - ems(text) + max(widths[at + 1] - ems(beside), 0)
                gaps.append(marks * _MARK + 0.35 - slack / 2)
    return round(max(gaps), 2)
