"""The tables of other libraries: Polars, Arrow, DuckDB, Dask and whatever else narwhals knows."""

import sys
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._input import arrow
from didmatch._input.source import Source, among, from_pandas


def read(data: Any, wanted: Collection[str]) -> Source:
    """Of a lazy table, only the wanted columns are computed."""
    import narwhals as nw

    dask = sys.modules.get("dask.dataframe")
    if dask is not None and isinstance(data, dask.DataFrame):
        own = {str(name): name for name in data.columns}
        needed = [own[name] for name in among(own, wanted)]
        return from_pandas(data[needed].compute(), own)  # its index comes along
    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise DidmatchError(
            "data must be a pandas, Polars, Arrow, Dask or DuckDB table, or the path of a file; "
            f"found {type(data).__name__}."
        )
    schema = table.collect_schema()  # before collecting, which forgets that an ENUM is ordered
    names = tuple(schema.names())
    if isinstance(table, nw.LazyFrame):
        table = table.select(among(names, wanted)).collect()
    eager = table
    if isinstance(native := eager.to_native(), pd.DataFrame):
        return from_pandas(native, names)

    def batches(name: str) -> Iterator[pd.Series]:
        yield _column(eager.get_column(name), schema[name]).rename(name)

    return Source(names, len(eager), batches)


def _column(column: Any, kind: Any) -> pd.Series:
    import narwhals as nw

    if kind in (nw.Int128, nw.UInt128):  # neither numpy nor Arrow has them
        return pd.Series(column.to_list(), dtype=object)
    if (kind.is_integer() or kind.is_float()) and not column.null_count():
        return pd.Series(column.to_numpy(), copy=False)
    if isinstance(kind, nw.Enum):
        return pd.Series(column.to_list(), dtype=pd.CategoricalDtype(kind.categories, ordered=True))
    if nw.dependencies.is_pyarrow_chunked_array(native := column.to_native()):
        return arrow.to_pandas(native, column.name)
    try:
        return arrow.to_pandas(column.to_arrow(), column.name)
    except ImportError:
        return _without_arrow(column, kind)


def _without_arrow(column: Any, kind: Any) -> pd.Series:
    import narwhals as nw

    if kind.is_float():
        return pd.Series(column.to_numpy())
    if kind.is_integer():
        return pd.Series(column.to_list(), dtype="UInt64" if kind == nw.UInt64 else "Int64")
    values = pd.Series(column.to_list(), dtype=object)
    return values.astype("category") if kind == nw.Categorical else values.infer_objects()
