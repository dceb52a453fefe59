"""What rows are called, when two of them are the same, and which ones a user asked for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from didmatch._errors import DidmatchError, listing, show
from didmatch._report.mathematics import joined

EVENT_TIME = "Event time"
_PREFIXES = {"event": EVENT_TIME, "cohort": "Cohort", "calendar": "Period"}
_JOINS = {
    ":": re.compile(r"(?<=[^:\s]):(?=[^:\s\d/])"),  # not rel::2, 10:30 or "Note: ..."
    "^": re.compile(r"(?<=[\w`)\]])\^(?=[^\W\d]|`)"),
}
_LEVEL = re.compile(r"(::.*|\[.*\])$", re.DOTALL)
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(\s*([^,()]+?)\s*(?:,.*)?\)")


def names_of(index: pd.Index, kind: str) -> list[str]:
    """A name for each row that says what it is, among rows of other kinds."""
    if kind == "cells":
        return [f"Cohort {show(cohort)}, period {show(period)}" for cohort, period in index]
    prefix = _PREFIXES.get(kind, "")
    relative = index.name == "event" or (index.dtype.kind in "if" and index.min() < 0)
    if kind == "event" and not relative:
        prefix = "Period"
    return [f"{prefix} {show(label)}".strip() for label in index]


def factors(term: str, sign: str = ":") -> list[str]:
    """The sides of an interaction. A sign within brackets or backticks joins nothing."""
    return _split(term, _JOINS[sign])


def listed_terms(text: str) -> list[str]:
    """The terms in "a + b" or "a, b"."""
    return _split(text, re.compile(r"\s*[+,]\s*")) if text else []


def _split(term: str, joins: re.Pattern[str]) -> list[str]:
    found, start = [], 0
    for join in joins.finditer(term):
        before = term[start : join.start()]
        depth = sum(map(before.count, "([")) - sum(map(before.count, ")]"))
        if depth <= 0 and before.count("`") % 2 == 0:
            found.append(before)
            start = join.end()
    return [*found, term[start:]]


def identity(term: str, sign: str = ":") -> tuple[str, ...]:
    """The same for a:b and b:a."""
    return tuple(sorted(factors(term, sign)))


def variables(term: str) -> str:
    """A coefficient's name without its levels: region for C(region)[T.west]."""
    bare = [_LEVEL.sub("", factor) or factor for factor in factors(term)]
    return ":".join(call[1] if (call := _FACTOR.fullmatch(name)) else name for name in bare)


@dataclass(frozen=True)
class Labels:
    """The user's names for terms, or for the variables within them."""

    given: Mapping[str, str] = field(default_factory=dict)

    def whole(self, name: str) -> str:
        """For a name that is no interaction, whatever signs it holds."""
        if name in self.given:
            return self.given[name]
        return joined(self.given.get(part, part) for part in re.split(r"(::|\[.*?\])", name))

    def term(self, name: str, sign: str = ":") -> str:
        """An interaction takes its label in either order, or else prints with a times sign."""
        sides = factors(name, sign)
        if name not in self.given and len(sides) > 1:
            same = (key for key in self.given if identity(key, sign) == identity(name, sign))
            name = next(same, name)
        if name in self.given:
            return self.given[name]
        return joined(map(self.whole, sides), " × ")


def matching(pattern: str, rows: Sequence[Sequence[str]]) -> list[int]:
    """The rows with this among their names; failing that, those that it finds as a pattern."""
    wanted = identity(pattern)
    exact = [at for at, names in enumerate(rows) if wanted in map(identity, names)]
    if exact:
        return exact
    try:
        search = re.compile(pattern).search
    except re.error as error:
        raise DidmatchError(f"{pattern!r} is no row's name and no pattern: {error}.") from None
    return [at for at, names in enumerate(rows) if any(map(search, names))]


def chosen(option: str, patterns: Sequence[str], rows: Sequence[Sequence[str]]) -> list[int]:
    """The rows that any pattern matches, in the order of the patterns. None is an error."""
    found = [at for pattern in patterns for at in matching(pattern, rows)]
    if patterns and not found:
        known = listing([names[0] for names in rows], 8)
        raise DidmatchError(f"{option}={list(patterns)} matches none of {known}.")
    return list(dict.fromkeys(found))
