"""From the coefficients of `sunab()` to its cells, and to the table that fixest prints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import show
from didmatch._estimators.regression.coefficients import Coefficients
from didmatch._estimators.regression.inference import Inference, clusters_of
from didmatch._estimators.regression.model import Model
from didmatch._inference.cells import Cells, aggregate
from didmatch._inference.estimates import Estimates
from didmatch._inference.jackknife import jackknife
from didmatch._inference.spread import AnySpread, Spread
from didmatch._numerics.groups import count_distinct
from didmatch._types import Floats, Ints, Mask


def cells_of(model: Model, fit: Coefficients, found: Inference) -> Cells:
    """Their weights count as known, as in fixest; the jackknife takes them anew each time."""
    sunab = model.sunab
    assert sunab is not None
    at = fit.names.get_indexer(sunab.names)
    known = (at >= 0) & ~fit.identified.arbitrary[at]
    at, k, event = np.maximum(at, 0), len(at), sunab.event
    dates, cohort = np.unique(sunab.adoption, return_inverse=True)
    clusters, left_out = np.where(found.unknown[at], 0, 2), None
    if found.lone is not None:
        clusters = np.where(found.lone[at], 1, clusters)
    if found.left_out is not None:
        slots = clusters_of(model)[0] * (k + 1) + sunab.codes
        own = np.bincount(slots, model.weights, len(found.left_out) * (k + 1)).reshape(-1, k + 1)
        left_out = np.where(known, found.left_out[:, at], np.nan), sunab.mass - own[:, :k]
        clusters = np.full(k, 2)
    return Cells(
        term="ATT",
        cohorts=sunab.clock.labels[dates],
        periods=sunab.clock.labels,
        cohort=cohort,
        period=sunab.period,
        event=event,
        values=np.where(known, fit.values[at], np.nan),
        placebo=event < 0,
        mass=sunab.mass,
        mass_of=np.arange(k),
        spread=_chosen(found.spread, at, known),
        df=found.df,
        reference=sunab.reference,
        treated=sunab.counts,
        controls=None,
        support=clusters,
        total_support=2 if found.lone is None else _treated_clusters(model),
        beside={name: s and _chosen(s, at, known) for name, s in found.beside.items()},
        left_out=left_out,
        make=found.make,
    )


def _chosen(spread: AnySpread, at: Ints, known: Mask) -> AnySpread:
    """These rows, with zeros for those that are not known."""
    taken = spread.take(at)
    if isinstance(taken, Spread):
        return taken.scale(known * 1.0)
    return taken.transform(scipy.sparse.diags_array(known * 1.0))


def table(model: Model, fit: Coefficients, found: Inference, cells: Cells) -> Estimates:
    """The other terms; then the cells' average at each event time, or over all treated ones."""
    sunab = model.sunab
    assert sunab is not None
    if sunab.asks_for("no_agg"):
        return found.rows(fit)
    at, known = fit.names.get_indexer(sunab.names), np.isfinite(cells.values)
    others = np.setdiff1d(np.arange(len(fit.names)), at)
    if sunab.asks_for("att"):
        averages, names = aggregate(cells, "overall")[0], ["ATT"]
        row = np.where(cells.event >= 0, 0, -1)
    else:
        averages, row = cells.event_study[0], np.unique(cells.event, return_inverse=True)[1]
        names = [f"{sunab.arguments['period'].label}::{show(e)}" for e in averages.index]
    used = np.flatnonzero(known & (row >= 0))
    shares = cells.mass[used] / np.bincount(row[used], cells.mass[used])[row[used]]
    places = np.append(np.arange(len(others)), len(others) + row[used]), np.append(others, at[used])
    jacobian = scipy.sparse.csr_array(
        (np.append(np.ones(len(others)), shares), places),
        (len(others) + len(names), len(fit.names)),
    )

    def stacked(own: Mask | None, averaged: Mask | None) -> Mask:
        first = np.zeros(len(others), dtype=bool) if own is None else own[others]
        return np.append(first, np.zeros(len(names), dtype=bool) if averaged is None else averaged)

    arbitrary = fit.identified.arbitrary
    values = np.append(np.where(arbitrary, np.nan, fit.values)[others], averages.values)
    unknown = stacked(found.unknown | arbitrary, np.isnan(averages.se))
    lone = stacked(found.lone, averages.lone)
    # Alone, the averages have their covariance already.
    spread = (found.spread.transform(jacobian) if len(others) else averages.spread).blank(unknown)
    if found.left_out is not None and cells.left_out is not None:
        members = scipy.sparse.csr_array(
            (np.ones(len(used)), (used, row[used])), (len(at), len(names))
        )
        replicates = [found.left_out[:, others], _averaged(*cells.left_out, members)]
        spread = jackknife(values, np.hstack(replicates))
    rows = found.make(pd.Index([*fit.names[others], *names], name="term"), values, spread, found.df)
    beside = {
        name: s and s.transform(jacobian).blank(unknown | lone) for name, s in found.beside.items()
    }
    return replace(rows, partial=stacked(None, averages.partial), lone=lone, beside=beside)


def _averaged(values: Floats, mass: Floats, members: Any) -> Floats:
    mass = np.where(np.isnan(values), 0, mass)
    totals = mass @ members
    return (np.nan_to_num(values) * mass) @ members / np.where(totals > 0, totals, np.nan)


def _treated_clusters(model: Model) -> int:
    assert model.sunab is not None
    return count_distinct(model.keys[0].codes[model.sunab.cohort >= 0])
