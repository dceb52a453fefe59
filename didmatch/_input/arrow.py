"""Arrow's columns as pandas columns, and the files that hold them: Parquet and Feather."""

import graphlib
import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, listing, optional
from didmatch._input.columns import FIRST_DAY
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source, among
from didmatch._input.stored import Stored, reading
from didmatch._parallel import progress

_BATCH_ROWS = 1 << 20
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def to_pandas(column: Any, name: str) -> pd.Series:
    """An array or a chunked array, with no id merged and no category out of order."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        column = column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))  # signed
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        return _join_categories([chunk.to_pandas() for chunk in chunks], name)
    if column.null_count and str(kind) in ("int64", "uint64"):  # floats would merge ids
        return pd.Series(column, dtype=pd.ArrowDtype(kind), name=name)
    if pa.types.is_date32(kind) or pa.types.is_timestamp(kind):
        column = _finite(column)
    if pa.types.is_decimal(kind) and kind.scale:
        column = column.cast(pa.string()).cast(pa.float64())
    return column.to_pandas().rename(name)


def _finite(dates: Any) -> Any:
    """Databases write infinity as the largest count. A date that never comes is missing."""
    import pyarrow as pa
    import pyarrow.compute as pc

    bits = dates.type.bit_width
    counts, largest = dates.cast(f"int{bits}"), 2 ** (bits - 1) - 1
    never, always = pc.equal(counts, largest), pc.less_equal(counts, -largest)
    if not pc.any(pc.or_(never, always)).as_py():
        return dates
    dates = pc.if_else(pc.or_(never, always), None, dates)
    if bits == 64:
        dates = dates.cast(pa.timestamp("us", dates.type.tz), safe=False)
    return pc.if_else(always, pa.scalar(FIRST_DAY.astype("M8[us]")).cast(dates.type), dates)


def _join_categories(pieces: list[pd.Series], name: str) -> pd.Series:
    """Each piece may know only some of the categories. They are ordered if one order fits all."""
    lists = list(dict.fromkeys(tuple(piece.cat.categories) for piece in pieces))
    ordered = all(piece.cat.ordered for piece in pieces)
    order = _one_order(lists) if ordered or len(lists) == 1 else None
    labels = sorted(set(itertools.chain(*lists))) if order is None else order
    kind = pd.CategoricalDtype(labels, ordered=ordered and order is not None)
    codes = [piece.cat.set_categories(kind.categories).cat.codes for piece in pieces]
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), dtype=kind), name=name)


def _one_order(lists: list[tuple[Any, ...]]) -> list[Any] | None:
    if len(lists) == 1:
        return list(lists[0])
    steps = {pair for labels in lists for pair in itertools.pairwise(labels)}
    sorter = graphlib.TopologicalSorter[Any](dict.fromkeys(itertools.chain(*lists), ()))
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    return order if steps.issuperset(itertools.pairwise(order)) else None


def _import(module: str, purpose: str) -> Any:
    found = optional(module, "files", purpose)
    pd.array([], dtype="period[M]").__arrow_array__()  # teaches Arrow the types of pandas
    return found


def read_feather(stored: Stored, wanted: Collection[str]) -> Source:
    """Feather, or an Arrow stream."""
    feather = _import("pyarrow.feather", "Reading Feather")
    import pyarrow as pa

    with pa.OSFile(str(stored.path)) as stream:
        if stored.start().startswith(b"ARROW1"):
            names = pa.ipc.open_file(stream).schema.names
            table = feather.read_table(stream, columns=among(names, wanted))
        else:
            is_stream = stored.start().startswith(b"\xff")
            table = (
                pa.ipc.open_stream(stream).read_all() if is_stream else feather.read_table(stream)
            )
            names = table.schema.names
    return Source(tuple(names), len(table), lambda name: iter([to_pandas(table[name], name)]))


@dataclass(frozen=True)
class _File:
    """One Parquet file."""

    path: Path
    schema: Any
    nrows: int
    keys: dict[str, str]
    """What the names of its folders, such as year=2004, say of all its rows."""


def read_parquet(stored: Stored, ledger: Ledger) -> Source:
    """Columns stay on disk until asked for, and then arrive in batches."""
    parquet = _import("pyarrow.parquet", "Reading Parquet")
    parts = []
    for path in _to_read(stored, ledger):
        folders = path.relative_to(stored.path).parts[:-1]
        pairs = [folder.partition("=") for folder in folders if "=" in folder]
        keys = {unquote(key): unquote(value) for key, _, value in pairs}
        called = stored.name if path == stored.path else path.name
        with reading(called), parquet.ParquetFile(path) as file:
            parts.append(_File(path, file.schema_arrow, file.metadata.num_rows, keys))
    names = dict.fromkeys(name for part in parts for name in [*part.schema.names, *part.keys])
    parts = [part for part in parts if part.nrows]

    def batches(name: str) -> Iterator[pd.Series]:
        with reading(stored.name):
            yield from progress(_column(parts, name, ledger), f"Reading {name}")

    return Source(tuple(names), sum(part.nrows for part in parts), batches)


def parquet_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The Parquet files in and below a folder, and its other files that are not hidden."""
    files: list[Path] = []
    others: list[Path] = []
    for path in sorted(folder.rglob("*")):
        inside = path.relative_to(folder).parts
        if path.is_file() and not any(p[0] in "._" and "=" not in p for p in inside):
            is_parquet = path.suffix.lower() in (".parquet", ".pq")
            is_parquet = is_parquet or Stored(path, path.name).start().startswith(b"PAR1")
            (files if is_parquet else others).append(path)
    return files, others


