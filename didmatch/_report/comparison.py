"""Several models side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from didmatch._errors import DidmatchError, check_choice, check_count, check_share, listing, show
from didmatch._inference.estimates import Estimates
from didmatch._report.numbers import Number, decimals, number
from didmatch._report.table import Row, Table

_STARS = (0.01, 0.05, 0.1)
_PREFIXES = {"event": "Event time", "cohort": "Cohort", "calendar": "Period"}
_STATISTICS = {
    "units": ("Units", 0),
    "treated_units": ("Treated units", 0),
    "clusters": ("Clusters", 0),
    "r2": ("R²", 3),
    "within_r2": ("Within R²", 3),
    "first_stage_f": ("First-stage F", 1),
}


@dataclass(frozen=True)
class Model:
    """What a table needs to know of one fit."""

    rows: Estimates
    outcome: str
    estimator: str
    controls: str
    errors: str
    effects: Sequence[str]
    nobs: int
    statistics: Mapping[str, float]
    weights: str = ""
    covariates: str = ""
    lost: str = ""


@dataclass(frozen=True)
class TableOptions:
    """The options of `etable`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    keep: Sequence[str] | None = None
    drop: Sequence[str] | None = None
    order: Sequence[str] | None = None
    headers: Sequence[str] | None = None
    digits: int | None = None
    stars: bool = True
    below: Literal["se", "ci"] = "se"
    level: float = 0.95
    caption: str | None = None
    label: str | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("below", self.below, ("se", "ci"))
        check_share("level", self.level)
        check_count("digits", self.digits or 0)
        if not isinstance(self.stars, bool):
            raise DidmatchError(f"stars is True (0.1, 0.05, 0.01) or False, not {self.stars!r}.")

    def name(self, text: str) -> str:
        """The user's label for a term, or for each variable within it."""
        if text in self.labels:
            return str(self.labels[text])
        parts = re.split(r"(::?|\^|\[.*?\])", text)
        return "".join(str(self.labels.get(part, part)) for part in parts)


def compare(models: Sequence[Model], layout: TableOptions) -> Table:
    """Estimates, then fixed effects, then how each column was estimated and on what."""
    header = [["", *(layout.name(model.outcome) for model in models)]]
    if layout.headers is not None:
        header.insert(0, ["", *layout.headers])
    header.append(["", *(f"({at + 1})" for at in range(len(models)))])
    effects = [
        [
            f"{layout.name(effect)} fixed effects",
            *("Yes" if effect in m.effects else "No" for m in models),
        ]
        for effect in dict.fromkeys(effect for model in models for effect in model.effects)
    ]
    described = [
        ["Estimator", *(model.estimator for model in models)],
        ["Controls", *(model.controls for model in models)],
        ["Standard errors", *(_relabel(model.errors, layout) for model in models)],
        ["Observations", *(Number(f"{model.nobs:,}") for model in models)],
    ]
    for key, (name, places) in _STATISTICS.items():
        values = [model.statistics.get(key) for model in models]
        described.append([name, *("" if v is None else Number(number(v, places)) for v in values)])
    legend = "Standard errors in parentheses."
    if layout.below == "ci":
        legend = f"{layout.level * 100:g}% confidence intervals in brackets."
    notes = [legend, *["* p < 0.1, ** p < 0.05, *** p < 0.01."] * layout.stars, *layout.notes]
    blocks: list[Sequence[Row]] = [
        _estimates(models, layout),
        effects,
        [row for row in described if any(row[1:])],
    ]
    blocks = [block for block in blocks if block]
    return Table(header, blocks, layout.caption, layout.label, notes)


def row_names(rows: Estimates) -> list[str]:
    """A name for each row that says what it is, among rows of other kinds."""
    if rows.kind == "cells":
        return [f"Cohort {show(cohort)}, period {show(period)}" for cohort, period in rows.index]
    prefix = _PREFIXES.get(rows.kind, "")
    if (
        rows.kind == "event"
        and rows.index.name != "event"
        and not (rows.index.dtype.kind in "if" and rows.index.min() < 0)
    ):
        prefix = "Period"
    return [f"{prefix} {show(label)}".strip() for label in rows.index]


def _relabel(errors: str, layout: TableOptions) -> str:
    head, by, names = errors.partition("by ")
    return head + by + " + ".join(map(layout.name, names.split(" + "))) if by else errors


def _estimates(models: Sequence[Model], layout: TableOptions) -> list[Row]:
    found: dict[str, dict[int, tuple[float, ...]]] = {}
    events: dict[str, Any] = {}
    for column, rows in enumerate(model.rows for model in models):
        numbers = zip(rows.values, rows.se, rows.pvalue, *rows.interval(layout.level), strict=True)
        for name, label, values in zip(row_names(rows), rows.index, numbers, strict=True):
            found.setdefault(name, {})[column] = values
            events |= (
                {name: label} if name.startswith("Event time") and rows.kind == "event" else {}
            )
    in_time = iter(sorted(events, key=events.__getitem__))
    names = [next(in_time) if name in events else name for name in found]
    table: list[Row] = []
    for name in _select(names, layout):
        cells = [_cell(found[name].get(column), layout) for column in range(len(models))]
        table += [[layout.name(name), *(top for top, _ in cells)], ["", *(low for _, low in cells)]]
    return table


def _select(names: list[str], layout: TableOptions) -> list[str]:
    """Patterns are exact names, or else regular expressions; labels count as names too."""

    def matches(pattern: str) -> list[str]:
        exact = [name for name in names if pattern in (name, layout.name(name))]
        try:
            return exact or [
                n for n in names if any(re.search(pattern, s) for s in (n, layout.name(n)))
            ]
        except re.error as error:
            raise DidmatchError(f"{pattern!r} is no row's name and no pattern: {error}.") from None

    def chosen(option: str, patterns: Sequence[str]) -> list[str]:
        found = [name for pattern in patterns for name in matches(pattern)]
        if patterns and not found:
            raise DidmatchError(f"{option}={list(patterns)} matches none of {listing(names, 8)}.")
        return found

    kept = set(names if layout.keep is None else chosen("keep", layout.keep))
    kept -= set(chosen("drop", layout.drop or ()))
    return [n for n in dict.fromkeys([*chosen("order", layout.order or ()), *names]) if n in kept]


def _cell(values: tuple[float, ...] | None, layout: TableOptions) -> tuple[str, str]:
    if values is None:
        return "", ""
    estimate, se, p, low, high = values
    places = decimals(se if se > 0 else abs(estimate)) if layout.digits is None else layout.digits
    stars = "*" * sum(p < threshold for threshold in _STARS) if layout.stars else ""
    top = Number(number(estimate, places) + stars.ljust(3 if layout.stars else 1))
    pad = "  " * layout.stars
    if np.isnan(estimate):
        return top, ""
    if layout.below == "se" or np.isnan(se):
        return top, Number(f"({number(se, places)}){pad}")
    return top, Number(f"[{number(low, places)}, {number(high, places)}]")
