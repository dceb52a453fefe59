"""What the staggered designs share: reading the panel, reporting problems, and the result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from didmatch._backend import Fitted, Request
from didmatch._errors import count, listing, panel_size, show
from didmatch._formula.terms import Terms
from didmatch._inference.cells import Cells
from didmatch._inference.estimates import Spread
from didmatch._inference.influence import Influence, Part
from didmatch._panel.panel import Panel
from didmatch._panel.rules import read_panel
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints, Mask

OPTIONS = frozenset(
    {
        "cluster",
        "weights",
        "control",
        "base",
        "anticipation",
        "periods",
        "seed",
        "n_jobs",
        "weights_at",
    }
)
SMALL_COHORT = 10
FEW_CLUSTERS = 30
FEW_DRAWS = 99

_CONTROLS = {"never": "never treated", "notyet": "not yet treated"}
_BASES = {
    "last": "last period before adoption",
    "mean": "mean of all periods before adoption",
    "varying": "last period before adoption; each placebo against the period before it",
}


@dataclass
class Plan:
    """A design under way: its cells, and what became of them."""

    request: Request
    layout: Layout
    used: Mask
    """False for units that the estimator itself left out."""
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
            weights_at=options.weights_at,
            cluster=options.cluster,
            periods=options.periods,
            anticipation=options.anticipation,
            balanced=balanced,
        )
        request.scope.release()
        layout = Layout.of(panel, options.control or control, options.base or "last")
        return cls(request, layout, np.ones(len(panel.units), dtype=bool))

    @property
    def panel(self) -> Panel:
        return self.layout.panel

    def flag(self, cells: Iterable[int], problem: str, fatal: bool = False) -> None:
        """Record a problem with some cells; `fatal` if it leaves them without an estimate."""
        self.problems.setdefault((problem, fatal), []).extend(cells)

    def leave_out(self, units: Ints, reason: str) -> None:
        self.used[units] = False
        rows = len(units) * len(self.panel.periods)
        self.request.ledger.drop("unit", self.panel.units[units].tolist(), reason, rows)

    def report(self) -> None:
        """One warning for all the cells' problems."""
        layout, ledger, sentences = self.layout, self.request.ledger, []
        for (problem, fatal), cells in self.problems.items():
            labels = [
                self.panel.cell(layout.cohort[c], layout.period[c]) for c in sorted(set(cells))
            ]
            if fatal:
                ledger.drop("cell", labels, problem)
            if labels:
                where = f"cell{'s' * (len(labels) > 1)} {listing(labels, 3)}"
                sentences.append(f"{'No estimate for' if fatal else 'In'} {where}: {problem}.")
        if sentences:
            more = f" And {len(sentences) - 6} more such problems." if len(sentences) > 6 else ""
            ledger.warn(" ".join(sentences[:6]) + more)

    def spread(self, parts: Sequence[Part], width: int) -> Spread:
        """The joint spread of `width` estimates followed by the cohort sizes."""
        panel, options, weights = self.panel, self.request.options, self.panel.weights * self.used
        sizes = [
            Part(np.array([width + g]), [g], lambda _, rows: weights[None, rows])
            for g in range(len(panel.cohorts))
        ]
        influence = Influence([*parts, *sizes], width + len(sizes), panel.bounds)
        return influence.spread(
            panel.clusters, options.bootstrap, options.seed or 0, options.n_jobs
        )

    def combine(self, spread: Spread, matrix: Floats) -> Spread:
        """From the spread of some pieces to that of cells = matrix @ pieces, keeping the sizes."""
        cohorts = len(self.panel.cohorts)
        jacobian = np.zeros((len(matrix) + cohorts, matrix.shape[1] + cohorts))
        jacobian[:-cohorts, :-cohorts], jacobian[-cohorts:, -cohorts:] = matrix, np.eye(cohorts)
        return spread.transform(jacobian)

    def cells(self, values: Floats, spread: Spread, controls: Ints) -> Cells:
        """Assemble the cells, and report on them."""
        layout, panel, ledger = self.layout, self.panel, self.request.ledger
        self.report()
        members = [
            rows[self.used[rows]] for rows in (panel.rows([g]) for g in range(len(panel.cohorts)))
        ]
        sizes = np.array([len(rows) for rows in members])
        if (small := np.flatnonzero((sizes > 0) & (sizes < SMALL_COHORT))).size:
            named = [f"{show(panel.cohorts[g])} ({count(sizes[g], 'unit')})" for g in small]
            ledger.warn(
                f"Cohorts of under {SMALL_COHORT} units: {listing(named)}. Their own intervals are "
                "too narrow, and a row that rests on one treated unit has none."
            )
        if alone := panel.independent(panel.members(panel.never)) < 2:
            ledger.warn(
                "The never treated are a single unit or cluster, so their variance is unknown "
                "and there are no standard errors."
            )
        reference = np.round(panel.ticks[panel.clean[: len(sizes)] - 1] - panel.adopted, 9)
        return Cells(
            term=self.request.columns.term,
            cohorts=panel.cohorts,
            periods=panel.periods,
            cohort=layout.cohort,
            period=layout.period,
            event=np.round(panel.ticks[layout.period] - panel.adopted[layout.cohort], 9),
            values=values,
            placebo=layout.period < panel.clean[layout.cohort],
            mass=np.array([panel.weights[rows].sum() for rows in members]),
            mass_of=layout.cohort,
            spread=spread,
            df=np.inf if panel.clusters is None else len(panel.clusters) - 1,
            reference=tuple(np.unique(reference)) if layout.base == "last" else (),
            treated=sizes[layout.cohort],
            controls=controls,
            support=np.array([panel.independent(rows) * (not alone) for rows in members])[
                layout.cohort
            ],
            total_support=panel.independent(np.concatenate(members)),
        )

    @property
    def clustered_by(self) -> str:
        cluster = self.request.options.cluster or self.panel.unit
        return "by " + (cluster if isinstance(cluster, str) else cluster[0]).lstrip("~ ")

    def fitted(
        self,
        title: str,
        estimator: str,
        cells: Cells | None,
        facts: Mapping[str, str],
        errors: tuple[str, str] | None = None,
    ) -> Fitted:
        """The result, with the facts that every staggered design prints."""
        panel, options, ledger = self.panel, self.request.options, self.request.ledger
        units, treated = (
            int(self.used.sum()),
            int(self.used[: panel.bounds[len(panel.cohorts)]].sum()),
        )
        nobs = panel.nobs - (len(self.used) - units) * len(panel.periods)
        sample = panel_size(units, len(panel.periods), nobs)
        controls = count(self.used[panel.members(panel.never)].sum(), "never-treated unit")
        base, (short, long) = _BASES[self.layout.base], errors or self._errors()
        if options.anticipation:
            base += f", less {count(options.anticipation, 'period')} of anticipation"
        if np.ptp(np.diff(panel.ticks)) > 1e-6 and options.periods is None:
            ledger.note(
                f"The periods are unevenly spaced. Event time is in units of {panel.time!r}."
            )
        statistics = {"units": units, "treated_units": treated}
        if panel.clusters is not None and cells is not None:
            statistics["clusters"] = clusters = len(panel.clusters)
            long += f" ({clusters:,} clusters); t({clusters - 1:,})"
            if clusters < FEW_CLUSTERS or cells.total_support < SMALL_COHORT:
                ledger.warn(
                    f"With {clusters:,} clusters, {cells.total_support} of them with treated "
                    "units, clustered intervals may be too narrow."
                )
        common = {
            "Sample": sample + (f", weighted by {options.weights}" if options.weights else ""),
            "Treated": f"{count(treated, 'unit')} in {count(len(panel.cohorts), 'cohort')} "
            f"({listing(panel.cohorts, 6)})",
            "Controls": controls
            + ", and those not yet treated" * (self.layout.control == "notyet"),
            "Base period": base,
        }
        return Fitted(
            title,
            estimator,
            short,
            nobs,
            {**common, **facts, "Errors": long},
            cells=cells,
            controls=_CONTROLS[self.layout.control],
            effects=(panel.unit, panel.time),
            statistics=statistics,
        )

    def _errors(self) -> tuple[str, str]:
        options, by = self.request.options, self.clustered_by
        if not options.bootstrap:
            return by, f"analytic, clustered {by}"
        if options.bootstrap < FEW_DRAWS:
            self.request.ledger.warn("So few bootstrap draws give erratic errors; 1000 is usual.")
        draws = f"{count(options.bootstrap, 'draw')}, seed {options.seed or 0}"
        return f"bootstrap {by}", f"multiplier bootstrap ({draws}), clustered {by}"
