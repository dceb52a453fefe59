"""Terms: logic with missing values, units and origins, splines, contrasts and their state."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._formula.parser import parse
from didmatch._formula.spec import read_formulas
from didmatch._formula.terms import read_terms
from didmatch._input.ledger import Ledger
from didmatch._input.opening import open_source
from didmatch._panel.scope import PanelScope
from didmatch._terms.matrix import expand
from tests.helpers import CS, TWFE, assert_same, fit

NA = np.nan


def scope_of(data, state=None):
    return PanelScope(open_source(data, list(data), Ledger()), Ledger(), state=dict(state or {}))


def matrix(text, data, scope=None):
    scope, terms = scope or scope_of(data), read_terms(parse(text))
    coded = {factor.key: scope.variables(factor) for factor in terms.factors}
    return pd.DataFrame({c.name: c.values() for c in expand(terms, coded, intercept=True)})


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"x": rng.gamma(2, size=60), "z": rng.normal(size=60), "g": np.resize(list("abcd"), 60)}
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a & b", [0, 0, 0, 0, 1, NA, 0, NA, NA]), ("a | b", [0, 1, NA, 1, 1, 1, NA, 1, NA])],
)
def test_logic_follows_the_truth_tables_of_r(text, expected):
    data = pd.DataFrame({"a": np.repeat([0, 1, NA], 3), "b": np.tile([0, -2, NA], 3)})
    np.testing.assert_array_equal(scope_of(data).numbers(parse(text)), expected)


@pytest.mark.parametrize(
    "text",
    [
        "bs(x, df=5)",
        "bs(x, knots=[1, 2], degree=2)",
        "bs(x, df=5, include_intercept=True)",
        "cr(x, df=4, constraints='center')",
        "z:cr(x, df=4)",
        "z:cc(x, df=4)",
        "poly(x, 3)",
        "C(g, contr.sum)",
        "C(g, contr.helmert(reverse=False))",
        "C(g, contr.diff)",
        "C(g, contr.poly)",
        "C(g, contr.SAS)",
        "C(g, Treatment('c'))",
        "C(g, levels=['c', 'a', 'd', 'b'])",
        "z * C(g, contr.sum)",
        "z:C(g, contr.sum)",
    ],
)
def test_columns_equal_those_of_formulaic(table, text):
    theirs = formulaic.model_matrix(text, table).drop(columns="Intercept")
    ours = matrix(text, table)
    assert list(ours) == list(theirs)
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_a_natural_spline_spans_the_truncated_powers(table):
    """The basis of Hastie, Tibshirani and Friedman (2009), at the quantiles."""
    x = table.x.to_numpy()
    knots = np.quantile(x, np.linspace(0, 1, 4))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    powers = np.column_stack([x, d[:, :-1] - d[:, -1:]])
    for text in ("ns(x, df = 3)", "cr(x, df = 4)"):
        ours = np.column_stack([np.ones(60), matrix(text, table)])
        assert ours.shape[1] == 4
        np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, powers)[0], powers, atol=1e-8)


def test_contrasts_and_splines_work_in_designs(df):
    plain = dm.fit(f"{TWFE} | cs(factor(region) + poly(x1, 2))", df)
    coded = dm.fit(f"{TWFE} | cs(C(region, contr.sum) + bs(x1, degree = 2))", df)
    assert_same(coded, plain, 1e-6)


@pytest.mark.parametrize("term", ["poly(x, 5)", "bs(x, df=5)", "cr(x, df=4)", "cut(x, 4)"])
@pytest.mark.parametrize(("origin", "unit"), [(2000, 1), (2e7, 1), (0, 1e80), (0, 1e-80)])
def test_units_and_origins_change_no_column(term, origin, unit):
    data = pd.DataFrame({"x": np.arange(21.0)})
    moved = matrix(term, origin + unit * data)
    np.testing.assert_allclose(moved, matrix(term, data), atol=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 0.3)",
        "I(x == 0.7)",
        "I(x %in% c(0.1, 0.6))",
        "cut(x, c(-1, 0.3, 0.6, 1))",
        "cut(x, 5)",
        "factor(x, ref = 0.3)",
    ],
)
def test_single_precision_changes_no_category(term):
    data = pd.DataFrame({"x": np.arange(11) / 10})
    pd.testing.assert_frame_equal(matrix(term, data.astype("float32")), matrix(term, data))


def test_new_data_are_coded_with_the_state_of_the_fit(table):
    text = (
        "poly(x, 2) + bs(x, df=4) + cr(z, df=3) + ns(z, 2) + scale(x) + center(z) + cut(x, 3) + g"
        " + factor(g, ref='d'):z + C(g, contr.sum) + as.numeric(factor(g)) + code"
    )
    table["code"] = np.resize(["1", "2", "3"], 60)
    scope, few = scope_of(table), table[table.g == "b"][:2]
    whole = matrix(text, table, scope)
    again = scope_of(few, pickle.loads(pickle.dumps(scope.state)))
    pd.testing.assert_frame_equal(matrix(text, few, again), whole.loc[few.index].set_axis([0, 1]))
    with pytest.warns(dm.DidmatchWarning, match="did not see.*: e"):
        (unseen,) = scope_of(few.assign(g=["e", "c"]), scope.state).variables(parse("g"))
    assert unseen.values.tolist() == [-1, 2]
    with pytest.warns(dm.DidmatchWarning, match="extrapolated"):
        scope_of(few.assign(x=99.0), scope.state).variables(parse("bs(x, df=4)"))


def test_a_stated_reference_is_the_level_that_goes_from_an_interaction(df):
    data = df.assign(ever=1 * (df.cohort > 0))
    ours = fit("y ~ ever:factor(time, ref = 3) | unit + time", data).coef().dropna()
    indicators = fit("y ~ i(time, ever, ref = 3) | unit + time", data).coef()
    np.testing.assert_allclose(ours, indicators)


@pytest.mark.parametrize("spell", ["{:.1f}%".format, "{:.1f} kg".format, "${:,.2f}".format])
@pytest.mark.parametrize("formula", [CS, "y ~ treat + x1"])
def test_numbers_with_signs_never_become_a_factor(df, formula, spell):
    with pytest.raises(dm.DidmatchError, match="'x1' must be numeric"):
        dm.fit(formula, df.assign(x1=df.x1.map(spell)))


@pytest.mark.parametrize("function", ["c", "cbind", "sw"])
def test_several_outcomes_give_one_formula_each(function):
    found = read_formulas(f"{function}(y, log(`a b`)) ~ d | id + t | cs(x)")
    assert [f.text for f in found] == [f"{y} ~ d | id + t | cs(x)" for y in ("y", "log(`a b`)")]
    with pytest.raises(dm.DidmatchError, match="listed twice"):
        read_formulas(f"{function}(y, y) ~ d")
