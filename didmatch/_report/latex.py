"""LaTeX for a table. All the user's text passes through `escape`."""

import re
import unicodedata
from collections.abc import Sequence

from didmatch._errors import DidmatchError
from didmatch._report.numbers import Number

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATHEMATICS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)),
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "«": "ll", "»": "gg"},
}
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},
        **{character: f"$\\{name}$" for character, name in _MATHEMATICS.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "\u2212": "$-$",
        "²": "$^2$",
    }
)


def escape(text: str) -> str:
    """Text that prints as it reads."""
    text = re.sub(r"[\s\x00-\x1f\x7f]+", " ", unicodedata.normalize("NFC", text))
    text = re.sub(r"-(?=-)", "-{}", text.translate(_ESCAPES))
    return re.sub(r"(?<![\w}])-(?=\d)", "$-$", text)


def table(
    header: Sequence[Sequence[str]],
    blocks: Sequence[Sequence[Sequence[str]]],
    caption: str | None,
    label: str | None,
    notes: Sequence[str],
) -> str:
    """A booktabs tabular, with its notes set to the same width below."""
    lines = [r"\begin{tabular}{l" + "c" * (len(header[0]) - 1) + "}", r"\toprule"]
    for block in (header, *blocks):
        lines += [" & ".join(map(_cell, row)) + r" \\" for row in block] + [r"\midrule"]
    lines[-1:] = [r"\bottomrule", r"\end{tabular}"]
    if notes:
        lines = [r"\begingroup\sbox0{%", *lines[:-1], r"\end{tabular}}%"]
        lines += [r"\begin{minipage}{\wd0}\usebox0\par\smallskip\footnotesize\raggedright"]
        lines += [escape(note) + r"\par" for note in notes] + [r"\end{minipage}\endgroup"]
    if caption is None and label is None:
        return "\n".join(lines)
    if label is not None and not re.fullmatch(r"[\w:.\-/ ]+", label, re.ASCII):
        raise DidmatchError(f"label={label!r} is a key for \\ref: use letters, digits and :._-")
    top = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape(caption or '')}}}"]
    top += [rf"\label{{{label}}}"] if label else []
    return "\n".join([*top, r"\smallskip", *lines, r"\end{table}"])


def _cell(text: str) -> str:
    """Numbers keep their digits together, so they can be searched for; stars take no width."""
    if not isinstance(text, Number):
        return escape(text)
    body = re.sub(r"e([+-]\d+)", lambda m: rf"$\times10^{{{int(m[1])}}}$", text.strip())
    body = re.sub(r"(?<!\{)-", "$-$", body).replace("<", "$<$").replace("[", "{[}")
    return re.sub(r"\*+", lambda m: rf"\rlap{{$^{{{m[0]}}}$}}", body)
