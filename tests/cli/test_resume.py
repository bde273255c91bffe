import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxda as da
from jaxda.apps.run.journal import Journal
from jaxda.engine.checkpoints.fingerprint import Fingerprint
from tests.methods import stored

EXPERIMENT = """
[dynamics]
name = "linear"
matrix = [[0.9]]
noise = 0.5
dt = 0.5
[initial]
mean = [0.0]
cov = 1.0
[observations]
file = "data.csv"
columns = ["y"]
inputs = ["u"]
noise = 2.0
time_unit = "1D"
[method]
name = "enkf"
members = 8
lag = 2
save = ["ensemble", "forecast"]
"""
ROWS = [f"2024-01-{day:02},{np.sin(day):.3f},{day}\n" for day in range(1, 10)]
RUN = "run", "run.toml", "--no-figure"
IN_THREES = *RUN, "--checkpoint-every", 3


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run.toml").write_text(EXPERIMENT)
    observe(ROWS)
    return tmp_path


def observe(rows):
    Path("data.csv").write_text("".join(["date,y,u\n", *rows]))


def edit(old, new):
    Path("run.toml").write_text(Path("run.toml").read_text().replace(old, new))


@pytest.fixture
def run(command):
    def run(*arguments, code=0):
        status, printed, errors = command(*arguments)
        assert status == code, errors
        return errors if code else printed

    return run


def unbroken(run):
    run(*RUN, "--out", "whole.nc")
    whole = xr.load_dataset("whole.nc")
    os.remove("whole.nc")
    return whole


def assert_finished(whole):
    result = xr.load_dataset("result.nc")
    xr.testing.assert_allclose(result, whole, atol=1e-12)
    assert result.log_likelihood == pytest.approx(whole.log_likelihood)
    assert sorted(os.listdir()) == ["data.csv", "result.nc", "run.toml"]


@pytest.mark.slow
@pytest.mark.parametrize("lag", ["lag = 2", 'lag_steps = "all"'])
def test_new_observations_extend_the_result(run, lag):
    edit("lag = 2", lag)
    whole = unbroken(run)
    for rows, message in [
        (ROWS[:3], "no checkpoint"),
        (ROWS[1:6], "after time 2024-01-03; rows to go: 3"),
        (ROWS[6:], "after time 2024-01-06; rows to go: 3"),
        (ROWS, "up to date"),
    ]:
        observe(rows)
        assert message in run(*RUN, "--resume")
    assert_finished(whole)
    assert da.load_checkpoint("result.nc").date == np.datetime64("2024-01-09")


def test_a_result_of_the_first_release_is_extended_though_a_default_has_changed(
    run, folder, monkeypatch
):
    earlier = xr.load_dataset(stored("result.nc", folder))
    monkeypatch.setattr(Fingerprint, "first_difference", lambda *_: "method.inflation")
    monkeypatch.setattr("jaxda.apps.run.journal.__version__", "0.1.0")
    assert "method.inflation has changed" in run(*IN_THREES, "--resume", code=1)
    monkeypatch.setattr("jaxda.apps.run.journal.__version__", "9.0")
    assert "rows to go: 6" in run(*IN_THREES, "--resume")
    result = xr.load_dataset("result.nc")
    xr.testing.assert_equal(result["mean"][:3], earlier["mean"])
    assert result["degeneracy"].values == pytest.approx(8 / result["ess"].values)
    assert result.sizes["time"] == 9


def test_a_released_result_resumes_to_the_released_answer(run, folder):
    whole = xr.load_dataset(stored("whole.nc", folder))
    os.remove("whole.nc")
    stored("half.nc", folder).rename("result.nc")
    assert "rows to go: 6" in run(*IN_THREES, "--resume")
    assert_finished(whole)


def test_an_experiment_in_another_code_page_is_named_as_a_cause(run):
    Path("run.toml").write_text(EXPERIMENT.replace('"y"', '"уровень"'), encoding="cp1251")
    assert "run.toml is not UTF-8" in run(*RUN, code=1)


