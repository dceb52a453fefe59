"""What every reader gives back: named columns, which may still be on disk."""

import functools
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing
from didmatch._types import Mask


def _nothing(*names: str) -> None:
    return None


@dataclass(frozen=True)
class _Held:
    """Columns in memory. Unlike a closure, they can be sent to a worker."""

    columns: dict[str, pd.Series]

    def __call__(self, name: str) -> Iterator[pd.Series]:
        return iter([self.columns[name]])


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
    spelt: Callable[[str], pd.Series | None] = _nothing
    """A file's column as labels: its text, if reading that as numbers loses a distinction."""
    dated: Callable[[str, str], pd.Series | None] = _nothing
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

    def held(self, names: Iterable[str]) -> "Source":
        """Those of these columns that exist, read once. The result pickles, as its `take` does."""
        columns = {own: self.column(own) for own in dict.fromkeys(map(self.find, names)) if own}
        spellings = {
            name: self.spelt(name)
            for name, column in columns.items()
            if self.spelt is not _nothing and _may_name_things(column)
        }
        return replace(self, batches=_Held(columns), spelt=spellings.get)

    def take(self, keep: Mask) -> "Source":
        """The table with these rows only."""

        def batches(name: str) -> Iterator[pd.Series]:
            start = 0
            for batch in self.batches(name):
                own, start = keep[start : start + len(batch)], start + len(batch)
                if own.any():
                    yield batch[own].reset_index(drop=True)

        taken = replace(
            self,
            nrows=int(keep.sum()),
            batches=batches,
            spelt=functools.partial(_kept, self.spelt, keep),
            dated=functools.partial(_kept, self.dated, keep),
        )
        if not isinstance(self.batches, _Held):
            return taken
        columns = {n: c[keep].reset_index(drop=True) for n, c in self.batches.columns.items()}
        return replace(taken, batches=_Held(columns))

    def find(self, name: str) -> str | None:
        """The column's own spelling; accents can be stored in two ways that look the same."""
        if name in self.names:
            return name
        composed = unicodedata.normalize("NFC", name)
        return next((n for n in self.names if unicodedata.normalize("NFC", n) == composed), None)


def _kept(read: Callable[..., pd.Series | None], keep: Mask, *names: str) -> pd.Series | None:
    column = read(*names)
    return None if column is None else column[keep].reset_index(drop=True)


def _may_name_things(column: pd.Series) -> bool:
    """A measurement has long decimals, or hardly repeats; its spelling is not worth reading."""
    if column.dtype != np.float64:
        return True
    values = column.dropna().to_numpy()
    return bool((values.round(8) == values).all()) and len(pd.unique(values)) <= 0.9 * len(values)


def from_pandas(
    frame: pd.DataFrame, names: Collection[str] = (), labelled: Collection[str] = ()
) -> Source:
    """A frame and its named index. `names` are further columns of the file that it came from."""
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


def among(names: Iterable[str], wanted: Collection[str]) -> list[str]:
    """The wanted columns in their own spelling; or else the first, so that rows can be counted."""
    names = list(names)
    spellings = {unicodedata.normalize("NFC", name) for name in wanted}
    return [n for n in names if unicodedata.normalize("NFC", n) in spellings] or names[:1]


def best_table(scores: dict[str, int], what: str, remedy: str) -> str:
    """Of a file's several tables, the one that has the most of the wanted columns."""
    most = max(scores.values())
    best = [name for name, score in scores.items() if score == most]
    if len(best) > 1 and most:
        raise DidmatchError(
            f"The {what} all have the formula's columns: {listing(best)}. Load one with {remedy} "
            "and pass the frame."
        )
    return best[0]
