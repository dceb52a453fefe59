"""Text that stands for numbers is told from text that names categories."""

import pandas as pd
import pytest

from didmatch._input.columns import encode
from didmatch._input.disguises import disguised_numbers


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (["42.9%", "7%", None], "42.9%"),
        (["$1,200", "$30"], "$1,200"),
        (["12 kg", "15 kg"], "12 kg"),
        (["1,5", "2,25"], "1,5"),
        (["(3.5)", "2.5"], "(3.5)"),
        (["1.5", "<0.1", "2.5"], "<0.1"),
        (["1.5", "2.5 p", "3.5"], "2.5 p"),
        ([1.5, "(D)", "(D)", "(D)", 2.5], "(D)"),
        (["0", "1", "n.a."], "n.a."),
        (["0.5", "1.5", "ask Ann"], "ask Ann"),
        ([f"{k} widgets" for k in range(30)], "0 widgets"),
    ],
)
def test_numbers_in_disguise_are_shown(labels, shown):
    assert f"holds {shown!r}" in disguised_numbers(encode(pd.Series(labels)), "x")


@pytest.mark.parametrize(
    "labels",
    [
        ["north", "south", "unknown"],
        ["1st", "2nd", "3rd"],
        ["1a", "1b", "2a"],
        ["1", "2", "3+"],
        ["<18", "18-64", "65+"],
        ["0-10%", "10-20%", ">20%"],
        ["2004Q1", "2004Q2", "2004Q3"],
        ["2004m1", "2004m2", "2004m3"],
        ["1. North", "2. South"],
        ["1.5", "2", "1e3"],
        [f"u{k}" for k in range(50)],
    ],
)
def test_categories_and_plain_numbers_pass(labels):
    assert disguised_numbers(encode(pd.Series(labels)), "x") is None
