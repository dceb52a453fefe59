"""Formulas and options: what they accept, and that every mistake is a clear error."""

import contextlib
import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

import didmatch as dm
from didmatch._backend import Options
from tests.helpers import BACKENDS, MATCH, TWFE, assert_same, fit, seeded


@pytest.mark.parametrize(
    ("formula", "message", "marked"),
    [
        ("y ~ treet | unit + time", "Did you mean 'treat'", "treet"),
        ("Y ~ treat | unit + time", "Did you mean 'y'", "Y"),
        (f"{TWFE} | macth(x1)", "Did you mean 'match'", "macth(x1)"),
        (f"{TWFE} | match(x1, calliper=1)", "Did you mean 'caliper'", "calliper"),
        (f"{TWFE} | match(x1, m=1.5)", "whole number", "1.5"),
        (f"{TWFE} | match(x1, m=w)", "constant", "w"),
        (f"{TWFE} | match(x1, distance='city')", "Choose from 'mahalanobis'", "'city'"),
        (f"{TWFE} | match(x1, x2)", "Join covariates with +", "x2"),
        (f"{TWFE} | match(x1", "never closed", "("),
        ("y ~ treat + | unit", "cannot stand here", "|"),
        ("y ~ treat |", "ends where a term should follow", ""),
        ("y ~ log wage", "backticks", "wage"),
        ("y ~ lgo(w)", "Did you mean 'log'", "lgo(w)"),
        ("y ~ bs(z, df = 2)", "spline cannot be built", "bs(z, df = 2)"),
        ("y ~ cr(z, knots = 99)", "inside the bounds", "cr(z, knots = 99)"),
        ("y ~ bs(z, df = open('f'))", "Expected a constant", "open('f')"),
        ("y ~ C(region, contr.summ)", "Did you mean 'contr.sum'", "contr.summ"),
        ("y ~ treat | unit + unit", "listed twice", "unit"),
        ("y ~ treat + x1 | unit + time | cs()", "Covariates go inside cs", "x1"),
        ("y ~ treat | unit | cs()", "the unit and the period", "unit"),
        ("y ~ treat | match(x1)", "third part", "match(x1)"),
        ("y ~ cohort(cohort) | unit + time", "needs a design", "cohort(cohort)"),
        ("y ~ __import__('os')", "not a known function", "__import__('os')"),
    ],
)
def test_an_error_says_what_is_wrong_and_marks_the_place(df, formula, message, marked):
    with pytest.raises(dm.DidmatchError) as caught:
        dm.fit(formula, df)
    sentence, shown, carets = str(caught.value).splitlines()
    assert message in sentence
    assert shown[carets.index("^") : len(carets)] == marked


def test_r_and_python_spellings_agree(df):
    r = dm.fit(
        "y~cohort(first.treat)|unit+time|match(x1+factor(region),m=2L,bias=FALSE,distance=scaled)",
        df.rename(columns={"cohort": "first.treat"}),
    )
    assert_same(
        r, dm.fit(f"{TWFE}\n | match(x1 + C(region), m=2, bias=False, distance='scaled',)", df)
    )
    assert r.coef().index.tolist() == ["ATT"]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * 5000 + "z" + ")" * 5000,
        "y ~ " + "-" * 5000 + "z",
        "y ~ " + " * ".join(f"x{k}" for k in range(60)),
        "y ~ z" + " + z" * 10**5,
    ],
    ids=["brackets", "signs", "interactions", "length"],
)
def test_absurd_formulas_are_refused(df, formula):
    with pytest.raises(dm.DidmatchError, match=r"too deep|limit") as caught:
        dm.fit(formula, df)
    assert len(str(caught.value)) < 500


def test_a_long_sum_is_not_deep(df):
    assert_same(dm.fit("y ~ z" + " + z" * 3000, df), dm.fit("y ~ z", df))


