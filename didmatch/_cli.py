"""The `didmatch` command, for replication Makefiles."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from didmatch import __version__
from didmatch._comparing import etable
from didmatch._errors import DidmatchError, DidmatchWarning
from didmatch._fitting import fit
from didmatch._results import Results

_WRITERS = {".tex": "to_latex", ".html": "to_html", ".md": "to_markdown", ".txt": "to_text"}
_FIGURES = (".pdf", ".png", ".svg", ".eps")
_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "cluster": {"help": 'column to cluster by, or "a + b" in a regression'},
    "vcov": {"help": 'iid, hetero, "NW(2) ~ unit + time", "DK(2) ~ time"; naive for match'},
    "weights": {"help": "column of sampling weights"},
    "control": {"choices": ["never", "notyet"], "help": "which units serve as controls"},
    "base": {"choices": ["last", "mean", "varying"], "help": "the period to compare with"},
    "anticipation": {"type": int, "help": "periods by which effects may precede adoption"},
    "periods": {"nargs": "+", "help": "use only these periods, separated by spaces or commas"},
    "panel": {"help": '"unit + time" for the lags of a regression'},
    "bootstrap": {"type": int, "help": "number of multiplier bootstrap draws"},
    "seed": {"type": int, "help": "seed of the bootstrap and of simultaneous bands"},
    "n_jobs": {"type": int, "help": "number of workers"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"didmatch: error: {message}; see didmatch --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="didmatch",
        description="Fit a difference-in-differences formula to a file and print the summary.",
        epilog='example: didmatch "y ~ d | id + year | match(x)" panel.dta --table out.tex',
        allow_abbrev=False,
    )
    parser.add_argument("formula", help="outcome ~ terms | fixed effects | design")
    parser.add_argument("data", help="CSV, TSV, .dta, Parquet, Excel or .rds file")
    parser.add_argument("--version", action="version", version=f"didmatch {__version__}")
    parser.add_argument("--table", type=Path, help=f"write a table: {', '.join(_WRITERS)}")
    parser.add_argument("--plot", type=Path, help=f"write a figure: {', '.join(_FIGURES)}")
    kinds = ["overall", "event", "cohort", "calendar", "cells"]
    parser.add_argument("--aggregate", choices=kinds, help="report these effects")
    for name, settings in _FIT_OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), **settings)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 if the fit fails, or 2 if the arguments are wrong."""
    parser = _parser()
    given = parser.parse_args(arguments)
    for path, endings in ((given.table, _WRITERS), (given.plot, _FIGURES)):
        if path is not None and path.suffix.lower() not in endings:
            parser.error(f"{path} must end in one of {', '.join(endings)}")
        if path is not None and not path.parent.is_dir():
            parser.error(f"there is no folder {path.parent}")
        if path is not None and path.resolve() == Path(given.data).resolve():
            parser.error(f"writing {path} would overwrite the data")
    options = {name: value for name in _FIT_OPTIONS if (value := getattr(given, name)) is not None}
    if "periods" in options:
        options["periods"] = [p for text in options["periods"] for p in text.split(",") if p]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DidmatchWarning)  # the summary has them as notes
            result = fit(given.formula, given.data, **options)
        result = result.aggregate(given.aggregate) if given.aggregate else result
        if given.plot:
            _save_plot(result, given.plot)
        if given.table:
            getattr(etable(result), _WRITERS[given.table.suffix.lower()])(given.table)
    except (DidmatchError, OSError) as error:
        print(f"didmatch: error: {_one_line(str(error))}", file=sys.stderr)
        return 1
    encoding = sys.stdout.encoding or "utf-8"
    print(result.summary().encode(encoding, "backslashreplace").decode(encoding))
    return 0


def _save_plot(result: Results, path: Path) -> None:
    """Without pyplot, so that no screen is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    result.plot(ax=figure.subplots())
    figure.savefig(path, dpi=300)


def _one_line(message: str) -> str:
    """The underlined stretch of a formula becomes a quotation."""
    if marked := re.search(r"\n    (.*)\n    ( *)(\^+)$", message):
        stretch = marked[1][len(marked[2]) : len(marked[2]) + len(marked[3])]
        message = f"{message[: marked.start()]} (at {repr(stretch) if stretch else 'the end'})"
    return " ".join(message.split())
