"""Matching in bare numpy and scipy. It reads a sorted frame by reshaping, and ignores ties."""

import numpy as np
from scipy.spatial import cKDTree


def arrays(df, covariates):
    """Outcome paths, covariates, whitened covariates and cohorts."""
    periods = int(df.time.iloc[-1])
    x = np.column_stack([df[f"x{k + 1}"].to_numpy()[::periods] for k in range(covariates)])
    white = (x - x.mean(axis=0)) @ np.linalg.cholesky(np.linalg.inv(np.cov(x.T)))
    return df.y.to_numpy().reshape(-1, periods), x, white, df.cohort.to_numpy()[::periods]


def search(df, covariates):
    """Each treated unit's nearest control, by blocked products in single precision."""
    _, _, white, cohort = arrays(df, covariates)
    treated, controls = (white[side].astype(np.float32) for side in (cohort > 0, cohort == 0))
    half_norms, found = (controls**2).sum(axis=1) / 2, []
    for start in range(0, len(treated), 256):
        products = treated[start : start + 256] @ controls.T
        products -= half_norms
        found.append(products.argmax(axis=1))
    return np.concatenate(found)


def match(df, covariates, neighbours=11):
    """The overall effect and its default error, with scipy's tree."""
    y, x, white, cohort = arrays(df, covariates)
    never, ever = np.flatnonzero(cohort == 0), np.flatnonzero(cohort > 0)
    tree, design = cKDTree(white[never]), np.column_stack([np.ones(len(x)), x])
    match = tree.query(white[ever], workers=-1)[1]
    used = np.unique(match)
    around = tree.query(white[never[used]], neighbours, workers=-1)[1]
    pool = design[never]
    inverse = np.linalg.inv(pool.T @ pool)
    residuals = y - design @ (inverse @ (pool.T @ y[never]))
    local = np.zeros((len(never), y.shape[1]))
    local[used] = residuals[never][around].mean(axis=1)
    scale = np.sqrt((1 - 1 / neighbours) * (1 - ((pool @ inverse) * pool).sum(axis=1)))
    total, effect, influence = (y.shape[1] + 1 - cohort[ever]).sum(), 0, np.zeros(len(y))
    for date in np.unique(cohort[ever]):
        own, matched = ever[cohort[ever] == date], match[cohort[ever] == date]
        contrast = (np.arange(1, y.shape[1] + 1) >= date) / total
        contrast[date - 2] = -contrast.sum()
        uses = np.bincount(matched, minlength=len(never))
        gap = design[own].sum(axis=0) - uses @ pool
        final = -uses * (1 + pool @ np.linalg.solve((pool.T * uses) @ pool, gap))
        effect += (y[own].sum(axis=0) + final @ y[never]) @ contrast
        errors, levels = residuals @ contrast, local @ contrast
        influence[own] = errors[own] - levels[matched]
        influence[own] -= influence[own].mean()
        influence[never] += (final * errors[never] + uses * levels) / scale
    return effect, np.sqrt(influence @ influence)