_words = str.split
SMALL = dm.simulate.staggered(30, seed=0).assign(s=lambda d: d.unit.map(lambda u: "abc"[u % 3]))
ATOMS = st.sampled_from(
    _words("y treat x1 s unit time cohort 0 1 2 -1 0.5 1e999 'a' TRUE NULL c(1,2) 1:3 c() Sum")
)
FUNCTIONS = _words(
    "I log factor i sunab lag d poly cut scale pre cohort ifelse round pmin list is.na bs cr ns C"
)
OPERATORS = st.sampled_from(["+", "-", "*", "/", ":", "^", ">", "==", "&", "%in%", "%%"])
KEYWORDS = st.sampled_from(
    ["", "", "ref=", "bin=", "keep=", "k=", "att=", "ref.p=", "ref.c=", "df="]
)
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, OPERATORS, inner),
        st.builds("{}({})".format, st.sampled_from([*FUNCTIONS, "", "-", "!"]), inner),
        st.builds("{}({}, {}{})".format, st.sampled_from(FUNCTIONS), inner, KEYWORDS, inner),
        st.builds("{}[{}]".format, inner, inner),
    ),
    max_leaves=4,
)
PLACES = [
    "{} ~ treat",
    "y ~ {}",
    "y ~ {} | unit + time",
    "y ~ treat | {}",
    "y ~ 1 | unit | {} ~ x2",
    "y ~ 1 | x2 ~ {}",
    "y ~ {} | unit + time | cs()",
    "y ~ cohort({}) | unit + time | chain()",
    *(f"{TWFE} | {design}({{}})" for design in ("match", "cs", "aivw", "chain")),
    *(f"{TWFE} | match(x2, {option}={{}})" for option in ("exact", "m", "caliper")),
    f"{TWFE} | wfe({{}}, method='unit')",
]


@pytest.mark.filterwarnings("ignore:Generating overly large repr")
@seeded(1200)
@given(st.sampled_from(PLACES), EXPRESSIONS)
def test_any_well_formed_formula_fits_or_raises_our_error(place, expression):
    with contextlib.suppress(dm.DidmatchError):
        result = fit(place.format(expression), SMALL)
        assert ("(2)" if isinstance(result, dm.Fits) else "Errors:") in result.summary()


@seeded(600)
@given(
    st.sampled_from(BACKENDS),
    st.integers(0, 50),
    st.integers(0, 5),
    st.text("~|+-*^:()[]{},=`'\".%!x1 é\\\n²", max_size=4) | st.text(max_size=3),
)
def test_any_mangled_formula_fits_or_raises_our_error(formula, at, cut, inserted):
    with contextlib.suppress(dm.DidmatchError):
        assert "Estimate" in fit(formula[:at] + inserted + formula[at + cut :], SMALL).summary()


CHANGES = {
    "cluster": ["state"],
    "vcov": ["hetero", "naive"],
    "weights": ["w"],
    "control": ["never", "notyet"],
    "base": ["mean"],
    "anticipation": [1],
    "periods": [[1, 2, 4, 5]],
    "bootstrap": [99],
    "subset": ["unit > 20"],
}


@pytest.mark.parametrize("formula", BACKENDS)
@pytest.mark.parametrize("name", CHANGES)
def test_each_option_changes_the_numbers_or_is_refused_by_name(df, formula, name):
    default, outcomes = dm.fit(formula, df).se().iloc[0], []
    for value in CHANGES[name]:
        try:
            outcomes.append(
                fit(formula, df, **{name: value}).se().iloc[0] != pytest.approx(default)
            )
        except dm.DidmatchError as error:
            outcomes.append(f"{name}=" in str(error))
    assert any(outcomes)


def test_no_option_goes_untested():
    elsewhere = {"panel", "seed", "n_jobs", "inference", "split", "weights_at", "family", "offset"}
    assert set(CHANGES) | elsewhere == {f.name for f in dataclasses.fields(Options)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "nevertreated"}, "Choose from 'never'"),
        ({"anticipation": -1}, "whole number"),
        ({"cluster": "stat"}, "Did you mean 'state'"),
        ({"cluster": "state + time"}, "one way"),
        ({"weights": [1.0, 2.0]}, "name of a column"),
        ({"periods": [1, 9]}, "asks for 9"),
        ({"periods": 3}, "takes a list"),
        ({"seed": "a"}, "seed must be"),
    ],
)
def test_bad_options(df, options, message):
    with pytest.raises(dm.DidmatchError, match=message):
        dm.fit(MATCH, df, **options)
