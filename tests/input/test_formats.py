"""Binary formats, archives and other libraries' tables keep what they declare."""

import gzip
import io
import struct
import sys
import tempfile
import zipfile

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

import didmatch as dm
from didmatch._input.ledger import Ledger
from didmatch._input.opening import open_source
from tests.helpers import CS, assert_same, fit

COHORT = "y ~ cohort(cohort) | unit + time | cs(x1)"
WAVES = ["baseline", "midline", "endline", "follow-up 1", "follow-up 2", "exit"]
R_NA = -(2**31)


@pytest.fixture
def df(df):
    return df.loc[df.unit <= 80, ["unit", "time", "cohort", "treat", "y", "x1", "x2"]]


def relabel(df, labels, dtype=None, never=None):
    names = np.array([never, *labels], dtype=object)
    return df.assign(**{c: pd.Series(names[df[c]], dtype=dtype) for c in ("time", "cohort")})


def read(data, name):
    return open_source(data, [name], Ledger()).column(name)


def zipped(df, path):
    df.to_stata(inner := io.BytesIO())
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data/panel.dta", inner.getvalue())
        archive.writestr("__MACOSX/data/._panel.dta", "")
        archive.writestr("README.txt", "A panel")


WRITERS = {
    "a.RData": lambda d, p: rdata.write_rda(p, {"n": 5, "other": d[["x1"]], "panel": d}),
    "a.sav": pyreadstat.write_sav,
    "a.zsav": lambda d, p: pyreadstat.write_sav(d, p, compress=True),
    "a.xpt": pyreadstat.write_xport,
    "a.feather": lambda d, p: d.to_feather(p),
    "a.arrows": lambda d, p: pl.from_pandas(d).write_ipc_stream(p),
    "a.zip": zipped,
    "a.parquet.gz": lambda d, p: p.write_bytes(gzip.compress(d.to_parquet())),
    "stata.csv": lambda d, p: d.to_stata(p),
    "text.xls": lambda d, p: d.to_csv(p, sep="\t"),
    "merged.xlsx": lambda d, p: d.set_index(["unit", "time"]).to_excel(p),
    "keys in the files": lambda d, p: pl.from_pandas(d).write_parquet(p, partition_by="time"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_and_no_copy_is_left(df, tmp_path, monkeypatch, name):
    WRITERS[name](df, tmp_path / name)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    source = open_source(tmp_path / name, ["unit", "time", "y"], Ledger())
    found = pd.DataFrame({c: source.column(c) for c in ("unit", "time", "y")})
    np.testing.assert_allclose(found.sort_values(["unit", "time"]), df[list(found)], rtol=1e-14)
    del source
    assert list(scratch.iterdir()) == []


def test_several_tables_that_fit_are_refused(df, tmp_path):
    rdata.write_rda(tmp_path / "a.rda", {"raw": df[:2], "clean": df[:2]})
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("raw.csv", "y\n1")
        archive.writestr("clean.csv", "y\n2")
    for name in ("a.rda", "a.zip"):
        with pytest.raises(dm.DidmatchError, match=r"raw.*clean"):
            read(tmp_path / name, "y")


def test_values_that_spss_declares_missing(tmp_path):
    ranges = {"y": [-99.0, {"lo": 900, "hi": 999}]}
    frame = pd.DataFrame({"y": [1, -99, 950, 2.5]})
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", missing_ranges=ranges)
    np.testing.assert_equal(read(path, "y").to_numpy(), [1, np.nan, np.nan, 2.5])


@pytest.mark.parametrize(("code", "step"), [("td", "D"), ("tw", "7D"), ("tm", "MS"), ("tq", "QS")])
def test_a_stata_cohort_of_zero_with_or_without_a_date_format(df, tmp_path, code, step):
    dates = pd.date_range("2005-01-01", periods=6, freq=step)
    dated = relabel(df, dates, "datetime64[ns]", never=pd.Timestamp("1960-01-01"))
    dated.to_stata(path := tmp_path / "a.dta", convert_dates={"time": code, "cohort": code})
    assert read(path, "time").tolist() == dated.time.tolist()
    assert_same(dm.fit(COHORT, path), dm.fit(COHORT, df))
    counts = pd.read_stata(path, convert_dates=False).cohort
    dated.assign(cohort=counts).to_stata(path, convert_dates={"time": code})
    assert_same(dm.fit(COHORT, path), dm.fit(COHORT, df))


def test_a_stata_zero_among_the_periods_is_refused(df, tmp_path):
    dates = pd.date_range("1959-11-01", periods=6, freq="MS")
    relabel(df, dates, "datetime64[ns]").to_stata(path := tmp_path / "a.dta")
    with pytest.raises(dm.DidmatchError, match="never treated or January 1960"):
        dm.fit(COHORT, path)


def r_vector(values, attributes):
    """A vector in R's XDR serialisation. A list holds vectors that are already in it."""

    def chars(text):
        return struct.pack(">2i", 0x40009, len(text)) + text.encode()

    values = np.array(values, dtype=object if isinstance(values[0], bytes) else None)
    kind = {"O": 19, "U": 16, "i": 13, "f": 14}[values.dtype.kind]
    if kind in (13, 14):
        body = values.astype(">i4" if kind == 13 else ">f8").tobytes()
    else:
        body = b"".join(values if kind == 19 else map(chars, values))
    for name, value in attributes.items():
        body += struct.pack(">2i", 0x402, 1) + chars(name) + r_vector(value, {})
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    return struct.pack(">2i", flags, len(values)) + body + b"\0\0\0\xfe" * bool(attributes)


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (np.array([2**60 + 1, -(2**63)]).view(float), {"class": ["integer64"]}, 2**60 + 1),
        ([1, R_NA], {"class": ["IDate", "Date"]}, pd.Timestamp("1970-01-02")),
        ([1.0, np.inf], {"class": ["Date"]}, pd.Timestamp("1970-01-02")),
        (
            [82800.0, np.nan],
            {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Berlin"]},
            pd.Timestamp("1970-01-02", tz="Europe/Berlin"),
        ),
        ([82800.0, np.nan], {"class": ["POSIXct", "POSIXt"]}, pd.Timestamp("1970-01-02")),
        ([1.5, -99], {"class": ["haven_labelled_spss", "haven_labelled"], "na_values": [-99]}, 1.5),
        ([1.5, 98], {"class": ["haven_labelled"], "na_range": [90.0, np.inf]}, 1.5),
        ([1.5, np.nan], {"dim": [2, 1]}, 1.5),
        ([2, R_NA], {"class": ["labelled", "factor"], "levels": ["a", "b"]}, "b"),
        ([2, R_NA], {"class": ["labelled", "integer"]}, 2),
    ],
)
def test_r_classes(values, attributes, expected):
    columns = [r_vector(values, attributes), r_vector([1, 2, 3, 4], {"dim": [2, 2]})]
    own = {"names": ["x", "unused"], "class": ["tbl_df", "data.frame"], "row.names": [R_NA, -2]}
    content = b"X\n" + struct.pack(">3i", 2, 0x40200, 0x20300) + r_vector(columns, own)
    first, second = read(io.BytesIO(content), "x")
    assert first == expected
    assert pd.isna(second)


def test_the_order_of_categories_survives(df, tmp_path):
    waves = relabel(df, WAVES, pd.CategoricalDtype(WAVES, ordered=True))
    waves.sort_values("time").to_parquet(tmp_path / "a.parquet", row_group_size=100)
    waves.to_feather(tmp_path / "a.feather", chunksize=100)
    enum = f"enum{tuple(WAVES)}"
    table = duckdb.from_df(relabel(df, WAVES)).select(
        f"unit, y, x1, time::{enum} as time, cohort::{enum} as cohort"
    )
    for data in (tmp_path / "a.parquet", tmp_path / "a.feather", table):
        assert_same(dm.fit(COHORT, data), dm.fit(COHORT, df))


def test_a_folder_whose_files_differ(tmp_path):
    def part(name, waves, **columns):
        frame = pd.DataFrame({"wave": pd.Categorical(waves, waves, ordered=True), **columns})
        frame.to_parquet(tmp_path / name)

    part("1.parquet", WAVES[1:3], y=[1, 2], g=[1, 2], z=[1, 2])
    part("2.parquet", WAVES[:2], y=[0.5, 1.5], g=["a", "b"])
    (tmp_path / "_SUCCESS").touch()
    assert read(tmp_path, "y").tolist() == [1, 2, 0.5, 1.5]
    assert read(tmp_path, "wave").dtype == pd.CategoricalDtype(WAVES[:3], ordered=True)
    with pytest.warns(dm.DidmatchWarning, match=r"absent from 1 file.*2\.parquet"):
        assert read(tmp_path, "z").isna().sum() == 2
    with pytest.raises(dm.DidmatchError, match="'g' in ways that do not agree"):
        read(tmp_path, "g")


@pytest.mark.parametrize("kind", ["date", "timestamp"])
def test_infinite_dates_are_never_and_always(df, kind):
    table = duckdb.from_df(df).select(
        f"unit, y, x1, make_date(2000 + time, 1, 1)::{kind} as time, case when unit = 1 then "
        f"'-infinity' when cohort = 0 then 'infinity' else make_date(2000 + cohort, 1, 1) end"
        f"::{kind} as cohort"
    )
    assert_same(fit(COHORT, table), fit(COHORT, df[df.unit > 1]))


def test_a_dask_index_and_128_bit_ids(df):
    wide = pl.col("unit").cast(pl.Int128) * 2**62 * 2**20 + 1
    tables = [
        dd.from_pandas(df.set_index("unit"), npartitions=2),
        pl.from_pandas(df).with_columns(wide, pl.col("treat").cast(pl.Int128)),
    ]
    for table in tables:
        assert_same(dm.fit(CS, table), dm.fit(CS, df))


def test_polars_needs_no_pyarrow(monkeypatch):
    def absent(*_, **__):
        raise ModuleNotFoundError("pyarrow")

    monkeypatch.setattr(pl.Series, "to_arrow", absent)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    table = pl.DataFrame({"id": [2**60 + 1, None], "x": [0.5, None], "d": [True, None]})
    for name in table.columns:
        assert read(table, name).dropna().tolist() == [table[name][0]]
