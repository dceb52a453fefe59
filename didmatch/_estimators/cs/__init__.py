"""Callaway and Sant'Anna (2021), with the estimators of Sant'Anna and Zhao (2020)."""

from __future__ import annotations

from didmatch._backend import Backend, Fitted, Request
from didmatch._estimators.cs import panels
from didmatch._estimators.cs.design import Cs
from didmatch._staggered.plan import OPTIONS


def _run(request: Request, design: Cs) -> Fitted:
    return panels.run(request, design)


CS = Backend(_run, Cs, OPTIONS | {"bootstrap"})
