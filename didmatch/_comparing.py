"""Several results in one table or one figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from didmatch._errors import DidmatchError
from didmatch._report import plots
from didmatch._report.comparison import TableOptions, compare
from didmatch._report.table import Table
from didmatch._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Models: TypeAlias = Results | Sequence[Results] | Mapping[str, Results]
Texts: TypeAlias = str | Sequence[str] | None


def etable(
    models: Models,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Texts = None,
    drop: Texts = None,
    order: Texts = None,
    headers: Texts = None,
    digits: int | None = None,
    stars: bool = True,
    below: Literal["se", "ci"] = "se",
    level: float = 0.95,
    caption: str | None = None,
    label: str | None = None,
    notes: Texts = None,
) -> Table:
    """Any mix of fits and aggregations side by side, to print or to write in four formats.

    Parameters
    ----------
    models
        Results, or a mapping from column headers to Results.
    labels
        Names to print for terms, outcomes, fixed effects and clusters.
    keep, drop, order
        Rows by exact name, or else by regular expression. `order` moves its rows to the top.
    headers
        One for each column.
    digits
        Decimals for every estimate. By default each gets as many as its error warrants.
    stars
        Mark p-values below 0.1, 0.05 and 0.01.
    below, level
        Standard errors ("se") or intervals ("ci") under the estimates, and their level.
    caption, label, notes
        Plain text, escaped in every format. The label is the key for cross-references.
    """
    names, results = _named(models, _texts(headers))
    layout = TableOptions(
        labels or {},
        _texts(keep),
        _texts(drop),
        _texts(order),
        names,
        digits,
        stars,
        below,
        level,
        caption,
        label,
        _texts(notes) or (),
    )
    return compare([result._tabulated() for result in results], layout)


def plot(
    models: Models,
    *,
    labels: Texts = None,
    ax: Axes | None = None,
    level: float = 0.95,
    joint: bool = True,
) -> Axes:
    """Overlay event studies, or any aggregations of one kind.

    `labels` names the models in the legend; so do the keys of a mapping. `joint` adds
    simultaneous bands behind the pointwise intervals.
    """
    names, results = _named(models, _texts(labels))
    if names is None:
        names = [result._fitted.estimator for result in results]
        names = [f"({at + 1}) {n}" if names.count(n) > 1 else n for at, n in enumerate(names)]
    outcomes = {result._outcome for result in results}
    shown = [result._plotted(name) for name, result in zip(names, results, strict=True)]
    return plots.effects(shown, outcomes.pop() if len(outcomes) == 1 else "", ax, level, joint)


def _texts(texts: Texts) -> list[str] | None:
    return None if texts is None else [texts] if isinstance(texts, str) else [str(t) for t in texts]


def _named(models: Models, names: list[str] | None) -> tuple[list[str] | None, list[Results]]:
    if isinstance(models, Mapping):
        names, models = names or [str(key) for key in models], list(models.values())
    results: list[Any] = list(models) if isinstance(models, list | tuple) else [models]
    if not results or not all(isinstance(result, Results) for result in results):
        found = ", ".join(type(result).__name__ for result in results) or "none"
        raise DidmatchError(f"Give the results of fit(), in a list; found {found}.")
    if names is not None and len(names) != len(results):
        raise DidmatchError(f"There are {len(names)} names for {len(results)} models.")
    return names, results
