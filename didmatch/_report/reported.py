"""What the results of fits and of diagnostics have in common."""

import html
from abc import ABC, abstractmethod

import pandas as pd

from didmatch._input.ledger import Ledger
from didmatch._report.frames import Whole


class Reported(ABC):
    """Shows its summary wherever it is displayed, and keeps the record of how it came about."""

    _ledger: Ledger

    @abstractmethod
    def summary(self) -> str:
        """The text that `print` shows."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks, including every warning given.

        Examples
        --------
        >>> result.notes
        ()
        """
        return tuple(self._ledger.notes)

    @property
    def dropped(self) -> pd.DataFrame:
        """What was left out: `what`, `reason`, `count`, the `rows` it cost, and `labels`.

        Examples
        --------
        >>> dm.fit("y ~ treat | unit + time", df, subset="time > 1").dropped.rows.tolist()
        [400]
        """
        return Whole(self._ledger.table())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
