"""What a table holds: its rows, headers and notes."""

import re
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from tests.helpers import BACKENDS, CS, TWFE
from tests.report.reading import fields, headers, with_partial


def first_column(table):
    return [
        line.split("|")[1].strip()
        for line in table.to_markdown().splitlines()[2:]
        if line.startswith("|")
    ]


def test_a_table_of_every_backend_has_their_numbers_and_descriptions(df):
    results = [dm.fit(formula, df) for formula in BACKENDS]
    rows = {
        line.split("  ")[0]: re.split(r"\s{2,}", line)[1:]
        for line in dm.etable(results).to_text().splitlines()
    }
    assert rows["treat"] == [f"{r.coef().iloc[0]:.3f}***" for r in results]
    assert rows["Estimator"][:3] == ["TWFE", "Matched DiD", "CS (DR)"]
    assert rows["Standard errors"] == [r.__maketables_stat__("se_type") for r in results]
    assert rows["Controls"][:3] == ["never treated", "never treated", "not yet treated"]
    assert rows["Observations"] == [f"{r.nobs:,}" for r in results]
    assert rows["unit fixed effects"] == ["Yes"] * len(results)


def test_event_studies_line_up_and_other_aggregations_keep_apart(df):
    cs, regression = dm.fit(CS, df), dm.fit("y ~ i(rel, ref = c(-1, -1000)) | unit + time", df)
    models = [
        cs.aggregate("event", window=(0, 1)),
        regression.aggregate("event"),
        cs.aggregate("cohort"),
        cs.aggregate("calendar"),
    ]
    names = [name for name in first_column(dm.etable(models)) if name]
    assert names[:7] == [f"Event time {e}" for e in (-4, -3, -2, 0, 1, 2, 3)]
    assert {"Cohort 3", "Period 3"} < set(names)


def test_labels_keep_drop_and_order(df):
    result = dm.fit("y ~ treat * z + x1 + region", df)
    table = dm.etable(
        result,
        labels={"z": "Dose", "y": "Sales"},
        keep=["treat", "Dose", "^region", "treat:z"],
        drop="region[T.c]",
        order="region",
    )
    assert first_column(table)[:8:2] == ["region\\[T.b\\]", "treat", "Dose", "treat × Dose"]
    assert "Sales" in table.to_text()
    assert "x1" not in table.to_text()


@pytest.mark.parametrize(
    ("scale", "pattern"),
    [
        (1, r"\d\.\d{3} "),
        (1e3, r"\d,\d{3}\.\d\d "),
        (1e6, r"\d,\d{3},\d{3} "),
        (1e-4, r"0\.000\d{3} "),
        (1e-9, r"\d\.\d\de-09 "),
    ],
)
def test_digits_suit_the_magnitude(df, scale, pattern):
    line = dm.etable(dm.fit(TWFE, df.assign(y=df.y * scale)), stars=False).to_text().splitlines()[3]
    assert re.fullmatch(r"treat +" + pattern, line + " ")


def test_digits_stars_and_intervals_on_request(df):
    result = dm.fit(TWFE, df)
    text = dm.etable(result, digits=1, stars=False, below="ci", level=0.9).to_text()
    assert "[{:.1f}, {:.1f}]".format(*result.confint(0.9).iloc[0]) in text
    assert "*" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: dm.etable([]), "found none"),
        (lambda r: dm.etable([r, "a"]), "found Results, str"),
        (lambda r: dm.etable([r], headers=["a", "b"]), "2 names for 1"),
        (lambda r: dm.etable(r, keep="nothing"), "matches none"),
        (lambda r: dm.etable(r, below="t"), "Choose from"),
        (lambda r: r.to_latex(label="a}b"), "key"),
        (lambda r: r.to_latex("no/such/folder/t.tex"), "could not be written"),
        (lambda r: dm.plot([r, r.aggregate("cohort")]), "aggregate them alike"),
    ],
)
def test_refusals(df, call, message):
    with pytest.raises(dm.DidmatchError, match=message):
        call(dm.fit(CS, df))


