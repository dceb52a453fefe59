"""placebo(): against fits made by hand on permuted data, and its size under a true null."""

import itertools
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch import placebo
from didmatch._diagnostics.placebo.assignments import Assignments
from tests.helpers import BACKENDS, CS, TWFE, fit, quietly


def states(dates, size=3, periods=5, seed=0):
    """`size` units in each state, with no effect. A date of 0 is never."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(len(dates) * size * periods), periods)
    shocks = rng.normal(size=(len(dates), periods)).cumsum(axis=1)
    frame = pd.DataFrame({"unit": unit, "time": time + 1, "state": unit // size})
    y = shocks[unit // size, time] + rng.normal(size=len(unit))
    return dated(frame.assign(y=y, w=1 + unit % 4, z=rng.normal(size=len(unit))), dates)


def dated(frame, dates):
    cohort = np.array(dates)[frame.state]
    return frame.assign(cohort=cohort, treat=((cohort > 0) & (frame.time >= cohort)) * 1)


def draws(*arguments, **options):
    return quietly(placebo, *arguments, **options).tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z + treat + treat:z | unit + time", {"weights": "w"}),
        (f"{TWFE} | cs()", {"control": "notyet", "subset": "unit != 4"}),
    ],
)
def test_every_assignment_gives_what_a_fit_by_hand_gives(formula, options):
    dates, options = (0, 3, 0, 4, 0), {"cluster": "state", **options}
    data = states(dates)
    by_hand = {}
    for dealt in set(itertools.permutations(dates)):
        result = fit(formula, dated(data, dealt), inference="conventional", **options)
        by_hand[dealt] = result.coef()["treat"], result.se()["treat"]
    test = quietly(placebo, formula, data, **options)
    t = {dealt: abs(estimate / se) for dealt, (estimate, se) in by_hand.items()}
    assert test.pvalue == pytest.approx(np.mean([value >= t[dates] for value in t.values()]))
    assert test.estimates[["estimate", "std_error"]].tolist() == pytest.approx(by_hand.pop(dates))
    found = sorted(zip(test.tidy().estimate, test.tidy().std_error, strict=True))
    np.testing.assert_allclose(found, sorted(by_hand.values()))
    assert "every other distinct assignment, 19 in all" in test.summary()


def test_the_size_is_exact_over_all_assignments():
    """Whichever is the actual one, the p-values are 1/10, 2/10, ..., 1."""
    data = states([0] * 5, size=1)
    assignments = set(itertools.permutations([3, 3, 0, 0, 0]))
    found = [quietly(placebo, TWFE, dated(data, dates)).pvalue for dates in assignments]
    assert sorted(found) == pytest.approx(np.arange(1, 11) / 10)


def test_random_assignments_are_uniform_and_complete_ones_distinct():
    actual = np.array([1, 0, 2, 0])
    complete, random = Assignments.of(actual, 11, 0), Assignments.of(actual, 10, 0)
    assert (complete.is_complete, random.is_complete) == (True, False)
    assert {tuple(complete.deal(k)) for k in range(12)} == set(itertools.permutations(actual))
    counts = pd.Series([tuple(random.deal(k)) for k in range(1, 2401)]).value_counts()
    assert len(counts) == 12
    assert 150 < counts.min() <= counts.max() < 250


@pytest.mark.parametrize("formula", BACKENDS)
def test_every_estimator_is_refitted_and_p_is_never_zero(df, formula):
    test = quietly(placebo, formula, df, draws=3)
    result = fit(formula, df, inference="conventional")
    assert test.estimates["statistic"] == pytest.approx((result.coef() / result.se()).iloc[0])
    assert (test.pvalue, test.tidy().estimate.nunique()) == (0.25, 3)


def test_ways_of_writing_one_treatment_give_the_same_draws(df):
    expected = draws(f"{TWFE} | cs()", df, 3)
    sparse = df.assign(cohort=df.cohort.where((df.time == 2) & (df.cohort > 0)))
    years = pd.to_datetime(
        (2000 + df[["time", "cohort"]]).stack().astype(str), format="%Y"
    ).unstack()
    calendar = df.assign(time=years.time, cohort=years.cohort.where(df.cohort > 0))
    for data in (df.sample(frac=1, random_state=0), sparse, calendar):
        np.testing.assert_allclose(
            draws("y ~ cohort(cohort) | unit + time | cs()", data, 3), expected
        )
    sunab = draws("y ~ sunab(cohort, time) | unit + time", df, 3)
    np.testing.assert_allclose(sunab[:, 0], expected[:, 0])

    simple = df[df.cohort.isin([0, 4])].assign(ever=df.cohort > 0, post=df.time >= 4)
    for terms in ("ever * post", "post:ever", "I(cohort > 0 & time >= cohort)"):
        np.testing.assert_allclose(
            draws(f"y ~ {terms} | unit + time", simple, 3), draws(TWFE, simple, 3)
        )


def test_a_treatment_that_switches_off_moves_as_a_whole():
    data = states([0] * 4, size=1)
    paths = np.array([[0, 1, 1, 0, 0], [0, 0, 0, 1, 0], [0] * 5, [0] * 5])
    by_hand = {
        round(fit(TWFE, data.assign(treat=paths[list(order)].ravel())).coef()["treat"], 9)
        for order in itertools.permutations(range(4))
    }
    test = quietly(placebo, TWFE, data.assign(treat=paths.ravel()))
    assert {*test.tidy().estimate.round(9), round(test.estimates["estimate"], 9)} == by_hand


def test_holes_stay_where_they_are_and_empty_clusters_get_no_date():
    data = states([3, 0, 0, 4, 0], size=1)
    data = data.assign(y=data.y.mask(data.unit == 4), treat=data.treat.mask(data.index == 6))
    data = data.drop(index=[2, 13])
    test = quietly(placebo, TWFE, data)
    assert test.estimates["estimate"] == pytest.approx(fit(TWFE, data).coef()["treat"])
    assert test.estimates["draws"] == 5  # two of four units are first seen treated in period 4
    assert any("hides when" in note for note in test.notes)


@pytest.mark.parametrize("treatment", ["treat", "cohort(cohort)"])
def test_a_row_without_its_cluster_follows_its_unit(treatment):
    data = states([3, 0, 4])
    data = data.assign(state=data.state.mask(data.index == 3))
    formula = f"y ~ {treatment} | unit + time | cs()"
    assert quietly(placebo, formula, data, cluster="state").estimates["failed"] == 0


def test_results_do_not_depend_on_the_workers_and_a_file_is_read_once(df, tmp_path, monkeypatch):
    expected = draws(CS, df, 4, seed=3)
    np.testing.assert_array_equal(draws(CS, df, 4, seed=3, n_jobs=2), expected)
    assert not np.allclose(draws(CS, df, 4, seed=4), expected)
    df.to_parquet(path := tmp_path / "panel.parquet")

    def in_another_process(task, items, *_):
        path.unlink()
        return [pickle.loads(pickle.dumps(task))(item) for item in items[::-1]][::-1]

    with joblib.parallel_config("threading", n_jobs=3):
        np.testing.assert_array_equal(draws(CS, path, 4, seed=3), expected)
    monkeypatch.setitem(placebo.__globals__, "run", in_another_process)
    np.testing.assert_array_equal(draws(CS, path, 4, seed=3), expected)


def test_failed_refits_are_counted():
    """Two states are seen only before the date, so nothing identifies an effect on them."""
    data = states([4, 0, 0, 0, 0, 0], size=1).query("state < 4 or time < 4")
    with pytest.warns(dm.DidmatchWarning, match="2 of 5 refits failed"):
        test = placebo(TWFE, data)
    assert test.estimates["failed"] == (test.tidy().failure != "").sum() == 2
    assert test.pvalue in (0.25, 0.5, 0.75, 1)
    assert "2 more failed" in test.plot().get_legend().get_texts()[0].get_text()


def test_one_treated_cluster_without_an_error_compares_the_estimates():
    data, formula = states([3, 0, 0, 0, 0, 0], size=1), f"{TWFE} | cs()"
    test = quietly(placebo, formula, data)
    larger = (test.tidy().estimate.abs() >= abs(test.estimates["estimate"])).sum()
    assert test.pvalue == pytest.approx((1 + larger) / 6)
    assert "estimates themselves" in " ".join(test.notes)
    with pytest.raises(dm.DidmatchError, match='statistic="estimate"'):
        quietly(placebo, formula, data, statistic="t")


def test_several_candidates_for_the_treatment(df):
    df = df.assign(other=(df.z > 0) * 1)
    formula = "y ~ z + other + treat | unit + time"
    with pytest.raises(dm.DidmatchError, match="term='other'"):
        placebo(formula, df)
    first = placebo("y ~ treat + z + other | unit + time", df, 2)
    assert "taken for the treatment" in first.notes[0]
    np.testing.assert_allclose(draws(formula, df, 2, term="treat")[:, 0], first.tidy().estimate)


def test_it_reports_like_the_other_diagnostics(df):
    test = pickle.loads(pickle.dumps(placebo(TWFE, df, 20)))
    assert max(map(len, str(test).splitlines())) <= 80
    assert r"\toprule" in test.to_latex()
    for of, actual in [("estimate", "estimate"), ("t", "statistic")]:
        ax = test.plot(of=of)
        assert sum(bar.get_height() for bar in ax.patches) == 20
        assert ax.lines[0].get_xdata()[0] == test.estimates[actual]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (TWFE, {"cluster": "state"}, r"state \d+ is both treated and untreated in time"),
        ("y ~ cohort(cohort) | unit + time | cs()", {"cluster": "state"}, "adopts both in"),
        (TWFE, {"cluster": "time"}, "whole units"),
        ("y ~ z | unit + time", {}, "nothing to permute"),
        ("y ~ i(rel, ref = c(-1, -1000)) | unit + time", {}, "nothing to permute"),
        (CS, {"subset": "cohort == 3"}, "nothing to permute"),
        ("y ~ sunab(cohort, rel) | unit + time", {}, "calendar period"),
        ("y ~ treat:I(x1 > 0) | unit + time", {}, "not clear which"),
        ("y ~ treat", {}, "panel="),
        ("y ~ treat | time + unit", {}, "unit first"),
        ("y ~ cohort | unit + time | cs()", {}, "0 or 1"),
        (TWFE, {"control": "never"}, "does not apply"),
        (CS, {"term": "treat"}, "overall effect"),
        (TWFE, {"term": "trat"}, "Did you mean 'treat'"),
        (TWFE, {"draws": 0}, "whole number"),
        (TWFE, {"statistic": "z"}, "not known"),
    ],
)
def test_refusals(df, formula, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        placebo(formula, df, **options)
