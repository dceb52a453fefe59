"""Imai and Kim's propositions and theorem, against their definitions on random panels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import didmatch as dm
from tests.helpers import TWFE, assert_same, conventional, fit, long_table, seeded

PANELS = st.tuples(st.integers(0, 10**6), st.integers(3, 8), st.integers(2, 5))


def panel(seed, n, periods, missing=0.0):
    rng = np.random.default_rng(seed)
    y, d, seen = (
        rng.normal(size=(n, periods)),
        rng.integers(0, 2, (n, periods)),
        rng.random((n, periods)) >= missing,
    )
    assume(seen.any(axis=0).all())
    unit, time = np.nonzero(seen)
    return y, d, seen, pd.DataFrame({"unit": unit, "time": time, "treat": d[seen], "y": y[seen]})


def two_way_by_rectangles(y, d, seen, w):
    """Each target's mean difference over its rectangles, over 1 + its share of mismatches."""
    effects, weights = [], []
    for i, t in np.argwhere(seen):
        corners = [
            (j, s)
            for j, s in np.argwhere(seen)
            if seen[i, s] and seen[j, t] and d[i, s] == d[j, t] != d[i, t]
        ]
        if corners:
            own = [w[j] for j, _ in corners]
            k = 1 + np.average([d[j, s] == d[i, t] for j, s in corners], weights=own)
            gap = np.average(
                [y[i, t] - y[i, s] - y[j, t] + y[j, s] for j, s in corners], weights=own
            )
            effects.append((2 * d[i, t] - 1) * gap / k)
            weights.append(w[i])
    return np.average(effects, weights=weights) if effects else None


def did_by_switches(y, d, seen, w, target):
    effects, weights = [], []
    for i, t in itertools.product(range(len(y)), range(1, y.shape[1])):
        both, step = seen[:, t] & seen[:, t - 1], d[i, t] - d[i, t - 1]
        stay, change = (
            both & (d[:, t] == d[i, t - 1]) & (d[:, t - 1] == d[i, t - 1]),
            y[:, t] - y[:, t - 1],
        )
        if both[i] and stay.any() and (step == 1 or (step == -1 and target == "ate")):
            effects.append(step * (change[i] - np.average(change[stay], weights=w[stay])))
            weights.append(w[i])
    return np.average(effects, weights=weights) if effects else None


@seeded(90)
@given(PANELS, st.sampled_from([0, 0.2]), st.sampled_from(["two_way", "att", "ate"]))
def test_proposition_2_and_theorem_1(shape, missing, kind):
    y, d, seen, df = panel(*shape, missing)
    formula = f"{TWFE} | wfe({'method' if kind == 'two_way' else 'target'}='{kind}')"

    def definition(w):
        return (
            two_way_by_rectangles(y, d, seen, w)
            if kind == "two_way"
            else did_by_switches(y, d, seen, w, kind)
        )

    if (expected := definition(np.ones(len(y)))) is None:
        with pytest.raises(dm.DidmatchError, match="no usable comparison"):
            conventional(formula, df)
        return
    result = conventional(formula, df)
    assert result.coef().iloc[0] == pytest.approx(expected)
    table = result.weights()
    signed = table.weight * (2 * table.treated - 1)
    assert 2 * signed @ df.y / table.weight.sum() == pytest.approx(expected)
    np.testing.assert_allclose(
        [*signed.groupby(table.unit).sum(), *signed.groupby(table.time).sum()], 0, atol=1e-10
    )
    influence = (
        np.array([definition(1 + step) - definition(1 - step) for step in 1e-5 * np.eye(len(y))])
        / 2e-5
    )
    g = table.unit[table.weight != 0].nunique()
    if np.isfinite(result.se().iloc[0]):
        assert result.se().iloc[0] == pytest.approx(
            np.sqrt(g / (g - 1) * influence @ influence), abs=1e-6
        )


@seeded(40)
@given(PANELS)
def test_proposition_1(shape):
    y, d, seen, df = panel(*shape)
    within = d - d.mean(axis=0) - d.mean(axis=1, keepdims=True) + d.mean()
    assume(np.abs(within).max() > 1e-9)
    shares, gaps = [], []
    for i, t in np.argwhere(seen):
        rows, columns = np.arange(len(y))[:, None] == i, np.arange(y.shape[1]) == t
        sets = [rows & ~columns, ~rows & columns, ~rows & ~columns]
        shares.append([(d[own] == d[i, t]).mean() for own in sets])
        gaps.append(
            (2 * d[i, t] - 1) * (y[i, t] - np.dot([1, 1, -1], [y[own].mean() for own in sets]))
        )
    found = dm.mismatches(TWFE, df).estimates
    np.testing.assert_allclose(
        found[["unit", "time", "adjustment"]], np.mean(shares, axis=0), atol=1e-12
    )
    assert found["estimate"] == pytest.approx(np.mean(gaps) / found["K"])
    assert found["estimate"] == pytest.approx((within * y).sum() / (within**2).sum())


