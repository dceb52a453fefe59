"""The rules for reading a panel, in every backend: timing, gaps, missing values and limits."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import didmatch as dm
from tests.helpers import (
    AIPW,
    AIVW,
    BACKENDS,
    CHAIN,
    CS,
    STAGGERED,
    TWFE,
    assert_every_row_counted,
    assert_same,
    fit,
    quietly,
    reasons,
    seeded,
)

every_backend = pytest.mark.parametrize("formula", BACKENDS)
every_design = pytest.mark.parametrize("formula", STAGGERED)


def dated(formula):
    return formula.replace("treat", "cohort(cohort)")


@every_design
@pytest.mark.parametrize("never", [0, 0.0, np.nan, np.inf, 9999, pd.NA])
def test_every_code_for_never_treated_gives_one_answer(df, formula, never):
    cohort = pd.Series(
        [never if g == 0 else g for g in df.cohort], dtype="Int64" if never is pd.NA else None
    )
    result = dm.fit(dated(formula), df.assign(cohort=cohort))
    assert_same(result, dm.fit(formula, df))
    assert any("after the end" in note for note in result.notes) == (
        never is not pd.NA and never == 9999
    )


@pytest.mark.parametrize("formula", [*STAGGERED, "y ~ sunab(cohort, time) | unit + time"])
def test_units_treated_before_the_sample_are_dropped_and_change_nothing(df, formula):
    df = df.assign(time=df.time + 2000, cohort=df.cohort + 2000 * (df.cohort > 0))
    always = df[df.unit <= 20].assign(unit=lambda d: -d.unit, cohort=1994, y=99.0)
    result = fit(dated(formula), data := pd.concat([df, always]))
    assert_same(result, dm.fit(dated(formula), df))
    assert result.dropped.rows.tolist() == [120]
    assert_every_row_counted(result, data)


@every_design
@pytest.mark.parametrize("control", ["never", "notyet"])
def test_without_never_treated_the_last_cohort_stands_in(df, formula, control):
    treated = df[df.cohort > 0]
    always = treated[treated.unit < 30].assign(unit=lambda d: -d.unit, treat=1)
    with pytest.warns(dm.DidmatchWarning) as caught:
        result = dm.fit(formula, pd.concat([treated, always]), control=control)
    assert "The last cohort (5)" in str(caught[-1].message)
    assert_same(result, dm.fit(formula, treated[treated.time < 5], control=control))


@every_design
def test_a_late_entry_or_a_gap_hides_the_adoption_date(df, formula):
    a, b = df.unit[df.cohort == 4].unique()[:2]
    data = df[~((df.unit == a) & (df.time <= 4)) & ~((df.unit == b) & (df.time == 3))]
    with pytest.warns(dm.DidmatchWarning, match=r"hides the adoption date.*cohort\("):
        result = dm.fit(formula, data)
    assert result.dropped.labels[0] == [a, b]
    assert_same(result, dm.fit(formula, df[~df.unit.isin([a, b])]))


def test_units_that_leave_untreated_are_flagged():
    with pytest.warns(dm.DidmatchWarning) as caught:
        dm.fit(f"{TWFE} | chain(x)", dm.simulate.bellego(seed=0))
    assert any("left the panel untreated" in str(warning.message) for warning in caught)


@every_design
def test_uneven_periods_and_adoption_between_them(df, formula):
    years = {0: 0, 1: 2001, 2: 2004, 3: 2006, 4: 2007, 5: 2010, 6: 2012}
    data = df.assign(time=df.time.map(years), cohort=df.cohort.map(years | {5: 2008}))
    result = dm.fit(dated(formula), data)
    if formula not in (AIPW, AIVW):  # their outcome models have trends in calendar time
        assert_same(result, dm.fit(formula, df))
    assert result.aggregate("cohort").coef().index.tolist() == [2006, 2007, 2010]
    assert result.aggregate("event").coef().index.tolist() == [
        -9,
        -6,
        -5,
        -4,
        -3,
        0,
        1,
        2,
        3,
        4,
        5,
        6,
    ]
    assert "between two periods count from the next: 2008" in result.notes[0]
    assert "unevenly spaced" in result.notes[1]


@every_design
def test_periods_keeps_the_adoption_dates_of_all_the_data(df, formula):
    options = {"control": "never"}
    result = dm.fit(formula, df, periods=[2, 5, 6], **options)
    assert result.aggregate("cells").coef().index.tolist() == [
        (g, t) for g in (3, 4, 5) for t in (5, 6)
    ]
    early = dm.fit(formula.replace("x1 + x2", ""), df, periods=[2, 3], **options)
    assert_same(
        early,
        dm.fit(formula.replace("x1 + x2", ""), df[df.cohort.isin([0, 3]) & df.time.isin([2, 3])]),
    )


def test_adoption_just_after_the_end_is_not_clean_under_anticipation(df):
    soon = df.unit[df.cohort == 0].unique()[:15]
    data = df.assign(cohort=df.cohort.mask(df.unit.isin(soon), 7))
    assert_same(
        dm.fit(dated(CS), data, anticipation=1), dm.fit(CS, df[~df.unit.isin(soon)], anticipation=1)
    )


@pytest.mark.parametrize("formula", STAGGERED[:-1])
def test_incomplete_units_are_dropped_with_a_pointer_to_the_chain(df, formula):
    with pytest.warns(dm.DidmatchWarning, match=r"2 incomplete units.*chain\(\)"):
        result = dm.fit(dated(formula), data := df.drop(index=[0, 8]))
    assert_same(result, dm.fit(formula, df[df.unit > 2]))
    assert_every_row_counted(result, data)


@every_backend
def test_missing_and_infinite_values_are_counted_by_reason(df, formula):
    data = df.astype({"unit": float, "state": float})
    data.loc[0, "y"], data.loc[6, "y"], data.loc[12, "unit"] = np.nan, -np.inf, np.nan
    data.loc[df.unit == 4, "state"] = np.nan
    data["treat"] = data.treat.astype(float).mask(df.index == 24).mask(df.index == 30, np.inf)
    before = data.copy()
    result = fit(formula, data, cluster="state")
    assert {"missing y", "infinite y", "missing state", "missing treat", "infinite treat"} < set(
        reasons(result)
    )
    assert any(reason.startswith("missing unit") for reason in reasons(result))
    assert_every_row_counted(result, data)
    clean = data.replace([np.inf, -np.inf], np.nan)
    # A row that lacks one value still gives panelmatch() the others.
    clean = clean.dropna(subset=["unit", "state"] if "panelmatch" in formula else None)
    assert_same(result, fit(formula, clean, cluster="state"))
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("formula", STAGGERED[:-1])
def test_losing_every_control_is_an_error_that_names_the_cause(df, formula):
    with pytest.raises(
        dm.DidmatchError, match=r"(?s)every never-treated unit was left out.*missing x2"
    ):
        fit(formula, df.assign(x2=df.x2.mask((df.cohort == 0) & (df.time == 2))))


@every_design
def test_a_cohort_of_one_has_no_conventional_error_of_its_own(df, formula):
    one = df[(df.cohort != 3) | (df.unit == df.unit[df.cohort == 3].iloc[0])]
    with pytest.warns(dm.DidmatchWarning, match=r"under 10 units: 3 \(1 unit\)"):
        result = dm.fit(formula.replace("x1 + x2", ""), one, inference="conventional")
    assert result.aggregate("cohort").se().isna().tolist() == [True, False, False]
    assert result.aggregate("event").se().isna().tolist() == [False] * 6 + [True]
    assert np.isfinite(result.se().iloc[0])


@every_design
def test_treatment_in_one_cluster_has_no_conventional_error(df, formula):
    data = df.assign(state=df.state * (df.cohort == 0))
    assert fit(formula, data, cluster="state", inference="conventional").se().isna().all()


@pytest.mark.parametrize("formula", BACKENDS[1:])
@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: pd.concat([d, d[7:8]]), {}, "Duplicate rows: unit 2 in time 2 occurs 2 times"),
        (
            lambda d: d.assign(treat=d.treat * 2),
            {},
            r"(?s)must be 0 or 1.*holds 2.*cohort\(treat\)",
        ),
        (lambda d: d.assign(treat=0), {}, "no usable comparison"),
        (lambda d: d.assign(treat=d.time > 3), {}, "no usable comparison"),
        (lambda d: d.assign(treat=d.cohort > 0), {}, "no usable comparison"),
        (lambda d: d.assign(state=d.time), {"cluster": "state"}, "unit 1 has both 1 and 2"),
        (
            lambda d: d.assign(time=d.time.map(lambda t: "abcdefg"[t])),
            {},
            r"'b' \(str\) cannot be put in order",
        ),
        (lambda d: d[:0], {}, "no rows"),
    ],
)
def test_errors_name_the_cause(df, formula, spoil, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(formula, spoil(df), **options)


@every_design
@pytest.mark.parametrize(
    ("column", "spoil", "message"),
    [
        (
            "treat",
            lambda d: d.assign(treat=d.treat * (d.time < 6)),
            r"switches off.*in time 6.*wfe\(\)",
        ),
        ("cohort(cohort)", lambda d: d.assign(time=d.time - 1), "Does it mean never treated"),
        ("cohort(cohort)", lambda d: d.assign(cohort=d.cohort.replace(0, -1)), "holds -1"),
        ("cohort(treat)", lambda d: d, "one adoption date per unit"),
    ],
)
def test_adoption_errors(df, formula, column, spoil, message):
    with pytest.raises(dm.DidmatchError, match=message):
        fit(formula.replace("treat", column), spoil(df))


def test_the_timing_of_covariates_is_printed(df):
    for formula, words in [
        (STAGGERED[0], "last period before adoption"),
        (CS, "earlier period"),
        (STAGGERED[2], "each period"),
    ]:
        assert words in dm.fit(formula.replace("x2", "z"), df).summary().partition("Covariates:")[2]
    with pytest.warns(dm.DidmatchWarning, match="first recorded value"):
        dm.fit(CHAIN.replace("x2", "z"), df)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ factor(unit)", "limit of 2,000"),
        ("y ~ i(unit) | time", "limit of 5,000"),
        (f"{TWFE} | match(factor(unit))", "limit of 2,000"),
        ("y ~ treat | unit + stamp | cs()", "timestamp"),
    ],
)
def test_limits_are_enforced_before_anything_large_is_built(formula, message):
    df = dm.simulate.staggered(10_000, seed=0)
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(formula, df.assign(stamp=pd.date_range("2020-01-01", periods=len(df), freq="s")))


def test_a_wide_matrix_on_many_units_is_refused():
    with pytest.raises(dm.DidmatchError, match="limit of 250,000,000 values"):
        dm.fit(f"{TWFE} | cs(factor(unit %% 1900))", dm.simulate.staggered(140_000, seed=0))


ODD = [
    np.nan,
    np.inf,
    -1,
    0,
    1,
    2,
    0.5,
    1e18,
    None,
    "x",
    "",
    "2004Q1",
    True,
    pd.Timestamp("2020-01-01"),
    pd.NA,
]
FUNCTIONS = [
    *(lambda d, o, f=f: dm.fit(f, d, **o) for f in BACKENDS + [dated(f) for f in STAGGERED]),
    *(
        lambda d, o, f=f: dm.fit(f"{TWFE} | {f}", d, **o)
        for f in (
            "match(x1, exact=x2, replace=False)",
            "match(x1, distance='propensity', caliper=1)",
            "match(pre(y), pooled=True)",
            "chain(x1, method='gmm_optimal', attrition='x')",
            "aipw(x1, method='ipw')",
            "wfe(method='two_way')",
            "wfe(x1, method='time')",
        )
    ),
    lambda d, o: dm.fit("y ~ sunab(cohort, time) | unit + time", d, **o),
    lambda d, o: dm.fit("y ~ i(time, x1, ref=1) | unit", d, **o),
    *(lambda d, o, f=f: f(TWFE, d) for f in (dm.decompose, dm.mismatches, dm.panelview)),
    lambda d, o: dm.should_match(STAGGERED[0], d, bootstrap=3),
]


@seeded(900)
@given(
    function=st.sampled_from(FUNCTIONS),
    seed=st.integers(0, 1000),
    n=st.integers(1, 25),
    kept=st.sampled_from([1, 1, 0.9, 0.4]),
    damage=st.lists(
        st.tuples(
            st.sampled_from(["unit", "time", "treat", "cohort", "y", "x1", "w"]),
            st.sampled_from(ODD),
            st.sampled_from([0.02, 0.3, 1]),
        ),
        max_size=2,
    ),
    options=st.sampled_from(
        [{}, {}, {"weights": "w"}, {"cluster": "w"}, {"control": "notyet", "anticipation": 1}]
    ),
)
def test_any_damaged_panel_fits_or_raises_our_error(function, seed, n, kept, damage, options):
    df, rng = dm.simulate.staggered(n, seed=seed), np.random.default_rng(seed)
    df = df.assign(w=1 + df.unit % 3, x2=df.x2.round()).sample(frac=kept, random_state=seed)
    for name, value, share in damage:
        df[name] = [
            value if hit else old
            for old, hit in zip(df[name], rng.random(len(df)) < share, strict=True)
        ]
    with contextlib.suppress(dm.DidmatchError):
        result = quietly(function, df, options)
        assert result.summary()
        if isinstance(result, dm.Results):
            assert_every_row_counted(result, df)
