"""Rambachan and Roth's bounds: against general solvers, by simulation, and on awkward rows."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy

import didmatch as dm
from didmatch._inference.estimates import Estimates
from didmatch._inference.sensitivity import Robust
from didmatch._inference.sensitivity.study import read_study
from didmatch._inference.spread import Spread
from didmatch._report.sensitivity import sensitivity
from tests.helpers import CS, fit

KINDS = ["relative", "smoothness"]


def event_rows(before=3, after=3, seed=0, rank=None, effect=1.0):
    rng, k = np.random.default_rng(seed), before + after
    root = (rng.normal(size=(k, rank or 2 * k)) + rng.normal(size=rank or 2 * k)) * 0.04
    times = pd.Index([*range(-before - 1, -1), *range(after)], name="event")
    values = root @ rng.normal(size=root.shape[1]) + effect * (times >= 0)
    return Estimates(times, values, Spread(root @ root.T), kind="event", reference=(-1,))


def ends(rows, kind, bounds, target=None, level=0.95):
    table = sensitivity(rows, "y", kind, bounds, target, level).tidy()
    return table[["conf_low", "conf_high"]].to_numpy()


def path_differences(before, after, order):
    return np.delete(np.diff(np.eye(before + after + 1), order, axis=0), before, axis=1)


@pytest.mark.parametrize(("seed", "bound"), [(0, 0.003), (1, 0.02), (2, 0.1)])
def test_no_linear_estimator_has_a_shorter_interval(seed, bound):
    """The worst bias from a linear program, and a search over the weights on the placebos."""
    rows, bends = event_rows(3, 2, seed), path_differences(3, 2, 2)
    times = rows.index.to_numpy() + 1.0

    def interval(free):  # the last placebo's weight removes a straight line
        a = np.array([*free, 0, 0.5, 0.5])
        a[2] = -(a @ times) / times[2]
        limits = np.vstack([bends, -bends]), np.full(8, bound)
        bias = -scipy.optimize.linprog(-a, *limits, bounds=[(0, 0)] + [(None, None)] * 4).fun
        sd = np.sqrt(a @ rows.covariance @ a)
        return a @ rows.values, sd * np.sqrt(scipy.special.chndtrix(0.95, 1, (bias / sd) ** 2))

    search = scipy.optimize.minimize(
        lambda free: interval(free)[1], [0.1, 0.1], method="Nelder-Mead", options={"xatol": 1e-3}
    )
    (low, high), (centre, half) = ends(rows, "smoothness", bound, [0, 1])[0], interval(search.x)
    assert half - 1e-3 < (high - low) / 2 <= half + 1e-9
    assert (high + low) / 2 == pytest.approx(centre, abs=5e-3)


def test_a_straight_line_changes_no_smoothness_interval():
    rows = event_rows(5, 3)
    tilted = replace(rows, values=rows.values + 0.7 * (rows.index.to_numpy() + 1))
    bounds = [0, 0.01, 0.3]
    np.testing.assert_allclose(ends(tilted, "smoothness", bounds), ends(rows, "smoothness", bounds))


@pytest.mark.parametrize("kind", KINDS)
def test_without_noise_the_interval_is_the_identified_set(kind):
    """The steps before are 0.1 and -0.3, so the slope is -0.3; the target is two periods on."""
    rows = replace(event_rows(2, 2), values=np.array([0.2, 0.3, 1, 2]))
    rows = replace(rows, spread=Spread(rows.covariance * 1e-12))
    centre, half = (2, 2 * 0.5 * 0.3) if kind == "relative" else (2 + 2 * 0.3, 3 * 0.5)
    assert ends(rows, kind, 0.5, 1)[0] == pytest.approx([centre - half, centre + half], abs=1e-5)


def test_the_relative_test_holds_its_size_at_the_edge_of_the_identified_set():
    rows, rng = event_rows(2, 2), np.random.default_rng(0)
    drift = np.array([-0.9, -0.8, 0.8, 1.6])  # later steps are as large as the largest earlier one
    study = read_study(rows, 1)
    covered = []
    for values in rng.multivariate_normal(drift, rows.covariance, 150):
        low, high = Robust(replace(study, values=values / study.scale), "relative", 0.8).interval(1)
        covered.append(low <= 0 <= high)
    assert 0.72 < np.mean(covered) < 0.89


def test_relative_magnitudes_of_zero_are_parallel_trends():
    rows = event_rows()
    usual = np.ravel(rows.take(np.array([4])).interval(0.9))
    np.testing.assert_allclose(ends(rows, "relative", [0, 1e-7], 1, 0.9), [usual] * 2, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_units_and_sign_of_the_outcome_do_not_matter(kind):
    rows, scale = event_rows(), -1e9
    scaled = replace(rows, values=rows.values * scale, spread=Spread(rows.covariance * scale**2))
    bound = 0.3 * (1 if kind == "relative" else -scale)
    np.testing.assert_allclose(ends(scaled, kind, bound)[:, ::-1] / scale, ends(rows, kind, 0.3))


@pytest.mark.parametrize("kind", KINDS)
def test_the_interval_touches_zero_at_the_breakdown_value(kind):
    rows = event_rows(effect=-2)
    result = sensitivity(rows, "y", kind, [0], None, 0.95)
    below, at = ends(rows, kind, [0.99 * result.breakdown, result.breakdown])
    assert below[1] < 0
    assert at[1] == pytest.approx(0, abs=1e-6)
    assert "negative effect" in " ".join(result.summary().split())
    assert sensitivity(replace(rows, values=rows.se / 9), "y", kind, [1], None, 0.95).breakdown == 0


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2003-11-30", periods=7, freq=pd.offsets.MonthEnd()),
        pd.period_range("2003Q3", periods=7, freq="Q"),
        pd.Index(range(1990, 2004, 2)),
        pd.Index(np.round(2004 + np.arange(7) / 12, 3)),
    ],
)
def test_any_evenly_spaced_labels_will_do(labels):
    rows = event_rows()
    relabelled = replace(rows, index=labels.delete(3), reference=(labels[3],))
    found = ends(relabelled, "smoothness", 0.1, labels[5:])
    np.testing.assert_allclose(found, ends(rows, "smoothness", 0.1, [1, 2]))
    with pytest.raises(dm.DidmatchError, match="gap between"):
        ends(relabelled.take(np.array([0, 2, 3, 4])), "smoothness", 0.1)


def test_a_target_may_be_written_as_the_data_write_it(df):
    df = df[df.cohort.isin([0, 4])].assign(ever=df.cohort > 0)
    quarters = df.assign(time=df.time.map(lambda t: f"{2003 + (t + 1) // 4}Q{(t + 1) % 4 + 1}"))
    text = fit('y ~ i(time, ever, ref = "2004Q1") | unit + time', quarters)
    plain = fit("y ~ i(time, ever, ref = 3) | unit + time", df)
    np.testing.assert_allclose(
        text.sensitivity("smoothness", 0.1, "2004Q3").tidy(),
        plain.sensitivity("smoothness", 0.1, 5).tidy(),
    )


def test_few_degrees_of_freedom_are_pointed_out():
    assert "t(9)" in sensitivity(replace(event_rows(), df=9), "y", "relative", 1, 0, 0.95).notes[0]


def test_a_singular_covariance_is_used_and_warns_only_if_it_hides_the_noise():
    for kind in KINDS:
        assert (np.diff(ends(event_rows(3, 4, rank=4), kind, [0, 0.5])) > 0.01).all()
    with pytest.warns(dm.DidmatchWarning, match="too few clusters"):
        assert np.isfinite(ends(event_rows(8, 2, rank=3), "smoothness", [0, 0.01, 1])).all()


def test_a_code_for_the_controls_is_no_second_reference():
    result = sensitivity(replace(event_rows(), reference=(-9, -1)), "y", "relative", 1, 0, 0.95)
    assert result.tidy().conf_low[0] == ends(event_rows(), "relative", 1)[0, 0]
    assert "-9" in result.notes[0]


@pytest.mark.parametrize("kind", KINDS)
def test_reports(df, kind):
    result = pickle.loads(pickle.dumps(fit(CS, df).sensitivity(kind, level=0.9)))
    table = result.tidy()
    assert (len(table), table.bound[0]) == (5, 0)
    assert kind == "relative" or table.bound[4] > result.breakdown
    assert max(map(len, str(result).splitlines())) <= 80
    assert f"{table.conf_low[3]:.3f}" in result.summary()
    assert r"90\% lower" in result.to_latex()
    drawn = np.array(result.plot().collections[1].get_segments())
    np.testing.assert_allclose(drawn[:, :, 1], table[["conf_low", "conf_high"]])


ROWS = event_rows()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (replace(ROWS, reference=()), {}, "one reference"),
        (replace(ROWS, reference=(-5, -1)), {}, "has 2: -5, -1"),
        (ROWS.take(np.arange(3, 6)), {}, "there is none"),
        (ROWS.take(np.arange(3)), {}, "no effect"),
        (ROWS.take(np.array([0, 1, 2, 3, 5])), {}, "gap between 0 and 2.*window="),
        (replace(ROWS, spread=ROWS.spread.blank(ROWS.index == -4)), {}, "-4 has no standard error"),
        (replace(ROWS, binned=ROWS.index == 2), {}, "2 pools several periods"),
        (replace(ROWS, placebo=ROWS.index < -2), {}, "already treated"),
        (ROWS, {"target": -2}, "placebo"),
        (ROWS, {"target": -1}, "reference period"),
        (ROWS, {"target": [0, 7]}, "7 is no row.*0, 1, 2"),
        (ROWS, {"target": [0, 0]}, "twice"),
        (ROWS, {"target": []}, "empty"),
        (ROWS, {"kind": "smooth"}, "not known"),
        (ROWS, {"level": 0.05}, "coverage"),
        *((ROWS, {"bounds": b}, "finite numbers") for b in ([-1], np.inf, [np.nan], "1", [])),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        ends(rows, **{"kind": "relative", "bounds": 1, **options})
