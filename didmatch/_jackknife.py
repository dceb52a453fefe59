"""The jackknife of a design: fit it again without each cluster."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError
from didmatch._inference.cells import Cells
from didmatch._inference.estimates import Estimates
from didmatch._inference.jackknife import jackknife
from didmatch._parallel import run
from didmatch._request import in_memory, restricted
from didmatch._types import Floats, Ints

MAX_CLUSTERS = 5_000


def fit_with_jackknife(backend: Backend, request: Request, design: Any) -> Fitted:
    """Every model is refitted, so the errors include all that the estimator does."""
    request, options = in_memory(request), request.options
    by = request.columns.unit.name if options.cluster is None else options.cluster
    key = request.scope.option("cluster", by)[0]
    clusters = request.scope.codes(*key.keys)
    if len(clusters) > MAX_CLUSTERS:
        raise DidmatchError(
            f"The jackknife would refit {len(clusters):,} times, beyond the limit of "
            f"{MAX_CLUSTERS:,}. With so many clusters the default errors are as good."
        )
    fitted = backend.run(request, design)
    quick = replace(request, options=replace(options, inference="conventional", n_jobs=1))
    task = partial(_without, backend, quick, design, clusters.codes, _labels(fitted), fitted.nobs)
    refits = run(task, range(len(clusters)), options.n_jobs, "Jackknife")
    left_out = [np.array(part) for part in zip(*(r for r in refits if r is not None), strict=True)]
    df, name = len(left_out[0]) - 1, key.node.label

    def rows(own: Estimates | None, values: Floats) -> Estimates | None:
        if own is None:
            return None
        spread = jackknife(own.values, values).blank(np.isnan(own.se))
        return replace(own, spread=spread, df=df, beside={})

    cells = fitted.cells
    if cells is not None:
        mass = np.zeros((df + 1, len(cells.mass)))
        np.maximum.at(mass.T, cells.mass_of, np.nan_to_num(left_out[3]).T)
        values = np.where(np.isnan(cells.values), np.nan, left_out[2])
        cells = replace(cells, left_out=(values, mass), df=df, beside={})
    long = (
        f"jackknife, leaving out each {name} ({df + 1:,} clusters); t({df:,}); "
        'inference="conventional" gives the analytic errors'
    )
    return replace(
        fitted,
        rows=rows(fitted.rows, left_out[0]),
        event=rows(fitted.event, left_out[1]),
        cells=cells,
        errors=f"jackknife by {name}",
        facts={**fitted.facts, "Errors": long},
    )


def _labels(fitted: Fitted) -> list[pd.Index | None]:
    """Of a fit's rows, its event study and its cells."""
    found = [None if rows is None else rows.index for rows in (fitted.rows, fitted.event)]
    return [*found, None if fitted.cells is None else _cell_labels(fitted.cells)]


def _cell_labels(cells: Cells) -> pd.Index:
    """By cohort and event time. Entries that are no cells belong to no cohort."""
    cohorts = cells.cohorts[cells.cohort].astype(str)
    cohorts = cohorts if cells.listed is None else cohorts.where(cells.listed, "")
    return pd.MultiIndex.from_arrays([cohorts, cells.event])


def _without(
    backend: Backend,
    request: Request,
    design: Any,
    clusters: Ints,
    labels: list[pd.Index | None],
    nobs: int,
    cluster: int,
) -> list[Floats] | None:
    """Rows, event study, cells and masses under the full fit's labels, NaN where they are lost.

    None if the cluster was not in the sample.
    """
    found: list[Any] = [None] * 4
    own: list[pd.Index | None] = [None] * 3
    try:
        refit = backend.run(restricted(request, clusters != cluster, quiet=True), design)
    except DidmatchError:
        pass
    else:
        if refit.nobs == nobs:
            return None
        own, cells = _labels(refit), refit.cells
        found = [None if part is None else part.values for part in (refit.rows, refit.event, cells)]
        found.append(None if cells is None else cells.mass[cells.mass_of])
    return [
        np.full(0 if to is None else len(to), np.nan)
        if to is None or index is None
        else np.append(values, np.nan)[index.get_indexer(to)]
        for to, index, values in zip([*labels, labels[2]], [*own, own[2]], found, strict=True)
    ]
