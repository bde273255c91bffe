import jax
import pytest

import jaxda as da
from tests.methods import METHODS, MODEL, OBSERVATIONS, SETTINGS, every_method


@every_method()
def test_a_method_exports_for_cuda_unless_it_calls_the_host(name):
    @jax.jit
    def run(key):
        method, settings = METHODS[name].method, SETTINGS | {"key": key}
        result = da.assimilate(MODEL, OBSERVATIONS, method, **settings, throw=False)
        return result.smoothed.mean, result.log_likelihood, result.status.code

    export = jax.export.export(run, platforms=["cuda"])
    if METHODS[name].calls_host:
        with pytest.raises((ValueError, NotImplementedError), match=r"callback|backend cpu"):
            export(jax.random.key(0))
        return
    exported = export(jax.random.key(0))
    assert exported.platforms == ("cuda",)
    assert "custom_call @lapack" not in exported.mlir_module()
