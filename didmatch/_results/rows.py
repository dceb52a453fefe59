"""The part of Results that reads its rows: estimates, errors and intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from didmatch._backend import Fitted
from didmatch._errors import check_share
from didmatch._inference.estimates import Estimates
from didmatch._input.ledger import Ledger
from didmatch._report.model import Tabulated, row_names
from didmatch._report.reported import Reported


@dataclass(frozen=True, repr=False, eq=False)
class RowsOfFit(Reported):
    """A fit, and the rows of it that are in view."""

    _fitted: Fitted
    _formula: str
    _outcome: str
    _ledger: Ledger
    _seed: int
    _rows: Estimates
    _overall: Estimates | None
    _view: str = ""
    """How the rows were aggregated, if they were."""
    _window: Any = None

    def coef(self) -> pd.Series:
        """The estimates, indexed by term, event time, cohort, period, or cohort and period.

        Examples
        --------
        >>> result.coef().round(2).to_dict()
        {'treat': 1.1}
        """
        return self._series(self._rows.values, "estimate")

    def se(self) -> pd.Series:
        """Their standard errors; NaN where the data cannot tell.

        Examples
        --------
        >>> result.se().round(2).to_dict()
        {'treat': 0.14}
        """
        return self._series(self._rows.se, "std_error")

    def df(self) -> pd.Series:
        """The degrees of freedom of each row's t distribution; infinite where it is normal.

        Examples
        --------
        >>> result.df().to_dict()
        {'treat': inf}
        """
        return self._series(self._rows.row_df, "df")

    def pvalue(self) -> pd.Series:
        """Two-sided p-values against zero.

        Examples
        --------
        >>> bool(result.pvalue()["treat"] < 0.001)
        True
        """
        return self._series(self._rows.pvalue, "p_value")

    def vcov(self) -> pd.DataFrame:
        """The joint covariance of the estimates.

        Examples
        --------
        >>> result.aggregate("cohort").vcov().shape
        (3, 3)
        """
        index = self._rows.index
        return pd.DataFrame(self._rows.covariance, index.copy(), index.copy(), copy=True)

    def confint(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Confidence intervals, as the columns `conf_low` and `conf_high`.

        Parameters
        ----------
        level
            The coverage.
        joint
            Give a band that covers all the rows at once (sup-t), from seeded draws.

        Examples
        --------
        >>> result.confint(0.9).round(2)
               conf_low  conf_high
        treat      0.87       1.32
        """
        check_share("level", level)
        low, high = self._rows.interval(level, joint, self._seed)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, self._rows.index.copy())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per estimate, with its error, test and interval.

        Parameters
        ----------
        level
            The coverage of the intervals.

        Examples
        --------
        >>> list(result.tidy())
        ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        rows, interval = self._rows, self.confint(level).reset_index(drop=True)
        columns = {
            "term": rows.index.to_flat_index(),
            "estimate": rows.values,
            "std_error": rows.se,
            "statistic": rows.statistic,
            "p_value": rows.pvalue,
        }
        return pd.DataFrame(columns, copy=True).join(interval)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._rows.index.copy(), name=name, copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Examples
        --------
        >>> result.nobs
        2400
        """
        return self._fitted.nobs

    @property
    def statistics(self) -> dict[str, float]:
        """Counts and measures of fit, such as `units`, `r2` or `first_stage_f`.

        Examples
        --------
        >>> result.statistics["treated_units"]
        249
        """
        return dict(self._fitted.statistics)

    def _tabulated(self) -> Tabulated:
        fit = self._fitted
        described = fit.estimator, fit.controls, fit.errors, fit.effects, fit.nobs, fit.statistics
        in_rows = fit.is_regression and self._rows.kind == "terms"
        covariates = "" if in_rows else fit.covariates
        return Tabulated(self._rows, self._outcome, *described, fit.weights, covariates, fit.lost)

    # The plug-in protocol of the maketables package

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy().drop(columns="term").set_axis(row_names(self._rows))
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        known = {
            "N": self.nobs,
            "se_type": self._fitted.errors,
            "estimator": self._fitted.estimator,
        }
        ours = {"r2_within": "within_r2", "n_clusters": "clusters"}.get(key, key)
        return known.get(key, self.statistics.get(ours))

    @property
    def __maketables_depvar__(self) -> str:
        return self._outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._fitted.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        errors = self._fitted.errors
        return {"vcov_type": errors, "clustervar": errors.partition("by ")[2] or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["estimator", "N", "se_type"]
