import numpy as np
import pytest

import didmatch as dm


@pytest.fixture
def df():
    """200 units in 6 periods, with cohorts 3, 4 and 5."""
    frame = dm.simulate.staggered(200, seed=7)
    return frame.assign(
        state=frame.unit % 40,
        w=1 + frame.unit % 3,
        region=np.array(list("abc"))[frame.unit % 7 % 3],
        z=np.random.default_rng(7).normal(size=len(frame)),
        rel=np.where(frame.cohort > 0, frame.time - frame.cohort, -1000),
    )
