"""The options of `cs()`."""

from dataclasses import dataclass
from typing import Literal

from didmatch._formula.terms import Terms

TITLE = "Callaway and Sant'Anna (2021)"


@dataclass(frozen=True)
class Cs:
    """`cs(x, method=, panel=)`."""

    x: Terms = Terms()
    method: Literal["dr", "ipw", "reg", "improved"] = "dr"
    panel: bool = True
