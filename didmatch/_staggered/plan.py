"""A staggered design under way: from reading its panel to its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._backend import Fitted, Request
from didmatch._errors import count, listing, panel_size
from didmatch._formula.terms import Terms
from didmatch._inference.cells import Cells
from didmatch._inference.estimates import Beside
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear, Profile, less_covariates
from didmatch._inference.pieces import Pieces
from didmatch._inference.spread import AnySpread
from didmatch._panel.panel import Panel
from didmatch._panel.rules import read_panel
from didmatch._staggered.balance import needed_factors
from didmatch._staggered.errors import Errors
from didmatch._staggered.layout import Layout
from didmatch._staggered.problems import Problems, describe_losses
from didmatch._staggered.weighting import Weighting
from didmatch._types import Floats, Ints, Mask

OPTIONS = frozenset(
    [
        "cluster",
        "weights",
        "weights_at",
        "control",
        "base",
        "anticipation",
        "periods",
        "seed",
        "n_jobs",
    ]
)

_CONTROLS = {"never": "never treated", "notyet": "not yet treated"}
_BASES = {
    "last": "last period before adoption",
    "mean": "mean of all periods before adoption",
    "varying": "last period before adoption; each placebo against the period before it",
}


@dataclass
class Plan:
    """Its cells, and what became of them."""

    request: Request
    layout: Layout
    used: Mask
    """False for units that the estimator itself left out."""
    covariates: str = ""
    problems: Problems = field(default_factory=Problems)
    lost: dict[str, int] = field(default_factory=dict)
    """How many treated units were left out, by reason."""
    noun: str = "unit"

    @classmethod
    def read(
        cls,
        request: Request,
        terms: Iterable[Terms],
        control: str = "never",
        **rules: Any,
    ) -> Plan:
        """Read the panel with these covariates and `read_panel`'s rules, and lay out its cells."""
        options, terms = request.options, list(terms)
        panel = read_panel(
            request.sample(),
            needed_factors(terms),
            weights=options.weights,
            weights_at=options.weights_at,
            cluster=options.cluster,
            periods=options.periods,
            anticipation=options.anticipation,
            control=options.control or control,
            **rules,
        )
        return cls.of(request, panel, terms, control)

    @classmethod
    def of(
        cls,
        request: Request,
        panel: Panel,
        terms: Iterable[Terms],
        control: str = "never",
        noun: str = "unit",
    ) -> Plan:
        """For a panel that is read already. `noun` is what its units are."""
        request.scope.release()
        options, used = request.options, np.ones(len(panel.units), dtype=bool)
        layout = Layout.of(panel, options.control or control, options.base or "last")
        covariates = " + ".join(dict.fromkeys(some.label for some in terms if some))
        return cls(request, layout, used, covariates, lost=dict(panel.lost), noun=noun)

    @property
    def panel(self) -> Panel:
        return self.layout.panel

    def flag(self, cells: Iterable[int], problem: str, fatal: bool = False) -> None:
        """Record a problem with some cells; `fatal` if it leaves them without an estimate."""
        self.problems.flag(cells, problem, fatal)

    def leave_out(self, units: Ints, reason: str) -> None:
        """Call it before asking for any errors."""
        self.used[units] = False
        if treated := int((units < self.panel.bounds[len(self.panel.cohorts)]).sum()):
            self.lost[reason] = self.lost.get(reason, 0) + treated
        rows = len(units) * len(self.panel.periods)
        self.request.ledger.drop("unit", self.panel.units[units].tolist(), reason, rows)

    def report(self) -> None:
        """One warning for all the cells' problems."""
        self.problems.report(self.request.ledger, self.layout.labels)

    # Errors

    @cached_property
    def errors(self) -> Errors:
        panel, weights = self.panel, self.panel.weights * self.used
        if self.layout.control == "never":  # those who adopt after the periods in use are idle
            weights[panel.bounds[len(panel.cohorts)] : panel.bounds[-2]] = 0
        clusters = None if panel.clusters is None else panel.clusters.codes
        return Errors(self.request, Pieces(panel.bounds, weights, clusters), self.clustered_by)

    @property
    def clustered_by(self) -> str:
        by = self.request.options.cluster or self.panel.unit
        return (by if isinstance(by, str) else by[0]).lstrip("~ ")

    def spread(
        self, parts: Sequence[Part], width: int, linear: Callable[[], Linear | str] | str
    ) -> AnySpread:
        """The joint spread of `width` estimates followed by the cohort sizes: see `Errors`."""
        return self.errors.spread(*self._with_sizes(parts, width), linear)

    def plain(self, parts: Sequence[Part], width: int) -> AnySpread:
        """The same, never adjusted."""
        return self.errors.plain(*self._with_sizes(parts, width))

    def _with_sizes(self, parts: Sequence[Part], width: int) -> tuple[list[Part], int]:
        weights = self.errors.pieces.unit_weights
        sizes = [Part.of_total(width + g, [g], weights) for g in range(len(self.panel.cohorts))]
        return [*parts, *sizes], width + len(sizes)

    def linear(self, profiles: Sequence[Profile], width: int, x: Floats) -> Linear:
        """With paths less what `x`, units x covariates, explains among the never treated."""
        panel = self.panel
        paths = less_covariates(panel.y, x, panel.weights, panel.members(panel.never))
        return Linear.of(profiles, width, paths, x)

    def combine(self, spread: AnySpread, matrix: Any) -> AnySpread:
        """From the spread of some estimates to that of matrix @ them, keeping the sizes."""
        sizes = scipy.sparse.identity(len(self.panel.cohorts))
        return spread.transform(scipy.sparse.block_diag([scipy.sparse.csr_array(matrix), sizes]))

    # The result

    def cells(
        self, values: Floats, spread: AnySpread, controls: Ints, beside: Beside | None = None
    ) -> Cells:
        """Assemble the cells, and report on them."""
        layout, panel, pieces = self.layout, self.panel, self.errors.pieces
        self.report()
        self.errors.warn(panel.cohorts)
        cohorts, starts = len(panel.cohorts), panel.bounds[:-1]
        sizes = np.add.reduceat(self.used, starts, dtype=np.intp)
        has_errors = self.errors.small is not None or pieces.counts[-1] > 1
        reference = np.round(panel.ticks[panel.clean[:cohorts] - 1] - panel.adopted, 9)
        return Cells(
            term=self.request.columns.term,
            cohorts=panel.cohorts,
            periods=panel.periods,
            cohort=layout.cohort,
            period=layout.period,
            event=np.round(panel.ticks[layout.period] - panel.adopted[layout.cohort], 9),
            values=values,
            placebo=layout.period < panel.clean[layout.cohort],
            mass=np.add.reduceat(pieces.unit_weights, pieces.bounds[:-1])[:cohorts],
            mass_of=layout.cohort,
            spread=spread,
            df=self.errors.df,
            reference=tuple(np.unique(reference)) if layout.base == "last" else (),
            treated=sizes[layout.cohort],
            controls=controls,
            support=pieces.counts[layout.cohort] * has_errors,
            total_support=pieces.clusters_before(cohorts),
            beside=beside or {},
            depleted=((sizes < np.diff(panel.bounds))[:cohorts] | panel.depleted)[layout.cohort],
            lacks_cohorts=bool(panel.lost) and not panel.depleted.any(),
        )

    def fitted(
        self,
        title: str,
        estimator: str,
        cells: Cells | None,
        facts: Mapping[str, str],
        errors: tuple[str, str] | None = None,
        weighting: Weighting | None = None,
    ) -> Fitted:
        """The result, with the facts that every staggered design prints.

        `errors` replaces their short and long names. Every count is of the units that remain.
        """
        panel, options, layout = self.panel, self.request.options, self.layout
        cohorts = np.arange(len(panel.cohorts))
        if cells is not None:
            cohorts = np.unique(cells.cohort[np.isfinite(cells.values) & (cells.event >= 0)])
            self._leave_out_cohorts(
                np.setdiff1d(cells.cohort, cells.cohort[np.isfinite(cells.values)])
            )
        sizes = np.add.reduceat(self.used, panel.bounds[:-1], dtype=np.intp)
        units, treated = int(sizes.sum()), int(sizes[cohorts].sum())
        nobs = panel.nobs - panel.nobs_of(~self.used)
        base, (short, long) = _BASES[layout.base], errors or self.errors.names()
        if options.anticipation:
            base += f", less {count(options.anticipation, 'period')} of anticipation"
        if np.ptp(np.diff(panel.ticks)) > 1e-6 and options.periods is None:
            self.request.ledger.note(
                f"The periods are unevenly spaced. Event time is in {panel.event_unit}."
            )
        statistics = {"units": units, "treated_units": treated}
        if cells is not None and self.errors.pieces.clusters is not None:
            statistics["clusters"] = self._clusters_in_use
        common = {
            "Sample": panel_size(units, len(panel.periods), nobs, self.noun) + options.weighted,
            "Periods": panel.calendar,
            "Treated": f"{count(treated, self.noun)} in {count(len(cohorts), 'cohort')} "
            f"({listing(panel.cohorts[cohorts], 6) or 'none is left'})",
            "Controls": count(sizes[-1], f"never-treated {self.noun}")
            + ", and those not yet treated" * (layout.control == "notyet"),
            "Base period": base,
        }
        placebos = np.bincount(layout.cohort, layout.period < panel.clean[layout.cohort])
        return Fitted(
            title,
            estimator,
            short,
            nobs,
            {**common, **facts, "Errors": long},
            cells=cells,
            controls=_CONTROLS[layout.control],
            effects=(panel.unit, panel.time),
            statistics=statistics,
            covariates=self.covariates,
            lost=describe_losses(cells, self.lost, f"treated {self.noun}"),
            pretest_df=self.errors.pieces.pretest_df(placebos),
            unanchored="" if layout.base == "last" else f'it has base="{layout.base}"',
            event_unit=panel.event_unit,
            tables={} if weighting is None else weighting.tables(),
        )

    @property
    def _clusters_in_use(self) -> int:
        """Cross-sections cluster their rows, which the panel of groups knows nothing of."""
        if self.errors.by_row is not None:
            return self.errors.pieces.size
        return self.panel.independent(np.flatnonzero(self.used))

    def _leave_out_cohorts(self, cohorts: Ints) -> None:
        """A cohort without any estimate is not in the sample, unless it serves as a control."""
        for cohort in cohorts:
            units = self.panel.rows([cohort])
            units = units[self.used[units]]
            reason = "no estimate for their cohort"
            if len(units):
                self.lost[reason] = self.lost.get(reason, 0) + len(units)
            if self.layout.control == "never":
                self.used[units] = False
                rows = self.panel.nobs_of(units)
                self.request.ledger.drop("unit", self.panel.units[units].tolist(), reason, rows)
