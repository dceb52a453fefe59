"""LaTeX for a table, which needs booktabs alone. All the user's text passes through `escape`."""

import itertools
import re

from didmatch._errors import DidmatchError
from didmatch._report.formats.contents import Contents, Span
from didmatch._report.formats.escaping import FOREIGN, FOREIGN_DEFINITION, escape
from didmatch._report.formats.fitting import BREAKS, Widths, ems, fit
from didmatch._report.mathematics import Math, parts
from didmatch._report.numbers import MARKS, Number

_PAGE = 38.5  # ems: the article class in \footnotesize, or margins of an inch in \normalsize
_IF_TOO_WIDE = r"\ifdim\wd0>\linewidth"
_SHRINK = [
    r"\sbox0{\dmtable}%",
    *(
        rf"{_IF_TOO_WIDE}\sbox0{{\{size}\dmtable}}\fi"
        for size in ("small", "footnotesize", "scriptsize")
    ),
    _IF_TOO_WIDE + r"\sbox0{\ifdefined\resizebox\resizebox{\linewidth}{!}{\scriptsize\dmtable}"
    r"\else\tiny\dmtable\fi}\fi",
]


def table(contents: Contents) -> str:
    """The tabular in the largest type that fits the line, with its notes to the same width."""
    lines = [r"\begingroup\def\dmtable{%", *_tabular(contents), "}%", *_SHRINK]
    lines.append(r"\noindent\begin{minipage}{\wd0}\usebox0\par\smallskip\footnotesize\raggedright")
    lines += [escape(_breakable(note, 12)) + r"\par" for note in contents.notes]
    lines.append(r"\end{minipage}\endgroup")
    caption, label = contents.caption, contents.label
    if label is not None and not re.fullmatch(r"[\w:.\-/ ]+", label, re.ASCII):
        raise DidmatchError(f"label={label!r} is a key for \\ref: use letters, digits and :._-")
    if caption is not None or label is not None:
        top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(caption or '')}}}"]
        top += [rf"\label{{{label}}}"] if label else []
        lines = [*top, r"\smallskip", *lines, r"\end{table}"]
    needed = [FOREIGN_DEFINITION + "%"] if any(FOREIGN in line for line in lines) else []
    return "\n".join([*needed, *lines])


def _tabular(contents: Contents) -> list[str]:
    widths = fit(contents, _PAGE)
    lines = [] if widths.is_usual else [rf"\setlength\tabcolsep{{{widths.gap / 2:.2f}em}}%"]
    lines += [r"\begin{tabular}{l" + "c" * (contents.columns - 1) + "}", r"\toprule"]
    for row in contents.spans():
        lines.append(_row([_spanning(span, widths) for span in row]))
        rules = [rf"\cmidrule(lr){{{s.start + 1}-{s.stop}}}" for s in row if s.size > 1]
        lines += [" ".join(rules)] if rules else []
    for block in contents.blocks:
        lines.append(r"\midrule")
        rows = [
            [_field(Span(text, at, 1), widths, "t") for at, text in enumerate(row)] for row in block
        ]
        for at, (fields, following) in enumerate(itertools.pairwise(block)):
            if not following[0] and rows[at][0].startswith(r"\parbox"):
                # A label that wraps runs on beside the error, which stays under its estimate.
                label = rows[at][0]
                rows[at][0] = rf"\smash{{{label}}}"
                if ems(fields[0]) > 1.3 * widths.columns[0]:
                    rows[at + 1][0] = (
                        rf"\vphantom{{\raisebox{{\normalbaselineskip}}[0pt]{{{label}}}}}"
                    )
        lines += map(_row, rows)
    return [*lines, r"\bottomrule", r"\end{tabular}%"]


def _row(fields: list[str]) -> str:
    return " & ".join(fields) + r" \\"


def _spanning(span: Span, widths: Widths) -> str:
    text = _field(span, widths, "b")
    return text if span.size == 1 else rf"\multicolumn{{{span.size}}}{{c}}{{{text}}}"


def _field(span: Span, widths: Widths, baseline: str) -> str:
    """Text that is wider than its room becomes a paragraph."""
    text, room = span.text, widths.room(span)
    if ems(text) <= room + 0.01:
        return _number(text) if isinstance(text, Number) else escape(text)
    body = _number(text) if isinstance(text, Number) else escape(_breakable(text, room))
    side = r"\centering" if span.start else r"\raggedright\hangindent=.7em"
    return rf"\parbox[{baseline}]{{{room + 0.1:.1f}em}}{{{side}\strut {body}\strut}}"


def _breakable(text: str, room: float) -> str:
    """Let a name such as log_income_per_head break, if it is wider than the room."""

    def word(found: re.Match[str]) -> str:
        return BREAKS.sub("\u200b", found[0]) if ems(found[0]) > room else found[0]

    return Math(*(re.sub(r"\S+", word, p) if isinstance(p, str) else p for p in parts(text)))


def _number(text: str) -> str:
    """Numbers keep their digits together, so they can be searched for; marks take no width."""
    body = re.sub(r"e([+-]\d+)", lambda m: rf"$\times10^{{{int(m[1])}}}$", text.strip())
    body = re.sub(r"(?<!\{)-", "$-$", body).replace("<", "$<$").replace("[", "{[}")
    body = re.sub(f"[{MARKS}]+", lambda m: rf"\rlap{{$^{{{m[0]}}}$}}", body)
    return body.replace("†", r"\dagger")
