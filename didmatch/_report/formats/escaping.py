"""The user's text as LaTeX that prints as it reads, and compiles with no package."""

import itertools
import re
import unicodedata

from didmatch._report.formats.text import one_line
from didmatch._report.mathematics import Expression, parts
from didmatch._report.symbols import COMMANDS, SUBSCRIPTS, SUPERSCRIPTS

FOREIGN = r"\dmscript"
FOREIGN_DEFINITION = (
    r"\providecommand\dmscript[3]{\ifnum0\ifdefined\Umathchar1\fi\ifdefined\CJK1\fi"
    r"\ifcsname u8:\detokenize{#1}\endcsname1\fi>0 #2\else#3\fi}"
)
"""Prints #2 in a document that is set up for the character #1, and otherwise the stand-in #3."""

_ONLY_IN_T1 = {
    **{"«": "guillemotleft", "»": "guillemotright", "‹": "guilsinglleft", "›": "guilsinglright"},
    **{"„": "quotedblbase", "‚": "quotesinglbase", "Ð": "DH", "ð": "dh", "Þ": "TH", "þ": "th"},
    **{"Đ": "DJ", "đ": "dj", "Ŋ": "NG", "ŋ": "ng"},
}
_SMALL = {
    small: f"${script}{{{usual.replace('−', '-')}}}$"
    for script, table in (("^", SUPERSCRIPTS), ("_", SUBSCRIPTS))
    for usual, small in table.items()
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    **{character: f"$\\{name}$" for character, name in COMMANDS.items()},
    **{character: rf"\UseTextSymbol{{T1}}{{\{name}}}" for character, name in _ONLY_IN_T1.items()},
    **{
        unicodedata.normalize("NFC", f"{vowel}\u0328"): rf"\UseTextAccent{{T1}}{{\k}}{{{vowel}}}"
        for vowel in "aeiouAEIOU"
    },
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **_SMALL,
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
    "′": "$'$",
    "″": "$''$",
    "˛": ",",
    "\u200b": r"\hspace{0pt}",
    "\ufe0f": "",
    "\ufeff": "",
}
_USUAL = re.compile(
    "[ -\u00ff\u0100-\u0125\u0128-\u0137\u0141-\u0148\u014c-\u0165\u0168-\u017e–—‘’“”…•€‰™]"
)


def escape(text: str) -> str:
    """Only what `math` wrapped is passed on as it is."""
    return "".join(
        f"${part.tex}$" if isinstance(part, Expression) else _escape(part) for part in parts(text)
    )


def _escape(text: str) -> str:
    text = re.sub(r"[\s\x7f-\x9f]+", " ", unicodedata.normalize("NFC", one_line(text)))
    text = "".join(
        _stretch("".join(run), script) for script, run in itertools.groupby(text, _script)
    )
    text = re.sub(r"-(?=-)", "-{}", text)
    return re.sub(r"(?<![\w}{])-(?=\d)", "$-$", text)


def _script(character: str) -> str:
    """Empty for what pdflatex prints unaided; otherwise the same for the letters of an alphabet."""
    if character in _ESCAPES or _USUAL.match(character):
        return ""
    alphabet = unicodedata.name(character, "UNNAMED").split()[0]
    return alphabet if character.isalpha() and alphabet != "LATIN" else character


def _stretch(text: str, script: str) -> str:
    if not script:
        return "".join(_ESCAPES.get(character, character) for character in text)
    return rf"{FOREIGN}{{{text[0]}}}{{{text}}}{{{''.join(map(_stand_in, text))}}}"


def _stand_in(character: str) -> str:
    """The letter without its accents, or else its code point."""
    bare = [c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)]
    if not any(map(_script, bare)):
        return _stretch("".join(bare), "")
    return rf"{{[}}U+{ord(character):04X}{{]}}\hspace{{0pt}}"
