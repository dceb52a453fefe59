"""Mathematics among a table's or a figure's text. Only what `math` wraps is ever read as TeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

from didmatch._errors import DidmatchError, show
from didmatch._report.symbols import CHARACTERS, SUBSCRIPTS, SUPERSCRIPTS

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)
_ACCENTS = {
    **dict.fromkeys([r"\hat", r"\widehat"], "\u0302"),
    **dict.fromkeys([r"\bar", r"\overline"], "\u0304"),
    **dict.fromkeys([r"\tilde", r"\widetilde"], "\u0303"),
    r"\dot": "\u0307",
}
_SILENT = re.compile(r"\\(math[a-z]+|text[a-z]*|operatorname|boldsymbol|left|right|[bB]igg?|!)")
_FUNCTIONS = re.compile(r"\\(log|ln|exp|min|max|Pr|sinh?|cosh?|tanh?|lim|sup|inf)")


class Run(NamedTuple):
    """A stretch of text on the line (""), above it ("^") or below it ("_")."""

    text: str
    script: Literal["", "^", "_"] = ""


class Expression(NamedTuple):
    """TeX, and how it reads where there is no TeX."""

    tex: str
    runs: tuple[Run, ...]

    def __str__(self) -> str:
        return "".join(map(_on_one_line, self.runs))


class Math(str):
    """Text with mathematics in it. As a string, it is its reading in plain characters."""

    parts: tuple[str | Expression, ...]

    def __new__(cls, *parts: str | Expression) -> Math:
        text = super().__new__(cls, "".join(map(str, parts)))
        text.parts = parts
        return text

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.parts

    def __add__(self, other: str) -> str:
        return joined([self, other]) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> str:
        return joined([other, self]) if isinstance(other, str) else NotImplemented


def math(tex: str, text: str | None = None) -> str:
    r"""Mark TeX as mathematics, for any label, header, row, caption or note of a table or figure.

    All other text prints as it reads, dollar signs and backslashes included. Join mathematics to
    text with `+`; an f-string keeps only its reading in plain characters.

    Parameters
    ----------
    tex
        What would stand between dollar signs. LaTeX, Markdown and figures get it as it is.
    text
        What to print in plain text, HTML, Word and Excel. By default it is worked out from
        `tex`: Greek letters, common signs, accents, fractions, subscripts and superscripts.

    Returns
    -------
    str
        A string that remembers its TeX.

    Examples
    --------
    >>> import didmatch as dm
    >>> name = "Reform, " + dm.math(r"\beta_1")
    >>> print(name)
    Reform, β₁
    >>> result = dm.fit("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
    >>> r"Reform, $\beta_1$" in dm.etable(result, labels={"treat": name}).to_latex()
    True
    """
    if not isinstance(tex, str) or not tex.strip() or not isinstance(text, str | None):
        raise DidmatchError(f'math() takes TeX as text, such as r"\\beta", not {tex!r}.')
    if re.search(r"[\a\b\f\v]|[\t\r][a-z]", tex):
        raise DidmatchError(f'math({tex!r}) has lost a backslash: write a raw string, r"\\beta".')
    tex = " ".join(tex.split())
    tokens = _TOKEN.findall(tex)
    _check(tex, tokens)
    runs = _read(iter(tokens)) if text is None else [Run(text)]
    return Math(Expression(tex, tuple(runs)))


def _check(tex: str, tokens: list[str]) -> None:
    """Refuse what would break the document around it."""
    depth = 0
    for token in tokens:
        if token in "$%#&":
            remedy = "leave out the dollar signs" if token == "$" else f"write \\{token}"
            raise DidmatchError(f"math({tex!r}) cannot hold a bare {token}: {remedy}.")
        depth += (token == "{") - (token == "}")
        if depth < 0:
            break
    if depth:
        raise DidmatchError(f"The braces in math({tex!r}) do not pair up.")
    if tokens[-1] in "\\^_":
        raise DidmatchError(f"math({tex!r}) ends in {tokens[-1]}, which needs something after it.")


def _read(tokens: Iterator[str]) -> list[Run]:
    """The runs up to the brace that closes this group."""
    runs: list[Run] = []
    for token in tokens:
        if token == "}":
            break
        runs += _read_one(token, tokens)
    return runs


def _read_one(token: str, tokens: Iterator[str]) -> list[Run]:
    def argument() -> str:
        first = next((token for token in tokens if token != " "), "")
        return "".join(map(_on_one_line, _read_one(first, tokens)))

    if token == "{":
        return _read(tokens)
    if token in ("^", "_"):
        return [Run(argument(), "^" if token == "^" else "_")]
    if token in _ACCENTS:
        return [Run(argument() + _ACCENTS[token])]
    if token in (r"\frac", r"\tfrac", r"\dfrac"):
        return [Run(f"{_grouped(argument())}/{_grouped(argument())}")]
    if token == r"\sqrt":
        return [Run("√" + _grouped(argument()))]
    if token.startswith(r"\text"):
        return [Run(argument().replace("−", "-"))]
    if _SILENT.fullmatch(token):
        return []
    if token in ("~", r"\,", r"\;", r"\:"):
        return [Run(" ")]
    if token.startswith("\\"):
        bare = _FUNCTIONS.fullmatch(token) or not token[1:].isalpha()
        return [Run(CHARACTERS.get(token[1:], token[1:] if bare else token))]
    return [Run(token.replace("-", "−"))]


def _grouped(text: str) -> str:
    return text if text.isalnum() or len(text) < 2 else f"({text})"


def _on_one_line(run: Run) -> str:
    if not run.script:
        return run.text
    small = SUPERSCRIPTS if run.script == "^" else SUBSCRIPTS
    if all(character in small for character in run.text):
        return "".join(small[character] for character in run.text)
    return run.script + _grouped(run.text)


def parts(text: str) -> tuple[str | Expression, ...]:
    """The stretches of plain text, and the expressions between them."""
    return text.parts if isinstance(text, Math) else (text,)


def runs(text: str) -> list[Run]:
    """For the formats that have subscripts and superscripts, but no TeX."""
    found = [part.runs if isinstance(part, Expression) else [Run(part)] for part in parts(text)]
    return [run for own in found for run in own]


def joined(texts: Iterable[str], separator: str = "") -> str:
    """As `str.join`, but mathematics stays mathematics."""
    texts = list(texts)
    if not any(isinstance(text, Math) for text in texts):
        return separator.join(texts)
    pieces = [part for text in texts for part in (separator, *parts(text))]
    return Math(*(piece for piece in pieces[1:] if piece))


def as_text(value: Any) -> str:
    """Any label as text. Unlike `str`, it keeps mathematics."""
    return (
        value if isinstance(value, Math) else str(value) if isinstance(value, str) else show(value)
    )
