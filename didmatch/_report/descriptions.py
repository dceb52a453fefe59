"""The rows under the estimates: fixed effects, how each column was estimated, the user's own."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, suggest
from didmatch._report.formats.contents import Row
from didmatch._report.mathematics import as_text, joined
from didmatch._report.model import Tabulated, row_names
from didmatch._report.names import Labels, identity, listed_terms, variables
from didmatch._report.numbers import decimals, printed
from didmatch._report.options import TableOptions

_MEASURES = {
    "units": ("Units", 0),
    "treated_units": ("Treated units", 0),
    "clusters": ("Clusters", 0),
    "r2": ("R²", 3),
    "within_r2": ("Within R²", 3),
    "first_stage_f": ("First-stage F", 1),
    "deviance": ("Deviance", 1),
    "loglik": ("Log-likelihood", 1),
}


def effects(models: Sequence[Tabulated], labels: Labels) -> list[Row]:
    """A row for each fixed effect that some model absorbs. Dummies among the terms count too."""

    def key(effect: str, sign: str) -> frozenset[str]:
        return frozenset(labels.term(effect, sign).split(" × "))

    names: dict[frozenset[str], str] = {}
    present = []
    for model in models:
        absorbed = {key(effect, "^"): labels.term(effect, "^") for effect in model.effects or ()}
        names |= {known: name for known, name in absorbed.items() if known not in names}
        present.append({*absorbed, *(key(dummies, ":") for dummies in _dummies(model))})
    absent = ["" if model.effects is None else "No" for model in models]
    return [
        [
            name + " fixed effects",
            *("Yes" if known in own else no for own, no in zip(present, absent, strict=True)),
        ]
        for known, name in names.items()
    ]


def _terms(model: Tabulated) -> list[str]:
    return [t for t in row_names(model.rows) if t != "Intercept" and model.rows.kind == "terms"]


def _dummies(model: Tabulated) -> set[str]:
    """The factors that enter with a dummy for each level."""
    return {variables(t) for t in _terms(model) if all(side[-1:] == "]" for side in identity(t))}


def statistics(
    models: Sequence[Tabulated], shown: Sequence[Sequence[str]], options: TableOptions
) -> tuple[list[Row], list[str]]:
    """The rows at the foot, and the notes that they need. `shown` has each column's terms."""
    labels = options.labels
    covariates, lists = _covariates(models, shown, options)
    rows: dict[str, tuple[str, list[str]]] = {
        "estimator": ("Estimator", [model.estimator for model in models]),
        "controls": ("Controls", [model.controls for model in models]),
        "covariates": ("Covariates", covariates),
        "weights": ("Weights", [_weights(model, labels) for model in models]),
        "errors": ("Standard errors", [_errors(model.errors, labels) for model in models]),
        "nobs": ("Observations", [_measure(model.nobs, 0) for model in models]),
    }
    for key, (name, places) in _MEASURES.items():
        rows[key] = name, [_measure(model.statistics.get(key), places) for model in models]
    idle = {key for key, (_, fields) in rows.items() if not any(fields)}
    idle |= set() if "Yes" in covariates else {"covariates"}
    idle |= set() if any(model.weights for model in models) else {"weights"}
    if all("r2" in model.statistics for model in models if "loglik" in model.statistics):
        idle.add("loglik")
    wanted = [key for key in rows if key not in idle]

    if options.statistics is not None:
        wanted = list(options.statistics)
        for key in dict.fromkeys(key for model in models for key in model.statistics):
            rows.setdefault(key, (key, _own([model.statistics.get(key) for model in models], None)))
    for name, values in options.rows.items():
        rows[name] = name, _own(values, options.digits)
    for key in wanted:
        if key not in rows:
            raise DidmatchError(f"statistics has no row {key!r}. {suggest(key, rows)}")
    kept = [rows[key] for key in dict.fromkeys([*wanted, *options.rows])]
    notes = by_column("Covariates in column", lists) if "covariates" in wanted else []
    return [[labels.given.get(name, name), *fields] for name, fields in kept], notes


def by_column(heading: str, texts: Sequence[str]) -> list[str]:
    """One note for each text, which names the columns that have it."""
    columns: dict[str, list[str]] = {}
    for at, text in enumerate(texts):
        if text:
            columns.setdefault(text, []).append(f"({at + 1})")
    return [
        f"{heading}{'s' * (len(own) > 1)} {', '.join(own)}: " + text
        for text, own in columns.items()
    ]


def _covariates(
    models: Sequence[Tabulated], shown: Sequence[Sequence[str]], options: TableOptions
) -> tuple[list[str], list[str]]:
    """Whether each column adjusts for variables that have no row, and lists of those.

    Terms that the user left out of the table are listed only if the columns differ in them.
    """
    with_row = {identity(e, "^") for m in models for e in m.effects or () if options.effects}
    fields, hidden = [], []
    for model, names in zip(models, shown, strict=True):
        visible = {variables(name) for name in names if name != "Intercept"}
        as_effects = {dummies for dummies in _dummies(model) if identity(dummies) in with_row}
        every = [*listed_terms(model.covariates), *map(variables, _terms(model))]
        own = [name for name in every if variables(name) not in visible | as_effects]
        several = model.rows.kind == "terms" and len(visible - as_effects) > 1
        fields.append("Yes" if own else "As shown" if several else "No")
        hidden.append(own)
    if len(set(map(frozenset, filter(None, hidden)))) < 2 and not any(m.covariates for m in models):
        return fields, []
    in_order = dict.fromkeys(name for own in hidden for name in own)
    printed_names = [[options.labels.term(n) for n in in_order if n in own] for own in hidden]
    return fields, [joined(own, ", ") + "." if own else "" for own in printed_names]


def _weights(model: Tabulated, labels: Labels) -> str:
    if model.weights is None:
        return ""
    return labels.whole(model.weights) if model.weights else "No"


def _errors(errors: str, labels: Labels) -> str:
    head, by, names = errors.partition("by ")
    if not by:
        return errors
    return head + by + joined((labels.term(name, "^") for name in names.split(" + ")), " + ")


def _measure(value: float | None, places: int) -> str:
    return "" if value is None else printed(value, places)


def _own(values: Sequence[Any], digits: int | None) -> list[str]:
    """Values of any type. The fractions in a row share the decimals that suit the smallest."""

    def is_fraction(value: Any) -> bool:
        return isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)

    if digits is None:
        sizes = [abs(float(value)) for value in values if is_fraction(value)]
        digits = decimals(min((size for size in sizes if size > 1e-12), default=1))

    def field(value: Any) -> str:
        if value is None or pd.isna(value):
            return ""
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, numbers.Real):
            return printed(float(value), digits if is_fraction(value) else 0)
        return as_text(value)

    return [field(value) for value in values]
