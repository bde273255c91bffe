import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxda as da


def test_masked_and_null_entries_are_missing():
    masked = np.ma.masked_equal([[1, -999], [3, 4]], -999)
    frame = pd.DataFrame({"a": [1, 3], "b": [None, 4.0]})
    for values in (masked, frame, [[1, None], [3, 4]], frame.convert_dtypes()):
        assert_array_equal(da.Observations([0, 1], values).values, [[1, np.nan], [3, 4]])


def test_indexing_keeps_noise_inputs_and_the_clock():
    dates = np.arange("2024-01-01", "2024-01-05", dtype="datetime64[D]")
    obs = da.Observations(dates, np.ones((4, 2, 3)), [1, 2, 3, 4], np.arange(4), time_unit="12h")[
        2:
    ]
    assert obs.values.shape == (2, 6)
    assert_array_equal(obs.times, [4, 6])
    assert_array_equal(obs.dates, dates[2:])
    assert_array_equal(obs.noise[:, 0], [3, 4])
    assert_array_equal(obs.inputs, [2, 3])


def test_noise_may_be_missing_where_the_value_is():
    model = da.StateSpaceModel(da.models.Linear(1, 0), da.observe.Identity(), da.Gaussian(0, 1))
    obs = da.Observations([0, 1, 2], [1, np.nan, 2], noise=[1, np.nan, 0.5])
    assert da.assimilate(model, obs, da.Kalman()).mean[-1] == pytest.approx(5 / 4)
