import numpy as np
import pytest

import jaxda as da


@pytest.fixture(scope="session")
def twin():
    """Six variables, of which the columns observe the last and the third, on dates."""
    model = da.StateSpaceModel(
        da.models.Linear(0.9 * np.eye(6), noise=0.3),
        da.observe.Subset([-1, 2], noise=1.0),
        da.Gaussian(np.zeros(6), 1.0),
    )
    dates = np.datetime64("2024-01-01T00") + np.arange(30)
    truth, obs = da.simulate(model, dates, time_unit="1h", key=0)
    values = np.array(obs.values)
    values[5:9, 0] = np.nan
    return model, np.asarray(truth), da.Observations(dates, values, time_unit="1h")


@pytest.fixture(scope="session")
def result(twin):
    model, _, obs = twin
    return da.assimilate(model, obs, da.ETKF(), members=9, lag=2, key=0, save="ensemble")


@pytest.fixture
def drawn():
    """A panel's lines by label."""
    return lambda panel: {line.get_label(): line for line in panel.lines}
