"""Draws of the largest of several correlated normal statistics."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import low_rank_root
from didmatch._types import Floats

DRAWS = 40_000
_MANY_ROWS = 300  # beyond it the largest barely varies, and a quarter of the draws will do
_KEPT_ROWS = 32  # the normals for so few are kept between calls
_BLOCK = 2_000


def largest_normal(correlation: Floats, seed: int) -> tuple[Floats, np.random.Generator]:
    """Seeded draws of the largest |z|, and the generator as they leave it."""
    rng, k = np.random.default_rng(seed), len(correlation)
    normals: Iterable[Floats]
    if k > _MANY_ROWS:
        factor = low_rank_root(correlation, 1e-9).astype(np.float32)
        shape = factor.shape[1], _BLOCK
        normals = (rng.standard_normal(shape, np.float32) for _ in blocks(DRAWS // 4, _BLOCK))
    else:
        values, vectors = np.linalg.eigh(correlation)
        factor = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        normals = (rng.standard_normal((k, _BLOCK)) for _ in blocks(DRAWS, _BLOCK))
        if k <= _KEPT_ROWS:
            normals, rng.bit_generator.state = _kept_normals(k, seed)
    return np.concatenate([np.abs(factor @ block).max(axis=0) for block in normals]), rng


@lru_cache(maxsize=3)
def _kept_normals(k: int, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    return rng.standard_normal((DRAWS // _BLOCK, k, _BLOCK)), rng.bit_generator.state