@pytest.mark.parametrize("method", ["did", "two_way"])
def test_unit_and_period_constants_change_nothing(method):
    df, formula = dm.simulate.imai_kim(missing=0.1, seed=0), f"{TWFE} | wfe(method='{method}')"
    assert_same(
        dm.fit(formula, df), dm.fit(formula, df.assign(y=df.y + 10 * np.sin(df.unit) + df.time**2))
    )


def test_clusters_of_copies_give_the_error_of_the_originals():
    df = dm.simulate.imai_kim(seed=0).assign(original=lambda d: d.unit)
    doubled = pd.concat([df, df.assign(unit=-df.unit)])
    assert_same(
        dm.fit(f"{TWFE} | wfe()", doubled, cluster="original"), dm.fit(f"{TWFE} | wfe()", df)
    )


def test_theorem_1_on_a_staggered_panel_is_the_effect_on_adoption(df):
    cs = dm.fit(f"{TWFE} | cs()", df, control="notyet").aggregate("event")
    assert dm.fit(f"{TWFE} | wfe()", df).coef().iloc[0] == pytest.approx(cs.coef()[0])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("x1", {}, "no covariate adjustment"),
        ("method='two_way', target='att'", {}, 'target is "ate"'),
        ("method='unit'", {"inference": "adjusted"}, 'is for method="did"'),
    ],
)
def test_refusals(df, design, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(f"{TWFE} | wfe({design})", df, **options)


@pytest.mark.parametrize("method", ["did", "two_way", "unit", "time", "first_difference"])
def test_weights_are_repeated_units_and_influence_is_their_derivative(method):
    df = dm.simulate.imai_kim(60, seed=2).sample(frac=0.9, random_state=0)
    df, formula = (
        df.assign(w=1 + df.unit % 4, c=df.unit % 3),
        f"{TWFE} | wfe(method='{method}', target='ate')",
    )
    repeated = df.loc[df.index.repeat(df.w)]
    repeated = repeated.assign(unit=repeated.unit * 10 + repeated.groupby(level=0).cumcount())
    result = conventional(formula, df, weights="w", cluster="c")
    copies = conventional(formula, repeated, cluster="c")
    assert_same(result, copies)
    for name in ("unweighted_estimate", "specification_p"):
        assert result.statistics[name] == pytest.approx(copies.statistics[name])

    def estimate(cluster, step):
        moved = df.assign(w=df.w * (1 + step * (df.c == cluster)))
        return conventional(formula, moved, weights="w").coef().iloc[0]

    slopes = [(estimate(c, 1e-4) - estimate(c, -1e-4)) / 2e-4 for c in range(3)]
    assert result.se().iloc[0] == pytest.approx(np.linalg.norm(slopes) * 1.5**0.5, rel=1e-5)


def test_one_control_for_most_switches_lends_no_false_precision():
    """200 of 300 switches are compared with one unit, so the s.d. is about 2/3 x sqrt(2)."""
    y = np.random.default_rng(15).normal(size=(301, 4))
    df = long_table(y, np.repeat([2, 3, 4], [100, 200, 1]))
    assert "leave out 1 switch (no unit stays" in fit(f"{TWFE} | wfe()", df).summary()
    assert fit(f"{TWFE} | wfe()", df).se().iloc[0] == pytest.approx(2 / 3 * 2**0.5, rel=0.15)
    with pytest.warns(
        dm.DidmatchWarning, match="controls that count lie in 201 units, in effect 2"
    ):
        dm.fit(f"{TWFE} | wfe()", df, inference="conventional")


def test_the_paths_change_by_the_estimate():
    df = dm.simulate.imai_kim(seed=0)
    result = dm.fit(f"{TWFE} | wfe()", df)
    gap = result.paths().difference
    assert gap[0] - gap[-1] == pytest.approx(result.coef().iloc[0])
    y, treat = (df.pivot(index="unit", columns="time", values=v) for v in ("y", "treat"))
    switchers = y[treat[3] - treat[2] == 1]
    np.testing.assert_allclose(result.paths("cohort").treated[3], switchers.mean())
