"""What a released jaxda offered still works, and the design that keeps it so still holds."""

import ast
import inspect
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from tests.engine import split_runs
from tests.methods import stored
from tests.released import surface


def test_the_public_surface_has_lost_nothing():
    released = Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()
    assert set(released) - set(surface.lines()) == set()


@pytest.mark.parametrize("kind", ["linear", "analog", "metric"])
def test_a_released_fit_filters_as_it_did(kind, tmp_path):
    model = da.load_fit(stored(f"{kind}.fit.nc", tmp_path)).model
    waves = np.c_[np.sin(np.arange(60) / 3), np.cos(np.arange(60) / 3)]
    record = da.Observations(np.arange(60), waves[:, : model.initial.layout.size])
    result = da.assimilate(model, record, da.ETKF(), members=8, key=0, throw=False)
    assert_allclose(result.mean, np.load(stored(f"{kind}.fit.npy", tmp_path)), atol=1e-8)


def test_a_released_split_state_resumes_to_the_released_answer(tmp_path):
    pytest.importorskip("tensorstore")
    state = da.load_checkpoint(stored("split.nc", tmp_path))
    rest = split_runs.run(split_runs.plane(8, 4), slice(2, None), resume=state)
    assert_allclose(split_runs.numbers(rest), np.load(stored("split.npy", tmp_path)), atol=1e-9)


def test_a_method_of_a_users_with_a_constructor_of_its_own():
    class Damped(da.extend.KalmanTransform):
        share: float

        def __init__(self, share, **others):
            super().__init__(1.5, **others)
            self.share = share

        def matrix(self, anomalies, innovation, key):
            return da.transforms.square_root_transform(self.share * anomalies, innovation)

    method = Damped(0.5, relaxation=0.25)
    assert (method.share, method.inflation, method.relaxation) == (0.5, 1.5, 0.25)
    with pytest.raises(da.InputError, match="relaxation must be between"):
        Damped(0.5, relaxation=2)


def test_no_method_is_more_than_three_classes_below_a_module():
    named = [getattr(da, name) for name in da.__all__ if name[0].isupper()]
    methods = [kind for kind in named if issubclass(kind, da.extend.Method)]
    assert max(kind.__mro__.index(eqx.Module) for kind in methods) == 3


@pytest.mark.parametrize("kind", [da.UKF, da.EAKF])
def test_the_two_examples_of_the_interface_import_public_names_only(kind):
    tree = ast.parse(inspect.getsource(inspect.getmodule(kind)))
    imported = {
        f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    own = {name for name in imported if name.startswith("jaxda")}
    assert "jaxda.extend.Method" in own
    assert own <= set(surface.lines())
