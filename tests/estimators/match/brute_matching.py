"""Matched DiD straight from its definition, with every pair and every n x n array spelt out."""

import functools
import itertools

import numpy as np
import pandas as pd


class BruteMatching:
    def __init__(self, df, x, m=1, distance="mahalanobis", bias=True, exact=None, caliper=None,
                 control="never", base="last", anticipation=0, weights=None):  # fmt: skip
        def wide(name):
            return df.pivot(index="unit", columns="time", values=name).to_numpy()

        self.ids, self.y = np.sort(df.unit.unique()), wide("y")
        n, periods = self.y.shape
        self.cohort = wide("cohort")[:, 0]
        self.clean = np.where(self.cohort > 0, self.cohort - 1 - anticipation, periods)
        self.w = wide(weights)[:, 0] * 1.0 if weights else np.ones(n)
        self.x = np.stack([wide(name) for name in x], axis=2) * 1.0
        self.varying = (self.x != self.x[:, :1]).any()
        self.stratum = wide(exact)[:, 0] if exact else np.zeros(n)
        self.m, self.distance, self.bias, self.caliper = m, distance, bias, caliper or np.inf
        self.cells = []
        for g in np.unique(self.cohort[self.cohort > 0]):
            last, own = g - 2 - anticipation, []
            for t in range(last + 1 if base == "mean" else 0, periods):
                b = np.eye(periods)[t]
                b = b - (
                    np.eye(periods)[: last + 1].mean(axis=0)
                    if base == "mean"
                    else np.eye(periods)[last]
                )
                pool = (
                    self.cohort == 0
                    if control == "never"
                    else (self.clean > max(t, last)) & (self.cohort != g)
                )
                if t != last:
                    own.append({"g": g, "t": t + 1, "b": b, "pool": pool, "last": last})
                    own[-1]["W"] = self.matches(g, last, pool)
            matched = np.all([cell["W"].any(axis=1) for cell in own], axis=0)
            for cell in own if matched.any() else []:
                cell |= {"W": cell["W"] * matched[:, None], "matched": matched}
                self.cells.append(cell | {"W": cell["W"] * self.tilt(cell)})

    def tilt(self, cell):
        """Each matched control's weight over that of its neighbours, rescaled in its stratum."""
        plain, tilt = self.w @ cell["W"], np.zeros(len(self.w))
        squares = np.where(cell["pool"], self.distances(cell["last"]), np.inf)
        for i in np.flatnonzero(plain):
            around = self.nearest(squares[i], 11)
            around[i] = squares[i, around].max() < 1e-20
            tilt[i] = self.w[i] / self.w[around].mean()
        for stratum in np.unique(self.stratum[plain > 0]):
            own = self.stratum == stratum
            tilt[own] *= plain[own].sum() / (plain * tilt)[own].sum()
        return tilt

    def within(self, values, weights):
        """Less the weighted mean of each stratum."""
        same = (self.stratum[:, None] == self.stratum) * weights
        return values - same / np.maximum(same.sum(axis=1, keepdims=True), 1e-300) @ values

    @functools.cache  # noqa: B019
    def distances(self, period):
        x = self.x[:, period]
        sample = self.clean > period if self.varying else slice(None)
        w, count = self.w[sample], len(self.w[sample])
        covariance = np.atleast_2d(np.cov(x[sample].T, aweights=w, ddof=0)) * count / (count - 1)
        metric = {
            "mahalanobis": np.linalg.pinv(covariance, 1e-10),
            "scaled": np.linalg.pinv(np.diag(np.diag(covariance))),
            "euclidean": np.eye(x.shape[1]),
        }[self.distance]
        gaps = x[:, None] - x[None]
        squares = np.einsum("ijk,kl,ijl->ij", gaps, metric, gaps)
        return np.where(self.stratum[:, None] == self.stratum, squares, np.inf)

    @staticmethod
    def nearest(squares, m):
        finite = np.sort(squares[np.isfinite(squares)])
        return (
            squares <= finite[:m][-1] * (1 + 1e-9) if len(finite) else np.zeros(len(squares), bool)
        )

    def matches(self, g, last, pool):
        squares = self.distances(last)
        squares = np.where(pool & (squares <= self.caliper**2), squares, np.inf)
        shares = np.zeros(squares.shape)
        for j in np.flatnonzero(self.cohort == g):
            chosen = self.nearest(squares[j], self.m)
            shares[j] = chosen / (chosen.sum() or 1)
        return shares

    def terms(self, cell):
        """The effect, each treated unit's deviation, and the coefficients C[j, u]."""
        v, w = self.y @ cell["b"], self.w * cell["matched"]
        weights = usage = w @ cell["W"]
        if self.bias:
            x, pool = self.x[:, cell["last"]], cell["pool"]
            rank = np.linalg.matrix_rank(self.within(x, pool)[pool], 1e-9)
            if (usage > 0).sum() - len(set(self.stratum[usage > 0])) + 1 < 3 * (1 + rank):
                weights = self.w * pool
            spread = np.ptp(x[weights > 0], axis=0)
            x = self.within(x, weights) / np.where(spread > 0, spread, np.inf)
            root = np.sqrt(weights)
            v = v - x @ np.linalg.lstsq(x * root[:, None], v * root, rcond=1e-7)[0]
        v = self.within(v, usage)
        coefficients = (np.eye(len(v)) - cell["W"]) * (w / w.sum())[:, None]
        effect = coefficients.sum(axis=0) @ v
        return effect, coefficients @ v - effect * w / w.sum(), coefficients

    def path_covariances(self, period):
        squares = np.where(self.cohort[:, None] == self.cohort, self.distances(period), np.inf)
        return np.array([np.cov(self.y[self.nearest(row, 3)].T) for row in squares])

    def estimates(self):
        terms = [self.terms(cell) for cell in self.cells]
        paths = {
            last: self.path_covariances(last) for last in {cell["last"] for cell in self.cells}
        }
        covariance = np.zeros((len(terms), len(terms)))
        for (i, a), (j, b) in itertools.product(enumerate(self.cells), repeat=2):
            (_, dev_a, c_a), (_, dev_b, c_b) = terms[i], terms[j]
            reuse = c_a.sum(axis=0) * c_b.sum(axis=0) - (c_a * c_b).sum(axis=0)
            covariance[i, j] = dev_a @ dev_b + reuse @ (
                a["b"] @ paths[max(a["last"], b["last"])] @ b["b"]
            )
        values, vectors = np.linalg.eigh(covariance)
        index = [(cell["g"], cell["t"]) for cell in self.cells]
        effects = pd.Series([term[0] for term in terms], pd.MultiIndex.from_tuples(index))
        return effects, (vectors * np.maximum(values, 0)) @ vectors.T

    def pairs(self):
        """{(treated, control): share} in each cohort's last cell."""
        final = {cell["g"]: cell["W"] for cell in self.cells}
        return {
            (self.ids[j], self.ids[i]): w[j, i] for w in final.values() for j, i in np.argwhere(w)
        }
