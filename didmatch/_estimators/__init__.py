"""One module or folder for each design, and the table that finds them."""

import importlib
from typing import Any

from didmatch._backend import Backend
from didmatch._errors import suggest
from didmatch._formula.arguments import read_options
from didmatch._formula.nodes import Call
from didmatch._formula.spec import Formula, panel_columns

# Design name -> module and attribute. Imported on first use, to keep `import didmatch` quick.
_DESIGNS = {
    "match": ("match", "MATCH"),
    "cs": ("cs", "CS"),
    "aipw": ("aipw", "AIPW"),
    "aivw": ("aipw", "AIVW"),
    "chain": ("chain", "CHAIN"),
    "impute": ("impute", "IMPUTE"),
    "panelmatch": ("panelmatch", "PANELMATCH"),
    "wfe": ("wfe", "WFE"),
}


def backend(design: Call | None) -> Backend:
    """The backend that the third part of a formula names; without one, the regression."""
    if design is not None and design.function not in _DESIGNS:
        raise design.error(
            f"There is no design {design.function!r}. {suggest(design.function, _DESIGNS)}"
        )
    module, name = _DESIGNS[design.function] if design else ("regression", "REGRESSION")
    found: Backend = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return found


def read_design(formula: Formula) -> tuple[Backend, Any, str]:
    """The formula's backend, the options of its design, and what to call it in messages."""
    found = backend(formula.design)
    if formula.design is None or found.design is None:
        return found, None, "a regression"
    user = f"{formula.design.function}()"
    panel_columns(formula, user)
    return found, read_options(formula.design, found.design), user
