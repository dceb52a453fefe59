"""Matching every cohort, and reporting the treated units left without a match."""

from __future__ import annotations

from functools import partial

from didmatch._backend import Request
from didmatch._errors import count, listing
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.effects import Comparison, compare
from didmatch._estimators.match.search import Matched, match_cohort
from didmatch._estimators.match.space import Space
from didmatch._parallel import progress, run
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import Plan


def match_cohorts(request: Request, design: Match) -> tuple[Plan, list[Comparison]]:
    """Read the panel, and compare each cohort in each of its pools."""
    design.check(request.options)
    plan = Plan.read(request, design.needed)
    panel, ledger, n_jobs = plan.panel, request.ledger, request.options.n_jobs
    workers = -1 if n_jobs is None else 1  # threads within one search, if cohorts go in turn
    shared = None if design.varies(panel) else Space.build(panel, design, 0, True, workers)
    task = partial(_search, plan.layout, design, shared, workers)
    comparisons: list[Comparison] = []
    # All searches come first: the linear algebra's idle threads would slow them.
    searches = list(run(task, range(len(panel.cohorts)), n_jobs, "Matching"))
    for cohort, matched in enumerate(progress(searches, "Effects", len(searches))):
        for matching in matched.matchings:
            assert matched.space is not None
            contrasts = plan.layout.contrasts(matching.cells)
            comparisons.append(
                compare(panel, matched.space, matching, contrasts, design.corrects_bias)
            )
        for cells, problem, fatal in matched.problems:
            plan.flag(cells, problem, fatal)
        for reason, units in matched.unmatched.items():
            plan.leave_out(units, f"unmatched: {reason}")
        if matched.unmatched and not matched.matchings:
            cells = plan.layout.of_cohort(cohort)
            plan.flag(cells, "no unit of the cohort has a match", fatal=True)
    if not comparisons:
        plan.report()
        raise ledger.error("There is no usable comparison: no treated unit has a match.")
    if lost := int((~plan.used).sum()):
        ledger.warn(
            f"Left unmatched: {count(lost, 'treated unit')}, listed in dropped. The estimand has "
            "changed: it is the effect on the treated who have a match."
        )
    if thin := dict.fromkeys(panel.cohorts[c.matching.cohort] for c in comparisons if c.from_pool):
        ledger.note(
            f"Cohort {listing(thin)}: too few controls were matched to fit the bias correction "
            "on them, so it is fitted on all controls."
        )
    return plan, comparisons


def _search(
    layout: Layout, design: Match, shared: Space | None, workers: int, cohort: int
) -> Matched:
    panel, last = layout.panel, int(layout.panel.clean[cohort]) - 1
    if last + 1 < (needed := max((k or 1 for _, k in design.histories), default=1)):
        return Matched({f"fewer than {needed} periods before adoption": panel.rows([cohort])})
    space = shared or Space.build(panel, design, last, False, workers)
    return match_cohort(panel, design, space, cohort, layout.pools(cohort, 0 if shared else last))
