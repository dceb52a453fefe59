"""Several fits from one call: several outcomes, the groups of `split=`, or both."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from didmatch._comparing import etable, plot
from didmatch._errors import DidmatchError, check_choice, listing, show, suggest
from didmatch._inference.estimates import Estimates
from didmatch._inference.wald import WaldTest, equality
from didmatch._report.summary import summary
from didmatch._report.table import Destination
from didmatch._results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ADJUSTMENTS = {"holm": "holm", "bh": "fdr_bh", "BH": "fdr_bh"}


class Member(NamedTuple):
    outcome: str
    group: Any
    """Its level of `split=`, or None."""
    result: Results


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Mapping[str, Results]):
    """A read-only mapping from names to `Results`, which prints as a table.

    A name is the outcome, the level of `split=`, or with both ``"outcome: level"``. Each member
    equals the fit made alone. `etable` and `plot` take the mapping as it is.

    Examples
    --------
    The examples of its methods use these names.

    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(seed=1)
    >>> halves = df.assign(half=df.unit % 2)
    >>> fits = dm.fit("y ~ treat | unit + time | cs(x1 + x2)", halves, split="half")
    >>> list(fits)
    ['0', '1']
    """

    __module__ = "didmatch"

    _members: Mapping[str, Member]
    _split: str | None = None
    _straddling: str = ""
    """If the groups are not independent: why."""

    def __getitem__(self, name: Any) -> Results:
        key = ": ".join(map(show, name)) if isinstance(name, tuple) else show(name)
        if key not in self._members:
            raise KeyError(f"There is no fit {key!r}. {suggest(key, self._members)}")
        return self._members[key].result

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def aggregate(
        self,
        by: str,
        *,
        window: tuple[float | None, float | None] | None = None,
        balance: int | None = None,
        term: str | None = None,
    ) -> Fits:
        """`Results.aggregate` of every member.

        Parameters
        ----------
        by, window, balance, term
            As there.

        Examples
        --------
        >>> fits.aggregate("cohort")["0"].coef().index.tolist()
        [3, 4, 5]
        """
        return self._each(lambda own: own.aggregate(by, window=window, balance=balance, term=term))

    def overall(self) -> Fits:
        """`Results.overall` of every member.

        Examples
        --------
        >>> len(fits.aggregate("event").overall().tidy())
        2
        """
        return self._each(Results.overall)

    def _each(self, change: Callable[[Results], Results]) -> Fits:
        members = {k: own._replace(result=change(own.result)) for k, own in self._members.items()}
        return replace(self, _members=members)

    def tidy(
        self, level: float = 0.95, adjust: Literal["holm", "bh"] | None = None
    ) -> pd.DataFrame:
        """The members' `tidy()` stacked, under the columns `model`, `outcome` and `group`.

        Parameters
        ----------
        level
            The coverage of the intervals.
        adjust
            Add `p_adjusted`, for testing each term in all the fits at once: "holm" bounds the
            chance of any false rejection, "bh" (Benjamini and Hochberg) their expected share.

        Examples
        --------
        >>> list(fits.tidy(adjust="holm"))[-3:]
        ['conf_low', 'conf_high', 'p_adjusted']
        """
        check_choice("adjust", adjust, (None, *_ADJUSTMENTS))
        frames = []
        for name, (outcome, group, result) in self._members.items():
            own = result.tidy(level)
            keys = {"model": name, "outcome": outcome} | ({"group": group} if self._split else {})
            frames.append(own.assign(**keys)[[*keys, *own]])
        table = pd.concat(frames, ignore_index=True)
        if adjust is not None:
            from statsmodels.stats.multitest import multipletests

            families = table.p_value.dropna().groupby(table.term.map(show))
            method = _ADJUSTMENTS[adjust]
            table["p_adjusted"] = families.transform(lambda p: multipletests(p, method=method)[1])
        return table

    def difference(self, term: Any = None, outcome: str | None = None) -> WaldTest:
        """Test that an effect is the same in all the groups of `split=`.

        The groups must be independent, so the test is refused where a cluster lies in several.

        Parameters
        ----------
        term
            The label of the row; by default the overall effect, or else the first term.
        outcome
            Which outcome, if there are several.

        Examples
        --------
        >>> fits.difference().df
        1
        """
        if self._split is None:
            raise DidmatchError("difference() compares the groups of split=; these fits have none.")
        if self._straddling:
            raise DidmatchError(
                f"The groups cannot be tested against each other: {self._straddling}. Interact "
                f"the treatment with {self._split!r} in one regression instead."
            )
        outcomes = self._outcomes
        if outcome not in outcomes and (outcome is not None or len(outcomes) > 1):
            raise DidmatchError(f"Give outcome= one of {listing(outcomes, 12)}.")
        own = [m.result for m in self._members.values() if m.outcome == (outcome or outcomes[0])]
        if len(own) < 2:
            raise DidmatchError(f"{self._split!r} has one group, so there is nothing to compare.")
        return equality([_row(result, own[0], term) for result in own])

    @property
    def _outcomes(self) -> list[str]:
        return list(dict.fromkeys(member.outcome for member in self._members.values()))

    def summary(self) -> str:
        """The text that `print` shows: the table, the test between groups, and any notes.

        Examples
        --------
        >>> "Equal across half" in fits.summary()
        True
        """
        remarks, notes = {}, dict[str, list[str]]()
        for outcome in self._outcomes if self._split else ():
            name = f"Equal across {self._split}" + f", {outcome}" * (len(self._outcomes) > 1)
            try:
                first = next(m.result for m in self._members.values() if m.outcome == outcome)
                label = show(_row(first, first, None).index[0])
                remarks[name] = f"{self.difference(None, outcome)}, for {label}"
            except DidmatchError:
                remarks[name] = f"not tested: {self._straddling or 'some group has no error'}"
        for name, result in self.items():
            for note in result._ledger.lines():
                notes.setdefault(note, []).append(name)
        told = [
            text if len(names) == len(self) else f"{listing(names)}: {text}"
            for text, names in notes.items()
            if not text.endswith("in another group of split=.")
        ]
        return f"{etable(self)}\n\n{summary('', {}, [], remarks, told).strip()}".rstrip()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def plot(self, **options: Any) -> Axes:
        """Overlay the members.

        Parameters
        ----------
        **options
            Those of `didmatch.plot`.

        Examples
        --------
        >>> fits.plot(joint=False).get_xlabel()
        'Time since adoption'
        """
        return plot(self, **options)

    def to_latex(self, path: Destination = None, **options: Any) -> str:
        """A booktabs table with one column for each member.

        Parameters
        ----------
        path
            Where to write it, if anywhere.
        **options
            Those of `didmatch.etable`.

        Examples
        --------
        >>> "toprule" in fits.to_latex(caption="By half")
        True
        """
        return etable(self, **options).to_latex(path)


def _row(result: Results, first: Results, term: Any) -> Estimates:
    rows = result._rows
    if term is None and result._overall is not None:
        return result._overall
    if term is None and result._has_event:
        return result.overall()._rows
    if term is None:
        term = next((label for label in first._rows.index if label != "Intercept"), None)
    if term not in list(rows.index):
        raise DidmatchError(f"Some group has no row {term!r}; it has {listing(rows.index, 8)}.")
    return rows.take(np.array([list(rows.index).index(term)]))
