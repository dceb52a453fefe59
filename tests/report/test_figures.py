"""Figures: what they draw, and that their parts keep clear of each other."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import didmatch as dm
from didmatch._report import diagnostic_plots
from tests.helpers import BACKENDS, CS, MATCH, TWFE, quietly
from tests.report.reading import with_partial


def drawn(ax, marker="o"):
    return next(line for line in ax.lines if line.get_marker() == marker).get_xydata()


def adoption(ax):
    lines = [line for line in ax.lines if line.get_linestyle() == "--"]
    return [line.get_xdata()[0] for line in lines if line.get_marker() == "None"]


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_an_event_plot_has_the_estimates_both_intervals_and_the_reference(df):
    event, own = dm.fit(MATCH, df).aggregate("event"), pyplot.subplots()[1]
    assert event.plot(ax=own) is own
    points, reference = (line for line in own.lines if line.get_marker() == "o")
    np.testing.assert_allclose(points.get_xydata(), np.c_[event.coef().index, event.coef()])
    assert reference.get_xydata().tolist() == [[-1, 0]]
    for collection, joint in zip(own.collections, (True, False), strict=True):
        np.testing.assert_allclose(
            np.array(collection.get_segments())[:, :, 1], event.confint(joint=joint)
        )


@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("y ~ z + i(rel, ref = c(-1, -1000)) | unit + time", -1),
        ("y ~ i(time, x1, ref = 3) | unit + time", 3),
        ("y ~ sunab(cohort, time) | unit + time", -1),
    ],
)
def test_regressions_plot_as_event_studies(df, formula, reference):
    ax = dm.fit(formula, df).plot()
    (line,) = (line for line in ax.lines if line.get_label() == "Reference period")
    assert line.get_xdata().tolist() == [reference]


def test_overlaid_estimators_differ_by_marker_and_position(df):
    ax = dm.plot({"$5 plan": dm.fit(MATCH, df), "_cs": dm.fit(CS, df)})
    a, b = (line for line in ax.lines if line.get_label().strip() in (r"\$5 plan", "_cs"))
    assert a.get_marker() != b.get_marker()
    assert (a.get_xdata() < b.get_xdata()).all()
    assert len(ax.get_legend().get_texts()) == 5
    ax.figure.canvas.draw()


@pytest.mark.parametrize("formula", BACKENDS)
def test_every_backend_plots(df, formula):
    assert dm.fit(formula, df).plot().collections


def test_balance_and_weights_draw_their_own_figures(df):
    matched, weighted = dm.fit(MATCH, df), dm.fit(f"{TWFE} | wfe()", df).weights()
    assert {label.get_text() for label in matched.balance().plot().get_yticklabels()} == {
        "x1",
        "x2",
    }
    assert len(matched.balance("cohort").plot().get_yticklabels()) == 6
    assert matched.weights().plot().lines[0].get_ydata()[-1] == pytest.approx(1)
    assert (weighted.plot().images[0].get_array() == 0).sum() == (weighted.weight < 0).sum() > 0


def test_periods_given_as_text_are_plotted_in_time_order(df):
    months = ["", "Sep 2003", "Oct 2003", "Nov 2003", "Dec 2003", "Jan 2004", "Feb 2004"]
    ax = dm.fit(CS, df.assign(time=df.time.map(months.__getitem__))).aggregate("cells").plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == months[1:]


def test_an_estimate_without_an_error_is_marked_as_such(df):
    one = df[(df.cohort != 3) | (df.unit == df.unit[df.cohort == 3].iloc[0])]
    lines = quietly(dm.fit, f"{TWFE} | cs()", one, inference="conventional").plot().lines
    (marked,) = (line for line in lines if line.get_label() == "No standard error")
    assert marked.get_xdata().tolist() == [3]


@pytest.mark.parametrize("given", ["none", "subplot", "free"])
def test_cells_get_a_panel_for_each_cohort(df, given):
    cells, own = dm.fit(CS, df).aggregate("cells"), None
    if given != "none":
        figure = pyplot.figure()
        own = figure.add_subplot() if given == "subplot" else figure.add_axes((0.1, 0.1, 0.8, 0.8))
    first = cells.plot(ax=own)
    assert own in (None, first)
    for cohort, panel in zip((3, 4, 5), first.figure.axes, strict=True):
        expected = cells.coef()[cohort]
        np.testing.assert_allclose(drawn(panel), np.c_[expected.index, expected])
        assert (panel.get_title(), adoption(panel)) == (f"Cohort {cohort}", [cohort - 0.5])
        assert panel.get_ylim() == first.get_ylim()


def test_keep_chooses_coefficients_event_times_and_cohorts(df):
    regression = dm.fit("y ~ treat * z + x1 + x2", df)
    ax = regression.plot(keep=["^x", "z:treat"])
    assert ticks(ax) == ["x1", "x2", "treat × z"]
    np.testing.assert_allclose(drawn(ax)[:, 1], regression.coef()[["x1", "x2", "treat:z"]])
    assert ticks(dm.fit("y ~ z + i(rel, ref = -1) | time", df, vcov="iid").plot(keep="z")) == ["z"]

    design = dm.fit(CS, df)
    band = np.array(design.plot(keep=range(2)).collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(band, design.aggregate("event", window=(0, 1)).confint(joint=True))
    figure = design.aggregate("cells").plot(keep=4).figure
    assert [panel.get_title() for panel in figure.axes] == ["Cohort 4"]
    with pytest.raises(dm.DidmatchError, match="matches none of -4, -3"):
        design.plot(keep=[9])


def test_a_model_without_the_kept_term_leaves_a_gap(df):
    ax = dm.plot([dm.fit(TWFE, df), dm.fit("y ~ z + x1", df)], keep=["z", "x1"])
    assert (len(drawn(ax)), len(drawn(ax, "s"))) == (0, 2)


def test_term_chooses_the_event_study(df):
    result = dm.fit("y ~ i(time, x1, ref = 3) + i(rel, ref = c(-1, -1000)) | unit + time", df)
    expected = result.coef().filter(like="rel::")
    np.testing.assert_allclose(drawn(dm.plot(result, term="rel"))[:, 1], expected)


def test_axis_labels_are_text_unless_wrapped(df):
    ylabel = dm.math(r"\hat\beta") + " in $"
    ax = dm.plot(dm.fit(TWFE, df), xlabel="$5 or $6 " + dm.math(r"\odd", "odd"), ylabel=ylabel)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$5 or \$6 odd", r"$\hat\beta$ in \$")


def test_rows_that_lost_treated_units_are_marked(df):
    event = dm.fit(CS, df).aggregate("event", window=(0, 2))
    ax = with_partial(event, [False, True, True]).plot()
    (marks,) = (line for line in ax.lines if line.get_label() == "Omits some treated")
    assert marks.get_xdata().tolist() == [1, 2]
    assert "Omits some treated" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_nothing_collides_in_a_grid(df):
    matched = dm.fit(MATCH, df)
    figure, grid = pyplot.subplots(2, 2)
    matched.plot(ax=grid[0, 0], joint=False)
    dm.plot({"Matched on both covariates": matched, "Robust": dm.fit(CS, df)}, ax=grid[0, 1])
    matched.balance().plot(ax=grid[1, 0])
    matched.weights().plot(ax=grid[1, 1])
    for ax in grid.flat:
        ax.set_title("A title")
    figure.draw_without_rendering()
    parts = [[ax, ax.get_legend(), ax.title, ax.xaxis.label, ax.yaxis.label] for ax in grid.flat]
    boxes = [part.get_window_extent() for own in parts for part in own]
    boxes = [box for box in boxes if box.width > 0]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


def test_the_users_own_margins_stand(df):
    figure, grid = pyplot.subplots(1, 2)
    dm.fit(TWFE, df).plot(ax=grid[0])
    figure.subplots_adjust(left=0.3)
    figure.draw_without_rendering()
    assert grid[0].get_position().x0 == pytest.approx(0.3)
    with pytest.raises(dm.DidmatchError, match="one Axes"):
        dm.fit(TWFE, df).plot(ax=grid)


def test_a_long_event_study_is_a_line_in_a_ribbon():
    rng, time = np.random.default_rng(3), np.tile(np.arange(130), 40)
    unit = np.arange(40).repeat(130)
    data = {"unit": unit, "time": time, "treat": (unit < 20) * (time >= 60) * 1}
    result = dm.fit(f"{TWFE} | cs()", pd.DataFrame(data).assign(y=rng.normal(size=len(time))))
    ax, event = result.plot(joint=False), result.aggregate("event")
    np.testing.assert_allclose(drawn(ax, "")[:, 1], event.coef())
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(edge), np.unique(event.confint()))


def test_paths_by_event_time_and_by_cohort():
    index = pd.MultiIndex.from_product([["Oct", "Nov"], ["Sep", "Oct", "Nov"]])
    frame = pd.DataFrame({"treated": np.arange(6.0), "control": -np.arange(6.0)}, index)
    frame.attrs["outcome"] = "sales"
    october, november = diagnostic_plots.paths(frame, None).figure.axes
    assert drawn(november, "s")[:, 1].tolist() == [-3, -4, -5]
    assert (adoption(october), adoption(november)) == ([0.5], [1.5])
    assert (ticks(october), october.get_ylabel()) == (["Sep", "Oct", "Nov"], "Mean of sales")
    ax = diagnostic_plots.paths(frame[:3].set_axis(pd.Index([-1, 0, 1], name="event")), None)
    assert (drawn(ax).tolist(), adoption(ax)) == ([[-1, 0], [0, 1], [1, 2]], [-0.5])


def test_overlap_shows_each_groups_shares():
    roles = ["treated"] * 2 + ["control"] * 4
    frame = pd.DataFrame({"cohort": 3, "role": roles, "score": [0.55, 1, 0, 0.05, 0.05, 0.55]})
    treated, controls = (s.get_data().values for s in diagnostic_plots.overlap(frame, None).patches)
    assert treated.tolist() == [0, 0, 0, 0, 0, 0.5, 0, 0, 0, 0.5]
    assert controls.tolist() == [-0.75, 0, 0, 0, 0, -0.25, 0, 0, 0, 0]


def test_negative_weights_are_pointed_out():
    frame = pd.DataFrame({"unit": range(3), "role": "control", "weight": [2.0, -1, 1]})
    ax = diagnostic_plots.weights(frame, None)
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 1.5, 1]
    assert "Negative weight (1)" in ax.get_legend_handles_labels()[1]
