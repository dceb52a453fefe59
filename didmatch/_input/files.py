"""Choosing a reader for a path, and the readers of the binary formats."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from didmatch._errors import DidmatchError, listing, optional, suggest
from didmatch._input import sheets
from didmatch._input.ledger import Ledger

MAX_TEXT_BYTES = 2 * 1024**3

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_EXCEL = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
_OTHER = (".rda", ".rdata", ".sav", ".sas7bdat", ".json", ".pkl", ".feather", ".ods", ".zst")


class Contents(NamedTuple):
    """The wanted columns of a file, the names of all, and which had value labels."""

    frame: pd.DataFrame
    names: Collection[str]
    labelled: Collection[str] = ()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into an error that names the file."""
    if not (path.name and path.parent.is_dir() and path.exists()):
        beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = f" {suggest(path.name, sorted(beside))}" if beside else ""
        raise DidmatchError(f"There is no file {str(path)!r}.{hint}")
    try:
        yield
    except (DidmatchError, MemoryError, Warning):
        raise
    except Exception as error:
        raise DidmatchError(f"{path.name} could not be read: {error}") from error


def is_parquet(path: Path) -> bool:
    """A Parquet file, or a folder of them."""
    return path.is_dir() or path.suffix.lower() in (".parquet", ".pq")


def read(path: Path, wanted: Collection[str], ledger: Ledger) -> Contents:
    """Read a file by the kind that its name gives; anything unknown is delimited text."""
    suffix = path.suffix.lower()
    if ".dta" in [s.lower() for s in path.suffixes[-2:]]:
        return _stata(path, wanted)
    if suffix in _EXCEL:
        return _excel(path, wanted, ledger)
    if suffix == ".rds":
        return _rds(path)
    if suffix in _OTHER:
        raise DidmatchError(
            f"{suffix} files are not read. Save the table as CSV, Parquet, .dta, .xlsx or .rds, "
            "or load it yourself and pass the frame."
        )
    with _open(path) as stream:
        pieces, size = [], 0
        while size <= MAX_TEXT_BYTES and (piece := stream.read(1 << 24)):
            pieces.append(piece)
            size += len(piece)
    if size > MAX_TEXT_BYTES:
        raise DidmatchError(f"{path.name} holds over 2 GB of text. Convert it to Parquet.")
    return Contents(*sheets.read_text(b"".join(pieces), wanted, ledger))


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        start = stream.read(6)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            if len(names) != 1:
                raise DidmatchError(f"{path.name} must hold one table, but has {listing(names)}.")
            return archive.open(names[0])
    opener = next((o for magic, o in _COMPRESSED.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def _stata(path: Path, wanted: Collection[str]) -> Contents:
    """Value labels are ignored, so a treatment or a year stays a number."""

    def load(columns: list[str], dates: bool, labels: bool = False) -> pd.DataFrame:
        return pd.read_stata(
            path, columns=columns, convert_dates=dates, convert_categoricals=labels
        )

    with pd.read_stata(path, iterator=True) as reader:
        names, has_labels = list(reader.variable_labels()), bool(reader.value_labels())
    needed = [name for name in names if name in wanted] or names[:1]
    frame = load(needed, dates=True)
    for name in frame.select_dtypes("datetime"):
        stored = load([name], dates=False)[name]
        if (stored == frame[name].dt.year)[stored.notna()].all():  # formatted %ty
            frame[name] = stored
    text = [name for name in needed if frame[name].dtype.kind == "O"]
    frame[text] = frame[text].mask(frame[text] == "")  # Stata's missing text
    try:
        with_labels = load(needed, dates=False, labels=True) if has_labels else frame
    except ValueError:  # two values share a label
        with_labels = frame
    return Contents(frame, names, list(with_labels.select_dtypes("category")))


def _excel(path: Path, wanted: Collection[str], ledger: Ledger) -> Contents:
    engine = _EXCEL[path.suffix.lower()]
    optional(engine, "files", "Reading Excel")
    book = pd.read_excel(path, None, header=None, dtype=object, engine=engine, na_filter=False)
    tables = {
        name: [[str(cell).removesuffix(" 00:00:00") for cell in row] for row in sheet.to_numpy()]
        for name, sheet in book.items()
    }
    scores = {name: sheets.find_header(rows, wanted)[0] for name, rows in tables.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and max(scores.values()):
        raise DidmatchError(
            f"The sheets {listing(best)} of {path.name} all have the formula's columns. "
            "Load one with pandas.read_excel(path, sheet_name=...) and pass the frame."
        )
    return Contents(*sheets.read_rows(tables[best[0]], wanted, ledger, decimal="."))


def _rds(path: Path) -> Contents:
    rdata = optional("rdata", "files", "Reading .rds")

    def date(days: Any, _: Any) -> Any:
        return pd.to_datetime(days, unit="D")

    def moment(seconds: Any, _: Any) -> Any:
        return pd.to_datetime(seconds, unit="s")

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": date, "POSIXct": moment}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a tibble or data.table is read as the frame it also is
        frame = rdata.read_rds(path, constructor_dict=classes)
    if not isinstance(frame, pd.DataFrame):
        raise DidmatchError(f"{path.name} holds a {type(frame).__name__}, not a data frame.")
    return Contents(frame, ())
