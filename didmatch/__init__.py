"""Difference-in-differences with R-style formulas.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

from didmatch import simulate
from didmatch._comparing import etable, plot
from didmatch._diagnostics.advice import should_match
from didmatch._diagnostics.advice.theory import matching_bias
from didmatch._diagnostics.decompose import decompose
from didmatch._diagnostics.mismatches import mismatches
from didmatch._diagnostics.panelview import panelview
from didmatch._diagnostics.placebo import placebo
from didmatch._errors import DidmatchError, DidmatchWarning
from didmatch._fits import Fits
from didmatch._fitting import fit
from didmatch._report.mathematics import math
from didmatch._results import Results

__version__ = "0.2.0"

__all__ = [
    "DidmatchError",
    "DidmatchWarning",
    "Fits",
    "Results",
    "decompose",
    "etable",
    "fit",
    "matching_bias",
    "math",
    "mismatches",
    "panelview",
    "placebo",
    "plot",
    "should_match",
    "simulate",
]
