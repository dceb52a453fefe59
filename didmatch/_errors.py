"""The one error class, the one warning class, and the wording that messages share."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType, ModuleType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class DidmatchError(ValueError):
    """The formula, the options or the data do not allow what was asked."""

    __module__ = "didmatch"


class DidmatchWarning(UserWarning):
    """The fit went through, but something about it needs attention."""

    __module__ = "didmatch"


def warn(message: str) -> None:
    """Warn at the line of the user's own code that led here."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DidmatchWarning, stacklevel=level)


def suggest(name: str, known: Iterable[Any]) -> str:
    """A sentence offering the known name nearest to `name`, or else listing the first few."""
    names = [str(k) for k in known]
    by_case = {n.casefold(): n for n in reversed(names)}
    nearest = difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"There are: {listing(names, 12)}." if names else "There are none."


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among an option's choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        offered = ", ".join(repr(c) for c in choices)
        raise DidmatchError(f"{name}={value!r} is not known. Choose from {offered}.")


def check_count(name: str, value: Any, least: int = 0) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DidmatchError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Refuse a value that is not strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise DidmatchError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DidmatchError(
            f"{purpose} needs {module.partition('.')[0]}. Install didmatch with its "
            f'[{extra}] extra: pip install ".[{extra}]" in its folder.'
        ) from None


def show(label: Any) -> str:
    """A value from the user's data, as the user would write it."""
    if isinstance(label, tuple):
        return "(" + ", ".join(show(part) for part in label) + ")"
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return f"{float(label):.12g}" if math.isfinite(label) else str(float(label))
    return str(label).removesuffix(" 00:00:00")


def listing(labels: Iterable[Any], most: int = 5) -> str:
    """The first few labels, and how many more there are."""
    labels = list(labels)
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(show(label) for label in labels[:most]) + more


def count(n: Any, noun: str) -> str:
    """'1 unit', '1,200 units'."""
    return f"{int(n):,} {noun}" + ("" if n == 1 else "es" if noun.endswith("ch") else "s")


def panel_size(units: int, periods: int, rows: int | None = None, unit: str = "unit") -> str:
    """'50 units, 11 periods, 550 rows'."""
    sizes = {unit: units, "period": periods, "row": rows}
    return ", ".join(count(n, noun) for noun, n in sizes.items() if n is not None)
