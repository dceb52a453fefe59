"""Delimited text is read right or refused, wherever its blocks happen to end."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import didmatch as dm
from didmatch._input import lines
from didmatch._input.ledger import Ledger
from didmatch._input.opening import open_source
from tests.helpers import seeded

ROWS = "".join(f"{k},{k + 0.5},a\n" for k in range(400))


@pytest.fixture(params=[lines.BLOCK, 1500], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", request.param)


def opened(content, *wanted):
    ledger = Ledger()
    stream = io.BytesIO(content if isinstance(content, bytes) else content.encode())
    return open_source(stream, wanted, ledger), ledger.notes


def column(content, name):
    return opened(content, name)[0].column(name).tolist()


@seeded(40)
@given(
    st.lists(
        st.tuples(st.floats(-1e15, 1e15), st.integers(-(2**63), 2**63 - 1), st.text(',;"\n\t ab')),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(1, 100),
)
def test_what_pandas_writes_comes_back_exactly(rows, marks, end, block):
    frame = pd.DataFrame([(0.5, 1, ""), *rows], columns=["x", "n", "remark"])[["x", "remark", "n"]]
    text = frame.to_csv(sep=marks[0], decimal=marks[1], lineterminator=end, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK", block)
        source, _ = opened(text, "x", "n")
    assert source.column("x").tolist() == frame.x.tolist()
    assert source.column("n").tolist() == frame.n.tolist()


@pytest.mark.parametrize(
    "extra",
    [
        "id,y,g\n",
        "\ufeffid,y,g\n",
        ",,\n\n",
        "Source: a survey,,\n",
        "# made on 1 May, by hand, in part, twice\n",
        "Source: BLS, 2020\n",
    ],
)
def test_lines_that_are_not_rows_are_skipped(blocks, extra):
    assert column("id,y,g\n" + ROWS + extra + ROWS, "y") == 2 * [k + 0.5 for k in range(400)]


def test_a_row_of_totals_is_not_data_but_a_firm_called_total_is():
    source, notes = opened("id,y,g\n" + ROWS + "Total,80000,\n", "y")
    assert source.nrows == 400
    assert "Total,80000" in notes[0]
    assert column("firm,y\nShell,1\nTotal,2\n", "y") == [1, 2]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2\n", "Row 402 of the file has 2 fields"),
        ("1,2,5,a\n1,2\n", "Row 402 of the file has 4 fields"),
        ('1,2,"see note\n2,3,b\n3,4,"see note\n', "Row 402 of the file opens a quote"),
        ('1,2,"never closed\n', "Row 402 of the file opens a quote"),
        ('1,2,5" nail, 3" screw\n', "Row 402 of the file has 4 fields"),
        ("1,2\x005,a\n", "Row 402 of the file holds a NUL"),
    ],
)
def test_a_broken_row_is_named(blocks, row, message):
    with pytest.raises(dm.DidmatchError, match=message):
        column("id,y,g\n" + ROWS + row + ROWS, "y")


@pytest.mark.parametrize(("late", "value"), [('"1,234.5"', 1234.5), ("−2", -2), (".a", np.nan)])
def test_a_late_field_that_pandas_cannot_read(blocks, late, value):
    expected = [*np.arange(400) + 0.5, value]
    np.testing.assert_equal(column(f"id,y,g\n{ROWS}1,{late},a\n", "y"), expected)


@pytest.mark.filterwarnings("ignore::didmatch.DidmatchWarning")
@pytest.mark.parametrize(
    ("ids", "distinct"),
    [
        (["3.1", "3.10"], 402),
        (["01"], 401),
        (['"0001"', "00001"], 402),
        ([" 01"], 401),
        (["1E3", "10E2"], 402),
        (["1.0", "2.00"], 400),
        ([str(2**60), str(2**60 + 1), ""], 402),
    ],
)
def test_ids_are_the_same_only_if_their_text_is(blocks, ids, distinct):
    source, _ = opened("id,y,g\n" + ROWS + "".join(f"{i},1,a\n" for i in ids), "id")
    assert next(source.labels("id")).nunique() == distinct


@pytest.mark.filterwarnings("ignore::didmatch.DidmatchWarning")
def test_a_code_that_lost_its_zeros_among_codes_of_one_length(blocks):
    text = "y,id\n" + "".join(f"0.5,{k:03}\n" for k in range(400))
    assert next(opened(text, "id")[0].labels("id")).tolist() == list(range(400))
    assert next(opened(text + "0.5,12\n", "id")[0].labels("id")).nunique() == 401


def test_a_held_source_keeps_spellings_and_can_be_sent():
    source, _ = opened("id,y\n" + "3.1,1\n3.10,2\n" * 3, "id", "y")
    sent = pickle.loads(pickle.dumps(source.held(["id", "absent"]).take(np.arange(6) < 2)))
    assert next(sent.labels("id")).tolist() == ["3.1", "3.10"]
    assert sent.column("id").tolist() == [3.1, 3.1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y,x\n42.9%,1\n-7 %,1\n", [42.9, -7]),
        ('y,x\n"$1,200.50",1\n($3),1\n-$4,1\n', [1200.5, -3, -4]),
        ("y;x\n1.200,5 €;1\n3 €;1\n", [1200.5, 3]),
        ("y\tx\n1.200\t0,5\n987\t1\n", [1200, 987]),
        ("y\tx\n1.200\t0.5\n987\t1\n", [1.2, 987]),
        ('y,x\n"1,23,456",1\n5,1\n', [123456, 5]),
        ('"y" "x"\n"1" 5 "say \\"a b\\" twice"\n"2" 6 "c"\n', [5, 6]),
        ('"in\nall",y,x\n1,5,0\n2,6,0\n', [5, 6]),
        ("y   x\n  5   1\n  6   2\n", [5, 6]),
        ("y,x\n5,1,\n6,1,\n", [5, 6]),
        ("y,x\n5," + "long " * 40_000 + "\n6,1\n", [5, 6]),
    ],
    ids=range(11),
)
def test_numbers_and_layouts(text, expected):
    assert opened(text, "y", "x")[0].column("y").tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y\tx\n1.200\t1\n987\t2\n", "decimal or separate thousands"),
        ("id,y,x\n1,2,5,3\n2,3,5,4\n", "Row 2 of the file has 4 fields"),
        ("id\ty\n" + "".join(f"{k % 350}\t1\t2\n" for k in range(700)), "not row names"),
        ("<!DOCTYPE html>\n<p>Not found", "web page"),
        (bytes(range(256)), "neither text nor"),
    ],
    ids=range(5),
)
def test_doubtful_files_are_refused(text, message):
    with pytest.raises(dm.DidmatchError, match=message):
        column(text, "y")


@pytest.mark.parametrize(
    ("others", "is_code"),
    [
        (["ZA", "DE"], True),
        (["A", "GE", "IBM", "AAPL", "BRK.B", "F", "KO", "MSFT", "T", "XOM"], True),
        (["M", "F"], False),
        (["YES", "NO"], False),
    ],
)
def test_na_is_a_code_only_among_codes(others, is_code):
    text = "id,y\n" + "".join(f"{code},1\n" for code in [*others, "NA"] * 3)
    assert ("NA" in column(text, "id")) == is_code


def test_a_label_in_two_encodings_is_one_label():
    source, notes = opened(b"g,y\nC\xf4te,1\n" + "Côte,2\n".encode(), "g")
    assert source.column("g").tolist() == ["Côte", "Côte"]
    assert "two encodings" in notes[0]
