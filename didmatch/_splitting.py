"""One call as several fits: for each outcome, and for each group of `split=`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from didmatch._backend import Request
from didmatch._errors import DidmatchError, count, show
from didmatch._fits import Fits, Member
from didmatch._formula.spec import Effect, Formula
from didmatch._numerics.groups import combine, representatives
from didmatch._parallel import progress
from didmatch._request import in_memory, restricted
from didmatch._results import Results
from didmatch._vcov import read_vcov

MAX_GROUPS = 1_000


def fit_each(
    estimate: Callable[[Request], Results], request: Request, formulas: Sequence[Formula]
) -> Fits:
    """The data are read once, and the outcomes of one group share what work they can."""
    request, split, members = in_memory(request, formulas), request.options.split, {}
    for level, group in _groups(request):
        for formula in progress(formulas, "Outcomes", len(formulas)):
            outcome = formula.outcome.label
            parts = [outcome] * (split is None or len(formulas) > 1) + [show(level)] * bool(split)
            try:
                result = estimate(restricted(replace(group, formula=formula)))
            except DidmatchError as error:
                where = f" where {split} is {show(level)}" * bool(split)
                raise DidmatchError(f"For {outcome}{where}: {error}") from None
            members[": ".join(parts)] = Member(outcome, level, result)
    order = [formula.outcome.label for formula in formulas]
    members = dict(sorted(members.items(), key=lambda item: order.index(item[1].outcome)))
    return Fits(members, split, _straddling(request) if split else "")


def _groups(request: Request) -> Iterator[tuple[Any, Request]]:
    name = request.options.split
    if name is None:
        yield None, request
        return
    column = request.scope.codes(request.scope.one_column("split", name))
    if not 0 < len(column) <= MAX_GROUPS:
        raise DidmatchError(
            f"split= takes 1 to {MAX_GROUPS:,} levels, but {name!r} has {len(column):,}."
        )
    if missing := int((column.codes < 0).sum()):
        request.ledger.warn(
            f"{name!r} is missing in {count(missing, 'row')}, which no group holds."
        )
    for code, level in progress(enumerate(column.labels.tolist()), "Groups", len(column)):
        group = restricted(request, column.codes == code, "in another group of split=")
        yield level, replace(group, shared={})


def _straddling(request: Request) -> str:
    """An example of a cluster that lies in several groups, if there is one."""
    scope, name = request.scope, request.options.split or ""
    groups = scope.codes(scope.one_column("split", name))
    for key in _dependent_within(request):
        clusters = scope.codes(*key.keys)
        pairs, size = combine([(clusters.codes, len(clusters)), (groups.codes, len(groups))])
        owners = clusters.codes[pairs >= 0][representatives(pairs[pairs >= 0], size)]
        if (several := np.bincount(owners) > 1).any():
            example = f" {show(clusters.labels[several.argmax()])}" * (len(key.keys) == 1)
            return f"{key.name}{example} lies in more than one, so they are not independent"
    return ""


def _dependent_within(request: Request) -> Sequence[Effect]:
    """The columns within whose values the errors allow rows to be correlated."""
    options = request.options
    if request.formula.design is None:
        vcov = read_vcov(request)
        return vcov.keys[:1] if vcov.is_serial else vcov.keys
    if options.cluster is not None:
        return request.scope.option("cluster", options.cluster)
    return () if options.vcov == "hetero" else request.formula.effects[:1]
