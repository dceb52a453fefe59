"""The front door: parse, read, dispatch, wrap."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal

from didmatch._backend import Backend, Options, Request
from didmatch._estimators import read_design
from didmatch._formula.spec import read_formulas
from didmatch._jackknife import fit_with_jackknife
from didmatch._parallel import one_job
from didmatch._request import open_request
from didmatch._results import Results
from didmatch._splitting import fit_each


def fit(
    formula: str,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    vcov: str | None = None,
    weights: str | None = None,
    control: Literal["never", "notyet"] | None = None,
    base: Literal["last", "mean", "varying"] | None = None,
    anticipation: int = 0,
    periods: Iterable[Any] | None = None,
    panel: str | None = None,
    bootstrap: int = 0,
    seed: int | None = None,
    n_jobs: int | None = None,
    inference: Literal["conventional", "adjusted", "jackknife", "wild"] | None = None,
    subset: str | None = None,
    split: str | None = None,
    weights_at: Literal["base", "first", "mean"] | None = None,
    family: Literal["gaussian", "poisson"] | None = None,
    offset: str | None = None,
) -> Results | Any:
    """Estimate the model that a formula describes.

    Parameters
    ----------
    formula
        ``outcome ~ terms | fixed effects | design``. Without a design it is a regression. The
        designs are ``match()``, ``cs()``, ``aipw()``, ``aivw()``, ``chain()``, ``impute()``,
        ``panelmatch()`` and ``wfe()``. Write ``c(y1, y2)`` for several outcomes.
    data
        A pandas, Polars, Arrow or DuckDB table with one row per unit and period, or a file's path.
    cluster
        A column, or for regressions ``"state + year"``. By default the unit, or a regression's
        first fixed effect.
    vcov
        Regressions: ``"iid"``, ``"hetero"``, ``"HC2"``, ``"HC3"``, ``"NW(2) ~ unit + time"`` or
        ``"DK(2) ~ time"``. ``match()``: ``"naive"``, the error that ignores the matching.
    weights
        A column of sampling weights.
    control
        Compare with the ``"never"`` treated, or with all ``"notyet"`` treated.
    base
        Compare with the ``"last"`` period before adoption, or the ``"mean"`` of all before it;
        ``"varying"`` is ``"last"`` with each placebo against the period before it.
    anticipation
        The number of periods by which effects may precede adoption.
    periods
        Use only these periods. Adoption dates still come from all the data.
    panel
        Regressions: the ``"unit + time"`` that lags run along, if not the first two fixed effects.
    bootstrap
        The number of multiplier bootstrap draws; 0 gives analytic errors. With
        ``inference="wild"``, the number of its draws.
    seed
        Seeds the bootstrap and the simultaneous bands. Without it they use 0.
    n_jobs
        Workers for cohorts and bootstrap draws, through joblib. Results do not depend on it.
    inference
        By default, small-sample errors where clusters are few. ``"conventional"`` gives the errors
        and tests of R and the papers; ``"adjusted"`` forces the small-sample method;
        ``"jackknife"`` leaves out each cluster; ``"wild"`` is the restricted wild cluster
        bootstrap, for regressions.
    subset
        A condition such as ``"year >= 2005 & region != 'West'"``. It keeps those rows, as if the
        table had been filtered first.
    split
        A column: one fit for each of its levels.
    weights_at
        If a unit's weight changes and the design needs one: its value in the ``"base"`` period,
        its ``"first"``, or its ``"mean"``.
    family, offset
        ``"poisson"`` for a Poisson regression, and a column with the logarithm of its exposure.

    Returns
    -------
    Results or Fits
        `Fits` for ``c(y1, y2)`` or `split`. Each estimator honours an option or refuses it by name.

    Examples
    --------
    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(seed=1)
    >>> result = dm.fit("y ~ treat | unit + time | match(x1 + x2)", df)
    >>> result.aggregate("event").coef().index.tolist()
    [-4, -3, -2, 0, 1, 2, 3]
    """
    parsed, *others = read_formulas(formula)
    options = Options(
        cluster,
        vcov,
        weights,
        control,
        base,
        anticipation,
        periods,
        panel,
        bootstrap,
        seed,
        n_jobs,
        inference,
        subset,
        split,
        weights_at,
        family,
        offset,
    )
    estimator, design, user = read_design(parsed)
    estimator.check(options, user)
    with one_job():
        request = open_request(parsed, data, options, user, others)
        if split is None and not others and parsed.tree.source == formula:
            return _estimate(estimator, design, request)
        return fit_each(partial(_estimate, estimator, design), request, [parsed, *others])


def _estimate(estimator: Backend, design: Any, request: Request) -> Results:
    if design is not None and request.options.inference == "jackknife":
        return Results._of(fit_with_jackknife(estimator, request, design), request)
    return Results._of(estimator.run(request, design), request)
