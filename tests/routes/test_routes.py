"""Every way of running a problem gives the answer of the plain run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxda as da
from tests import methods
from tests.routes.cases import FAMILIES, METHODS, MODELS

QUICK = ("Lorenz96",)
# What a route may refuse. Any other refusal fails the test.
ODD_GRIDS = {"Lorenz63", "Kuroshio"}  # which two devices cannot share equally
SPLITTING = {"EnKF", "LETKF"}
WITHOUT_EQUAL_MEMBERS = {"ParticleFilter", "WEnKF", "ControlledPF"}


def compared(name):
    """In a process with the compiler's own settings, and none of those in conftest.py."""
    own = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    command = [sys.executable, "-m", "tests.routes.compare", name]
    done = subprocess.run(
        command, env=own, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def refusals(name):
    if name in MODELS:
        return {"state split"} if name in ODD_GRIDS else set()
    if not methods.METHODS[name].method.has_members:
        return {"members divided", "state split", "analyze"}
    refused = set() if name in SPLITTING else {"state split"}
    return refused | ({"analyze"} if name in WITHOUT_EQUAL_MEMBERS else set())


def test_no_model_and_no_family_is_left_out():
    assert set(MODELS) == set(da.models.__all__) - {"Dynamics"}
    named = {getattr(da, name) for name in da.__all__ if name[0].isupper()}
    files = {kind.__module__ for kind in named if issubclass(kind, da.extend.Method)}
    assert files == set(FAMILIES)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in [*MODELS, *METHODS]
    ],
)
def test_every_route_gives_the_plain_runs_answer(name):
    if name == "Diffrax":
        pytest.importorskip("diffrax")
    found = compared(name)
    refused = {route: said for route, said in found.items() if isinstance(said, str)}
    assert set(refused) == refusals(name), refused
    # An iterative solver stops within its own tolerance, which rounding may move by a step.
    assert all(found[route] < 1e-7 for route in found.keys() - refused), found


def test_a_users_model_is_split_rightly_or_refused_with_a_remedy():
    found = compared("filled halo")["state split"]
    assert "Upgrade JAX" in found if isinstance(found, str) else found < 1e-12
