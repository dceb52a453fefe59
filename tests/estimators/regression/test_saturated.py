"""`sunab()` from its structure equals the regression on a column for each cell."""

import pickle

import numpy as np
import pandas as pd
import pytest

import didmatch as dm
from didmatch._estimators.regression import saturated
from didmatch._inference import clustered
from tests.estimators.regression.panels import SUNAB, panel
from tests.helpers import conventional, fit

BY_STATE = {"inference": "conventional", "cluster": "state"}
CHANGES = {
    "balanced": lambda df: df.assign(w=1 + df.unit % 3),
    "ragged": lambda df: df.sample(frac=0.85, random_state=0),
    "repeated": lambda df: pd.concat([df, df[::3].eval("y = y + z")]),
    "unidentified": lambda df: df.query("not (cohort == 5 and time == 4) and (ever or time < 7)"),
}


@pytest.mark.parametrize(
    ("change", "terms", "options"),
    [
        ("balanced", "sunab(cohort, time)", {"inference": "adjusted"}),
        ("ragged", "sunab(cohort, time, ref.p = -2) + z", {"inference": "adjusted"}),
        ("repeated", "z + sunab(cohort, rel) + factor(sector)", BY_STATE),
        ("unidentified", "sunab(cohort, time) + z", BY_STATE),
    ],
)
def test_both_routes_agree(change, terms, options, monkeypatch):
    df = CHANGES[change](panel({3: 8, 5: 6, 6: 5, 0: 14}, 7))
    formula = f"y ~ {terms} | unit + time"
    columns = fit(formula, df, weights="w", **options)
    monkeypatch.setattr(saturated, "STRUCTURED_ABOVE", 0)
    monkeypatch.setattr(clustered, "FORMED_UP_TO", 0)
    monkeypatch.setattr(clustered, "FORMED_WITH_TERMS", 0)
    structure = pickle.loads(pickle.dumps(fit(formula, df, weights="w", **options)))
    pd.testing.assert_frame_equal(structure.vcov(), columns.vcov(), atol=1e-10)
    pd.testing.assert_frame_equal(*(r.aggregate("cells").tidy() for r in (structure, columns)))
    assert structure.statistics == pytest.approx(columns.statistics)
    np.testing.assert_allclose(structure.predict(df), columns.predict(df))


def test_too_many_cells_get_advice_that_fits():
    df = panel(dict.fromkeys([0, *range(3, 60)], 2), 100)
    event = conventional(SUNAB, df.eval("y = treat * (1 + rel / 2)")).aggregate("event").coef()
    np.testing.assert_allclose(event.loc[0:], 1 + event.loc[0:].index / 2)
    for formula, options, advice in [
        (f"{SUNAB} + sector", {}, "no other"),
        (SUNAB, {"vcov": "hetero"}, "clustered one way"),
        (SUNAB, {"inference": "wild"}, "such as the default"),
    ]:
        with pytest.raises(dm.DidmatchError, match=f"5,643 cells.*{advice}"):
            dm.fit(formula, df, **options)
