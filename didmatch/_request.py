"""The first steps of every call: find the columns it names, and open the data."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from didmatch._backend import Options, Request
from didmatch._errors import DidmatchError
from didmatch._formula.nodes import Name, Node
from didmatch._formula.parser import parse
from didmatch._formula.spec import Formula
from didmatch._input.ledger import Ledger
from didmatch._input.opening import open_source
from didmatch._panel.scope import PanelScope
from didmatch._types import Mask


def open_request(
    formula: Formula, data: Any, options: Options, user: str, others: Sequence[Formula] = ()
) -> Request:
    """Take from the data only the columns that the formula, any `others` and the options name."""
    ledger = Ledger()
    scope = PanelScope(open_source(data, _wanted([formula, *others], options), ledger), ledger)
    effects = formula.effects[:2]
    if options.panel is not None:
        effects = scope.option("panel", options.panel)
        if len(effects) != 2 or any(len(effect.keys) > 1 for effect in effects):
            raise DidmatchError('panel takes the unit and the period: panel="unit + time".')
    if len(effects) == 2 and all(len(effect.keys) == 1 for effect in effects):
        scope.panel = effects[0].keys[0], effects[1].keys[0]
    if options.subset is not None:
        keep = _subset(scope, options.subset)
        ledger.drop_rows(len(keep) - int(keep.sum()), "not in subset=")
        scope = PanelScope(scope.source.take(keep), ledger, panel=scope.panel)
    return Request(formula, scope, options, user)


def restricted(
    request: Request, keep: Mask | None = None, reason: str = "", quiet: bool = False
) -> Request:
    """The call afresh, with a ledger of its own, as if the table held these rows only."""
    scope = request.scope
    source, ledger = scope.source, scope.ledger.copy(quiet)
    if keep is not None:
        ledger.drop_rows(len(keep) - int(keep.sum()), reason)
        source = source.take(keep)
    return replace(request, scope=PanelScope(source, ledger, panel=scope.panel))


def in_memory(request: Request, others: Sequence[Formula] = ()) -> Request:
    """With its columns read once and for all, for a call that fits many times."""
    scope = request.scope
    source = scope.source.held(_wanted([request.formula, *others], request.options))
    return replace(request, scope=PanelScope(source, scope.ledger, panel=scope.panel))


def _wanted(formulas: Sequence[Formula], options: Options) -> list[str]:
    wanted = [name for formula in formulas for name in _names(formula.tree)]
    naming = ("cluster", "weights", "vcov", "panel", "subset", "split", "offset")
    for option in (getattr(options, name) for name in naming):
        for text in option if isinstance(option, list | tuple) else [option]:
            if isinstance(text, str):
                wanted.append(text)
                with contextlib.suppress(DidmatchError):  # a plain name need not parse
                    wanted += _names(parse(text))
    return list(dict.fromkeys(wanted))


def _subset(scope: PanelScope, text: str) -> Mask:
    """As in R, a row for which the condition is missing is not kept."""
    condition = parse(text)
    values = scope.numbers(condition)
    keep = values == 1
    if not (keep | (values == 0) | np.isnan(values)).all():
        raise condition.error("subset= takes a condition, such as year >= 2005 & age < 65.")
    if not keep.any():
        raise condition.error("No row meets this subset=.")
    return keep


def _names(tree: Node) -> list[str]:
    return [node.name for node in tree.walk() if isinstance(node, Name)]
