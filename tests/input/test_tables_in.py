"""Any dtype, layout and table library gives the answer of the clean frame, in every backend."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import didmatch as dm
from tests.helpers import BACKENDS, CS, MATCH, assert_same, reasons

FORMULAS = [
    *BACKENDS,
    "y ~ sunab(cohort, time) | unit + time",
    "y ~ cohort(cohort) | unit + time | cs(x1 + region)",
]
QUARTERS = pd.period_range("2003Q3", periods=7, freq="Q")
MONTH_ENDS = pd.period_range("2003-09", periods=7, freq="M").to_timestamp("D", "end").normalize()


def timed(labels, dtype=None):
    """Periods 1 to 6 under other labels; cohorts the same way, missing if never."""

    def change(df):
        time, cohort = (
            pd.Series([labels[t] if t else None for t in df[c]], dtype=dtype)
            for c in ("time", "cohort")
        )
        return df.assign(time=time, cohort=cohort)

    return change


CHANGES = {
    "string ids": lambda d: d.assign(unit="u" + d.unit.astype(str), state=d.state.astype(str)),
    "categorical ids": lambda d: d.assign(
        unit=pd.Categorical(d.unit, range(300, -1, -1)),
        region=pd.Categorical(d.region, list("zabc")),
    ),
    "64-bit ids": lambda d: d.assign(unit=d.unit + 2**62, state=d.state * 2**55),
    "unsigned ids": lambda d: d.assign(unit=d.unit.astype("uint64") + np.uint64(2**63)),
    "mixed ids": lambda d: d.assign(unit=[u if u % 2 else str(u) for u in d.unit]),
    "small integers": lambda d: d.astype(
        {"time": "int8", "treat": "uint8", "unit": "int16", "cohort": "int8"}
    ),
    "floats": lambda d: d.astype(
        {"time": float, "treat": "float32", "unit": float, "cohort": float}
    ),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype(str),
    "boolean treatment": lambda d: d.astype({"treat": bool}),
    "nullable": lambda d: d.astype({"treat": bool}).convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "index": lambda d: d.set_index(["unit", "time"]),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "other columns": lambda d: d.assign(t=1, t1=[[]] * len(d), log=np.nan),
    "dates": timed(MONTH_ENDS),
    "zoned dates": timed(MONTH_ENDS.tz_localize("UTC")),
    "date objects": timed(MONTH_ENDS.date),
    "periods": timed(QUARTERS),
    "quarters as text": timed(QUARTERS.astype(str)),
    "stata months": timed([f"{d.year}m{d.month}" for d in MONTH_ENDS]),
    "month names": timed(MONTH_ENDS.strftime("%B %Y")),
    "day first": timed(MONTH_ENDS.strftime("%d.%m.%Y")),
    "waves": timed([f"wave{k}" for k in range(6, 13)]),
    "ordered categories": timed(
        list("gfedcba"), pd.CategoricalDtype(list("gfedcba"), ordered=True)
    ),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "arrow": pa.table,
    "arrow dates": lambda d: pa.table(timed(MONTH_ENDS.date)(d)),
    "duckdb": duckdb.from_df,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_answer_is_that_of_the_clean_frame(df, change):
    data = CHANGES[change](df)
    for formula in FORMULAS:
        assert_same(dm.fit(formula, data, cluster="state"), dm.fit(formula, df, cluster="state"))


@pytest.mark.parametrize("formula", BACKENDS)
def test_awkward_column_names(df, formula):
    names = {
        "y": "log",
        "treat": "traité @5%",
        "unit": "firm id",
        "time": "t",
        "x1": "°C | max",
        "x2": "match",
        "state": "my state",
    }
    written = formula
    for old in ("x1", "x2", "treat", "unit", "time"):
        written = written.replace(old, f"`{names[old]}`")
    result = dm.fit("log" + written[1:], df.rename(columns=names), cluster="my state")
    assert_same(result, dm.fit(formula, df, cluster="state"))
    assert result.coef().index.tolist() == ["traité @5%"]


def test_results_carry_the_users_own_labels(df):
    data = CHANGES["string ids"](CHANGES["quarters as text"](df))
    result = dm.fit(MATCH, data, periods=["2003Q4", "2004Q1", "2004Q2", "2004Q4"])
    assert result.aggregate("cells").coef().index[0] == ("2004Q2", "2003Q4")
    assert result.aggregate("event").coef().index.tolist() == [-4, -3, -2, 0, 1, 2]
    assert set(result.matches().control) < set(data.unit)


def test_only_the_needed_columns_of_a_lazy_table_are_computed(df):
    lazy = pl.from_pandas(df).lazy().with_columns(bad=pl.col("region").cast(pl.Int64))
    assert_same(dm.fit(CS, lazy), dm.fit(CS, df))
    assert_same(dm.fit(CS, duckdb.sql("select *, region::int as bad from df")), dm.fit(CS, df))


def test_large_ids_beside_a_null_stay_distinct(df):
    table = pl.from_pandas(df.assign(unit=df.unit + 2**60)).with_columns(
        unit=pl.when(pl.col("unit") > 2**60 + 1).then("unit")
    )
    result = dm.fit(CS, table)
    assert_same(result, dm.fit(CS, df[df.unit > 1]))
    assert reasons(result) == {"missing unit or time": 6}


@pytest.mark.parametrize("formula", ["y ~ x1", "x1 ~ y", MATCH, CS])
def test_a_stray_word_among_numbers_shows_its_cell(df, formula):
    data = df.astype({"x1": object})
    data.loc[41, "x1"] = "n.a."
    with pytest.raises(dm.DidmatchError, match=r"'x1' must be numeric, but row 42 holds 'n\.a\.'"):
        dm.fit(formula, data)


def test_dates_whose_order_is_ambiguous_are_refused(df):
    data = timed(
        ["", "01/02/2004", "01/03/2004", "02/01/2004", "02/02/2004", "03/01/2004", "03/02/2004"]
    )(df)
    with pytest.raises(dm.DidmatchError, match="day first or month first"):
        dm.fit(CS, data)


@pytest.mark.parametrize(
    ("data", "message"),
    [({"y": [1]}, "found dict"), (pd.DataFrame([[1, 2]], columns=["y", "y"]), "two columns")],
)
def test_other_things_are_refused(data, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit("y ~ 1", data)
