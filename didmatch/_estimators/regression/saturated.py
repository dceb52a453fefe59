"""`sunab()` with many cells, from its structure and without their Gram matrix.

With one reference period for each cohort, the cells and the period effects together give every
group, a cohort or the never treated, a path of its own. So covariates are fitted with effects for
units and for groups by period; each path is a two-way fit within its group; and a cell is its
cohort's change since the reference period, less that of the never treated.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import count, listing, warn
from didmatch._estimators.regression import coefficients, prediction
from didmatch._estimators.regression.coefficients import Coefficients, Linearised
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.estimability import EVENT_ADVICE, identify
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.prediction_terms import Groups, NewRows
from didmatch._estimators.regression.solve import Solution, Within, fit_columns
from didmatch._estimators.regression.timing import Frame, frames
from didmatch._estimators.regression.units import MAX_SLOTS, Units
from didmatch._inference.clustered import Clustered
from didmatch._inference.influence import Influence, Part
from didmatch._inference.linear import Linear, Profile
from didmatch._numerics.absorb_basis import FixedEffect
from didmatch._numerics.groups import combine, is_nested, representatives
from didmatch._numerics.linear import inverse
from didmatch._panel.scope import PanelScope
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

STRUCTURED_ABOVE = 300  # cells
_MAX_WEIGHTS = 10_000_000  # on the outcomes; a result keeps them


def layout(model: Model) -> Frame | str:
    """The panel of a model that has the structure; or what it needs to have it."""
    sunab, options = model.sunab, model.request.options
    assert sunab is not None
    if options.inference in ("jackknife", "wild"):
        return f'other errors than those of inference="{options.inference}", such as the default'
    if model.endogenous or len(model.effects) != 2 or any(e.slopes for e in model.effects):
        return "a fixed effect for the unit and one for the period, no other, and no instruments"
    for frame in frames(model):
        if len(model.nesting) != 1 or not model.nesting[0][frame.effect]:
            continue
        cohort, k = frame.per_unit(sunab.cohort), len(sunab.names)
        cells = sunab.codes < k
        omitted = ~cells & (sunab.cohort >= 0)
        if cohort is None or not is_nested(sunab.codes[cells], k, frame.period[cells]):
            return "each unit in one cohort, and the period as its fixed effect"
        if cohort.min() >= 0 or not is_nested(
            sunab.cohort[omitted], len(sunab.clock), frame.period[omitted]
        ):
            return "never-treated units, and one reference period"
        if len(model.effect_codes[1 - frame.effect]) != len(frame.clock):
            return "the plain period as its second fixed effect"
        if len(frame.unit) * len(frame.clock) > MAX_SLOTS:
            return f"at most {MAX_SLOTS:,} units x periods"
        return frame
    return "errors clustered one way, by the unit or above it"


class _Path:
    """The period effects of a fit with unit effects, in one group."""

    def __init__(self, mass: Floats) -> None:
        self._mass, self._totals = mass, mass.sum(axis=1)
        self.is_even = bool((np.ptp(mass, axis=1) <= 1e-12 * self._totals).all())
        self.sets = np.zeros(mass.shape[1], dtype=np.intp)
        """Periods that no units connect are in different sets, and cannot be compared."""
        if not self.is_even:
            links = mass.T @ (mass / self._totals[:, None])
            self.sets = _sets(links > 0)
            pinned = (self.sets[:, None] == self.sets) * mass.sum() / len(links) ** 2
            self._inverse = inverse(np.diag(mass.sum(axis=0)) - links + pinned)

    def shares(self, sums: Floats) -> Floats:
        """Each unit's share of the path, from its weighted sums by period."""
        centred = sums - self._mass * (sums.sum(axis=1) / self._totals)[:, None]
        return centred / self._mass[:, 0].sum() if self.is_even else centred @ self._inverse

    def profiles(self, start: int, columns: Ints) -> list[Profile]:
        """The weights on the outcomes, but for a constant that every contrast cancels."""
        mass, units = self._mass, start + np.arange(len(self._mass))
        if self.is_even:
            return [Profile(units, mass[:, 0] / mass[:, 0].sum(), columns, np.eye(len(columns)))]
        inverse, one = self._inverse, np.ones(1)
        return [
            Profile(
                units[at : at + 1], one, columns, w[:, None] * (inverse - w @ inverse / w.sum())
            )
            for at, w in enumerate(mass)
        ]


