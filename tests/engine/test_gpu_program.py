"""Read the program lowered for CUDA, where a loop or a branch on data waits for the host."""

from collections import Counter

import jax
import numpy as np
import pytest
from jax import lax

import jaxda as da
from jaxda.numerics.algebra import linalg

MODEL = da.StateSpaceModel(
    da.models.Lorenz96(12, noise=0.1), da.observe.Identity(1.0), da.Gaussian(np.ones(12), 1.0), 0.0
)
OBSERVATIONS = da.Observations(0.1 * np.arange(1, 41), np.ones((40, 12)))
# The method, its members, and its loops and branches. docs/evidence/devices-results.md says why.
CASES = {
    "Kalman": (da.Kalman(), 2, (0, 1)),
    "EnKF": (da.EnKF(1.02), 50, (0, 1)),
    "ETKF": (da.ETKF(1.02), 10, (0, 1)),
    "ETKF, in the observations' space": (da.ETKF(1.02), 50, (0, 1)),
    "LETKF": (da.ETKF(1.02, localization=da.GaspariCohn(2.0)), 7, (0, 2)),
    "LETKF, by a series": (da.ETKF(1.02, localization=da.GaspariCohn(4.0)), 20, (1, 2)),
    "ParticleFilter": (da.ParticleFilter(regularization=0.5), 50, (0, 0)),
}


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))


def inside(region):
    return [view.operation for block in region for view in block]


def waits(program):
    """The loops and branches on data, along the usual path, which is a branch's first."""
    module = program.compiler_ir()
    functions = {function.name.value: function.operation for function in module.body}

    def is_constant(value):
        return getattr(value.owner, "name", None) == "stablehlo.constant"

    def count(region):
        found = Counter()
        for operation in inside(region):
            regions = list(operation.regions)
            if operation.name == "func.call":
                regions = functions[operation.attributes["callee"].value].regions
            elif operation.name == "stablehlo.while":
                test = inside(regions[0])[-1].operands[0].owner
                counted = test.name == "stablehlo.compare" and is_constant(test.operands[1])
                found["loops"] += not (counted and "tensor<i" in str(test.operands[0].type))
            elif operation.name in ("stablehlo.case", "stablehlo.if"):
                # The choice of platform is a constant, which the compiler folds.
                found["branches"] += len(regions) > 1 and not is_constant(operation.operands[0])
                regions = regions[:1]
            for inner in regions:
                found.update(count(inner))
        return found

    found = count(functions["main"].regions[0])
    return found["loops"], found["branches"]


def coarse_products(program):
    lines = [line for line in program.as_text().splitlines() if "stablehlo.dot_general" in line]
    assert lines
    return [line for line in lines if "[HIGHEST, HIGHEST]" not in line]


def run_of(name):
    method, members, _ = CASES[name]

    def run(values):
        observations = da.Observations(OBSERVATIONS.times, values)
        settings = {"members": members, "lag": 2, "key": 0, "throw": False}
        result = da.assimilate(MODEL, observations, method, **settings)
        return result.log_likelihood + result.smoothed.mean.sum() + result.smoothed.variance.sum()

    return run


def test_the_count_sees_what_depends_on_data_and_nothing_else():
    def function(x):
        x = lax.while_loop(lambda x: x.sum() < 9, lambda x: 2 * x @ x, x)
        x = lax.fori_loop(0, x[0, 0].astype(int), lambda _, x: x + 1, x)
        return lax.fori_loop(0, 3, lambda _, x: lax.cond(x[0, 0] > 0, abs, lambda x: -x, x), x)

    program = lowered(function, np.ones((2, 2)))
    assert waits(program) == (2, 1)
    assert len(coarse_products(program)) == 1


@pytest.mark.parametrize("name", CASES)
def test_a_cycle_waits_only_where_it_must_and_its_products_are_precise(name):
    program = lowered(run_of(name), OBSERVATIONS.values)
    assert waits(program) == CASES[name][2]
    assert not coarse_products(program)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_products_of_a_gradient_are_precise_too(name):
    assert not coarse_products(lowered(jax.grad(run_of(name)), OBSERVATIONS.values))


@pytest.mark.parametrize(
    ("dtype", "largest", "size"), [(np.float64, 1e5, 12), (np.float32, 1e3, 3)]
)
@pytest.mark.parametrize("fixed", [False, True])
def test_a_fixed_count_of_steps_finds_the_root_and_its_derivative(
    dtype, largest, size, fixed, monkeypatch
):
    if fixed:
        monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())
    rng = np.random.default_rng(0)
    vectors, change = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(size, size))
    change += change.T

    @jax.jit
    def both(gram):
        return jax.jvp(
            lambda g: linalg.shifted_inverse_root(g, True), [gram], [change.astype(dtype)]
        )

    for top in (0.0, 1.0, largest):
        values = top * np.linspace(0, 1, size) ** 4
        root, slope = both((vectors * values @ vectors.T).astype(dtype))
        s = np.sqrt(1 + values)
        expected = -(vectors.T @ change @ vectors) / (np.outer(s, s) * np.add.outer(s, s))
        tolerance = 10 * (1 + top) * np.finfo(dtype).eps
        np.testing.assert_allclose(root, vectors / s @ vectors.T, atol=tolerance)
        np.testing.assert_allclose(slope, vectors @ expected @ vectors.T, atol=tolerance)
