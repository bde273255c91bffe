import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxda.io.experiment.loading import load_experiment

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_the_tuned_experiment_runs_from_another_folder(command, tmp_path):
    shutil.copy(EXAMPLES / "nile.csv", tmp_path)
    (tmp_path / "walk.py").write_text(
        "import jaxda as da\n"
        "def walk(std, size):\n"
        "    return da.models.Map(lambda t, x, inputs: x[:size], std**2)\n"
    )
    text = (EXAMPLES / "nile.toml").read_text().replace("15099.0", "1000  # a guess")
    text = text.replace('"linear"', '"walk.py:walk"').replace("matrix = [[1.0]]", "size = 1")
    (tmp_path / "e.toml").write_text(text.replace("noise = 1469.1", "std = 10"))
    (tmp_path / "out").mkdir()
    tuned = tmp_path / "out" / "tuned.toml"
    keys = "--parameter", "dynamics.std", "--parameter", "observations.noise"
    code, out, _ = command("tune", tmp_path / "e.toml", *keys, "--out", tuned)
    assert code == 0
    assert "observations.noise: 1000 -> 15100.3" in out
    assert "standard error of observations.noise: 3.15e+03" in out
    assert "standard error of dynamics.std: 16.7" in out  # half of 0.872, times the root of 1467.8
    assert "# a guess" in tuned.read_text()
    assert_allclose(tomllib.loads(tuned.read_text())["dynamics"]["std"] ** 2, 1467.8, rtol=1e-3)
    assert tuned.with_suffix(".png").exists()

    code, out, _ = command("run", tuned, "--out", tmp_path / "r.nc", "--no-figure")
    assert "log-likelihood: -640.38054" in out


def test_mistakes_are_refused_before_any_work(command, tmp_path):
    nile = EXAMPLES / "nile.toml"
    code, out, err = command("tune", nile, "--parameter", "method.lag", "--out", tmp_path / "a")
    assert (code, out) == (1, "")
    assert "can be tuned: method.inflation, dynamics.matrix, dynamics.noise, observations" in err
    code, _, err = command("tune", nile, "--parameter", "dynamics.noise", "--out", nile)
    assert "it is an input of this run" in err


def test_what_a_users_function_builds_has_no_key_to_tune(command, tmp_path):
    shutil.copy(EXAMPLES / "nile.csv", tmp_path)
    (tmp_path / "my.py").write_text("import jaxda\ndef taper(km): return jaxda.GaspariCohn(km)\n")
    text = (EXAMPLES / "nile.toml").read_text().replace('"kalman"', '"etkf"')
    (tmp_path / "e.toml").write_text(text + 'localization = {name = "my.py:taper", km = 2}\n')
    key = "method.localization.half_width"
    code, _, err = command("tune", tmp_path / "e.toml", "--parameter", key)
    assert code == 1
    assert "half_width belongs to what my.py:taper builds" in err


def test_an_experiments_gate_leaves_out_a_wild_value(command, tmp_path):
    rows = (EXAMPLES / "nile.csv").read_text().splitlines()
    rows[50] = rows[50].split(",")[0] + ",7350"
    (tmp_path / "nile.csv").write_text("\n".join([*rows, ""]))
    (tmp_path / "e.toml").write_text((EXAMPLES / "nile.toml").read_text() + "gate = 5\n")
    code, out, _ = command("run", tmp_path / "e.toml", "--out", tmp_path / "r.nc", "--no-figure")
    assert code == 0
    assert "the gate left out 1 of 100 observations" in out
    with xr.open_dataset(tmp_path / "r.nc") as result:
        assert np.flatnonzero(result.gated).tolist() == [49]
        assert result["mean"].max() < 1500


def test_a_users_method_keeps_an_argument_that_is_named_gate(tmp_path):
    shutil.copy(EXAMPLES / "nile.csv", tmp_path)
    (tmp_path / "my.py").write_text("import jaxda\ndef mine(gate): return jaxda.Kalman(gate)\n")
    text = (EXAMPLES / "nile.toml").read_text().replace('"kalman"', '"my.py:mine"')
    (tmp_path / "e.toml").write_text(text + "gate = 1.5\n")
    experiment = load_experiment(tmp_path / "e.toml")
    assert experiment.method.inflation == 1.5
    assert "gate" not in experiment.options
    assert experiment.identity["method.gate"] == 1.5
