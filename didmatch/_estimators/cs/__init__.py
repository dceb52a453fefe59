"""Callaway and Sant'Anna (2021), with the estimators of Sant'Anna and Zhao (2020)."""

from __future__ import annotations

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError
from didmatch._estimators.cs import panels, sections
from didmatch._estimators.cs.design import Cs
from didmatch._staggered.plan import OPTIONS


def _run(request: Request, design: Cs) -> Fitted:
    if not design.panel:
        return sections.run(request, design)
    if request.options.vcov is not None:
        raise DidmatchError(
            "vcov= does not apply to cs() on a panel, whose errors are clustered by unit or by "
            'cluster=. cs(panel=FALSE) takes vcov="hetero".'
        )
    return panels.run(request, design)


CS = Backend(_run, Cs, OPTIONS | {"bootstrap", "vcov"})
