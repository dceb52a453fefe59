"""Any table or path, as named pandas columns. Only the wanted columns are converted or read."""

import os
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from didmatch._errors import DidmatchError, optional
from didmatch._input import files
from didmatch._input.ledger import Ledger
from didmatch._parallel import progress
from didmatch._types import Mask

_BATCH_ROWS = 1 << 22


@dataclass(frozen=True)
class Source:
    """The user's data. It is only ever read."""

    names: tuple[str, ...]
    """Every column, wanted or not, for suggestions."""
    nrows: int
    batches: Callable[[str], Iterator[pd.Series]]
    """A column in consecutive pieces; one piece if the table is in memory."""
    labelled: frozenset[str] = frozenset()
    """Numeric columns that had value labels in Stata, SPSS or R."""
    spelt: Callable[[str], pd.Series | None] = lambda name: None
    """A file's column of numbers as its text, if reading them as numbers loses a distinction."""
    dated: Callable[[str, str], pd.Series | None] = lambda name, period: None
    """A file's column of cohorts as dates, if it stores them as counts from an origin."""

    def column(self, name: str) -> pd.Series:
        pieces = list(self.batches(name))
        return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)

    def labels(self, name: str) -> Iterator[pd.Series]:
        """`batches` for a column that names things: ids such as 3.1 and 3.10 stay apart."""
        text = self.spelt(name)
        return self.batches(name) if text is None else iter([text])

    def cohorts(self, name: str, period: str) -> Iterator[pd.Series]:
        """`labels` for adoption dates, on the scale of the column `period`."""
        dates = self.dated(name, period)
        return self.labels(name) if dates is None else iter([dates])

    def take(self, keep: Mask) -> "Source":
        """The table with these rows only."""

        def batches(name: str) -> Iterator[pd.Series]:
            start = 0
            for batch in self.batches(name):
                own, start = keep[start : start + len(batch)], start + len(batch)
                if own.any():
                    yield batch[own].reset_index(drop=True)

        def kept(column: pd.Series | None) -> pd.Series | None:
            return None if column is None else column[keep].reset_index(drop=True)

        return replace(
            self,
            nrows=int(keep.sum()),
            batches=batches,
            spelt=lambda name: kept(self.spelt(name)),
            dated=lambda name, period: kept(self.dated(name, period)),
        )

    def find(self, name: str) -> str | None:
        """The column's own spelling; accents can be stored in two ways that look the same."""
        if name in self.names:
            return name
        composed = unicodedata.normalize("NFC", name)
        return next((n for n in self.names if unicodedata.normalize("NFC", n) == composed), None)


def open_source(data: Any, wanted: Collection[str], ledger: Ledger) -> Source:
    """Open a pandas, Polars, Arrow or DuckDB table, or a file."""
    if isinstance(data, pd.DataFrame):
        source = _from_pandas(data)
    elif isinstance(data, str | os.PathLike):
        source = _from_path(Path(data).expanduser(), wanted, ledger)
    else:
        source = _from_other(data, wanted)
    if source.nrows == 0 and (not source.names or any(map(source.find, wanted))):
        raise DidmatchError("The data have no rows. Check any filter applied to them.")
    return source


def _from_pandas(
    frame: pd.DataFrame, names: Collection[str] = (), labelled: Collection[str] = ()
) -> Source:
    own = [str(name) for name in frame.columns]
    levels = {str(n): at for at, n in enumerate(frame.index.names) if n is not None}

    def batches(name: str) -> Iterator[pd.Series]:
        if own.count(name) > 1:
            raise DidmatchError(f"The data have two columns called {name!r}. Rename one.")
        if name in own:
            column = frame.iloc[:, own.index(name)]
        else:
            column = frame.index.get_level_values(levels[name])
        values = column.to_numpy() if column.dtype == object else column.array
        yield pd.Series(values, name=name, dtype=column.dtype, copy=False)

    everything = tuple(dict.fromkeys([*own, *levels, *names]))
    return Source(everything, len(frame), batches, frozenset(labelled))


def _from_path(path: Path, wanted: Collection[str], ledger: Ledger) -> Source:
    with files.reading(path):
        if files.is_parquet(path):
            return _from_parquet(path)
        return _from_pandas(*files.read(path, wanted, ledger))


def _from_parquet(path: Path) -> Source:
    """Columns stay on disk until asked for, and then arrive in batches."""
    dataset = optional("pyarrow.dataset", "files", "Reading Parquet").dataset(
        path, format="parquet", partitioning="hive"
    )
    nrows = dataset.count_rows()

    def batches(name: str) -> Iterator[pd.Series]:
        with files.reading(path):
            scanner = dataset.scanner(
                columns=[name], batch_size=_BATCH_ROWS, batch_readahead=1, fragment_readahead=1
            )
            for batch in progress(scanner.to_batches(), f"Reading {name}"):
                if len(batch):
                    yield _from_arrow(batch.column(0), name)

    return Source(tuple(dataset.schema.names), nrows, batches)


def _from_arrow(column: Any, name: str) -> pd.Series:
    if column.null_count and str(column.type) in ("int64", "uint64"):  # floats would merge ids
        return pd.Series(column, dtype=pd.ArrowDtype(column.type), name=name)
    return column.to_pandas().rename(name)


def _from_other(data: Any, wanted: Collection[str]) -> Source:
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise DidmatchError(
            "data must be a pandas, Polars, Arrow or DuckDB table, or the path of a file; "
            f"found {type(data).__name__}."
        )
    names = tuple(table.collect_schema().names())
    if isinstance(table, nw.LazyFrame):
        spellings = {unicodedata.normalize("NFC", name) for name in wanted}
        needed = [n for n in names if unicodedata.normalize("NFC", n) in spellings]
        table = table.select(needed or names[:1]).collect()
    eager = table

    def batches(name: str) -> Iterator[pd.Series]:
        column = eager.get_column(name)
        if column.dtype.is_numeric() and not column.null_count():
            yield pd.Series(column.to_numpy(), name=name, copy=False)
        elif isinstance(column.dtype, nw.Enum):
            levels = pd.CategoricalDtype(column.dtype.categories, ordered=True)
            yield pd.Series(column.to_list(), name=name, dtype=levels)
        else:
            optional("pyarrow", "files", f"Converting the column {name!r}")
            yield _from_arrow(column.to_arrow(), name)

    return Source(names, len(eager), batches)
