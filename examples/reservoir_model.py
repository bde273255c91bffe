"""The model of reservoir.toml: rain fills the soil, which drains through a stream."""

import jax.numpy as jnp

import jaxda as da


def reservoir(soil_hours, stream_hours, noise, dt=0.5):
    """Two linear stores in series. The state is the outflow of each, in mm per hour."""

    def drift(t, x, inputs):
        soil, stream = x
        return jnp.stack([(inputs["rain"] - soil) / soil_hours, (soil - stream) / stream_hours])

    return da.models.SDE(drift, noise=noise, dt=dt, scheme="rk4")
