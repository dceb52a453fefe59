"""Numbers with as many digits as their precision deserves."""

import math

PARTIAL = "†"
MARKS = "*" + PARTIAL


class Number(str):
    """Text that we wrote, which a format may set as mathematics. All other text is the user's."""

    value: float | None = None
    """The unrounded number, for a spreadsheet, if the text shows just one."""


def decimals(scale: float) -> int:
    """The decimals that suit an estimate whose standard error is `scale`."""
    if not math.isfinite(scale) or scale <= 0:
        return 3
    if scale < 0.01:
        return 1 - math.floor(math.log10(scale))
    return 3 if scale < 10 else 2 if scale < 1_000 else 0


def number(value: float, places: int) -> str:
    """Fixed notation with thousands marked, or scientific where that would be unreadable."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "-inf" if value < 0 else "inf"
    if abs(value) >= 1e10 or (places > 7 and 0 < abs(value) < 1e-4):
        return f"{value:.2e}"
    return f"{value:z,.{min(places, 7)}f}"


def printed(value: float, places: int, before: str = "", after: str = "") -> Number:
    """A number as a table shows it, between any parentheses or marks."""
    text = Number(before + number(value, places) + after)
    text.value = float(value)
    return text


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else number(p, 3)