def test_equal_headers_merge_but_not_across_a_span_above(df):
    models = [dm.fit(TWFE, df)] * 3 + [dm.fit("z ~ treat", df)]
    table = dm.etable(models, headers=[{"Men": 2, "Women": 2}, ["a", "b", "b", "b"]])
    assert headers(table)[:3] == [
        [("Men", 2), ("Women", 2)],
        [("a", 1), ("b", 1), ("b", 2)],
        [("y", 2), ("y", 1), ("z", 1)],
    ]
    assert table == dm.etable(models, headers=[["Men", "Men", "Women", "Women"], list("abbb")])
    assert r"\multicolumn{2}{c}{Men} & \multicolumn{2}{c}{Women}" in table.to_latex()
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}" in table.to_latex()


def test_the_keys_of_any_mapping_head_the_columns(df):
    y, z = dm.fit(TWFE, df), dm.fit("z ~ treat", df)
    nested = dm.etable({"A": MappingProxyType({1: y, 2: y}), "B": y}, labels={"A": "All"})
    assert headers(nested)[:3] == [
        [("y", 3)],
        [("All", 2), ("", 1)],
        [("1", 1), ("2", 1), ("B", 1)],
    ]
    assert dm.etable({"y": y, "z": z}) == dm.etable([y, z])  # an outcome is not said twice
    assert dm.etable({"a": y, "b": z}, headers=["c", "d"]) == dm.etable({"c": y, "d": z})
    fits = dm.fit(TWFE, df, split="region")
    assert dm.etable(fits) == dm.etable(list(fits.values()), headers=list(fits))
    both = dm.fit("c(y, z) ~ treat", df[df.region != "c"], split="region")
    assert headers(dm.etable(both))[:2] == [[("y", 2), ("z", 2)], [("a", 1), ("b", 1)] * 2]


def test_rows_say_which_columns_have_weights_and_covariates(df):
    adjusted = dm.fit("y ~ treat + z | unit + time", df, weights="w")
    models = [dm.fit(TWFE, df), adjusted, dm.fit(CS, df, weights="w")]
    table = dm.etable(models, keep="treat", labels={"w": "Size", "x1": "Age"})
    assert fields(table)["Weights"] == ["No", "Size", "Size"]
    assert fields(table)["Covariates"] == ["No", "Yes", "Yes"]
    assert "column (2): z.\nCovariates in column (3): Age, x2." in table.to_text()
    assert fields(dm.etable(models))["Covariates"] == ["No", "As shown", "Yes"]
    assert not {"Weights", "Covariates"} & set(fields(dm.etable(models[0])))


def test_levels_left_out_of_a_shown_term_are_no_covariates(df):
    result = dm.fit("y ~ i(rel, ref = c(-1, -1000)) | unit + time", df)
    assert "Covariates" not in fields(dm.etable(result, drop="::-"))


def test_own_rows_and_a_choice_of_statistics(df):
    a, b = dm.fit(TWFE, df), dm.fit(TWFE, df[df.time > 1])
    rows = {
        "Mean": np.array([1234.5, 20.25]),
        "Trends": [True, np.False_],
        "Rows": lambda result: result.nobs,
        "Sample": {"b": "Late"},
        "Share": pd.Series({"b": 0.5, "a": np.nan}),
        "Source": "Survey",
    }
    table = dm.etable(
        {"a": a, "b": b},
        rows=rows,
        statistics=["r2", "Mean", "nobs"],
        effects=False,
        labels={"Observations": "N"},
    )
    assert list(fields(table).items())[1:] == [
        ("R²", [f"{r.statistics['r2']:.3f}" for r in (a, b)]),
        ("Mean", ["1,234.50", "20.25"]),
        ("N", ["1,200", "1,000"]),
        ("Trends", ["Yes", "No"]),
        ("Rows", ["1,200", "1,000"]),
        ("Sample", ["", "Late"]),
        ("Share", ["", "0.500"]),
        ("Source", ["Survey", "Survey"]),
    ]