def _to_read(stored: Stored, ledger: Ledger) -> list[Path]:
    if not stored.path.is_dir():
        return [stored.path]
    if (stored.path / "_delta_log").exists():
        raise DidmatchError(
            f"{stored.name} is a Delta table, whose folder also holds rows that were replaced. "
            "Load it with polars.scan_delta(path) and pass the frame."
        )
    files, others = parquet_files(stored.path)
    if not files:
        raise DidmatchError(f"{stored.name} is a folder with no Parquet files. Name one file.")
    if others:
        ledger.note(f"Not Parquet, and so not read: {listing(path.name for path in others)}.")
    return files


def _column(parts: list[_File], name: str, ledger: Ledger) -> Iterator[pd.Series]:
    import pyarrow as pa

    kinds = [part.schema.field(name).type for part in parts if name in part.schema.names]
    keys = _key_values(parts, name)
    kind = _common_type(kinds or [keys.type], name)
    lacking = [p.path.name for p in parts if name not in p.schema.names and name not in p.keys]
    if lacking:
        ledger.warn(
            f"{name!r} is absent from {count(len(lacking), 'file')} of the folder "
            f"({listing(lacking, 2)}), and so is missing in their rows."
        )
    pieces = itertools.chain.from_iterable(
        _pieces(part, name, key, kind) for part, key in zip(parts, keys, strict=True)
    )
    if pa.types.is_dictionary(kind):  # only the whole column shows the order of its categories
        yield _join_categories([piece.to_pandas() for piece in pieces], name)
    else:
        yield from (to_pandas(piece, name) for piece in pieces)


def _pieces(part: _File, name: str, key: Any, kind: Any) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import parquet

    if name not in part.schema.names:
        yield pa.repeat(key, part.nrows).cast(kind) if key.is_valid else pa.nulls(part.nrows, kind)
        return
    with parquet.ParquetFile(part.path) as file:
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(_BATCH_ROWS, [group], [name], use_threads=False):
                piece = batch.column(name)
                yield piece if piece.type == kind else piece.cast(kind)


def _key_values(parts: list[_File], name: str) -> Any:
    """Each file's value of a partition key: numbers, unless that would merge 01 with 1."""
    import pyarrow as pa

    written = [part.keys.get(name, _NO_KEY) for part in parts]
    text = pa.array([None if key == _NO_KEY else key for key in written], pa.string())
    try:
        whole = text.cast(pa.int64())
    except pa.ArrowInvalid:
        return text
    return whole if len(whole.unique()) == len(text.unique()) else text


def _common_type(kinds: list[Any], name: str) -> Any:
    """A type that holds the column of every file, as doubles hold integers."""
    import pyarrow as pa

    kinds = list(dict.fromkeys(kind for kind in kinds if kind != pa.null())) or [pa.float64()]
    if all(map(pa.types.is_dictionary, kinds)):
        ordered = all(kind.ordered for kind in kinds)
        return pa.dictionary(pa.int32(), kinds[0].value_type, ordered)
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    try:
        schemas = [pa.schema({name: kind}) for kind in plain]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        raise DidmatchError(
            f"The files of the folder store {name!r} in ways that do not agree: {listing(kinds)}. "
            "Write them all with one type."
        ) from None
