"""One clock: every spelling of a panel's periods gives the same event study and the same lags."""

import contextlib
import functools

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._input.columns import encode
from didmatch._panel.clock import place, read_clock
from tests.helpers import BACKENDS, CS, TWFE, fit

N = 9
MONTHS = pd.period_range("1999-09", periods=N, freq="M")
QUARTERS = pd.period_range("1999Q1", periods=N, freq="Q")
YEARS = range(1996, 1996 + N)
WEEKS = [(2003 + (w - 1) // 52, (w - 1) % 52 + 1) for w in range(49, 49 + N)]
NAMES = ["before", "start", "mid", "late", "end", "after", "check", "review", "exit"]
FRACTIONS = np.array([m.year + (m.month - 1) / 12 for m in MONTHS])


def dates(start, freq, **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def ordered(labels):
    return pd.Categorical(labels, categories=labels, ordered=True)


SPELLINGS = {
    "years": (list(YEARS), "yearly, 1996 to 2004"),
    "yyyymm": ([m.year * 100 + m.month for m in MONTHS], "monthly, 1999-09 to 2000-05"),
    "yyyymm text": (MONTHS.strftime("%Y%m"), "monthly, 1999-09 to 2000-05"),
    "yyyym": ([int(f"{m.year}{m.month}") for m in MONTHS], "monthly, 1999-09 to 2000-05"),
    "yyyy.mm": ([m.year + m.month / 100 for m in MONTHS], "monthly, 1999-09 to 2000-05"),
    "yyyy.m text": ([f"{m.year}.{m.month}" for m in MONTHS], "monthly, 1999-09 to 2000-05"),
    "yyyyq": ([q.year * 10 + q.quarter for q in QUARTERS], "quarterly, 1999Q1 to 2001Q1"),
    "yyyy0q": ([q.year * 100 + q.quarter for q in QUARTERS], "quarterly, 1999Q1 to 2001Q1"),
    "yyyy.q": ([q.year + q.quarter / 10 for q in QUARTERS], "quarterly, 1999Q1 to 2001Q1"),
    "yyyy-q": ([f"{q.year}-{q.quarter}" for q in QUARTERS], "quarterly, 1999Q1 to 2001Q1"),
    "yyyyh": ([19991 + k // 2 * 10 + k % 2 for k in range(N)], "half-yearly, 1999-01 to 2003-01"),
    "yyyyww": ([100 * y + w for y, w in WEEKS], "weekly, 200349 to 200405"),
    "yyyymmdd": (
        dates("1999-09-30", "30D").strftime("%Y%m%d").astype(int),
        "every 30 days, 1999-09-30 to 2000-05-27",
    ),
    "month ends": (
        MONTHS.strftime("%Y%m").astype(int) * 100 + MONTHS.days_in_month,
        "monthly, 1999-09-30 to 2000-05-31",
    ),
    "Period": (MONTHS, "monthly, 1999-09 to 2000-05"),
    "2004Q1": (QUARTERS.astype(str), "quarterly, 1999Q1 to 2001Q1"),
    "1Q99": (QUARTERS.strftime("%qQ%y"), "quarterly, 1999Q1 to 2001Q1"),
    "Sep-99": (MONTHS.strftime("%b-%y"), "monthly, 1999-09 to 2000-05"),
    "mm/yyyy": (MONTHS.strftime("%m/%Y"), "monthly, 1999-09 to 2000-05"),
    "day first": (MONTHS.strftime("01/%m/%y"), "monthly, 1999-09 to 2000-05"),
    "Stata weeks": ([f"{y}w{w}" for y, w in WEEKS], "weekly, 2003w49 to 2004w5"),
    "ISO weeks": (dates("2020-12-07", "7D").strftime("%G-W%V"), "weekly, 2020-W50 to 2021-W05"),
    "week 53": (dates("2020-12-07", "7D").strftime("%G%V"), "weekly, 202050 to 202105"),
    "school": ([f"{y}-{(y + 1) % 100:02}" for y in YEARS], "school years, 1996-97 to 2004-05"),
    "school, short": (
        [f"{y % 100:02}/{(y + 1) % 100:02}" for y in YEARS],
        "school years, 96/97 to 04/05",
    ),
    "school, packed": ([10_001 * y + 1 for y in YEARS], "school years, 19961997 to 20042005"),
    "fiscal": ([f"FY{y % 100:02}" for y in YEARS], "fiscal years, FY96 to FY04"),
    "fiscal quarters": (QUARTERS.strftime("FY%y Q%q"), "fiscal quarters, FY99 Q1 to FY01 Q1"),
    "two digits": ([y % 100 for y in YEARS], "yearly, 1996 to 2004"),
    "waves": ([f"wave{k + 7}" for k in range(N)], "numbered, wave7 to wave15"),
    "weekly": (dates("2020-01-05", "7D"), "weekly, 2020-01-05 to 2020-03-01"),
    "5-weekly": (dates("2020-01-06", "35D"), "every 5 weeks, 2020-01-06 to 2020-10-12"),
    "52 weeks": (dates("2009-01-03", "364D"), "every 52 weeks, 2009-01-03 to 2016-12-24"),
    "52 or 53 weeks": (
        dates("2009-01-01", pd.offsets.FY5253(weekday=5, startingMonth=12, variation="nearest")),
        "about yearly, 2009-01-03 to 2016-12-31",
    ),
    "weekdays": (dates("2020-01-08", "B"), "weekdays, 2020-01-08 to 2020-01-20"),
    "last weekdays": (
        dates("2020-01-01", pd.offsets.BMonthEnd()),
        "about monthly, 2020-01-31 to 2020-09-30",
    ),
    "zoned days": (
        dates("2021-03-25", "D", tz="Europe/London"),
        "daily, 2021-03-25 to 2021-04-02",
    ),
    "zoned days in UTC": (dates("2021-03-25", "D", tz="Europe/London").tz_convert("UTC"), "daily"),
    "zoned hours": (dates("2021-11-06 21:00", "60min", tz="America/New_York"), "hourly"),
    "zoned text": (dates("2021-11-06 21:00", "60min", tz="America/New_York").map(str), "hourly"),
    "fractions": (FRACTIONS, "monthly, in fractions of a year"),
    "rounded": (FRACTIONS.round(2), "monthly, in fractions of a year, 1999.67 to 2000.33"),
    "float32": (FRACTIONS.astype("float32"), "monthly, in fractions of a year"),
    "day counts": ((MONTHS.to_timestamp() - pd.Timestamp("1960")).days, "monthly, in counts of"),
    "ordered": (ordered(NAMES), "ordered categories, before to exit"),
    "ordered weeks": (ordered([f"week{w}" for _, w in WEEKS]), "week49 to week5"),
    "ordered backwards": (ordered(list(range(19, 10, -1))), "ordered categories, 19 to 11"),
}
FORMULAS = [
    *BACKENDS,
    *(f.replace("treat", "cohort(cohort)") for f in BACKENDS if f.count("|") == 2),
    "y ~ sunab(cohort, time) | unit + time",
    "y ~ treat + l(z) + f(z, 2) | unit + time",
]


@functools.cache
def counted():
    """Periods 1 to 9, of which 7 is absent."""
    data = dm.simulate.staggered(90, seed=3)
    later = data[data.time <= 3].assign(time=lambda d: d.time + 6, y=lambda d: d.y**2)
    data = pd.concat([data, later], ignore_index=True)
    data["z"] = np.random.default_rng(3).normal(size=len(data))
    data["cohort"] = data.cohort.replace({5: 6})
    data["treat"] = 1 * ((data.cohort > 0) & (data.time >= data.cohort))
    return data[data.time != 7].reset_index(drop=True)


def spelt(labels):
    data, names = counted(), pd.Series(labels).set_axis(range(1, N + 1))
    return data.assign(time=names.reindex(data.time).array, cohort=names.reindex(data.cohort).array)


def study(formula, data):
    result = fit(formula, data, **({"vcov": "DK(2) ~ time"} if "l(z)" in formula else {}))
    views = [result]
    with contextlib.suppress(dm.DidmatchError):
        views.append(result.aggregate("event"))
    times = views[1].coef().index if len(views) > 1 else []
    if "years since adoption" in views[-1].summary() and (times % 1).any():
        times = np.round(times * 12, 6)  # fractions of a year keep their unit
    return np.concatenate([[result.nobs], times, *(np.r_[v.coef(), v.se()] for v in views)])


@functools.cache
def expected(formula):
    return study(formula, counted())


def clock_of(labels):
    column = pd.Series(labels)
    declared = column.cat.categories if column.dtype == "category" else None
    return read_clock(encode(column), "t", categories=declared)


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_one_order_and_one_grid(name):
    labels, description = SPELLINGS[name]
    assert description in clock_of(labels)[0].description
    for absent in ([4], [1, 6]):
        kept = np.delete(np.arange(N), absent)
        clock, position = clock_of(pd.Series(labels).iloc[kept])
        assert position.tolist() == list(range(len(kept)))
        ticks = (clock.ticks - clock.ticks[0]) * (12 if "fractions" in description else 1)
        assert clock.steps.tolist() == ticks.round(9).tolist() == kept.tolist()
        placed = place(clock, pd.Series(labels), "g")
        assert placed.period.tolist() == np.searchsorted(kept, range(N)).tolist()
        assert placed.is_held.tolist() == np.isin(range(N), kept).tolist()


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_spelling_gives_one_event_study_in_every_backend(formula):
    """Each backend takes a share of the spellings; together they take them all."""
    for name in list(SPELLINGS)[FORMULAS.index(formula) :: len(FORMULAS)]:
        found = study(formula, spelt(SPELLINGS[name][0]))
        np.testing.assert_allclose(found, expected(formula), rtol=1e-7, atol=1e-9, err_msg=name)


MID_MONTH = list(MONTHS.to_timestamp() + pd.Timedelta(days=14, hours=9))
BERLIN = dates("2001-01-01", "MS", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("periods", "cohorts"),
    [
        (MONTHS, MID_MONTH),
        (MONTHS.astype(str), MID_MONTH),
        (MONTHS.to_timestamp(), MID_MONTH),
        (SPELLINGS["yyyymm"][0], MID_MONTH),
        (SPELLINGS["month ends"][0], MID_MONTH),
        (FRACTIONS.round(2), MID_MONTH),
        (MONTHS, SPELLINGS["yyyymm"][0]),
        (SPELLINGS["yyyymm"][0], SPELLINGS["month ends"][0]),
        (SPELLINGS["yyyy-q"][0], QUARTERS.to_timestamp(how="end")),
        (YEARS, [f"{year}-07-01" for year in YEARS]),
        ([f"{year}-12-31" for year in YEARS], YEARS),
        (FRACTIONS.round(2), FRACTIONS),
        (FRACTIONS, FRACTIONS.round(2)),
        (FRACTIONS.astype("float32"), FRACTIONS + 3e-12),
        (dates("2020-01-06", "7D"), dates("2020-01-08", "7D")),
        (BERLIN, BERLIN.tz_convert("UTC")),
        (BERLIN, BERLIN.date),
        (BERLIN, BERLIN.tz_localize(None).tz_localize("Asia/Tokyo")),
        (SPELLINGS["zoned hours"][0], SPELLINGS["zoned hours"][0].tz_convert("UTC")),
    ],
)
def test_a_date_inside_a_period_belongs_to_it(periods, cohorts):
    placed = place(clock_of(periods)[0], list(cohorts), "g")
    assert placed.period.tolist() == list(range(N))
    assert placed.is_held.all()


@pytest.mark.parametrize(
    ("labels", "steps", "ticks"),
    [
        ([2001, 2002, 2004], [0, 1, 3], None),
        ([2000, 2010, 2020], [0, 1, 2], None),
        ([1900, 1930, 1961, 1990], [0, 30, 61, 90], None),
        ([0, 30, 90, 180], [0, 1, 3, 6], None),
        ([1, 2, 50, 99], [0, 1, 49, 98], None),
        ([20031, 20061, 20091], [0, 1, 2], None),
        ([20028, 20029, 20030, 20031], [0, 1, 2, 3], None),
        ([200011, 200012, 200013], [0, 1, 2], None),
        ([0.5, 1.0, 2.0], [0, 1, 3], None),
        ([2003.5, 2005.5, 2007.5], [0, 1, 2], None),
        ([2001.3, 2002.8, 2005.1], [0, 1, 2], None),
        (["2001-03-01", "2001-10-01", "2002-03-01"], [0, 1, 2], [0, 1, 2]),
        (["2001-03-07", "2001-09-30", "2003-02-11", "2003-03-01"], [0, 1, 2, 3], [0, 1, 2, 3]),
        ([f"2020-01-{d:02} {h}:00" for d in (3, 6) for h in (10, 11)], [0, 1, 2, 3], [0, 1, 2, 3]),
        (["02/2004", "03/2004", "05/2004"], [0, 1, 3], [0, 1, 3]),
        (["2004-W01-1", "2004-W02-1", "2004-W04-1"], [0, 1, 3], [0, 1, 3]),
        (["Jan 65", "Jan 70", "Jan 75"], [0, 1, 2], [0, 1, 2]),
        (["FY39", "FY40", "FY41", "FY43"], [0, 1, 2, 4], [0, 1, 2, 4]),
    ],
)
def test_plain_numbers_stay_plain_and_irregular_dates_are_counted(labels, steps, ticks):
    clock, position = clock_of(labels)
    assert position.tolist() == list(range(len(labels)))
    assert clock.steps.tolist() == steps
    assert clock.ticks.tolist() == (ticks or labels)


@pytest.mark.parametrize(
    ("labels", "both"),
    [
        (["01/02/2004", "02/01/2004"], "day first or month first.*2004-01-02.*2004-02-01"),
        ([20031, 20032, 20033, 20041], "thirds, or .*quarters"),
        ([201901, 201902, 201903, 202001, 202002], "thirds, or .*months"),
        (["2004-3", "2004-4", "2005-3"], "quarters, or .*months"),
        ([99, 0, 1, 2], "from 0 to 99 with a gap.*from 99 to 2"),
        (["week51", "week52", "week1", "week2"], "from 1 to 52.*from 51 over New Year to 2"),
        ([2004.9, 2004.1, 2004.11], "fractions of a year, or months"),
        (["3.1", "3.2", "3.10"], "one period as numbers and two as text"),
        ([f"04-01-{d}" for d in (28, 29, 30, 31)] + ["04-02-01", "04-02-02"], "or year first"),
        ([20040100, 20040200, 20040300], "a count or a yyyymmdd date that single precision"),
        ([200412, 200413, 200501], "first 13 weeks of each year, or 13 periods"),
        (["13/01/2004", "01/14/2004"], "mixes dates"),
    ],
)
def test_what_reads_two_ways_is_an_error_that_shows_both(labels, both):
    with pytest.raises(dm.DidmatchError, match=both):
        clock_of(labels)


def test_two_readings_are_refused_only_once_they_differ():
    clock, _ = clock_of(["2004-1", "2004-2", "2004-3", "2004-4"])
    assert clock.description == "quarterly or monthly, 2004-1 to 2004-4"
    assert place(clock, ["2004-3"], "g").period.tolist() == [2]
    with pytest.raises(dm.DidmatchError, match=r"falls in '2004-1'.*but in '2004-3'"):
        place(clock, ["2004-03-15"], "g")


@pytest.mark.parametrize(
    ("never", "note"),
    [
        (None, "with a missing cohort"),
        (pd.Timestamp("1960-01-01"), "the date of a 0"),
        ("9999-12-31", "after the end"),
        (999999, "after the end"),
        (0, ""),
        ("never", ""),
    ],
)
def test_the_never_treated_among_dates(never, note):
    formula, data = CS.replace("treat", "cohort(cohort)"), spelt(MONTHS.to_timestamp())
    controls = data.cohort.isna()
    data["cohort"] = data.cohort.astype(object).mask(controls, never)
    result = fit(formula, data)
    assert result.coef().iloc[0] == pytest.approx(fit(formula, counted()).coef().iloc[0])
    notes = [text for text in result.notes if "as never treated" in text]
    assert len(notes) == bool(note)
    assert all(note in text and f"{controls.sum() // 8} units" in text for text in notes)


def test_a_cohort_of_1970_may_be_a_zero():
    data = spelt(MONTHS.to_timestamp()).fillna({"cohort": pd.Timestamp("1970-01-01")})
    with pytest.raises(dm.DidmatchError, match="never treated, or treated since that day"):
        fit(CS.replace("treat", "cohort(cohort)"), data)


@pytest.mark.parametrize("name", ["ordered", "waves", "Sep-99"])
def test_options_and_comparisons_follow_the_clock(name):
    labels, data = pd.Series(SPELLINGS[name][0]), counted()
    relabelled = spelt(SPELLINGS[name][0])
    ours = fit(CS, relabelled, periods=list(labels[[1, 2, 5]])).coef().iloc[0]
    assert ours == pytest.approx(fit(CS, data, periods=[2, 3, 6]).coef().iloc[0])
    ours = fit(TWFE, relabelled, subset=f"time <= '{labels[5]}'").coef().iloc[0]
    assert ours == pytest.approx(fit(TWFE, data[data.time <= 6]).coef().iloc[0])
    ours = fit("y ~ I(!is.na(cohort) & cohort <= time) | unit + time", relabelled).coef().iloc[0]
    assert ours == pytest.approx(fit(TWFE, data).coef().iloc[0])


@pytest.mark.parametrize("name", ["yyyymm", "Period", "weekly", "fiscal", "rounded", "month ends"])
def test_dates_after_the_end_continue_the_grid(name):
    labels = pd.Series(SPELLINGS[name][0])
    assert place(clock_of(labels[:6])[0], labels[6:], "g").period.tolist() == [6, 7, 8]


def test_event_time_on_fractions_of_a_year_is_in_years(df):
    quarters = df.assign(time=2004 + df.time / 4)
    event = fit("y ~ treat | unit + time | cs()", quarters).aggregate("event", window=(0, 0.5))
    assert event.coef().index.tolist() == [0, 0.25, 0.5]