@pytest.mark.slow
def test_a_run_killed_at_any_change_to_the_disk_goes_on_to_the_same_result(
    run, monkeypatch, folder
):
    whole = unbroken(run)
    observe(ROWS[:3])
    run(*RUN)
    earlier, snapshots = Path("result.nc").read_bytes(), []
    observe(ROWS)

    def after_a_snapshot(act):
        def changed(path, *arguments, **options):
            # A kill runs no clean-up, so what it leaves is what is on disk now.
            if path.exists() and not (path.name.startswith(".") and act is unlink):
                snapshots.append(shutil.copytree(folder, f"{folder}-{len(snapshots)}"))
            return act(path, *arguments, **options)

        return changed

    unlink = Path.unlink
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(Path, name, after_a_snapshot(getattr(Path, name)))
        run(*IN_THREES, "--resume")
    assert len(snapshots) >= 8

    left = []
    for snapshot in snapshots:
        monkeypatch.chdir(snapshot)
        if Path("result.nc").read_bytes() != earlier:
            xr.testing.assert_allclose(xr.load_dataset("result.nc"), whole)
        left.append(run(*IN_THREES, "--resume").split("rows to go: ")[1][0])
        assert_finished(whole)
    assert [count for count, _ in itertools.groupby(left)] == ["6", "3", "0"]


DYING = """
import os, resource, signal, sys
from jaxda.cli import main
from jaxda.apps.run.journal import Journal

# The disk fills while the result is being written; in the second run, the process is killed.
finish = Journal.finish
def on_a_full_disk(journal):
    resource.setrlimit(resource.RLIMIT_FSIZE, (20000, -1))
    finish(journal)
Journal.finish = on_a_full_disk
try:
    main(sys.argv[1:])
except SystemExit:
    signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    main([*sys.argv[1:], "--resume"])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it limits the size of a child's files")
def test_a_full_disk_and_a_real_kill_lose_nothing(run):
    whole = unbroken(run)
    Path("result.nc").write_text("earlier")
    child = subprocess.run([sys.executable, "-c", DYING, *RUN], capture_output=True, text=True)
    assert "error: Cannot write result.nc" in child.stderr
    assert child.returncode == -signal.SIGKILL
    assert Path("result.nc").read_text() == "earlier"
    assert "Add --resume" in run(*RUN, code=1)
    assert "rows to go: 0" in run(*RUN, "--resume")
    assert_finished(whole)


def test_another_experiment_or_a_changed_past_is_refused(run):
    observe(ROWS[:3])
    run(*RUN)
    earlier = Path("result.nc").read_bytes()
    for rows in (
        [ROWS[0], "2024-01-02,5,2\n", ROWS[2]],
        [ROWS[0], ROWS[1][:-2] + "7\n"],
        ROWS[::2],
    ):
        observe(rows)
        assert "has changed at time 2024-01-02" in run(*RUN, "--resume", code=1)
    observe(ROWS)
    edit("cov = 1.0", "cov = 3.0")
    assert "initial.cov was 1.0, but is now 3.0" in run(*RUN, "--resume", code=1)
    assert Path("result.nc").read_bytes() == earlier
    run(*IN_THREES, "--no-checkpoint")
    assert "holds no checkpoint" in run(*RUN, "--resume", code=1)


@pytest.mark.slow
def test_results_larger_than_memory_are_streamed(run, monkeypatch):
    whole = unbroken(run)
    sizes, add = [], Journal.add
    monkeypatch.setattr(Journal, "add", lambda *a: sizes.append(a[1].sizes["time"]) or add(*a))
    monkeypatch.setattr("jaxda.numerics.limits.device_memory", lambda devices=1: 2000)
    monkeypatch.setattr("jaxda.engine.checks.memory_budget._DOUBTFUL", 1)
    monkeypatch.setattr("jaxda.apps.run.result_joining._SLAB_BYTES", 1)
    monkeypatch.setattr("jaxda.apps.run.result_reading._SHARE", 0)
    assert "too large to draw" in run("run", "run.toml")
    assert whole.nbytes > 2000 > max(sizes) * whole.nbytes / 9
    assert_finished(whole)


def test_a_run_is_refused_while_another_writes_or_if_the_disk_is_too_small(run, monkeypatch):
    with Journal(Path("result.nc"), {}, True).opened():
        assert "Another run is writing" in run(*RUN, code=1)
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 100}))
    assert "100 bytes is free" in run(*RUN, code=1)
