"""Imputation (Borusyak, Jaravel and Spiess 2024; Gardner 2022).

Fixed effects and covariates are fitted on the untreated rows alone. A treated row's effect is its
outcome less the prediction, and a cell's effect is the weighted mean over its rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import scipy

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import count, listing, panel_size
from didmatch._estimators.impute.effects import Effects
from didmatch._estimators.impute.placebos import Placebos
from didmatch._estimators.impute.rows import RowsInUse, read_rows
from didmatch._estimators.impute.untreated import fit_untreated, keep_identified
from didmatch._estimators.impute.weights import linear_weights
from didmatch._formula.arguments import whole_number
from didmatch._formula.nodes import Node
from didmatch._formula.spec import read_effects
from didmatch._formula.terms import Terms
from didmatch._inference.cells import Cells
from didmatch._inference.pieces import Pieces
from didmatch._inference.spread import AnySpread
from didmatch._staggered.errors import Errors
from didmatch._staggered.paths import Paths
from didmatch._staggered.problems import describe_losses

_METHODS = {
    "bjs": ("Borusyak, Jaravel and Spiess (2024): imputation", "Imputation"),
    "two_stage": ("Gardner (2022): two-stage imputation", "Two-stage"),
}


@dataclass(frozen=True)
class Impute:
    """`impute(x, method=, effects=, placebos=)`."""

    x: Terms = Terms()
    method: Literal["bjs", "two_stage"] = "bjs"
    effects: Node | None = None
    placebos: Node | None = None


def _run(request: Request, design: Impute) -> Fitted:
    further = () if design.effects is None else read_effects(design.effects)
    wanted = 3 if design.placebos is None else whole_number(design.placebos, 0, 1_000)
    rows = read_rows(request, design.x, further)
    model = fit_untreated(rows)
    effects = Effects(model, keep_identified(model, request.ledger))
    placebos = Placebos(model, effects.residuals, wanted, request.ledger)

    weights = np.einsum("it->i", rows.weights) / np.maximum(rows.lengths, 1)
    errors = Errors(
        request, Pieces(rows.bounds, weights * effects.takes_part, rows.clusters), rows.by
    )
    size = len(effects.values) + len(placebos.values)
    parts = [
        *effects.parts(size if design.method == "two_stage" else None),
        *placebos.parts(effects),
    ]
    width = size * (2 if design.method == "two_stage" else 1)
    spread = errors.spread(parts, width, partial(linear_weights, effects, placebos))
    factors = np.ones(width)
    factors[len(effects.values) : size] = np.sqrt(placebos.factor())
    plain = spread if errors.small is None else errors.plain(parts, width)
    conventional = plain.transform(scipy.sparse.diags(factors))
    errors.warn(rows.cohorts)
    cells = _cells(request, effects, placebos, errors, conventional)
    if errors.small is not None:
        cells = replace(cells, spread=spread, beside={"conventional": conventional})

    title, name = _METHODS[design.method]
    short, long = errors.names()
    facts, statistics = _facts(request, rows, effects)
    names = (rows.unit, rows.time, *(effect.node.label for effect in further))
    facts["Model"] = ", ".join(names) + " effects" + f", and {design.x.label}" * bool(design.x)
    if len(placebos.values):
        facts["Placebos"] = f"the last {len(placebos.values)} before adoption, against all earlier"
    if rows.clusters is not None:
        statistics["clusters"] = errors.pieces.size
    lost = describe_losses(None, rows.lost) + f" {effects.lost}"
    return Fitted(
        title,
        name,
        short,
        effects.nobs,
        {**facts, "Errors": long},
        cells=cells,
        controls="untreated rows",
        effects=names,
        statistics=statistics,
        covariates=design.x.label,
        lost=lost.strip(),
        pretest_df=errors.pieces.pretest_df(np.full(len(rows.cohorts), len(placebos.values))),
        unanchored="the placebos of impute() have another reference than its effects",
        event_unit=rows.event_unit,
        tables={"paths": Paths(rows.cohorts, rows.periods, rows.event, *effects.paths())},
    )


def _cells(
    request: Request, effects: Effects, placebos: Placebos, errors: Errors, spread: AnySpread
) -> Cells:
    """The placebos follow the cells, as rows of the event study alone."""
    rows, extra = effects.rows, len(placebos.values)
    zeros, is_cell = (
        np.zeros(extra, dtype=np.intp),
        np.arange(len(effects.values) + extra) < len(effects.values),
    )
    support, controls, control_clusters = effects.support()
    if errors.small is None:
        support = support * (control_clusters > 1)
    treated_units = effects.takes_part & (rows.group < len(rows.cohorts))
    return Cells(
        term=request.columns.term,
        cohorts=rows.cohorts,
        periods=rows.periods,
        cohort=np.append(effects.cohort, zeros),
        period=np.append(effects.period, zeros),
        event=np.append(rows.event[effects.cohort, effects.period], placebos.events),
        values=np.append(effects.values, placebos.values),
        placebo=~is_cell,
        mass=np.append(effects.mass, zeros + 1),
        mass_of=np.arange(len(is_cell)),
        spread=spread,
        df=errors.df,
        reference=(),
        treated=np.append(effects.counts, placebos.counts),
        controls=np.append(controls, zeros),
        support=np.append(support, placebos.support),
        total_support=max(rows.independent(treated_units), int(placebos.support.max(initial=0))),
        depleted=np.append(effects.depleted, zeros > 0),
        lacks_cohorts=bool(rows.lost),
        listed=is_cell,
    )


def _facts(
    request: Request, rows: RowsInUse, effects: Effects
) -> tuple[dict[str, str], dict[str, float]]:
    options, units = request.options, int(effects.takes_part.sum())
    treated = int(np.count_nonzero(effects.is_imputed))
    cohorts = np.unique(effects.cohort[np.isfinite(effects.values)])
    facts = {
        "Sample": panel_size(units, len(rows.periods), effects.nobs) + options.weighted,
        "Periods": rows.calendar,
        "Treated": f"{count(treated, 'unit')} in {count(len(cohorts), 'cohort')} "
        f"({listing(rows.cohorts[cohorts], 6)})",
        "Controls": count(effects.nobs - effects.counts.sum(), "untreated row"),
    }
    if options.anticipation:
        facts["Controls"] += f", less {count(options.anticipation, 'period')} of anticipation"
    return facts, {"units": units, "treated_units": treated}


_ALL_UNTREATED = "It compares with all untreated rows."
IMPUTE = Backend(
    _run,
    Impute,
    frozenset({"cluster", "weights", "anticipation", "periods", "bootstrap", "seed", "n_jobs"}),
    {
        "control": _ALL_UNTREATED,
        "base": _ALL_UNTREATED,
        "weights_at": "It takes each row's own weight.",
    },
)
