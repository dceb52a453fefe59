"""Any table or path, as named pandas columns. Only the wanted columns are converted or read."""

import io
import os
from collections.abc import Collection
from typing import Any

import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._input import arrow, delimited, excel, frames, rfiles, statistical
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source, from_pandas
from didmatch._input.stored import Stored, kind_of, locate, reading


def open_source(data: Any, wanted: Collection[str], ledger: Ledger) -> Source:
    """Open a pandas, Polars, Arrow, Dask or DuckDB table, a path, or an open file."""
    if isinstance(data, pd.DataFrame):
        source = from_pandas(data)
    elif isinstance(data, str | os.PathLike | io.IOBase):
        stored = locate(data)  # type: ignore[arg-type]
        with reading(stored.name):
            source = _from_file(stored, wanted, ledger)
    else:
        source = frames.read(data, wanted)
    if source.nrows == 0 and (not source.names or any(map(source.find, wanted))):
        raise DidmatchError("The data have no rows. Check any filter applied to them.")
    return source


def _from_file(stored: Stored, wanted: Collection[str], ledger: Ledger) -> Source:
    match kind := kind_of(stored):
        case "text":
            return delimited.read(stored, wanted, ledger)
        case "parquet":
            return arrow.read_parquet(stored, ledger)
        case "feather":
            return arrow.read_feather(stored, wanted)
        case "xlsx" | "xls":
            return excel.read(stored, kind, wanted, ledger)
        case "rds" | "rdata":
            return rfiles.read(stored, kind, wanted, ledger)
        case "stata":
            return statistical.read_stata(stored, wanted, ledger)
    return statistical.read_spss_or_sas(stored, kind, wanted, ledger)