def test_a_poisson_fit_shows_its_deviance_and_likelihood(df):
    result = dm.fit("n ~ treat", df.assign(n=df.y.abs().round()), family="poisson")
    rows = fields(dm.etable(result))
    assert rows["Deviance"] == [f"{result.statistics['deviance']:,.1f}"]
    assert rows["Log-likelihood"] == [f"{result.statistics['loglik']:,.1f}"]


def test_an_interaction_is_one_row_in_either_order(df):
    pair = [dm.fit(f, df) for f in ("y ~ treat:z | region^time", "y ~ z:treat | time^region")]
    rows = fields(dm.etable(pair))
    assert rows["treat × z"] == [rows["treat × z"][0]] * 2
    assert rows["region × time fixed effects"] == ["Yes", "Yes"]
    assert len([name for name in rows if "×" in name]) == 2
    named = dm.etable(pair[0], labels={"z:treat": "Dose", "time^region": "Local"}, keep="z:treat")
    assert list(fields(named))[:2] == ["Dose", "Local fixed effects"]


def test_a_colon_within_a_name_or_a_level_is_no_interaction(df):
    data = df.assign(hour=df.region.map({"a": "9:00", "b": "9:30", "c": "x:y"}))
    names = list(fields(dm.etable(dm.fit("y ~ hour + z:x1", data))))
    assert names[1:4] == ["hour[T.9:30]", "hour[T.x:y]", "z × x1"]


def test_terms_with_one_label_share_a_row_unless_a_model_has_both(df):
    labels = {"x1": "Age", "x2": "Age"}
    one, two, both = (
        dm.fit(f"y ~ {terms} | time", df, vcov="iid") for terms in ("x1", "x2", "x1 + x2")
    )
    table = dm.etable([one, two], labels=labels, stars=False, digits=2)
    assert fields(table)["Age"] == [f"{r.coef().iloc[0]:.2f}" for r in (one, two)]
    assert dm.etable(both, labels=labels).to_text().count("Age") == 2


def test_dummies_count_as_fixed_effects(df):
    models = [
        dm.fit(f"y ~ treat {rest}", df, cluster="unit") for rest in ("| time", "+ factor(time)", "")
    ]
    rows = fields(dm.etable(models, keep="treat"))
    assert rows["time fixed effects"] == ["Yes", "Yes", "No"]
    assert "Covariates" not in rows


def test_rows_that_lost_treated_units_are_marked_and_explained(df):
    whole = dm.fit(CS, df).aggregate("event", window=(0, 1))
    part = with_partial(whole, [False, True])
    part = replace(part, _fitted=replace(part._fitted, lost="Cohort 4 is left out."))
    table = dm.etable([whole, part], stars=False)
    marks = [[text[-1] == "†" for text in fields(table)[f"Event time {e}"]] for e in (0, 1)]
    assert marks == [[False, False], [False, True]]
    assert "Column (2): Cohort 4 is left out." in table.to_text()
    assert r"\rlap{$^{\dagger}$}" in table.to_latex()
    assert "†" not in dm.etable(whole).to_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"headers": {"A": 1}}, "span 1 columns, but there are 2"),
        ({"headers": {"A": "two"}}, "whole number"),
        ({"rows": {"Mean": [1]}}, "1 values for 2 models"),
        ({"rows": {"Mean": {"a": 1}}}, "no model has that key"),
        ({"rows": {"Mean": lambda result: result.coef()}}, "holds a Series"),
        ({"rows": [1, 2]}, "takes a dict"),
        ({"statistics": ["nob"]}, "Did you mean 'nobs'"),
        ({"labels": ["a", "b"]}, "takes a dict"),
        ({"effects": "no"}, "True or False"),
        ({"caption": 1}, "takes text"),
    ],
)
def test_bad_options_are_refused(df, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.etable([dm.fit("y ~ treat", df)] * 2, **options)
