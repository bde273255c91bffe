import numpy as np
import pytest

import jaxda as da
from jaxda.engine.method import Method
from jaxda.io.experiment.building import built_in
from jaxda.io.experiment.loading import load_experiment

DATA = """time,y,sd,wind
2024-01-01T00:00Z,2,0.5,1
2024-01-01T00:30Z,,,
2024-01-01T01:00Z,4,3,
2024-01-01T02:00Z,0.5,1,5
"""


@pytest.fixture
def load(tmp_path):
    def load(observations="noise = 1", method='name = "kalman"', initial="", data=DATA):
        (tmp_path / "data.csv").write_text(data)
        (tmp_path / "e.toml").write_text(
            '[dynamics]\nname = "ornstein_uhlenbeck"\nrate = 0.1\nnoise = 1\n'
            f"[initial]\nmean = [0]\ncov = 1\n{initial}\n"
            f'[observations]\nfile = "data.csv"\ntime = "time"\ncolumns = "y"\n{observations}\n'
            f"[method]\n{method}\n",
            encoding="utf-8-sig",
        )
        return load_experiment(tmp_path / "e.toml")

    return load


def test_built_in_names():
    assert {"kalman", "enkf", "etkf", "particle_filter"} <= set(built_in(Method))
    dynamics = set(built_in(da.models.Dynamics))
    assert {"lorenz63", "lorenz96", "linear", "ornstein_uhlenbeck", "double_well"} <= dynamics
    assert "dynamics" not in dynamics


def test_a_part_is_a_table_and_run_keys_do_not_reach_the_constructor(load):
    experiment = load(
        method='name = "ETKF"\nrotate = true\nmembers = 9\nsave = "ensemble"\nlag_steps = 3\n'
        '[method.localization]\nname = "gaspari_cohn"\nhalf_width = 2'
    )
    assert experiment.method.rotate
    assert isinstance(experiment.method.localization, da.GaspariCohn)
    assert experiment.method.localization.half_width == 2
    assert experiment.options == {"key": 0, "members": 9, "save": ["ensemble"], "lag_steps": 3}


def test_bounds_keep_the_members_within_them(load):
    def members(bounds):
        experiment = load(method=f'name = "etkf"\nmembers = 20\n{bounds}')
        problem = experiment.model, experiment.observations, experiment.method
        return da.assimilate(*problem, **experiment.options, save="ensemble").ensemble

    assert members("").max() > 1 >= members("[bounds]\nhigh = 1").max()
    with pytest.raises(da.InputError, match=r"\[bounds\] low must be below high"):
        members("[bounds]\nlow = 2\nhigh = 1")


def test_a_hybrid_holds_its_stages_as_tables(load):
    method = load(
        method='name = "hybrid"\nalpha = 0.3\n[method.first]\nname = "etpf"\nsecond_order = false\n'
        '[method.second]\nname = "enkf"'
    ).method
    assert (type(method.first), type(method.second), method.alpha) == (da.ETPF, da.EnKF, 0.3)
    assert not method.first.second_order


def test_dates_default_to_the_most_common_step(load):
    experiment = load()
    assert experiment.observations.times.tolist() == [0, 1, 2, 4]
    assert "one unit of model time is 30min" in experiment.describe()[-1]
    assert load('noise = 1\ntime_unit = "1h"').observations.times.tolist() == [0, 0.5, 1, 2]


@pytest.mark.parametrize(
    "start", ["-48", "2023-12-31", '"2023-12-31"', "2023-12-31T01:00:00+01:00"]
)
def test_start_is_a_number_or_a_date(load, start):
    experiment = load(initial=f"start = {start}")
    assert experiment.model.start_time(experiment.observations.axis) == -48


@pytest.mark.parametrize(("key", "power"), [("noise_columns", 1), ("std_columns", 2)])
def test_noise_from_columns(load, key, power):
    noise = load(f'{key} = ["sd"]').observations.noise
    np.testing.assert_array_equal(noise[:, 0], np.array([0.5, np.nan, 3, 1]) ** power)


def test_inputs_are_interpolated_in_time(load):
    inputs = load('noise = 1\ninputs = ["wind"]\ninterpolate_inputs = true').observations.inputs
    assert inputs["wind"].tolist() == [1, 2, 3, 5]


def test_log_transform(load):
    experiment = load('noise = 1\ntransform = "log"')
    np.testing.assert_allclose(experiment.observations.values[:, 0], np.log([2, np.nan, 4, 0.5]))
    assert experiment.observations.names == ("log(y)",)


@pytest.mark.parametrize(
    ("observations", "data", "message"),
    [
        ('noise = 1\ninputs = ["wind"]', DATA, "line 3: column 'wind' is missing.*interpolate"),
        ('std_columns = ["wind"]', DATA, "line 4: column 'wind' is missing, but the error"),
        ('noise = 1\nstd_columns = ["sd"]', DATA, "exactly one of"),
        ('std_columns = ["sd"]\ntransform = "log"', DATA, "cannot be used with transform"),
        ('noise = 1\ntransform = "log"', "time,y\n1,1\n2,0\n", "line 3: .* no logarithm"),
        ("noise = 1", "time,y\n2024-01-01,1\n", "add time_unit"),
        ("noise = 1", "time,y\n1,\n2,\n", "every value of 'y' is missing"),
    ],
)
def test_data_that_the_experiment_cannot_use(load, observations, data, message):
    with pytest.raises(da.InputError, match=message):
        load(observations, data=data)
