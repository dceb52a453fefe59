"""Matching every cohort, once for all the outcomes of a call, and reporting who has no match."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from didmatch._backend import Request
from didmatch._errors import count, listing
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.effects import Comparison, compare, matching_weights
from didmatch._estimators.match.matching import Matching, Nearest
from didmatch._estimators.match.neighbourhoods import Neighbourhoods, find_neighbourhoods
from didmatch._estimators.match.regression import PoolRegressions
from didmatch._estimators.match.search import CohortSearch, Matched, search_together
from didmatch._estimators.match.space import Space
from didmatch._numerics.neighbours import Edges
from didmatch._panel.panel import Panel
from didmatch._parallel import progress, run
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import Plan
from didmatch._types import Ints

_SEARCHES_KEPT = 4  # for one call; refits on other samples would otherwise pile up


@dataclass
class Search:
    """All that is found without looking at the outcome."""

    inputs: list[Any]
    cohorts: list[Matched]
    _neighbourhoods: list[Neighbourhoods] | None = None

    @property
    def matchings(self) -> list[Matching]:
        return [matching for cohort in self.cohorts for matching in cohort.matchings]

    def neighbourhoods(self, panel: Panel) -> list[Neighbourhoods]:
        """Of each matching, found when they are first needed."""
        if self._neighbourhoods is None:
            self._neighbourhoods = find_neighbourhoods(panel, self.matchings)
        return self._neighbourhoods


@dataclass(frozen=True)
class Study:
    """A fit whose effects are estimated, and whose errors are still to come."""

    plan: Plan
    design: Match
    search: Search
    comparisons: list[Comparison]
    pools: PoolRegressions


def match_cohorts(request: Request, design: Match) -> Study:
    """Read the panel, and compare each cohort in each of its pools."""
    design.check(request.options)
    request.scope.strata |= {factor.key for factor in design.exact.factors}
    plan = Plan.read(request, design.needed, reads=design.reads)
    plan.covariates = " + ".join(terms.label for terms in (design.x, design.exact) if terms)
    panel, search = plan.panel, _shared_search(request, plan.layout, design)
    _report_losses(plan, search)
    matchings, pools, comparisons = search.matchings, PoolRegressions(panel), []
    reweighs = is_weighted(panel) and not design.kernel  # a kernel has the weights inside it
    for at, matching in enumerate(progress(matchings, "Effects", len(matchings))):
        usage = matching_weights(matching, search.neighbourhoods(panel)[at] if reweighs else None)
        comparisons.append(compare(plan.layout, matching, usage, design.corrects_bias, pools))
    if thin := dict.fromkeys(panel.cohorts[c.matching.cohort] for c in comparisons if c.from_pool):
        request.ledger.note(
            f"Cohort {listing(thin)}: too few controls were matched to fit the bias correction "
            "on them, so it is fitted on all controls."
        )
    if gap := max((own.gap for own in matchings if isinstance(own, Nearest)), default=0):
        request.ledger.note(
            "So many units compete for the same controls that the assignment was not solved to "
            f"the end. Its total distance is at most {np.ceil(gap * 1e4) / 1e4:.2%} above the "
            "least."
        )
    return Study(plan, design, search, comparisons, pools)


def is_weighted(panel: Panel) -> bool:
    return bool(np.ptp(panel.weights) > 0)


def _shared_search(request: Request, layout: Layout, design: Match) -> Search:
    """An earlier outcome's, if everything that a search reads is the same."""
    panel = layout.panel
    inputs: list[Any] = [layout.control, layout.cohort, layout.period, layout.against]
    inputs += [panel.bounds, panel.clean, panel.weights]
    for variable in (v for found in panel.variables.values() for v in found):
        inputs += [variable.name, variable.values, variable.levels]
    earlier = request.shared.setdefault(("match", design.key), [])
    for search in list(earlier):
        if len(search.inputs) == len(inputs) and all(map(np.array_equal, search.inputs, inputs)):
            return search  # type: ignore[no-any-return]
    n_jobs = request.options.n_jobs
    workers = -1 if n_jobs is None else 1  # threads within one search, if cohorts go in turn
    common = None if design.varies(panel) else Space.build(panel, design, 0, True, workers)
    together = search_together(layout, design, common)
    task = partial(_search_cohort, layout, design, common, together, workers)
    search = Search(inputs, list(run(task, range(len(panel.cohorts)), n_jobs, "Matching")))
    earlier[:] = [search, *earlier[: _SEARCHES_KEPT - 1]]
    return search


def _search_cohort(
    layout: Layout,
    design: Match,
    common: Space | None,
    together: Edges | None,
    workers: int,
    cohort: int,
) -> Matched:
    panel, last = layout.panel, int(layout.panel.clean[cohort]) - 1
    if last + 1 < (needed := max((k or 1 for _, k in design.histories), default=1)):
        return Matched({f"fewer than {needed} periods before adoption": panel.rows([cohort])})
    space = common or Space.build(panel, design, last, False, workers)
    pools = layout.pools(cohort, 0 if common else last)
    return CohortSearch(panel, design, space, cohort, pools, together).run()


def _report_losses(plan: Plan, search: Search) -> None:
    ledger, unmatched = plan.request.ledger, dict[str, list[Ints]]()
    for cohort, matched in enumerate(search.cohorts):
        for cells, problem, fatal in matched.problems:
            plan.flag(cells, problem, fatal)
        for reason, units in matched.unmatched.items():
            unmatched.setdefault(reason, []).append(units)
        if matched.unmatched and not matched.matchings:
            cells = plan.layout.of_cohort(cohort)
            plan.flag(cells, "no unit of the cohort has a match", fatal=True)
    for reason, parts in unmatched.items():
        plan.leave_out(np.concatenate(parts), f"unmatched: {reason}")
    if not search.matchings:
        plan.report()
        raise ledger.error("There is no usable comparison: no treated unit has a match.")
    if lost := int((~plan.used).sum()):
        ledger.warn(
            f"Left unmatched: {count(lost, 'treated unit')}, listed in dropped. The estimand has "
            "changed: it is the effect on the treated who have a match."
        )
