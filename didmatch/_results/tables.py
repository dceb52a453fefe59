"""The part of Results that shows what lies behind the estimates: weights, balance, predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from didmatch._backend import Options
from didmatch._errors import DidmatchError, check_choice
from didmatch._formula.spec import read_formula
from didmatch._report import diagnostic_plots
from didmatch._report.frames import Plottable
from didmatch._request import open_request
from didmatch._results.rows import RowsOfFit

_OFFERED_BY = {
    "balance": "designs that match or weight",
    "weights": "designs that match or weight",
    "matches": "match() and panelmatch()",
    "scores": "designs that fit a propensity score on covariates",
    "paths": "designs that compare adopters with controls, and dm.panelview()",
    "predict": "regressions",
    "fixef": "regressions with fixed effects",
}


@dataclass(frozen=True, repr=False, eq=False)
class TablesOfFit(RowsOfFit):
    """Each backend offers some of these; the others are refused by name."""

    def paths(self, by: Literal["event", "cohort"] = "event") -> pd.DataFrame:
        """The mean outcome of the treated and of their weighted controls over time.

        The columns are `treated`, `control` and `difference`, and `plot()` draws them. The
        controls have the weights of `weights()`, without any adjustment by regression.

        Parameters
        ----------
        by
            "event" averages the cohorts by size at each time since adoption, so their mix changes
            along the path. "cohort" gives each cohort in each period.

        Examples
        --------
        >>> result.paths().round(2).loc[[-1, 0]]
               treated  control  difference
        event
        -1        0.98     1.20       -0.22
         0        2.28     1.62        0.66
        """
        check_choice("by", by, ("event", "cohort"))
        table = self._table("paths", by)
        table.attrs["outcome"] = self._outcome
        return Plottable.of(table, diagnostic_plots.paths)

    def balance(self, by: Literal["overall", "cohort"] = "overall") -> pd.DataFrame:
        """Covariate balance before and after matching or weighting. Its `plot()` is a love plot.

        Parameters
        ----------
        by
            One table for all cohorts, each counting by its size, or one for each "cohort".

        Examples
        --------
        >>> result.balance()[["std_diff_before", "std_diff_after"]].round(2)
                   std_diff_before  std_diff_after
        covariate
        x1                    0.22           -0.02
        x2                    0.41           -0.01
        """
        check_choice("by", by, ("overall", "cohort"))
        return Plottable.of(self._table("balance", by == "cohort"), diagnostic_plots.love)

    def weights(self) -> pd.DataFrame:
        """The weight of each unit in each cohort's comparison; for `wfe()`, of each row.

        A control's weight is that of the treated units that it stands in for. `plot()` shows how
        concentrated the weights are.

        Examples
        --------
        >>> result.weights().groupby("role").weight.sum().round().to_dict()
        {'control': 249.0, 'treated': 249.0}
        """
        return Plottable.of(self._table("weights"), diagnostic_plots.weights)

    def scores(self) -> pd.DataFrame:
        """Fitted propensity scores by cohort and unit. Its `plot()` shows the overlap.

        Examples
        --------
        >>> list(result.scores())
        ['cohort', 'unit', 'role', 'score']
        """
        return Plottable.of(self._table("scores"), diagnostic_plots.overlap)

    def matches(self) -> pd.DataFrame:
        """One row for each treated unit and control matched to it, with weight and distance.

        Examples
        --------
        >>> len(dm.fit("y ~ treat | unit + time | match(x1 + x2)", df).matches())
        249
        """
        return self._table("matches")

    def predict(self, data: Any, *, type: Literal["response", "link"] = "response") -> pd.Series:
        """A regression's fitted value for each row of a table; NaN where it is not identified.

        Parameters
        ----------
        data
            Any table or file that `fit` takes, with the columns of the right-hand side.
        type
            For Poisson regressions: the mean ("response"), or its logarithm ("link").

        Examples
        --------
        >>> fitted = dm.fit("y ~ treat | unit + time", df).predict(df)
        >>> bool(abs((df.y - fitted).mean()) < 1e-9)
        True
        """
        check_choice("type", type, ("response", "link"))
        options = Options(panel=self._fitted.panel, offset=self._fitted.offset)
        self._check("predict")
        scope = open_request(read_formula(self._formula), data, options, "predict()").scope
        index = data.index if isinstance(data, pd.DataFrame) else None
        return pd.Series(self._table("predict", scope, type), index, name=self._outcome)

    def fixef(self) -> dict[str, pd.Series]:
        """A regression's fixed effects and varying slopes, by their names in the formula.

        The first effect carries the level, and each later one is 0 at its first level. Slopes are
        named ``unit[[time]]``. If the levels fall into sets that the data cannot compare, it warns,
        and ``attrs["set"]`` numbers them.

        Examples
        --------
        >>> effects = dm.fit("y ~ treat | unit + time", df).fixef()
        >>> {name: len(values) for name, values in effects.items()}
        {'unit': 400, 'time': 6}
        """
        return self._table("fixef")

    def _table(self, name: str, *arguments: Any) -> Any:
        self._check(name)
        return self._fitted.tables[name](*arguments)

    def _check(self, name: str) -> None:
        if name not in self._fitted.tables:
            raise DidmatchError(
                f"{name}() is for {_OFFERED_BY[name]}, not for this {self._fitted.estimator} fit."
            )
