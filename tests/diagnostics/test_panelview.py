"""panelview's raw paths and labels, and what all diagnostics of a panel share."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import didmatch as dm
from tests.helpers import TWFE, fit, quietly


def test_paths_are_the_means_of_the_rows(df):
    df = df.assign(y=df.y.mask(df.z > 1.2))
    view, means = dm.panelview(TWFE, df), df.groupby(["cohort", "time"]).y.mean()
    by_cohort = view.paths("cohort")
    np.testing.assert_allclose(by_cohort.treated, means.drop(0))
    np.testing.assert_allclose(by_cohort.control, np.tile(means[0], 3))
    rows = df[df.cohort > 0].dropna().assign(control=lambda d: d.time.map(means[0]))
    expected = rows.groupby("rel")[["y", "control"]].mean()
    by_event = view.paths()
    assert by_event.index.equals(expected.index)
    np.testing.assert_allclose(by_event[["treated", "control"]], expected)
    np.testing.assert_allclose(by_event.plot().lines[0].get_ydata(), expected.y)
    assert by_event.attrs["outcome"] == "y"


def test_differences_in_the_paths_are_the_unadjusted_effects(df):
    gaps = dm.panelview(TWFE, df).paths("cohort").difference
    cells = fit(f"{TWFE} | cs()", df).aggregate("cells").coef()
    assert gaps[4, 6] - gaps[4, 3] == pytest.approx(cells[4, 6])


def test_units_without_a_date_are_left_out_of_the_paths_and_counted(df):
    hidden, always = (df.unit[df.cohort == cohort].iloc[0] for cohort in (4, 0))
    data = df.assign(treat=df.treat.mask(df.unit == always, 1))
    data = data[(data.unit != hidden) | (data.time != 4)]
    view = dm.panelview(TWFE, data)
    rest = dm.panelview(TWFE, df[~df.unit.isin([hidden, always])])
    np.testing.assert_allclose(view.paths(), rest.paths())
    assert "leaves out 2 units" in view.summary()
    dated = dm.panelview("y ~ cohort(cohort) | unit + time", data).paths("cohort")
    assert dated.treated[4, 1] == pytest.approx(df.query("cohort == 4 and time == 1").y.mean())


def test_paths_without_one_side(df):
    paths = dm.panelview(TWFE, df, subset="cohort > 0").paths()
    assert paths.control.isna().all()
    np.testing.assert_allclose(paths.treated, dm.panelview(TWFE, df).paths().treated)
    with pytest.raises(dm.DidmatchError, match="no cohort"):
        dm.panelview(TWFE, df, subset="cohort == 0").paths()


@pytest.mark.parametrize(("units", "periods"), [(55, 8), (300, 200)])
def test_labels_do_not_collide_in_a_grid_of_subplots(units, periods):
    unit, time = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"y": 0.0, "treat": (time > unit % periods) * 1})
    data["unit"] = [f"The Metropolitan Statistical Area of Somewhere, number {u}" for u in unit]
    data["time"] = pd.date_range("2001-01-01", periods=periods)[time]
    figure, grid = pyplot.subplots(2, 2, figsize=(8, 6), layout="constrained")
    ax = dm.panelview(TWFE, data).plot(ax=grid[0, 1])
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    ticks = ax.transData.transform([(x, 0) for x in ax.get_xticks()])[:, 0]
    assert np.diff(ticks).min() > ax.get_xticklabels()[0].get_size() * figure.dpi / 72
    assert ax.bbox.width > figure.bbox.width / 5


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (dm.decompose, {}),
        (dm.mismatches, {}),
        (dm.panelview, {}),
        (dm.should_match, {"bootstrap": 0}),
    ],
)
def test_subset_is_filtering_and_the_periods_are_stated(df, function, options):
    result = quietly(function, TWFE, df, subset="region != 'a' & time < 6", **options)
    by_hand = quietly(function, TWFE, df.query("region != 'a' and time < 6"), **options)
    pd.testing.assert_frame_equal(result.tidy(), by_hand.tidy())
    assert "not in subset=" in result.dropped.reason.tolist()
    assert "1 to 5" in next(line for line in str(result).splitlines() if line.startswith("Periods"))
