import jax
import pytest

import jaxda as da
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, every_method

PROBLEM = MODEL, OBSERVATIONS
VERBS = {
    "smooth_bridges": lambda key: (
        da.smooth_bridges(*PROBLEM, da.ParticleFilter(), members=4, key=key, throw=False).mean
    ),
    "sample_paths": lambda key: da.sample_paths(*PROBLEM, key=key, throw=False).mean,
    "most_likely_path": lambda key: da.most_likely_path(*PROBLEM, throw=False).states,
}


def assert_exports(run):
    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(jax.random.key(0))
    assert exported.platforms == ("cuda",)
    assert "custom_call @lapack" not in exported.mlir_module()


@every_method()
def test_a_method_exports_for_cuda_unless_it_calls_the_host(name):
    def run(key):
        method, settings = METHODS[name].method, SETTINGS | {"key": key}
        result = da.assimilate(MODEL, OBSERVATIONS, method, **settings, throw=False)
        return result.smoothed.mean, result.log_likelihood, result.status.code

    if METHODS[name].calls_host:
        with pytest.raises((ValueError, NotImplementedError), match=r"callback|backend cpu"):
            assert_exports(run)
    else:
        assert_exports(run)


@pytest.mark.parametrize("name", ["EnKF", "IEnKS"])
def test_a_record_and_a_state_can_be_arguments_of_an_exported_run(name):
    def run(record, state=None):
        method = METHODS[name].method
        return da.assimilate(MODEL, record, method, **SETTINGS, resume=state, throw=False)

    state = run(OBSERVATIONS[:3]).state
    for arguments in (OBSERVATIONS,), (OBSERVATIONS[3:], state):
        jitted = jax.jit(lambda *arguments: run(*arguments).smoothed.mean)
        assert (
            "callback"
            not in jax.export.export(jitted, platforms=["cuda"])(*arguments).mlir_module()
        )


@pytest.mark.parametrize("name", VERBS)
def test_the_other_smoothers_export_too(name):
    assert_exports(VERBS[name])
