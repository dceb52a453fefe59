"""Weighted least squares over periods x units, from each group's sums, and its influence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didmatch._estimators.aipw.columns import by_unit, combine, sums
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import reduced_inverse
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints, Mask


class Moments(NamedTuple):
    """Weighted sums for each period, over the units in use."""

    gram: Floats
    """Columns x columns."""
    products: Floats
    """Of the columns with the target."""
    totals: Floats
    """Groups x columns."""
    target: Floats
    """Groups."""


@dataclass(frozen=True)
class Equation:
    """A target of periods x units, and the columns that explain it. The first is all ones."""

    panel: Panel
    target: Floats
    columns: Floats
    used: Mask
    """Periods x groups."""
    weights: Floats

    def moments(self) -> Moments:
        (periods, groups), width = self.used.shape, self.columns.shape[1]
        gram, products = np.zeros((periods, width, width)), np.zeros((periods, width))
        totals, target = np.zeros((periods, groups, width)), np.zeros((periods, groups))
        for group in np.flatnonzero(self.used.any(axis=0)).tolist():
            members, last = self.panel.members(group), np.flatnonzero(self.used[:, group])[-1]
            columns, values = self.columns[: last + 1, :, members], self.target[: last + 1, members]
            for rows in blocks(members.stop - members.start, 1 << 12):
                weighted = columns[:, :, rows] * self.weights[members][rows]
                own_gram = weighted @ columns[:, :, rows].swapaxes(1, 2)
                own_products = sums(values[:, rows], weighted)
                gram[: last + 1] += own_gram
                products[: last + 1] += own_products
                totals[: last + 1, group] += own_gram[:, 0]
                target[: last + 1, group] += own_products[:, 0]
        return Moments(gram, products, totals, target)

    def counted(self, rows: slice) -> Floats:
        """Periods x units: their weights, and zero where they are not in use."""
        return by_unit(self.panel, self.used, rows) * self.weights[rows]


@dataclass(frozen=True)
class Regression:
    """One fit for all periods. Its parameters are the periods, other effects, and the slopes."""

    equation: Equation
    maps: Floats
    """Periods x columns x slopes: what each slope multiplies."""
    effects: Sequence[Ints]
    """For each kind of effect, its parameter by period (or for all) and group."""
    coefficients: Floats
    inverse: Floats
    redundant: Mask

    @classmethod
    def fit(cls, equation: Equation, maps: Floats, effects: Sequence[Ints] = ()) -> Regression:
        """Each of `effects` is numbered from 0, which stands for none."""
        starts = np.cumsum([len(maps), *(codes.max() + 1 for codes in effects)])
        effects = [codes + start for codes, start in zip(effects, starts, strict=False)]
        found, size = equation.moments(), starts[-1] + maps.shape[2]
        gram, products, slopes = np.zeros((size, size)), np.zeros(size), slice(starts[-1], None)
        dummies = np.broadcast_arrays(np.arange(len(maps))[:, None], *effects, equation.used)[:-1]
        for codes in dummies:
            for others in dummies:
                np.add.at(gram, (codes, others), found.totals[:, :, 0])
            np.add.at(gram[:, slopes], codes, found.totals @ maps)
            np.add.at(products, codes, found.target)
        gram[slopes] = gram[:, slopes].T
        gram[slopes, slopes] = (maps.swapaxes(1, 2) @ found.gram @ maps).sum(axis=0)
        products[slopes] = np.einsum("tc,tcs->s", found.products, maps)
        gram[starts[:-1]] = gram[:, starts[:-1]] = 0
        inverse, redundant = reduced_inverse(gram)
        is_redundant = np.isin(np.arange(size), redundant)
        return cls(equation, maps, effects, inverse @ products, inverse, is_redundant)

    @property
    def slopes(self) -> slice:
        return slice(len(self.coefficients) - self.maps.shape[2], None)

    def scores(self, rows: slice) -> Floats:
        """Parameters x units. With `inverse` they give the units' influence."""
        equation, periods = self.equation, len(self.maps)
        columns, units = equation.columns[:, :, rows], np.arange(rows.stop - rows.start)
        on_columns = self.maps @ self.coefficients[self.slopes]
        on_columns[:, 0] += self.coefficients[:periods]
        scores = np.zeros((len(self.coefficients), len(units)))
        errors = scores[:periods]
        np.subtract(equation.target[:, rows], combine(on_columns, columns), out=errors)
        effects = [by_unit(equation.panel, codes, rows) for codes in self.effects]
        for codes in effects:
            errors -= self.coefficients[codes]
        errors *= equation.counted(rows)
        for codes in effects:  # no unit has one effect twice, unless it has it throughout
            scores[codes, units] = errors if len(codes) > 1 else errors.sum(axis=0)
        for column, onto in enumerate(self.maps.swapaxes(0, 1)):
            if len(at := np.flatnonzero(onto.any(axis=0))):
                scores[self.slopes][at] += onto[:, at].T @ (errors * columns[:, column])
        return scores

    def loadings(self, gradient: Floats) -> Floats:
        """Periods x groups x columns x estimates, for estimates that are gradient' coefficients.

        Each is the sum of weight x target x (columns' loadings) over the periods and units in use.
        Without effects the groups are alike, and one stands for all.
        """
        direction = self.inverse @ gradient
        loadings = (self.maps @ direction[self.slopes])[:, None]
        loadings[:, 0, 0] += direction[: len(self.maps)]
        if self.effects:
            loadings = np.repeat(loadings, self.equation.used.shape[1], axis=1)
        for codes in self.effects:
            loadings[:, :, 0] += direction[codes]
        return loadings
