"""The command."""

import inspect
import io
import os
import subprocess
import sys

import pytest

import didmatch as dm
from didmatch import _cli
from tests.helpers import CS, MATCH


@pytest.fixture
def folder(df, tmp_path, monkeypatch):
    df.to_stata(tmp_path / "panel.dta")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_it_prints_the_summary_and_writes_the_table_and_the_plot(df, folder, capsys):
    options = [
        "--control",
        "notyet",
        "--cluster",
        "state",
        "--periods",
        "1,2",
        "4",
        "5",
        "--aggregate",
        "event",
    ]
    assert _cli.main([MATCH, "panel.dta", *options, "--table", "out.tex", "--plot", "out.pdf"]) == 0
    expected = dm.fit(MATCH, df, control="notyet", cluster="state", periods=[1, 2, 4, 5]).aggregate(
        "event"
    )
    assert capsys.readouterr().out == f"{expected}\n"
    assert (folder / "out.tex").read_text() == expected.to_latex() + "\n"
    assert (folder / "out.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["y ~ treet", "panel.dta"], 1, "Did you mean 'treat'? (at 'treet')"),
        ([CS, "absent.csv"], 1, "no file"),
        ([CS, "panel.dta", "--vcov", "iid"], 1, "vcov= does not apply"),
        ([CS, "panel.dta", "--table", "out.odt"], 2, "must end in"),
        ([CS, "panel.txt", "--table", "panel.txt"], 2, "overwrite the data"),
        ([CS, "panel.dta", "--seed", "x"], 2, "invalid int"),
        ([CS], 2, "required"),
    ],
)
def test_errors_are_one_line(folder, capsys, arguments, status, message):
    with pytest.raises(SystemExit) as stopped:
        sys.exit(_cli.main(arguments))
    (line,) = capsys.readouterr().err.splitlines()
    assert stopped.value.code == status
    assert message in line


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize("data", ["~/t.txt", "hard.csv", "soft.csv", "parts", "-"])
def test_the_input_is_not_overwritten_under_any_name(df, folder, monkeypatch, capsys, data):
    df.to_parquet(table := folder / "t.txt")
    (folder / "parts").mkdir()
    (folder / "hard.csv").hardlink_to(table)
    (folder / "soft.csv").symlink_to(table)
    (folder / "parts" / "0.parquet").symlink_to(table)
    monkeypatch.setenv("HOME", str(folder))
    with table.open() as redirected, pytest.raises(SystemExit):
        monkeypatch.setattr(sys, "stdin", redirected)
        _cli.main([CS, data, "--table", "t.txt"])
    assert "overwrite the data" in capsys.readouterr().err


def test_a_dash_reads_standard_input(df, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(df.to_csv().encode())))
    assert _cli.main([CS, "-", "--subset", "unit > 9"]) == 0
    assert capsys.readouterr().out == f"{dm.fit(CS, df, subset='unit > 9')}\n"


@pytest.mark.parametrize("table", ["t.docx", "t.xlsx"])
def test_several_fits_share_a_table(df, folder, capsys, table):
    formula = "c(y, z) ~ treat | unit + time | cs()"
    assert _cli.main([formula, "panel.dta", "--table", table]) == 0
    assert capsys.readouterr().out == dm.fit(formula, df).summary() + "\n"
    assert (folder / table).read_bytes().startswith(b"PK")


def test_a_lack_of_memory_is_one_line(monkeypatch, capsys):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(_cli, "fit", exhausted)
    assert _cli.main([CS, "panel.csv"]) == 1
    assert capsys.readouterr().err.startswith("didmatch: error: Out of memory.")


@pytest.mark.skipif(os.name != "posix", reason="needs a pipe with a path")
def test_a_pipe_in_and_a_closed_pipe_out(df):
    line = [sys.executable, "-m", "didmatch", CS, "/dev/stdin"]
    process = subprocess.Popen(
        line, **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    )
    process.stdout.close()
    errors = process.communicate(df.to_csv().encode())[1]
    assert (process.returncode, errors) == (141, b"")


def test_version_and_help_with_every_option_of_fit():
    version, manual = (
        subprocess.check_output([sys.executable, "-m", "didmatch", flag], text=True)
        for flag in ("--version", "--help")
    )
    assert version == f"didmatch {dm.__version__}\n"
    for name in list(inspect.signature(dm.fit).parameters)[2:]:
        assert "--" + name.replace("_", "-") in manual
