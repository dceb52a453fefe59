"""Every example in the README and the manual runs, and prints what the page says it does."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import didmatch as dm
from didmatch import _cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.filterwarnings("ignore::didmatch.DidmatchWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, printed in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif code.startswith("didmatch "):  # the commands that install and benchmark are not run
            assert _cli.main(shlex.split(code)[1:]) == 0
        output = capsys.readouterr().out
        assert not printed or output.split() == printed.split()


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    links = {page: re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")) for page in PAGES}
    assert [
        link for page in PAGES for link in links[page] if not (page.parent / link).exists()
    ] == []
    assert {ROOT / link for link in links[PAGES[0]]} >= set(PAGES[1:])


def test_the_manual_names_everything_public():
    manual = " ".join(page.read_text("utf-8") for page in PAGES)
    public = [*dm.__all__, *dm.simulate.__all__, *(n for n in dir(dm.Results) if n[0] != "_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", manual)] == []


@pytest.mark.parametrize("real", [True, False])
def test_the_first_analysis_runs_with_and_without_the_data_extra(
    real, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    if not real:
        monkeypatch.setitem(sys.modules, "causaldata", None)
    runpy.run_path(str(ROOT / "examples" / "analysis.py"))
    assert ("l_homicide" in capsys.readouterr().out) == real
    assert sorted(path.name for path in (tmp_path / "output").iterdir()) == [
        "effects.tex",
        "event_study.png",
    ]
