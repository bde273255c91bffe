"""Methods of a user's own, and the standard ones, from an experiment file."""

import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxda as da
from jaxda.extend import Evidence
from jaxda.io.experiment.loading import load_experiment
from tests.exact import linear_problem

PAGE = (Path(__file__).parents[1] / "docs/guides/extending.md").read_text(encoding="utf-8")
LINEAR = linear_problem()


@pytest.fixture
def load(tmp_path):
    def load(method):
        (tmp_path / "data.csv").write_text("time,y\n0,1\n1,2\n")
        (tmp_path / "serial.py").write_text(re.findall(r"```python\n(.*?)```", PAGE, re.S)[0])
        (tmp_path / "e.toml").write_text(
            '[dynamics]\nname = "kuramoto_sivashinsky"\ndim = 4\n'
            "[initial]\nmean = [0, 0, 0, 0]\ncov = 1\n"
            '[observations]\nfile = "data.csv"\ncolumns = "y"\nindices = [0]\nnoise = 1\n'
            f"[method]\n{method}\n"
        )
        return load_experiment(tmp_path / "e.toml").method

    return load


def test_the_manuals_one_file_method_is_the_exact_smoother_of_its_members(load):
    method = load('name = "serial.py:SerialFilter"')
    members = np.random.default_rng(0).normal(size=(5, 3))
    exact = replace(LINEAR, noise=0 * LINEAR.noise, mean=members.mean(0), cov=np.cov(members.T))
    model = da.StateSpaceModel(
        da.models.Linear(exact.matrix, 0), exact.model.observation, da.Samples(members), 0
    )
    result = da.assimilate(model, exact.observations, method, lag=2, key=0, save="covariance")
    for ours, theirs in zip(
        (result.smoothed.mean, result.smoothed.covariance), exact.estimates(2), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-10)
    assert_allclose(result.log_likelihood, exact.log_likelihood)


def test_the_manuals_importance_sampler_finds_the_exact_smoother():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.S):
        exec(block, names)
        if "ImportanceSampler" in names:
            break
    exact = replace(LINEAR, times=LINEAR.times[:3], values=LINEAR.values[:3])
    method = names["ImportanceSampler"]()
    result = da.assimilate(exact.model, exact.observations, method, members=10**5, lag=2, key=0)
    (mean, cov), weights = exact.estimates(2), np.exp(result.state.log_weights)
    errors = np.sqrt(np.diagonal(cov, axis1=1, axis2=2) * np.sum(weights**2))
    assert np.all(np.abs(result.smoothed.mean - mean) < 4 * errors)


def test_a_method_that_reports_no_fault_has_it_found():
    model = replace(LINEAR.model, observation=da.observe.Function(lambda t, x, _: x[:2] / 0, 1.0))
    with pytest.raises(da.DivergenceError, match="observation operator"):
        da.assimilate(model, LINEAR.observations, da.EAKF(), members=5, key=0)


def test_a_matrix_of_the_wrong_shape_is_named():
    class Careless(da.extend.KalmanTransform):
        def matrix(self, anomalies, innovation, key):
            return anomalies

    with pytest.raises(da.InputError, match=r"Careless.matrix must return .* \(5, 5\)"):
        da.assimilate(LINEAR.model, LINEAR.observations, Careless(), members=5, key=0)


def test_a_weighted_method_needs_no_constructor():
    class Collapse(da.extend.WeightedTransform):
        def equalize(self, states, log_weights, key):
            return jnp.tile(jnp.exp(log_weights)[:, None], len(states)), None

    assert Collapse(rejuvenation=0.5).rejuvenation == 0.5


@pytest.mark.parametrize(
    ("table", "kind", "field", "value"),
    [
        ('name = "denkf"\nadaptive_inflation = true', da.DEnKF, "adaptive_inflation", 0.04),
        ('name = "EnKF-N"\ncertainty = 2\nrelaxation = 0.5', da.EnKFN, "relaxation", 0.5),
        ('name = "ienks"\nfinite_size = true\nlag = 2', da.IEnKS, "certainty", 1),
        ('name = "var3d"\ncov = "climatology"\nscale = 0.02', da.Var3D, "scale", 0.02),
        ('name = "var3d"\n[method.cov]\nu = 1\nv = 2', da.Var3D, "cov", {"u": 1, "v": 2}),
        ('name = "var4d"\nobservations = "newest"', da.Var4D, "observations", "newest"),
    ],
)
def test_the_standard_methods_have_names_in_a_file(load, table, kind, field, value):
    method = load(table)
    assert type(method) is kind
    assert getattr(method, field) == value


@pytest.mark.parametrize("value", [0.3, 5.0, -1e6])
def test_the_derivative_of_each_log_likelihood_is_that_members_own_score(value):
    members, noise = np.random.default_rng(0).normal(size=(4, 3)), np.eye(3) + 0.5
    y = np.array([value, np.nan, 1.0])

    def terms(members):
        evidence = Evidence.gaussian(jnp.sin(members), y, da.DenseCovariance(noise))
        return evidence.log_likelihoods()[0]

    def exact(members):
        misses = y[None, ::2] - jnp.sin(members[:, ::2])
        return -jnp.sum(misses @ np.linalg.inv(noise[::2, ::2]) * misses, axis=1) / 2

    for derivative in jax.jacrev, jax.hessian:
        found, expected = (jax.jit(derivative(f))(members) for f in (terms, exact))
        assert_allclose(found, expected, rtol=1e-9, atol=1e-8)
