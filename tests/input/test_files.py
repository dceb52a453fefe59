"""A path as data: each format, and text as people really save it."""

import contextlib
import sys

import numpy as np
import pandas as pd
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

import didmatch as dm
from didmatch._input import arrow
from tests.helpers import BACKENDS, CS, TWFE, assert_same, fit, seeded

FORMULA = "y ~ cohort(cohort) | unit + time | cs(x1 + région)"


@pytest.fixture
def clean(df):
    frame = df[["unit", "time", "cohort", "treat", "y", "x1"]].assign(
        région=df.region.map({"a": "Île", "b": "Côte", "c": "Sud"})
    )
    return frame.assign(y=(frame.y * 1000).round(2).mask(frame.index == 3))


def excel_with_title(df, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["A panel"]}).to_excel(book, sheet_name="About", index=False)
        df.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Table 1"


WRITERS = {
    "a.csv": lambda d, p: d.to_csv(p),
    "a.tsv": lambda d, p: d.to_csv(p, sep="\t", index=False),
    **{f"a.csv.{end}": lambda d, p: d.to_csv(p, index=False) for end in ("gz", "bz2", "xz", "zip")},
    "a.dta": lambda d, p: d.to_stata(p, write_index=False, version=118),
    "a.parquet": lambda d, p: d.to_parquet(p),
    "folder": lambda d, p: d.to_parquet(p, partition_cols=["time"]),
    "a.xlsx": excel_with_title,
    "a.rds": lambda d, p: rdata.write_rds(p, d.astype({"region": object})),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_in_every_backend(df, tmp_path, name):
    df = df[["unit", "time", "treat", "y", "x1", "x2", "region"]]
    WRITERS[name](df, tmp_path / name)
    for formula in [*BACKENDS, f"{TWFE} | cs(region)"]:
        assert_same(dm.fit(formula, tmp_path / name), dm.fit(formula, df))


def test_parquet_arrives_in_batches(df, tmp_path, monkeypatch):
    monkeypatch.setattr(arrow, "_BATCH_ROWS", 97)
    for data in (df, df.assign(unit="u" + df.unit.astype(str)).sample(frac=0.99, random_state=0)):
        data.to_parquet(path := tmp_path / "a.parquet")
        for formula in BACKENDS:
            assert_same(fit(formula, str(path)), fit(formula, data))


def test_stata_labels_and_year_formats_leave_numbers_as_numbers(df, tmp_path):
    data = df.assign(time=pd.to_datetime((df.time + 2000).astype(str)), sector=df.unit % 3)
    labels = {"treat": {0: "No", 1: "Yes"}, "sector": {0: "Farms", 1: "Mills", 2: "Shops"}}
    data.to_stata(path := tmp_path / "a.dta", value_labels=labels, convert_dates={"time": "ty"})
    result = dm.fit(f"{TWFE} | cs(x1 + sector)", path)
    assert result.aggregate("cohort").coef().index.tolist() == [2003, 2004, 2005]
    assert "factor(sector)" in result.notes[0]
    assert_same(dm.fit(CS, path), dm.fit(CS, df))


def csv(df, **options):
    return df.to_csv(index=False, lineterminator="\n", **options)


def grouped(df, mark, separator):
    return df.assign(
        y=df.y.map(
            lambda v: (
                "" if np.isnan(v) else f"{v:,.2f}".translate(str.maketrans(".,", mark + separator))
            )
        )
    )


TEXTS = {
    "byte-order mark": lambda d: csv(d).encode("utf-8-sig"),
    "utf-16": lambda d: csv(d, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda d: csv(d).encode("utf-16-be"),
    "windows code page": lambda d: csv(d).replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda d: csv(d).replace("\n", "\r").encode("mac_roman"),
    "decimal commas": lambda d: csv(d, sep=";", decimal=",").encode(),
    "thousands": lambda d: csv(grouped(d, ".", ",")).encode(),
    "european thousands": lambda d: csv(grouped(d, ",", "."), sep=";", decimal=",").encode(),
    "title": lambda d: b"Panel of units, by time\nsep=,\n\n" + csv(d).encode(),
    "footer": lambda d: csv(d).encode() + b"\nSource: a survey\n",
    "empty rows": lambda d: csv(d).replace("\n", "\n,,,,,,\n\n", 9).encode(),
    "stray spaces": lambda d: csv(d).replace(",", " , ").encode(),
    "letter case": lambda d: csv(d.rename(columns=str.upper)).encode(),
    "stata missing": lambda d: csv(
        d.assign(cohort=d.cohort.replace(0, np.nan)), na_rep="."
    ).encode(),
    "r missing": lambda d: csv(d, na_rep="NA", quoting=2).encode(),
    "unicode minus": lambda d: csv(d).replace(",-", ",\u2212").encode(),
    "dates": lambda d: csv(
        d.assign(
            time=d.time.map("15jan200{}".format),
            cohort=d.cohort.map("1/15/200{}".format).mask(d.cohort == 0),
        )
    ).encode(),
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text_as_people_save_it(clean, tmp_path, variant):
    (path := tmp_path / "a.csv").write_bytes(TEXTS[variant](clean))
    assert_same(fit(FORMULA, path), fit(FORMULA, clean))


def test_namibia_and_long_ids_survive(tmp_path):
    rows = [
        f"{country},{2**60 + k},{k + 0.5}" for k, country in enumerate(["NA", "NA", "ZA", "ZA"])
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["country,id,y", *rows, "ZA,,1"]))
    assert dm.fit("y ~ country", path).nobs == 5
    assert fit("y ~ 1", path, cluster="id").statistics["clusters"] == 4


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"y;x\n1.234;1\n2.500;2\n", "'1.234', where the mark could be decimal"),
        ("a.csv", b"y,x\n1,5,2\n", "Row 2 of the file has 3 fields"),
        ("a.csv", b"y,x\n1,Ohio\n2,OHIO\n", "both 'Ohio' and 'OHIO'"),
        ("a.csv", b"y,x,x\n1,2,3\n", "two columns called 'x'"),
        ("a.csv", b"y;x\n1,5;1\n2,5;2\noops;3\n", "row 3 holds 'oops'"),
        ("a.csv", b"y,xx\n1,2\n", "Did you mean 'xx'"),
        ("a.csv", b"", "empty"),
        ("a.csv", b"y,x\n", "no rows"),
        ("a.xlsx", b"", "empty"),
        ("a.ods", b"PK", ".ods files are not read"),
        *(
            (f"a.{end}", b"not a table", "could not be read")
            for end in ("dta", "parquet", "xlsx", "rds", "rda", "sav", "sas7bdat", "feather")
        ),
    ],
)
def test_a_bad_or_ambiguous_file_names_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit("y ~ x", tmp_path / name)


def test_absent_file_and_absent_reader(tmp_path, monkeypatch):
    (tmp_path / "panel.rds").write_bytes(b"x" * 100)
    with pytest.raises(dm.DidmatchError, match=r"no file.*Did you mean 'panel\.rds'"):
        dm.fit("y ~ x", tmp_path / "panl.rds")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(dm.DidmatchError, match=r"\[files\] extra"):
        dm.fit("y ~ x", tmp_path / "panel.rds")


@seeded(300)
@given(
    st.integers(0, 30),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text(',;."\n -e1', max_size=4).map(str.encode),
)
def test_any_mangled_file_fits_or_raises_our_error(tmp_path_factory, at, cut, inserted):
    content = b"y,x\n1.5,2\n2.5,1\n0.5,7\n4.0,3\n"
    (path := tmp_path_factory.getbasetemp() / "mangled.csv").write_bytes(
        content[:at] + inserted + content[at + cut :]
    )
    with contextlib.suppress(dm.DidmatchError):
        assert fit("y ~ x", path).nobs > 1