def _sets(linked: Any) -> Ints:
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(scipy.sparse.csr_array(linked), directed=False)[1])


class _Contrasts:
    """The groups' paths laid end to end, and the cells as contrasts of them."""

    def __init__(self, model: Model, frame: Frame) -> None:
        sunab = model.sunab
        assert sunab is not None
        cohorts = frame.per_unit(sunab.cohort)
        assert cohorts is not None
        self.units = units = Units.of(model, frame, cohorts)
        bounds, length, k = units.pieces.bounds, units.periods, len(sunab.names)
        self.members = [slice(*ends) for ends in itertools.pairwise(bounds)]
        self.paths = [_Path(units.mass[own]) for own in progress(self.members, "Cohorts")]
        self.group = units.pieces.unit_group[units.codes]

        omitted, base = sunab.codes == k, np.full(len(self.paths), -1)
        base[self.group[omitted]] = units.period[omitted]
        rows = representatives(sunab.codes, k + 1)[:k]
        self.cohort = self.group[rows]
        own, never = self.cohort * length, (len(self.paths) - 1) * length
        period, base = units.period[rows], base[self.cohort]
        start = np.maximum(base, 0)
        places = np.array([own + period, own + start, never + period, never + start])
        sets = np.concatenate([path.sets for path in self.paths])[places]
        self.known = (base >= 0) & (sets[0] == sets[1]) & (sets[2] == sets[3])
        self.contrasts = scipy.sparse.csr_array(
            (np.repeat([1.0, -1, -1, 1], k), (np.tile(np.arange(k), 4), places.ravel())),
            (k, len(self.paths) * length),
        )

    @property
    def rank(self) -> int:
        """How many parameters the cells add to the unit and period effects."""
        seen, length = scipy.sparse.csr_array(self.units.mass > 0), self.units.periods
        pooled = length - 1 - _sets(scipy.sparse.block_array([[None, seen], [seen.T, None]])).max()
        return int(sum(length - 1 - path.sets.max() for path in self.paths) - pooled)

    def shares(self, values: Floats) -> list[Floats]:
        sums = self.units.sums(values)
        return [path.shares(sums[own]) for path, own in zip(self.paths, self.members, strict=True)]

    def of(self, values: Floats) -> Floats:
        """The cells of a column."""
        return self.contrasts @ np.concatenate([own.sum(axis=0) for own in self.shares(values)])


def fit(model: Model, frame: Frame, errors: Sandwich) -> Coefficients:
    """The covariates, and then the cells."""
    sunab, cells = model.sunab, _Contrasts(model, frame)
    assert sunab is not None
    units, k = cells.units, len(sunab.names)
    by_period = combine([(cells.group, len(cells.paths)), (units.period, units.periods)])
    effects = [model.effects[frame.effect], FixedEffect(*by_period)]
    within = Within(replace(model, effects=effects), model.columns)
    slopes = fit_columns(within, within.usable(np.arange(len(within.names))))
    identified, width = identify(slopes), len(slopes.kept)
    _report(model, cells)

    columns = [model.columns[at] for at in slopes.kept]
    pulls = np.array([cells.of(column.values()) for column in columns]).reshape(width, k).T
    values = cells.of(model.y) - pulls @ slopes.coefficients
    # The parameters are the slopes, and the paths with the slopes held fixed.
    sparse = scipy.sparse.csr_array
    on_slopes = sparse(np.vstack([np.eye(width), -pulls]))
    on_paths = scipy.sparse.vstack([sparse((width, cells.contrasts.shape[1])), cells.contrasts])
    jacobian = sparse(scipy.sparse.hstack([on_slopes, on_paths]))
    places = width + np.arange(cells.contrasts.shape[1]).reshape(-1, units.periods)
    parts = [coefficients.influence(slopes, units)] if width else []
    for group, own in enumerate(cells.shares(slopes.residuals)):
        parts.append(Part.of_groups(places[group], [group], units.pieces.bounds, own.T))
    influence, rank = Influence(parts, jacobian.shape[1], units.pieces.bounds), width + cells.rank
    errors.check_freedom(rank, slopes.residuals)
    plain = Clustered(influence, units.pieces.clusters).spread()

    def linearise(_: Units) -> Linearised | str:
        uneven = [
            own for path, own in zip(cells.paths, cells.members, strict=True) if not path.is_even
        ]
        if sum(own.stop - own.start for own in uneven) * units.periods**2 > _MAX_WEIGHTS:
            return "the panel is unbalanced, and too long for it"
        return Linearised(parts, influence.width, partial(_linear, cells, slopes, places), jacobian)

    counts = units.pieces.counts
    is_bare = (counts[cells.cohort] == 1) & (counts[-1] == 1)
    solution, tables = _two_way(model, slopes, values)
    return Coefficients(
        solution,
        pd.Index([*slopes.names, *sunab.names], name="term"),
        np.append(slopes.coefficients, values),
        plain.transform(jacobian * errors.factor(rank) ** 0.5),
        replace(identified, arbitrary=np.append(identified.arbitrary, ~cells.known)),
        np.append(np.zeros(width, dtype=bool), is_bare),
        rank,
        linearise,
        tables,
    )


