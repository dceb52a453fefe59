"""Regressions with fixed effects and instruments, as R's fixest reads and computes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import count
from didmatch._estimators.regression import averages, events, inference, poisson, saturated, timing
from didmatch._estimators.regression.coefficients import Coefficients
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.families import families
from didmatch._estimators.regression.inference import Inference
from didmatch._estimators.regression.instruments import two_stage
from didmatch._estimators.regression.model import Model, read_model
from didmatch._estimators.regression.solve import least_squares
from didmatch._estimators.regression.support import Support
from didmatch._formula.nodes import Node
from didmatch._staggered.problems import describe_losses


def _run(request: Request, _: None) -> Fitted:
    inference.check(request)
    errors, fit = _estimate(request)
    model = errors.model
    indicators = families(model, list(fit.names))
    treatment = timing.find_treatment(model, indicators)
    support = Support.of(fit.solution, fit.names, indicators, treatment)
    found = inference.infer(fit, errors, support, treatment)
    if fit.rank > errors.df(0):
        request.ledger.note("There are more coefficients than clusters: joint tests are limited.")
    fitted = _described(errors, fit, found)
    if model.sunab is not None:
        fitted = _with_cells(fitted, model, fit, found, support)
    else:
        fitted = _with_events(replace(fitted, rows=found.rows(fit)), model, fit, support, treatment)
    is_event_study = model.sunab or any(timeline.term.is_relative for timeline in model.timelines)
    if fitted.estimator in ("TWFE", "OLS") and not is_event_study:
        timing.note_staggering(model, indicators, treatment)
    if fitted.pretest_df and request.options.inference in ("jackknife", "wild"):
        return replace(fitted, pretest_df=found.df)
    return fitted


def _estimate(request: Request) -> tuple[Sandwich, Coefficients]:
    if request.options.family == "poisson":
        _, errors, solution = poisson.estimate(request)
        return errors, Coefficients.of(solution)
    model = read_model(request, with_cells=False)
    if model.sunab is not None:
        is_wide = len(model.sunab.names) > saturated.STRUCTURED_ABOVE
        frame = saturated.layout(model) if is_wide else ""
        if not isinstance(frame, str):
            errors = Sandwich.of(model)
            return errors, saturated.fit(model, frame, errors)
        model = model.with_cells(frame)
    errors = Sandwich.of(model)
    return errors, Coefficients.of(
        (two_stage if model.endogenous else least_squares)(model, errors)
    )


def _described(errors: Sandwich, fit: Coefficients, found: Inference) -> Fitted:
    """All but the estimates."""
    model, solution = errors.model, fit.solution
    formula, options = model.request.formula, model.request.options
    statistics = {**solution.statistics, **errors.statistics}
    shown = {"r2": "R2", "within_r2": "within R2"}
    measures = [f"{name} {statistics[key]:.4f}" for key, name in shown.items() if key in statistics]
    effects = tuple(effect.node.label for effect in formula.effects)
    sizes = [f"{name} ({e.size:,})" for name, e in zip(effects, model.effects, strict=True)]
    title, estimator = "Least squares", "TWFE" if len(effects) == 2 else "OLS"
    if options.family == "poisson":
        title, estimator = "Poisson regression", "Poisson"
    elif formula.endogenous:
        title, estimator = "Two-stage least squares", "2SLS"
    elif model.sunab is not None:
        title, estimator = "Sun and Abraham (2021) event study", "Sun-Abraham"
    facts = {"Sample": count(model.n, "row") + options.weighted, "Periods": model.periods}
    facts |= {"Fixed effects": ", ".join(sizes) or "none", "Errors": found.long}
    return Fitted(
        title,
        estimator,
        found.short,
        model.n,
        {name: text for name, text in facts.items() if text},
        effects=effects,
        is_regression=True,
        remarks={"Fit": ", ".join(measures), **solution.remarks},
        statistics=statistics,
        weights=options.weights or "",
        panel=options.panel,
        offset=options.offset,
        tables=fit.tables,
    )


def _with_cells(
    fitted: Fitted, model: Model, fit: Coefficients, found: Inference, support: Support
) -> Fitted:
    sunab = model.sunab
    assert sunab is not None
    cells = averages.cells_of(model, fit, found)
    placebos = np.flatnonzero(cells.placebo & np.isfinite(cells.values))
    cohort = cells.cohort[placebos]
    studies = (
        events.event_studies(model, found.rows(fit), fit.identified, None)
        if model.timelines
        else []
    )
    return replace(
        fitted,
        rows=averages.table(model, fit, found, cells),
        cells=cells,
        events={own.timeline.term.node.label: own.rows for own in studies},
        covariates=_other_terms(model, sunab.node),
        lost=describe_losses(cells, {}),
        pretest_df=support.pretest_df(
            [sunab.names[at] for at in placebos], np.bincount(cohort)[cohort]
        ),
        event_unit="" if sunab.is_relative else sunab.clock.unit,
    )


def _with_events(
    fitted: Fitted,
    model: Model,
    fit: Coefficients,
    support: Support,
    treatment: timing.Treatment | None,
) -> Fitted:
    assert fitted.rows is not None
    frame = treatment.frame if treatment else None
    studies = events.event_studies(model, fitted.rows, fit.identified, frame)
    main = events.standing_out(studies)
    tested = [own.placebos for own in ([main] if main else studies)]
    limits = [df for names in tested if (df := support.pretest_df(names, len(names))) is not None]
    fitted = replace(
        fitted,
        events={own.timeline.term.node.label: own.rows for own in studies},
        pretest_df=min(limits, default=None),
    )
    if main is None:
        return fitted
    return replace(
        fitted,
        event=main.rows,
        covariates=_other_terms(model, main.timeline.term.node),
        lost=main.lost,
        unanchored=main.unanchored,
        event_unit=main.unit(model, frame),
    )


def _other_terms(model: Model, node: Node) -> str:
    terms = model.request.formula.terms
    others = tuple(term for term in terms.terms if [f.key for f in term] != [node.key])
    return replace(terms, terms=others).label


_NEEDS_DESIGN = "It belongs to a design, as in y ~ treat | unit + time | cs(x)."
REGRESSION = Backend(
    _run,
    None,
    frozenset({"cluster", "vcov", "weights", "panel", "seed", "bootstrap", "family", "offset"}),
    {
        **dict.fromkeys(["control", "base", "anticipation"], _NEEDS_DESIGN),
        "periods": 'Choose rows with subset=, as in subset="year >= 2005".',
        "weights_at": "A regression takes each row's own weight.",
    },
    frozenset({"conventional", "adjusted", "jackknife", "wild"}),
)
