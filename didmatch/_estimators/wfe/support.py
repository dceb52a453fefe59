"""How many clusters lie behind the estimate on either side, and the errors that this calls for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._backend import Request
from didmatch._errors import DidmatchError
from didmatch._estimators.wfe.two_way import ZERO, Weighted
from didmatch._inference.estimates import Estimates
from didmatch._inference.linear import Linear
from didmatch._panel.observed import Observed
from didmatch._staggered.errors import ADJUSTED_BELOW
from didmatch._staggered.switching import Roles, Switching


def supported(
    request: Request, data: Observed, fit: Weighted, rows: Estimates, method: str
) -> tuple[Estimates, tuple[str, str] | None]:
    """The estimate with its errors, and their short and long names unless they are unchanged."""
    inference = request.options.inference
    clusters = None if data.clusters is None else data.clusters.codes
    if fit.switches is None or fit.controls is None:
        if inference == "adjusted":
            raise DidmatchError(f'inference="adjusted" is for method="did", not "{method}".')
        sizes = np.abs(fit.weights) * (np.abs(fit.weights) > ZERO)
        treated, control = (
            np.einsum("it,it->i", sizes, side) for side in (data.treated, data.untreated)
        )
        roles = Roles(treated, control, clusters)
    else:
        roles = Roles(fit.switches, fit.controls, clusters)
    plain = rows.spread.blank(np.array([min(roles.counts) < 2]))
    is_thin = inference is None and min(roles.effective) < ADJUSTED_BELOW
    if method == "did" and (is_thin or inference == "adjusted"):
        n, by = len(data.units), data.cluster or data.unit
        units = Switching(request, roles, np.zeros(n, dtype=np.intp), data.weights, by, True)
        part, errors = units.part(np.array([0]), np.arange(n), fit.influence[:, None]), units.errors
        spread = errors.spread([part], 1, lambda: _linear(data, fit, units))
        if errors.small is not None:
            errors.warn(data.periods[:0])
            beside, lone = {"conventional": plain}, np.array([roles.counts[0] == 1])
            adjusted = replace(rows, spread=spread, df=errors.df, beside=beside, lone=lone)
            return adjusted, errors.names()
    roles.warn(request, [0, 1] if method in ("did", "two_way", "time") else [0])
    return replace(rows, spread=plain), None


def _linear(data: Observed, fit: Weighted, units: Switching) -> Linear:
    assert fit.shares is not None
    weights = np.where(data.treated, fit.weights, -fit.weights) / units.roles.treated.sum()
    paths = np.where(data.present, data.y - fit.estimate * data.treated, np.nan)
    return units.linear(weights.reshape(-1, 1), paths, fit.shares)
