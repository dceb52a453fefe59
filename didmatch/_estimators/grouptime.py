"""What the staggered designs share: which cells there are, their controls, and the result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from didmatch._data.panel import Panel, read_panel
from didmatch._errors import DidmatchError, count, listing, show
from didmatch._estimators.base import Fitted, Request
from didmatch._formula.terms import Terms
from didmatch._inference.cells import MAX_CELLS, Cells
from didmatch._inference.estimates import Spread
from didmatch._inference.influence import Influence, Part
from didmatch._types import Floats, Ints, Mask

OPTIONS = frozenset(
    {"cluster", "weights", "control", "base", "anticipation", "periods", "seed", "n_jobs"}
)
SMALL_COHORT = 10
FEW_CLUSTERS = 30

_CONTROLS = {"never": "never treated", "notyet": "not yet treated"}
_BASES = {
    "last": "last period before adoption",
    "mean": "mean of all periods before adoption",
    "varying": "last period before adoption; each placebo against the period before it",
}


@dataclass
class Plan:
    """The cells (g, t) of a design, ordered by cohort and then period, and what became of them."""

    request: Request
    panel: Panel
    control: str
    base: str
    cohort: Ints
    period: Ints
    against: Ints
    """The period that each cell is compared with; under `base="mean"` the last of those."""
    problems: dict[tuple[str, bool], list[int]] = field(default_factory=dict)

    @classmethod
    def read(
        cls, request: Request, terms: Iterable[Terms], control: str = "never", balanced: bool = True
    ) -> Plan:
        """Read the panel, with these covariates, and lay out its cells."""
        options = request.options
        factors = {factor.key: factor for some in terms for factor in some.factors}
        panel = read_panel(
            request.sample(),
            list(factors.values()),
            weights=options.weights,
            cluster=options.cluster,
            periods=options.periods,
            anticipation=options.anticipation,
            balanced=balanced,
        )
        request.scope.release()
        shape, base = (len(panel.cohorts), len(panel.periods)), options.base or "last"
        if shape[0] * shape[1] > MAX_CELLS:
            raise DidmatchError(
                f"{count(shape[0], 'cohort')} by {count(shape[1], 'period')} is beyond the limit "
                f"of {MAX_CELLS:,} cells. Coarsen {panel.time!r}, or choose some with periods=."
            )
        cohort, period = np.indices(shape).reshape(2, -1)
        last = panel.clean[cohort] - 1
        against = np.where(period < panel.onset[cohort], period - 1, last)
        keep = {"last": period != last, "mean": period > last, "varying": period > 0}[base]
        against = against if base == "varying" else last
        control = options.control or control
        return cls(request, panel, control, base, cohort[keep], period[keep], against[keep])

    def __len__(self) -> int:
        return len(self.cohort)

    def of_cohort(self, cohort: int) -> Ints:
        return np.flatnonzero(self.cohort == cohort)

    def contrasts(self, cells: Ints) -> Floats:
        """Periods x cells: an outcome path times this is the change that each cell compares."""
        periods = np.arange(len(self.panel.periods))[:, None]
        before = (
            periods <= self.against[cells]
            if self.base == "mean"
            else periods == self.against[cells]
        )
        return (periods == self.period[cells]) - before / before.sum(axis=0)

    def pool(self, cohort: int, through: int) -> tuple[int, ...]:
        """The groups that may serve as this cohort's controls up to a period."""
        if self.control == "never":
            return (self.panel.never,)
        return tuple(int(g) for g in np.flatnonzero(self.panel.clean > through) if g != cohort)

    def flag(self, cells: Iterable[int], problem: str, fatal: bool = False) -> None:
        """Record a problem with some cells; `fatal` if it leaves them without an estimate."""
        self.problems.setdefault((problem, fatal), []).extend(cells)

    def support(self, rows: slice | Ints) -> int:
        """How many independent draws these units are."""
        clusters = self.panel.clusters
        return len(
            self.panel.weights[rows] if clusters is None else np.unique(clusters.codes[rows])
        )

    def mass_parts(self, start: int, weights: Floats) -> list[Part]:
        """The influence on the cohorts' sizes, which stand in the columns from `start` on."""
        return [
            Part(np.array([start + g]), [g], lambda _, rows: weights[None, rows])
            for g in range(len(self.panel.cohorts))
        ]

    def spread(self, parts: Sequence[Part], width: int) -> Spread:
        """The joint spread of `width` estimates and the cohort sizes, as the options ask."""
        panel, options = self.panel, self.request.options
        parts = [*parts, *self.mass_parts(width, panel.weights)]
        return Influence(parts, width + len(panel.cohorts), panel.bounds).spread(
            panel.clusters, options.bootstrap, options.seed or 0, options.n_jobs
        )

    def cells(
        self,
        values: Floats,
        spread: Spread,
        controls: Ints,
        *,
        used: Mask | None = None,
        treated: Ints | None = None,
        support: Ints | None = None,
        placebo: Mask | None = None,
    ) -> Cells:
        """Assemble the cells. `used` marks the treated units that count, if not all do."""
        panel = self.panel
        used = np.ones(len(panel.units), dtype=bool) if used is None else used
        slices = [panel.members(g) for g in range(len(panel.cohorts))]
        members = [rows.start + np.flatnonzero(used[rows]) for rows in slices]
        sizes = np.array([len(rows) for rows in members])
        supports = np.array([self.support(rows) for rows in members])
        self._report(values, sizes)
        is_placebo = self.period < panel.clean[self.cohort]
        reference = np.round(panel.clock[panel.clean[: len(sizes)] - 1] - panel.adopted, 9)
        support = supports[self.cohort] if support is None else support
        alone = self.support(panel.members(panel.never)) < 2
        if alone:
            self.request.ledger.warn(
                "The never treated are a single unit or cluster, so their variance is unknown "
                "and there are no standard errors."
            )
        return Cells(
            term=self.request.columns.term,
            cohorts=panel.cohorts,
            periods=panel.periods,
            cohort=self.cohort,
            period=self.period,
            event=np.round(panel.clock[self.period] - panel.adopted[self.cohort], 9),
            values=values,
            placebo=is_placebo if placebo is None else is_placebo & placebo,
            mass=np.array([panel.weights[rows].sum() for rows in members]),
            mass_of=self.cohort,
            spread=spread,
            df=np.inf if panel.clusters is None else len(panel.clusters) - 1,
            reference=tuple(np.unique(reference)) if self.base == "last" else (),
            treated=sizes[self.cohort] if treated is None else treated,
            controls=controls,
            support=support * (not alone),
            total_support=self.support(np.concatenate(members)),
        )

    def _report(self, values: Floats, sizes: Ints) -> None:
        """One warning for all the cells' problems, and one for all the small cohorts."""
        panel, ledger, sentences = self.panel, self.request.ledger, []
        for (problem, fatal), cells in self.problems.items():
            at = np.unique(cells).astype(np.intp)
            labels = list(
                zip(panel.cohorts[self.cohort[at]], panel.periods[self.period[at]], strict=True)
            )
            if fatal:
                ledger.drop("cell", labels, problem)
            if labels:
                outcome = "No estimate for" if fatal else "In"
                sentences.append(
                    f"{outcome} cell{'s' * (len(at) > 1)} {listing(labels, 3)}: {problem}."
                )
        if not np.isfinite(values[self.period >= panel.onset[self.cohort]]).any():
            raise ledger.error("There is no usable comparison: no treated cell can be estimated.")
        if sentences:
            more = f" And {len(sentences) - 6} more such problems." if len(sentences) > 6 else ""
            ledger.warn(" ".join(sentences[:6]) + more)
        if (small := np.flatnonzero((sizes > 0) & (sizes < SMALL_COHORT))).size:
            named = [f"{show(panel.cohorts[g])} ({count(sizes[g], 'unit')})" for g in small]
            ledger.warn(
                f"Cohorts of under {SMALL_COHORT} units: {listing(named)}. Their own intervals are "
                "too narrow, and a row that rests on one treated unit has none."
            )

    def fitted(
        self,
        title: str,
        estimator: str,
        cells: Cells,
        facts: Mapping[str, str],
        errors: tuple[str, str] | None = None,
    ) -> Fitted:
        """The result, with the facts that every staggered design prints."""
        panel, options = self.panel, self.request.options
        treated, never = int(panel.bounds[len(panel.cohorts)]), int(np.diff(panel.bounds)[-1])
        base = _BASES[self.base]
        if options.anticipation:
            base += f", less {count(options.anticipation, 'period')} of anticipation"
        if len(np.unique(np.round(np.diff(panel.clock), 9))) > 1:
            self.request.ledger.note(
                f"The periods are unevenly spaced. Event time is in units of {panel.time!r}."
            )
        short, long = errors or self._errors()
        statistics = {"units": len(panel.units), "treated_units": treated}
        if panel.clusters is not None:
            statistics["clusters"] = len(panel.clusters)
            long += f"; {count(len(panel.clusters), 'cluster')}, t({cells.df:.0f})"
            if len(panel.clusters) < FEW_CLUSTERS or cells.total_support < SMALL_COHORT:
                self.request.ledger.warn(
                    f"With {count(len(panel.clusters), 'cluster')}, {cells.total_support} of them "
                    "with treated units, clustered intervals may be too narrow."
                )
        common = {
            "Sample": f"{count(len(panel.units), 'unit')}, {count(len(panel.periods), 'period')}, "
            f"{count(panel.nobs, 'row')}"
            + (f", weighted by {options.weights}" if options.weights else ""),
            "Treated": f"{count(treated, 'unit')} in {count(len(panel.cohorts), 'cohort')} "
            f"({listing(panel.cohorts, 6)})",
            "Controls": f"{count(never, 'never-treated unit')}"
            + (", and those not yet treated" if self.control == "notyet" else ""),
            "Base period": base,
        }
        return Fitted(
            title,
            estimator,
            short,
            panel.nobs,
            {**common, **facts, "Errors": long},
            cells=cells,
            controls=_CONTROLS[self.control],
            effects=(panel.unit, panel.time),
            statistics=statistics,
        )

    @property
    def clustered_by(self) -> str:
        cluster = self.request.options.cluster
        names = [cluster] if isinstance(cluster, str) else cluster or [self.panel.unit]
        return "by " + " + ".join(names)

    def _errors(self) -> tuple[str, str]:
        options, by = self.request.options, self.clustered_by
        if not options.bootstrap:
            return by, f"analytic, clustered {by}"
        draws = f"{count(options.bootstrap, 'draw')}, seed {options.seed or 0}"
        return f"bootstrap {by}", f"multiplier bootstrap ({draws}), clustered {by}"
