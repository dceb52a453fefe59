"""What the tests and the examples in docstrings share."""

import functools

import matplotlib
import pytest

import didmatch as dm

matplotlib.use("Agg")


@functools.cache
def example_names():
    """As the docstrings of `Results` and `Fits` define them."""
    df, formula = dm.simulate.staggered(seed=1), "y ~ treat | unit + time | cs(x1 + x2)"
    fits = dm.fit(formula, df.assign(half=df.unit % 2), split="half")
    return {"dm": dm, "df": df, "result": dm.fit(formula, df), "fits": fits}


@pytest.fixture(autouse=True)
def names_in_examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.node.dtest.globs.update(example_names())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
