"""Several outcomes, split= and subset=, each against the fits made one at a time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import didmatch as dm
from tests.helpers import BACKENDS, CS, TWFE, assert_every_row_counted, assert_same, fit


def several(formula):
    return formula.replace("y ~", "c(y, z) ~")


@pytest.mark.parametrize("formula", BACKENDS)
def test_each_member_equals_the_fit_made_alone(df, formula):
    df = df.assign(half=np.where(df.unit % 2, "odd", "even"), z=df.z.mask(df.index == 7))
    fits = fit(several(formula), df, split="half")
    assert list(fits) == ["y: even", "y: odd", "z: even", "z: odd"]
    for name, result in fits.items():
        outcome, half = name.split(": ")
        assert_same(result, fit(formula.replace("y ~", f"{outcome} ~"), df[df.half == half]), 1e-12)
        assert_every_row_counted(result, df)
    assert fits["z", "odd"] is fits["z: odd"]


@pytest.mark.parametrize("formula", [*BACKENDS, "y ~ l(z) + scale(x1 * time) | unit + time"])
def test_a_subset_is_the_table_filtered_first(df, formula):
    df = df.assign(region=df.region.mask(df.unit < 5))
    result = fit(formula, df, subset="time >= 2 & region != 'b'")
    assert_same(result, fit(formula, df[(df.time >= 2) & df.region.isin(["a", "c"])]), 1e-12)
    assert_every_row_counted(result, df)


def test_it_is_a_mapping_that_prints_and_pickles(df):
    fits = pickle.loads(pickle.dumps(fit(several(CS), df)))
    assert (isinstance(fits, dm.Fits), list(fits), "y" in fits, "w" in fits) == (
        True,
        ["y", "z"],
        True,
        False,
    )
    assert str(dm.etable(fits)) in str(fits)
    assert fits.aggregate("event")["z"].coef().equals(fits["z"].aggregate("event").coef())
    assert [text.get_text() for text in fits.plot().get_legend().get_texts()][:2] == ["y", "z"]
    assert list(fit("c(y) ~ treat", df)) == ["y"]
    with pytest.raises(TypeError):
        fits["w"] = fits["y"]


def test_p_values_are_adjusted_for_each_term_over_the_fits(df):
    fits = dm.fit("c(y, z, x1) ~ treat + w", df)
    holm, bh = (
        fits.tidy(adjust=a).query("term == 'treat'").sort_values("p_value") for a in ("holm", "bh")
    )
    p = holm.p_value.to_numpy()
    np.testing.assert_allclose(holm.p_adjusted, np.minimum(np.maximum.accumulate(p * [3, 2, 1]), 1))
    np.testing.assert_allclose(bh.p_adjusted, np.minimum.accumulate((p * [3, 1.5, 1])[::-1])[::-1])
    stacked = pd.concat([result.tidy() for result in fits.values()], ignore_index=True)
    pd.testing.assert_frame_equal(fits.tidy().drop(columns=["model", "outcome"]), stacked)


def test_the_difference_of_two_means_is_welchs_test():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"g": np.repeat(["a", "b"], [6, 15])})
    df["y"] = rng.normal(size=21) * np.where(df.g == "a", 3, 1) + (df.g == "a")
    test = dm.fit("y ~ 1", df, split="g").difference("Intercept")
    welch = stats.ttest_ind(df.y[:6], df.y[6:], equal_var=False)
    assert (test.statistic, test.pvalue) == pytest.approx((welch.statistic**2, welch.pvalue))


def test_the_difference_of_several_groups_is_cochrans_q():
    df = dm.simulate.staggered(2400, seed=0).eval("g = unit % 3")
    fits = dm.fit(CS, df, split="g")
    table = fits.tidy()
    w = table.std_error**-2
    q = w @ (table.estimate - w @ table.estimate / w.sum()) ** 2
    assert (fits.difference().statistic, fits.difference().pvalue) == pytest.approx(
        (q, stats.chi2(2).sf(q))
    )
    assert str(fits.difference()) in str(fits)


@pytest.mark.parametrize(
    ("formula", "options"),
    [(CS, {"split": "w", "cluster": "state"}), ("y ~ z | unit", {"split": "treat"})],
)
def test_groups_that_share_clusters_are_not_tested(df, formula, options):
    fits = fit(formula, df, **options)
    with pytest.raises(dm.DidmatchError, match="not independent"):
        fits.difference()
    assert "not tested" in str(fits)


def test_rows_in_no_group_are_reported(df):
    with pytest.warns(dm.DidmatchWarning, match="missing in 12 rows"):
        fits = dm.fit(TWFE, df.assign(region=df.region.mask(df.unit < 3)), split="region")
    assert sum(result.nobs for result in fits.values()) == len(df) - 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "cohort"}, "For y where cohort is 0"),
        ({"split": "z"}, "levels"),
        ({"split": "regoin"}, "Did you mean"),
        ({"subset": "time"}, "takes a condition"),
        ({"subset": "time > 9"}, "No row meets"),
        ({"subset": [True]}, "takes text"),
    ],
)
def test_refusals(df, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(CS, df, **options)
