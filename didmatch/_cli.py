"""The `didmatch` command, for replication Makefiles."""

import argparse
import contextlib
import os
import re
import sys
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from didmatch import __version__
from didmatch._backend import CHOICES
from didmatch._comparing import etable, plot
from didmatch._errors import DidmatchError, DidmatchWarning
from didmatch._fitting import fit
from didmatch._input.arrow import parquet_files
from didmatch._results import Results
from didmatch._saving import replacing

_WRITERS = {
    ".tex": "to_latex",
    ".html": "to_html",
    ".md": "to_markdown",
    ".txt": "to_text",
    ".docx": "to_word",
    ".xlsx": "to_excel",
}
_FIGURES = (".pdf", ".png", ".svg", ".eps")
_STANDARD_INPUT = "-"
_CLOSED_PIPE, _INTERRUPTED = 141, 130  # as a shell reports those signals
_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "cluster": {"help": 'column to cluster by, or "a + b" in a regression'},
    "vcov": {"help": 'iid, hetero, "NW(2) ~ unit + time", "DK(2) ~ time"; naive for match'},
    "inference": {"help": "how errors and tests allow for few clusters"},
    "weights": {"help": "column of sampling weights"},
    "weights_at": {"help": "which weight to use where a unit's changes"},
    "subset": {"help": 'keep the rows that meet a condition, such as "year >= 2005"'},
    "split": {"help": "column for each of whose values to fit"},
    "control": {"help": "which units serve as controls"},
    "base": {"help": "the period to compare with"},
    "anticipation": {"type": int, "help": "periods by which effects may precede adoption"},
    "periods": {"nargs": "+", "help": "use only these periods, separated by spaces or commas"},
    "panel": {"help": '"unit + time" for the lags of a regression'},
    "family": {"help": "the kind of regression"},
    "offset": {"help": 'a term whose coefficient is 1, such as "log(population)"'},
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
    parser.add_argument(
        "data",
        help="text, Stata, R, SPSS, SAS, Excel, Parquet or Feather file; - for standard input",
    )
    parser.add_argument("--version", action="version", version=f"didmatch {__version__}")
    parser.add_argument("--table", type=_path, help=f"write a table: {', '.join(_WRITERS)}")
    parser.add_argument("--plot", type=_path, help=f"write a figure: {', '.join(_FIGURES)}")
    kinds = ["overall", "event", "cohort", "calendar", "cells"]
    parser.add_argument("--aggregate", choices=kinds, help="report these effects")
    for name, settings in _FIT_OPTIONS.items():
        parser.add_argument("--" + name.replace("_", "-"), choices=CHOICES.get(name), **settings)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, 1 if the fit fails, or 2 if the arguments are wrong."""
    try:
        try:
            _run(arguments)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        _discard_output()
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        return _INTERRUPTED
    except MemoryError:
        return _fail("Out of memory. Use fewer rows or columns, or give the data as Parquet.")
    except DidmatchError as error:
        return _fail(str(error))
    except OSError as error:
        _discard_output()
        return _fail(str(error))
    return 0


def _run(arguments: Sequence[str] | None) -> None:
    parser = _parser()
    given = parser.parse_args(arguments)
    for name in ("formula", *_FIT_OPTIONS):
        if isinstance(text := getattr(given, name), str):  # an ASCII locale leaves accents as bytes
            setattr(given, name, text.encode(errors="surrogateescape").decode(errors="replace"))
    for path, endings in ((given.table, _WRITERS), (given.plot, _FIGURES)):
        if path is not None and (problem := _output_problem(path, endings, given.data)):
            parser.error(problem)
    if given.data == _STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
        parser.error("- reads standard input, but nothing is piped in")
    data = sys.stdin.buffer if given.data == _STANDARD_INPUT else given.data
    options = {name: value for name in _FIT_OPTIONS if (value := getattr(given, name)) is not None}
    if "periods" in options:
        options["periods"] = [p for text in options["periods"] for p in text.split(",") if p]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidmatchWarning)  # the summary has them as notes
        result = fit(given.formula, data, **options)
    result = result.aggregate(given.aggregate) if given.aggregate else result
    summary = result.summary()
    with contextlib.ExitStack() as drafts:  # the figure is replaced only if the table is too
        if given.plot:
            _save_plot(result, drafts.enter_context(replacing(given.plot)))
        if given.table:
            getattr(etable(result), _WRITERS[given.table.suffix.lower()])(given.table)
    encoding = sys.stdout.encoding or "utf-8"
    print(summary.encode(encoding, "backslashreplace").decode(encoding))


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _output_problem(path: Path, endings: Collection[str], data: str) -> str | None:
    """Why this cannot be written, found before any time is spent on the fit."""
    if path.suffix.lower() not in endings:
        return f"{path} must end in one of {', '.join(endings)}"
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if path.is_dir():
        return f"{path} is a folder"
    if _is_input(path, data):
        return f"writing {path} would overwrite the data"
    return None


def _is_input(path: Path, data: str) -> bool:
    """Whether `path` is the data under any name or link, or is one of a folder's Parquet files."""
    if data == _STANDARD_INPUT:
        with contextlib.suppress(OSError, ValueError, AttributeError):
            return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
        return False
    source = _path(data)
    if not (path.exists() and source.exists()):
        return os.path.realpath(path) == os.path.realpath(source)
    if not source.is_dir():
        return path.samefile(source)
    return any(path.samefile(file) for file in parquet_files(source)[0])


def _save_plot(result: Any, path: Path) -> None:
    """Without pyplot, so that no screen is needed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    if isinstance(result, Results):
        result.plot(ax=figure.subplots())
    else:
        plot(result, ax=figure.subplots())
    figure.savefig(path, dpi=300)


def _fail(message: str) -> int:
    print(f"didmatch: error: {_one_line(message)}", file=sys.stderr)
    return 1


def _discard_output() -> None:
    """Otherwise Python tries once more to write it on exit, and prints that failure."""
    with contextlib.suppress(OSError, ValueError):
        try:
            sys.stdout.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _one_line(message: str) -> str:
    """The underlined stretch of a formula becomes a quotation."""
    if marked := re.search(r"\n    (.*)\n    ( *)(\^+)$", message):
        stretch = marked[1][len(marked[2]) : len(marked[2]) + len(marked[3])]
        message = f"{message[: marked.start()]} (at {repr(stretch) if stretch else 'the end'})"
    return " ".join(message.split())