def _report(model: Model, cells: _Contrasts) -> None:
    assert model.sunab is not None
    if not cells.known.all():
        names = np.array(model.sunab.names)[~cells.known]
        problem, ledger = f"The data do not identify {listing(names, 4)}.", model.request.ledger
        if not cells.known.any():
            raise ledger.error(f"{problem} {EVENT_ADVICE}")
        ledger.warn(f"{problem} They have no estimate. {EVENT_ADVICE}")


def _linear(cells: _Contrasts, slopes: Solution, places: Ints) -> Linear:
    """In a large panel the slopes borrow no variance, and their errors stay the plain ones."""
    units, width = cells.units, len(slopes.kept)
    profiles = [
        profile
        for path, own, columns in zip(cells.paths, cells.members, places, strict=True)
        for profile in path.profiles(own.start, columns)
    ]
    is_small = width > 0 and len(units) * units.periods**2 <= _MAX_WEIGHTS
    if is_small and (found := coefficients.outcome_weights(slopes, units, _MAX_WEIGHTS)):
        loadings = found[0].tocsc()
        for at, weights in enumerate(found[1].reshape(-1, units.periods, width)):
            own = slice(*loadings.indptr[at : at + 2])
            profiles.append(
                Profile(loadings.indices[own], loadings.data[own], np.arange(width), weights)
            )
    return Linear.of(profiles, width + places.size, units.paths(slopes.residuals))


def _two_way(
    model: Model, slopes: Solution, cells: Floats
) -> tuple[Solution, dict[str, Callable[..., Any]]]:
    """The same fit, of the outcome less its cells, with the fixed effects as written."""
    sunab = model.sunab
    assert sunab is not None
    cells = np.append(cells, 0)
    less = replace(model, y=model.y - cells[sunab.codes])
    rest = fit_columns(Within(less, model.columns), slopes.kept)
    whole = Within(model, [])
    fit = whole.finish(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, 0)), rest.residuals)
    tables = prediction.tables(rest)
    nodes = [sunab.arguments[name] for name in ("cohort", "period")]
    groups, codes = Groups.seen(model, nodes, sunab.codes)
    tables["predict"] = _Predictor(tables["predict"], groups, cells[codes]).predict
    return replace(rest, statistics=fit.statistics), tables


@dataclass(frozen=True)
class _Predictor:
    """Adds each row's cell to a prediction from the rest of the model."""

    rest: Callable[[PanelScope, str], Floats]
    groups: Groups
    cells: Floats

    def predict(self, scope: PanelScope, type: str = "response") -> Floats:
        new = NewRows(scope)
        found = self.rest(scope, type)
        total = found + self.cells[self.groups.find(new)]
        if unseen := np.count_nonzero(new.lost & np.isfinite(found)):
            warn(f"The prediction is NaN in {count(unseen, 'row')} whose cell the fit did not use.")
        return np.where(new.lost, np.nan, total)
