"""Other libraries' results in a table, against the same models fitted here."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, AbsorbingLS, PanelOLS

import didmatch as dm
from tests.report.reading import body, fields


def test_statsmodels_lines_up_with_the_same_regression(df):
    plain = {"vcov": "iid", "inference": "conventional"}
    ours = dm.fit("y ~ treat * z | time", df, weights="w", **plain)
    theirs = smf.wls("y ~ z * treat + C(time)", df, weights=df.w).fit()
    table = dm.etable([ours, theirs], drop=["time", "Intercept"], below="ci", level=0.8)
    assert [a for _, a, _ in body(table)[:6]] == [b for _, _, b in body(table)[:6]]
    rows = fields(table)
    assert rows["time fixed effects"] == ["Yes", "Yes"]
    assert (rows["Weights"], rows["Estimator"]) == (["w", "Yes"], ["OLS", "WLS"])
    assert rows["R²"][0] == rows["R²"][1]
    assert "Log-likelihood" not in rows


def test_statsmodels_on_arrays_with_clusters_and_for_counts(df):
    arrays = sm.OLS(df.y.to_numpy(), sm.add_constant(df.z.to_numpy())).fit()
    clustered = smf.ols("y ~ z", df).fit(cov_type="cluster", cov_kwds={"groups": df.state})
    counts = smf.glm("w ~ z", df, family=sm.families.Poisson()).fit()
    rows = fields(dm.etable([arrays, clustered, counts], stars=False))
    assert rows["Intercept"][:2] == [f"{clustered.params.iloc[0]:.3f}"] * 2
    assert rows["Standard errors"] == ["iid", "by state", "iid"]
    assert (rows["Clusters"][1], rows["Deviance"][2]) == ("40", f"{counts.deviance:,.1f}")
    assert "Weights" not in rows  # a GLM's working weights are not the user's
    with pytest.raises(dm.DidmatchError, match="several equations"):
        dm.etable(smf.mnlogit("w ~ z", df).fit(disp=False))


def test_linearmodels_names_its_effects_as_we_do(df):
    ours = dm.fit("y ~ z | unit + time", df, vcov="iid", inference="conventional")
    indexed = df.set_index(["unit", "time"])
    panel = PanelOLS.from_formula("y ~ z + EntityEffects + TimeEffects", indexed).fit()
    table = dm.etable([ours, panel], below="ci", level=0.9)
    assert [row[0] for row in body(table) if row[1] != row[2]] == ["Estimator", "Units"]

    absorbing = AbsorbingLS(df.y, df[["z"]], absorb=df[["time"]].astype("category")).fit()
    instrumented = IV2SLS.from_formula("y ~ 1 + [z ~ x1]", df, weights=df.w).fit()
    rows = fields(dm.etable([absorbing, instrumented]))
    assert (rows["time fixed effects"], rows["Weights"]) == (["Yes", "No"], ["No", "Yes"])
    assert rows["Estimator"][1] == "2SLS"


def test_a_result_shaped_like_pyfixests_keeps_its_own_tests_and_intervals():
    def series(value):
        return lambda: pd.Series({"treat": value})

    bare = SimpleNamespace(
        coef=series(2.0),
        se=series(0.1),
        pvalue=series(0.07),
        confint=lambda alpha: np.array([[alpha, 9]]),
    )
    known = {"_depvar": "y", "_fixef": "unit+state^time", "_N": 90, "_method": "feols"}
    clusters = {"_is_clustered": True, "_clustervar": ["state"], "_G": [7, 7, 7]}
    full = SimpleNamespace(**vars(bare), **known, **clusters, _weights_name="w", _r2=np.nan)
    assert body(dm.etable([full, bare], below="ci", level=0.9)) == [
        ["treat", "2.000*", "2.000*"],
        ["", "[0.100, 9.000]", "[0.100, 9.000]"],
        ["unit fixed effects", "Yes", ""],
        ["state × time fixed effects", "Yes", ""],
        ["Estimator", "TWFE", "SimpleNamespace"],
        ["Weights", "w", ""],
        ["Standard errors", "by state", ""],
        ["Observations", "90", ""],
        ["Clusters", "7", ""],
    ]
