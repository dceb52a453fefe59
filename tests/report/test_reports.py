"""Tables in four formats, and figures."""

import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from matplotlib import pyplot

import didmatch as dm
from tests.helpers import BACKENDS, CS, MATCH, TWFE, quietly

NASTY = r"[a]_b & 5% #1 $x$ {y} \z ~^<b>|*--é β"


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


def first_column(table):
    return [
        line.split("|")[1].strip()
        for line in table.to_markdown().splitlines()[2:]
        if line.startswith("|")
    ]


def test_a_table_of_every_backend_has_their_numbers_and_descriptions(df):
    results = [dm.fit(formula, df) for formula in BACKENDS]
    rows = {
        line.split("  ")[0]: re.split(r"\s{2,}", line)[1:]
        for line in dm.etable(results).to_text().splitlines()
    }
    assert rows["treat"] == [f"{r.coef().iloc[0]:.3f}***" for r in results]
    assert rows["Estimator"][:3] == ["TWFE", "Matched DiD", "CS (DR)"]
    assert rows["Standard errors"][:2] == ["by unit", "Abadie-Imbens"]
    assert rows["Controls"][:3] == ["never treated", "never treated", "not yet treated"]
    assert (rows["Observations"], rows["unit fixed effects"]) == (["1,200"] * 7, ["Yes"] * 7)


def test_event_studies_line_up_and_other_aggregations_keep_apart(df):
    cs, regression = dm.fit(CS, df), dm.fit("y ~ i(rel, ref = c(-1, -1000)) | unit + time", df)
    models = [
        cs.aggregate("event", window=(0, 1)),
        regression.aggregate("event"),
        cs.aggregate("cohort"),
        cs.aggregate("calendar"),
    ]
    names = [name for name in first_column(dm.etable(models)) if name]
    assert names[:7] == [f"Event time {e}" for e in (-4, -3, -2, 0, 1, 2, 3)]
    assert {"Cohort 3", "Period 3"} < set(names)


def test_labels_keep_drop_and_order(df):
    result = dm.fit("y ~ treat * z + x1 + region", df)
    table = dm.etable(
        result,
        labels={"z": "Dose", "y": "Sales"},
        keep=["treat", "Dose", "^region", "treat:z"],
        drop="region[T.c]",
        order="region",
    )
    assert first_column(table)[:8:2] == ["region\\[T.b\\]", "treat", "Dose", "treat × Dose"]
    assert "Sales" in table.to_text()
    assert "x1" not in table.to_text()


@pytest.mark.parametrize(
    ("scale", "pattern"),
    [
        (1, r"\d\.\d{3} "),
        (1e3, r"\d,\d{3}\.\d\d "),
        (1e6, r"\d,\d{3},\d{3} "),
        (1e-4, r"0\.000\d{3} "),
        (1e-9, r"\d\.\d\de-09 "),
    ],
)
def test_digits_suit_the_magnitude(df, scale, pattern):
    line = dm.etable(dm.fit(TWFE, df.assign(y=df.y * scale)), stars=False).to_text().splitlines()[3]
    assert re.fullmatch(r"treat +" + pattern, line + " ")


def test_digits_stars_and_intervals_on_request(df):
    result = dm.fit(TWFE, df)
    text = dm.etable(result, digits=1, stars=False, below="ci", level=0.9).to_text()
    assert "[{:.1f}, {:.1f}]".format(*result.confint(0.9).iloc[0]) in text
    assert "*" not in text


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


@pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("CI"), reason="needs pdflatex"
)
def test_latex_compiles_with_booktabs_alone_and_prints_the_users_text(df, nasty_table, tmp_path):
    tables = [
        nasty_table.to_latex(),
        dm.fit(MATCH, df.assign(y=df.y * 1e-9)).aggregate("event").to_latex(),
    ]
    tables += [
        quietly(f, TWFE, df).to_latex()
        for f in (dm.decompose, dm.mismatches, dm.panelview, dm.should_match)
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=30in\begin{document}"
    (tmp_path / "t.tex").write_text(
        "\n\n".join([preamble, *tables, r"\end{document}"]), encoding="utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1500:]
    if shutil.which("pdftotext"):
        printed = subprocess.check_output(
            ["pdftotext", "-raw", "t.pdf", "-"], cwd=tmp_path, encoding="utf-8"
        )
        assert " ".join(printed.split()).count(r"& 5% #1 $x$ {y} \z") >= 7


def test_an_event_plot_has_the_estimates_both_intervals_and_the_reference(df):
    event, own = dm.fit(MATCH, df).aggregate("event"), pyplot.subplots()[1]
    assert event.plot(ax=own) is own
    points, reference = (line for line in own.lines if line.get_marker() == "o")
    np.testing.assert_allclose(points.get_xydata(), np.c_[event.coef().index, event.coef()])
    assert reference.get_xydata().tolist() == [[-1, 0]]
    for collection, joint in zip(own.collections, (True, False), strict=True):
        np.testing.assert_allclose(
            np.array(collection.get_segments())[:, :, 1], event.confint(joint=joint)
        )


@pytest.mark.parametrize(
    ("formula", "reference"),
    [
        ("y ~ z + i(rel, ref = c(-1, -1000)) | unit + time", -1),
        ("y ~ i(time, x1, ref = 3) | unit + time", 3),
        ("y ~ sunab(cohort, time) | unit + time", -1),
    ],
)
def test_regressions_plot_as_event_studies(df, formula, reference):
    ax = dm.fit(formula, df).plot()
    (line,) = (line for line in ax.lines if line.get_label() == "Reference period")
    assert line.get_xdata().tolist() == [reference]


def test_overlaid_estimators_differ_by_marker_and_position(df):
    ax = dm.plot({"$5 plan": dm.fit(MATCH, df), "_cs": dm.fit(CS, df)})
    a, b = (line for line in ax.lines if line.get_label().strip() in (r"\$5 plan", "_cs"))
    assert a.get_marker() != b.get_marker()
    assert (a.get_xdata() < b.get_xdata()).all()
    assert len(ax.get_legend().get_texts()) == 5
    ax.figure.canvas.draw()


@pytest.mark.parametrize("formula", BACKENDS)
def test_every_backend_plots(df, formula):
    assert dm.fit(formula, df).plot().collections


def test_balance_and_weights_draw_their_own_figures(df):
    matched, weighted = dm.fit(MATCH, df), dm.fit(f"{TWFE} | wfe()", df).weights()
    assert {label.get_text() for label in matched.balance().plot().get_yticklabels()} == {
        "x1",
        "x2",
    }
    assert len(matched.balance("cohort").plot().get_yticklabels()) == 6
    assert matched.weights().plot().lines[0].get_ydata()[-1] == pytest.approx(1)
    assert (weighted.plot().images[0].get_array() == 0).sum() == (weighted.weight < 0).sum() > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: dm.etable([]), "found none"),
        (lambda r: dm.etable([r, "a"]), "found Results, str"),
        (lambda r: dm.etable([r], headers=["a", "b"]), "2 names for 1"),
        (lambda r: dm.etable(r, keep="nothing"), "matches none"),
        (lambda r: dm.etable(r, below="t"), "Choose from"),
        (lambda r: r.to_latex(label="a}b"), "key"),
        (lambda r: r.to_latex("no/such/folder/t.tex"), "could not be written"),
        (lambda r: dm.plot([r, r.aggregate("cohort")]), "aggregate them alike"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(dm.DidmatchError, match=message):
        call(dm.fit(CS, df))


def test_periods_given_as_text_are_plotted_in_time_order(df):
    months = ["", "Sep 2003", "Oct 2003", "Nov 2003", "Dec 2003", "Jan 2004", "Feb 2004"]
    ax = dm.fit(CS, df.assign(time=df.time.map(months.__getitem__))).aggregate("cells").plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == months[1:]


def test_an_estimate_without_an_error_is_marked_as_such(df):
    one = df[(df.cohort != 3) | (df.unit == df.unit[df.cohort == 3].iloc[0])]
    lines = quietly(dm.fit, f"{TWFE} | cs()", one).plot().lines
    (marked,) = (line for line in lines if line.get_label() == "No standard error")
    assert marked.get_xdata().tolist() == [3]
