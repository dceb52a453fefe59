"""What `fit` returns."""

from didmatch._results.results import Results

__all__ = ["Results"]
