"""A file's bytes, through pipes, compression and zip archives; and the format they are in."""

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from didmatch._errors import DidmatchError, listing, suggest

_MOST_LAYERS = 3
_COMPRESSED: dict[bytes | tuple[bytes, ...], Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"
_SIGNATURES: dict[str, tuple[bytes, ...]] = {
    "parquet": (b"PAR1\x15",),
    "feather": (b"ARROW1\0", b"FEA1\0", b"\xff\xff\xff\xff"),
    "stata": (b"<stata_dta>", *(bytes([v, o, 1, 0]) for v in range(102, 116) for o in (1, 2))),
    "xls": (b"\xd0\xcf\x11\xe0",),
    "rds": (b"X\n\0\0\0", b"B\n\2\0\0", b"B\n\3\0\0"),
    "rdata": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
    "sav": (b"$FL2", b"$FL3"),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "xport": (b"HEADER RECORD*******LIB",),
}
_ENDINGS = {
    "text": (".csv", ".tsv", ".tab", ".dat", ".psv"),
    "parquet": (".parquet", ".pq"),
    "feather": (".feather", ".arrow", ".ipc"),
    "stata": (".dta",),
    "xlsx": (".xlsx", ".xlsm"),
    "xls": (".xls",),
    "rds": (".rds",),
    "rdata": (".rda", ".rdata"),
    "sav": (".sav", ".zsav"),
    "por": (".por",),
    "sas7bdat": (".sas7bdat",),
    "xport": (".xpt",),
}
_KINDS = {ending: kind for kind, endings in _ENDINGS.items() for ending in endings}
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_NOT_READ = (
    *(".json", ".jsonl", ".pkl", ".pickle", ".ods", ".xlsb", ".numbers", ".mat", ".h5", ".fst"),
    *(".db", ".sqlite", ".duckdb", ".zst", ".7z", ".rar", ".tar", ".tgz", ".pdf", ".docx", ".html"),
)


@dataclass(frozen=True)
class Stored:
    """A plain file or a folder. If it is a temporary copy, it lasts as long as this object."""

    path: Path
    name: str
    """What the user calls it."""

    def start(self) -> bytes:
        with self.path.open("rb") as stream:
            return stream.read(32)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into an error that names the file."""
    try:
        yield
    except (DidmatchError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise DidmatchError(f"{name} could not be read: {cause}") from error


def locate(data: str | os.PathLike[str] | IO[Any]) -> Stored:
    """A path or an open file, as something that can be read more than once."""
    if not isinstance(data, str | os.PathLike):
        name = getattr(data, "name", None)
        name = Path(name).name if isinstance(name, str) else "the stream"
        with reading(name):
            return _unpack(copy_of(data, name))
    if "://" in str(data):
        raise DidmatchError(f"{str(data)!r} is an address. Download the file, and give its path.")
    with reading(Path(data).name):
        path = Path(data).expanduser()
        if not (os.fspath(data) and path.exists()):
            beside = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
            hint = f" {suggest(path.name, beside)}" if beside else ""
            raise DidmatchError(f"There is no file {os.fspath(data)!r}.{hint}")
        if path.is_dir():
            return Stored(path, path.resolve().name)
        if path.is_file():
            return _unpack(Stored(path, path.name))
        with path.open("rb") as pipe:
            return _unpack(copy_of(pipe, path.name))


def kind_of(stored: Stored) -> str:
    """The format: by the first bytes, or else by the ending. Anything unknown is text."""
    if stored.path.is_dir():
        return "parquet"
    start, ending = stored.start(), _ending(stored.name)
    for kind, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return kind
    if not start:
        raise DidmatchError(f"{stored.name} is empty. Check the step that wrote it.")
    if start.startswith(_ZIP) and _is_workbook(stored):
        return "xlsx"
    if ending in _NOT_READ:
        raise DidmatchError(
            f"{ending} files are not read. Save the table as CSV, Parquet, .dta, .xlsx or .rds, "
            "or load it yourself and pass the frame."
        )
    kind = _KINDS.get(ending, "text")
    return "text" if kind == "xls" else kind  # many programs export text under that ending


def temporary(name: str) -> Stored:
    """An empty file that only this user can read."""
    descriptor, path = tempfile.mkstemp(prefix="didmatch-")
    os.close(descriptor)
    stored = Stored(Path(path), name)
    weakref.finalize(stored, _remove, path, os.getpid())
    return stored


def copy_of(stream: IO[Any], name: str) -> Stored:
    """The rest of a stream, in a temporary file that may take half of the free disk."""
    stored = temporary(name)
    room = shutil.disk_usage(stored.path.parent).free // 2
    with stored.path.open("wb") as copy:
        while piece := stream.read(1 << 22):
            room -= copy.write(piece.encode() if isinstance(piece, str) else piece)
            if room < 0:
                raise DidmatchError(
                    f"{name} is too large to unpack in {stored.path.parent}. Unpack it yourself, "
                    "or set TMPDIR to a folder with more room."
                )
    return stored


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker must leave it to its parent
        with suppress(OSError):
            os.remove(path)


def _ending(name: str) -> str:
    """The ending that tells the format: .csv for panel.csv.gz."""
    endings = [e for e in PurePosixPath(name.lower()).suffixes if e not in _PACKED]
    return endings[-1] if endings else ""


def _unpack(stored: Stored) -> Stored:
    for _ in range(_MOST_LAYERS):
        start = stored.start()
        opener = next((o for magic, o in _COMPRESSED.items() if start.startswith(magic)), None)
        if opener is not None:
            with opener(stored.path, "rb") as stream:
                stored = copy_of(stream, stored.name)
        elif start.startswith(_ZIP) and _is_archive(stored):
            with zipfile.ZipFile(stored.path) as archive:
                member = _only_table(archive, stored.name)
                with archive.open(member) as stream:
                    stored = copy_of(stream, PurePosixPath(member).name)
        else:
            break
    return stored


def _is_archive(stored: Stored) -> bool:
    """Spreadsheets and other documents are zip files too."""
    return _ending(stored.name) not in _NOT_READ and not _is_workbook(stored)


def _is_workbook(stored: Stored) -> bool:
    with zipfile.ZipFile(stored.path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _only_table(archive: zipfile.ZipFile, name: str) -> str:
    """The one table in an archive, which may also hold code and documentation."""
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
    ]
    tables = [member for member in members if _ending(member) in _KINDS] or members
    if len(tables) != 1:
        raise DidmatchError(
            f"{name} must hold one table, but has {listing(tables) or 'none'}. Unzip it, and give "
            "the path of the one that you mean."
        )
    return tables[0]
