"""Simulated panels: a general staggered design, and the designs of the five papers.

Each function returns a long DataFrame with `unit`, `time`, `treat`, `y`, its covariates, and
`effect`: the true effect in each row, zero where untreated. Staggered designs also have `cohort`,
the first treated period, or 0 for the never treated.
"""

from didmatch.simulate._general import staggered
from didmatch.simulate._papers import bellego, deng_kang, ham_miratrix, imai_kim, liu_vazquez_bare

__all__ = ["bellego", "deng_kang", "ham_miratrix", "imai_kim", "liu_vazquez_bare", "staggered"]
