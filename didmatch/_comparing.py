"""Several results in one table or one figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, ValuesView
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from didmatch._errors import DidmatchError
from didmatch._report import foreign, headings, plots
from didmatch._report.comparison import compare
from didmatch._report.mathematics import as_text, joined
from didmatch._report.model import Tabulated
from didmatch._report.names import Labels
from didmatch._report.options import TableOptions
from didmatch._report.table import Table
from didmatch._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Models: TypeAlias = Results | Sequence[Any] | Mapping[Any, Any]
Texts: TypeAlias = str | Sequence[str] | None
Header: TypeAlias = Sequence[str] | Mapping[str, int]


def etable(
    models: Models,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Texts = None,
    drop: Texts = None,
    order: Texts = None,
    headers: Header | Sequence[Header] | None = None,
    rows: Mapping[str, Any] | None = None,
    statistics: Texts = None,
    effects: bool = True,
    digits: int | None = None,
    stars: bool = True,
    below: Literal["se", "ci"] = "se",
    level: float = 0.95,
    caption: str | None = None,
    label: str | None = None,
    notes: Texts = None,
) -> Table:
    """Any mix of fits and aggregations side by side, to print or to write in six formats.

    All text prints as it reads, in every format; for mathematics, see `math`.

    Parameters
    ----------
    models
        One result, a list of them, or a mapping from column headers to results, such as `Fits`.
        Results of statsmodels, linearmodels and pyfixest may be among them.
    labels
        Names to print for terms, outcomes, fixed effects, clusters, weights, the keys of `models`
        and the rows of statistics. Terms of different models that get one label share a row.
    keep, drop, order
        Rows of estimates, by exact name or else by regular expression. `order` moves its rows to
        the top. Variables that are left out are listed as covariates.
    headers
        A list with a header for each column, in which equal neighbours merge; or a dict from
        headers to the number of columns that they span; or a list of those, for several rows.
    rows
        Your own rows, by name. Each is a list with a value for each column, a dict by the keys
        of `models`, one value for all, or a function that is called with each result.
    statistics
        The rows at the foot, in order: "estimator", "controls", "covariates", "weights",
        "errors", "nobs", any key of a result's `statistics`, and any name in `rows`. By default,
        the usual ones that apply.
    effects
        Whether to give each fixed effect a row.
    digits
        Decimals for every estimate. By default each gets as many as its error warrants.
    stars
        Mark p-values below 0.1, 0.05 and 0.01.
    below, level
        Standard errors ("se") or intervals ("ci") under the estimates, and their level.
    caption, label, notes
        Text around the table. The label is the key for cross-references.

    Returns
    -------
    Table
        With `to_text`, `to_latex`, `to_html`, `to_markdown`, `to_word` and `to_excel`.

    Examples
    --------
    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(seed=1)
    >>> twfe = dm.fit("y ~ treat | unit + time", df)
    >>> table = dm.etable(
    ...     {"All": twfe, "Early": dm.fit("y ~ treat | unit + time", df[df.time < 5])},
    ...     labels={"treat": "Reform", "y": "Sales"},
    ...     rows={"Last period": [6, 4]},
    ...     statistics="nobs",
    ...     effects=False,
    ... )
    >>> print(table)
                          Sales
                  --------------------
                        All      Early
                        (1)        (2)
    ----------------------------------
    Reform         1.486***   1.073***
                  (0.167)    (0.155)
    ----------------------------------
    Observations      2,400      1,600
    Last period           6          4
    ----------------------------------
    Standard errors in parentheses.
    * p < 0.1, ** p < 0.05, *** p < 0.01.
    """
    keys, results = _keyed(models)
    columns = [_column(result, results) for result in results]
    if not isinstance(labels, Mapping | None):
        raise DidmatchError(f'labels takes a dict such as {{"treat": "Reform"}}, not {labels!r}.')
    names = Labels({as_text(name): as_text(text) for name, text in (labels or {}).items()})
    levels = headings.by_outcome(keys, [column.outcome for column in columns])
    options = TableOptions(
        labels=names,
        keep=_texts(keep),
        drop=_texts(drop),
        order=_texts(order),
        headers=headings.header_rows(headers, levels, names),
        rows=headings.own_rows(rows, keys, results),
        statistics=_texts(statistics),
        effects=effects,
        digits=digits,
        stars=stars,
        below=below,
        level=level,
        caption=caption,
        label=label,
        notes=_texts(notes) or (),
    )
    return compare(columns, options)


def plot(
    models: Models,
    *,
    labels: Texts = None,
    ax: Axes | None = None,
    level: float = 0.95,
    joint: bool = True,
    keep: Any = None,
    term: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """Overlay event studies, coefficients, or any aggregations of one kind.

    Parameters
    ----------
    models
        One result, a list of them, or a mapping from names to results, such as `Fits`. A fit
        that has not been aggregated is drawn as its event study, if it has one.
    labels
        The models' names in the legend. By default the keys, or else the estimators.
    ax
        The axes to draw on. By default, those of a new figure.
    level
        Of the intervals and bands.
    joint
        Whether to draw, behind the pointwise intervals, a band that covers all of a model's
        drawn rows at once.
    keep
        The rows to draw: coefficients by exact name or else by regular expression; event times,
        periods or cohorts by value, as in `range(-3, 4)`; cells by their cohort.
    term
        Which `i()` term is the event study, in regressions that have several.
    xlabel, ylabel
        Names for the axes, as plain text or `math`.

    Returns
    -------
    matplotlib.axes.Axes
        Cells get a panel for each cohort, and this is the first. Save with `.figure.savefig`.

    Examples
    --------
    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(seed=1)
    >>> plain = dm.fit("y ~ treat | unit + time | cs()", df)
    >>> adjusted = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", df)
    >>> ax = dm.plot({"Plain": plain, "Adjusted": adjusted}, keep=range(-2, 3), xlabel="Years")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Years', 'Effect on y')
    """
    keys, results = _keyed(models)
    if not all(isinstance(result, Results) for result in results):
        raise _not_results(results, "fit()")
    names = _texts(labels) or _legend_names(keys, results)
    shown = [
        result._plotted(name, term)
        for name, result in zip(headings.one_each(names, len(results)), results, strict=True)
    ]
    outcomes = {result._outcome for result in results}
    outcome = outcomes.pop() if len(outcomes) == 1 else ""
    return plots.effects(shown, outcome, ax, level, joint, keep=keep, xlabel=xlabel, ylabel=ylabel)


def _legend_names(keys: list[Any], results: list[Results]) -> list[str]:
    names = []
    for key, result in zip(keys, results, strict=True):
        own = key if isinstance(key, tuple) else [result._fitted.estimator if key is None else key]
        names.append(joined(map(as_text, own), ", "))
    return [
        f"({at + 1}) " + name if names.count(name) > 1 else name for at, name in enumerate(names)
    ]


def _texts(texts: Any) -> list[str] | None:
    if texts is None:
        return None
    return [as_text(text) for text in (texts if headings.is_list(texts) else [texts])]


def _keyed(models: Any) -> tuple[list[Any], list[Any]]:
    """Every result with its key, or None. A mapping within a mapping makes the key a tuple."""

    def walk(item: Any, path: tuple[Any, ...]) -> list[tuple[tuple[Any, ...], Any]]:
        if isinstance(item, Mapping):
            keyed = [(key if isinstance(key, tuple) else (key,), own) for key, own in item.items()]
            return [found for key, own in keyed for found in walk(own, path + key)]
        if isinstance(item, list | tuple | ValuesView):
            return [found for own in item for found in walk(own, path)]
        if hasattr(item, "all_fitted_models"):  # pyfixest's several fits
            return walk(list(item.all_fitted_models.values()), path)
        return [(path, item)]

    found = walk(models, ())
    if not found:
        raise _not_results([], "fit()")
    keys = [path if len(path) > 1 else path[0] if path else None for path, _ in found]
    return keys, [result for _, result in found]


def _column(result: Any, results: list[Any]) -> Tabulated:
    column = result._tabulated() if isinstance(result, Results) else foreign.read(result)
    if column is None:
        raise _not_results(results, "fit(), statsmodels, linearmodels or pyfixest")
    return column


def _not_results(results: list[Any], makers: str) -> DidmatchError:
    found = ", ".join(type(result).__name__ for result in results) or "none"
    return DidmatchError(f"Give the results of {makers}, in a list; found {found}.")
