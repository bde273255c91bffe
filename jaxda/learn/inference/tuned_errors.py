"""The standard errors of values that tuning has taken to the likelihood's peak."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxda.core import Observations
from jaxda.errors import AssimilationWarning, InputError
from jaxda.learn.chained import one_run
from jaxda.learn.inference import laplace
from jaxda.learn.inference.density import Density, gives_joint_density
from jaxda.learn.inference.unbounded import link
from jaxda.learn.tuning.parameters import Parts, select
from jaxda.learn.tuning.strategy import weights_members
from jaxda.localization.tapers import tapers_in


def errors_at(
    parts: Parts,
    observations: Observations,
    paths: list[str],
    members: int | None,
    key: PRNGKeyArray,
    gate: Any,
) -> dict[str, np.ndarray] | None:
    model, method = parts
    # With a taper, tuning scores each value alone, so it does not end at the likelihood's peak.
    if tapers_in(method) or not gives_joint_density(method) or weights_members(method):
        return None
    try:
        links = {p.path: link(p, model.initial.dtype) for p in select(parts, paths)}
    except InputError:  # a spectrum, or a value on its bound
        return None
    density = Density(one_run(model, observations, method, members=members, gate=gate), links, {})
    found = laplace.curvature(density, np.zeros(density.size), key)
    if (doubt := laplace.doubt(density, found)) is not None:
        warnings.warn(doubt, AssimilationWarning, stacklevel=4)
    return laplace.standard_errors(density, found) if found.is_peak else None
