"""The first steps of every call: find the columns it names, and open the data."""

import contextlib
from typing import Any

from didmatch._backend import Options, Request
from didmatch._errors import DidmatchError
from didmatch._formula.nodes import Name, Node
from didmatch._formula.parser import parse
from didmatch._formula.spec import Formula
from didmatch._input.ledger import Ledger
from didmatch._input.source import open_source
from didmatch._panel.scope import PanelScope


def open_request(formula: Formula, data: Any, options: Options, user: str) -> Request:
    """Take from the data only the columns that the formula and the options name."""
    wanted = _names(formula.tree)
    for option in (options.cluster, options.weights, options.vcov, options.panel):
        for text in option if isinstance(option, list | tuple) else [option]:
            if isinstance(text, str):
                wanted.append(text)
                with contextlib.suppress(DidmatchError):  # a plain name need not parse
                    wanted += _names(parse(text))
    ledger = Ledger()
    scope = PanelScope(open_source(data, list(dict.fromkeys(wanted)), ledger), ledger)
    effects = formula.effects[:2]
    if options.panel is not None:
        effects = scope.option("panel", options.panel)
        if len(effects) != 2 or any(len(effect.keys) > 1 for effect in effects):
            raise DidmatchError('panel takes the unit and the period: panel="unit + time".')
    if len(effects) == 2 and all(len(effect.keys) == 1 for effect in effects):
        scope.panel = effects[0].keys[0], effects[1].keys[0]
    return Request(formula, scope, options, user)


def _names(tree: Node) -> list[str]:
    return [node.name for node in tree.walk() if isinstance(node, Name)]
