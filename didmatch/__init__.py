"""Difference-in-differences with R-style formulas.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

from didmatch._comparing import etable, plot
from didmatch._errors import DidmatchError, DidmatchWarning
from didmatch._fitting import fit
from didmatch._results import Results

__version__ = "0.1.0"

__all__ = ["DidmatchError", "DidmatchWarning", "Results", "etable", "fit", "plot"]
