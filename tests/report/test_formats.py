"""Tables as LaTeX, HTML, Markdown, Word and Excel, and mathematics in each."""

import os
import pickle
import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET

import docx
import openpyxl
import pytest

import didmatch as dm
from tests.helpers import BACKENDS, MATCH, TWFE, quietly
from tests.report.reading import body

NASTY = r"[a]_b & 5% #1 $x$ {y} \z ~^<b>|*--é β"
needs_latex = pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("CI"), reason="needs pdflatex"
)


def compiled(tables, folder):
    """The log of a document that loads booktabs alone."""
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}\listoftables"
    text = "\n\n".join([preamble, *tables, r"\end{document}"])
    (folder / "t.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-1500:]
    return log


@pytest.fixture
def nasty_table(df):
    data = df.rename(columns={"y": NASTY, "treat": f"{NASTY} d", "unit": f"{NASTY} u"})
    results = [
        dm.fit(f"`{NASTY}` ~ `{NASTY} d` | `{NASTY} u` + time{design}", data)
        for design in ("", " | cs()")
    ]
    return dm.etable(
        results, headers=[NASTY, "*"], caption=NASTY, label="tab:a_b", notes=[NASTY], below="ci"
    )


def test_user_text_stays_text_in_html_and_markdown(nasty_table, tmp_path):
    page = ET.fromstring(
        nasty_table.to_html(tmp_path / "t.html").replace("<br>", "<br/>").replace("&minus;", "-")
    )
    assert "".join(page.find("caption").itertext()) == NASTY
    assert page.find(".//b") is None
    assert (tmp_path / "t.html").read_text(encoding="utf-8").startswith("<table")
    rows = [line for line in nasty_table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {4}
    assert "<b>" not in nasty_table.to_markdown()


@needs_latex
def test_latex_compiles_with_booktabs_alone_and_prints_the_users_text(df, nasty_table, tmp_path):
    tables = [
        nasty_table.to_latex(),
        dm.fit(MATCH, df.assign(y=df.y * 1e-9)).aggregate("event").to_latex(),
    ]
    tables += [
        quietly(f, TWFE, df).to_latex()
        for f in (dm.decompose, dm.mismatches, dm.panelview, dm.should_match)
    ]
    compiled(tables, tmp_path)
    if shutil.which("pdftotext"):
        command = ["pdftotext", "-raw", "t.pdf", "-"]
        printed = subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")
        assert " ".join(printed.split()).count(r"& 5% #1 $x$ {y} \z") >= 7


@needs_latex
def test_any_character_compiles(df, tmp_path):
    ranges = [(0, 0x500), (0x1E00, 0x1F00), (0x2000, 0x2300), (0x4E00, 0x4E04), (0x1F600, 0x1F602)]
    notes = [" ".join(map(chr, range(*own))) for own in ranges]
    table = dm.etable(dm.fit(TWFE, df), caption="„Жук“ 中 ∆ CO₂ " + dm.math(r"\tau"), notes=notes)
    for _ in range(2):  # the second run reads the caption back, for the list of tables
        assert "Output written" in compiled([table.to_latex()], tmp_path)
    assert "Жук" in table.to_latex()  # as it is, for engines that can print it


@needs_latex
def test_six_columns_fit_the_line(df, tmp_path):
    designs = [dm.fit(formula, df) for formula in BACKENDS[:6]]
    large = [dm.fit("y ~ treat * z | unit + time", df.assign(y=df.y * -1e4), weights="w")] * 6
    labels = {
        "y": "log_household_income_per_capita_in_dollars_of_2010",
        "treat": "Medicaid expansion under the Affordable Care Act",
        "w": "County population",
    }
    notes = ["A long note. " * 40, "https://example.org/" + "a_long/path_" * 20]
    each = [f"Heading of the specification number {n}" for n in range(6)]
    tables = [
        dm.etable(models, labels=labels, notes=notes, **options).to_latex()
        for models in (designs, large)
        for options in ({}, {"below": "ci", "caption": "Effects"}, {"headers": each})
    ]
    assert r"Overfull \hbox" not in compiled(tables, tmp_path)


@pytest.mark.parametrize(
    ("tex", "reading"),
    [
        (r"\beta_1", "β₁"),
        (r"\hat{\tau}_{it}^2", "τ\u0302_it²"),
        (r"\log(y) \times 10^{-3}", "log(y) × 10⁻³"),
        (r"\frac{a+b}{2} \leq \text{p-value}", "(a+b)/2 ≤ p-value"),
        (r"\unknown \%", r"\unknown %"),
    ],
)
def test_mathematics_reads_as_plain_text(tex, reading):
    assert dm.math(tex) == reading
    assert dm.math(tex, "other") == "other"


def test_only_wrapped_text_is_mathematics(df):
    beta = pickle.loads(pickle.dumps("$1 " + dm.math(r"|\beta_k|")))
    table = dm.etable(
        {beta: dm.fit("y ~ treat:z | time", df, vcov="iid", weights="w")},
        labels=dict.fromkeys(["treat", "time", "w", "y"], beta) | {"z": r"$\beta$"},
        rows={beta + "!": [beta]},
        caption=beta,
        notes=beta,
    )
    places = table.to_text().count("$1 |β_k|")
    assert places == 8
    assert table.to_latex().count(r"\$1 $|\beta_k|$") == places
    assert table.to_markdown().count(r"\$1 $\vert{}\beta_k\vert{}$") == places
    assert table.to_html().count("|β<sub>k</sub>|") == places
    assert r"$\times$ \$\textbackslash{}beta\$" in table.to_latex()


@pytest.mark.parametrize(
    ("tex", "message"),
    [
        ("$x$", "leave out the dollar"),
        ("5%", "bare %"),
        ("}x{", "do not pair"),
        ("x^", "needs something after"),
        ("\beta", "raw string"),
        ("\tau", "raw string"),
        (3, "takes TeX"),
    ],
)
def test_mathematics_that_would_break_the_document_is_refused(tex, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.math(tex)


def test_word_holds_the_same_table(df, tmp_path):
    models = [dm.fit("y ~ treat + z | unit", df), dm.fit(TWFE, df)]
    notes = [NASTY + "\x00", dm.math(r"\beta_k")]
    table = dm.etable(models, headers={NASTY: 2}, caption="Effects", notes=notes, label="tab:a")
    table.to_word(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    rows = document.tables[0].rows
    assert [[field.text for field in row.cells] for row in rows[3:]] == body(table, minus="−")
    assert (rows[1].cells[1].text, rows[1].cells[1].grid_span) == (NASTY, 2)
    caption, *_, nasty, beta = document.paragraphs
    assert (caption.text, nasty.text) == ("Effects", NASTY + " ")
    assert [(run.text, run.font.subscript) for run in beta.runs] == [("β", None), ("k", True)]


@pytest.mark.parametrize(("columns", "sideways"), [(6, False), (14, True)])
def test_a_word_table_keeps_within_the_margins(df, tmp_path, columns, sideways):
    dm.etable([dm.fit(TWFE, df)] * columns).to_word(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    page = document.sections[0]
    width = sum(column.width.pt for column in document.tables[0].columns)
    assert round(width) <= page.page_width.pt - page.left_margin.pt - page.right_margin.pt
    assert (page.page_width > page.page_height) == sideways


def test_excel_holds_unrounded_numbers_and_no_formula(df, tmp_path):
    result = dm.fit(TWFE, df)
    texts = ["=1+1", "+A1", "-2", "@SUM(A1)", "#N/A", "=A1\x07B"]
    labels = {"treat": texts[0], "y": texts[1]}
    table = dm.etable([result] * 2, labels=labels, rows={texts[2]: texts[3:5]}, caption=texts[5])
    table.to_excel(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    filled = [field for row in sheet.iter_rows() for field in row if field.value is not None]
    assert {field.data_type for field in filled} == {"s", "n"}
    assert {field.value for field in filled} >= {*texts[:5], "=A1 B", 1200}
    estimate, error = sheet["B4"], sheet["B5"]
    expected = result.coef().iloc[0], result.se().iloc[0]
    assert (estimate.value, error.value) == pytest.approx(expected, rel=1e-14)
    assert (estimate.number_format, error.number_format) == ('#,##0.000"***"', '"("#,##0.000")"')
    assert "B2:C2" in sheet.merged_cells


@pytest.mark.parametrize(
    ("method", "module", "name"),
    [("to_word", "docx", "t.docx"), ("to_excel", "openpyxl", "t.xlsx")],
)
def test_a_failed_office_file_leaves_the_old_one(df, tmp_path, monkeypatch, method, module, name):
    write = getattr(dm.etable(dm.fit(TWFE, df)), method)
    with pytest.raises(dm.DidmatchError, match=f"name it '{name}'"):
        write(tmp_path / "t.csv")
    (tmp_path / name).write_text("old")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(dm.DidmatchError, match=r"\[office\]"):
        write(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
