"""Find out whether a user's operator gives a direction, so that 359 may be taken as near to 1."""

import math
import re
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxda.numerics.trees import is_traced

_TURNS = 360.0, 2 * math.pi
_STEPS = 2048
_RADIUS = 1000.0  # of the loop, so that it goes round any origin that the operator subtracts
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def period_of(
    operator: Callable[[Float[Array, " slots"]], Float[Array, ""]], periods: Sequence[float]
) -> float:
    """A full turn in the operator's unit if it gives a direction, and else 0.

    The operator's inputs, of which those with a period are angles, are led once round a loop. A
    direction then jumps by a full turn at its seam, which no ordinary quantity does.
    """
    program = str(jax.make_jaxpr(operator)(jnp.ones(len(periods))))
    if "callback" in program or not (any(periods) or re.search(r"\b(atan2|rem)\b", program)):
        return 0.0
    shares = np.linspace(0, 1.1, _STEPS)[:, None]
    phases = 2 * np.pi * shares + _GOLDEN_ANGLE * np.arange(len(periods))
    angles = ((shares + 0.3) % 1 - 0.5) * np.array(periods)
    with jax.ensure_compile_time_eval():
        loop = jnp.asarray(np.where(np.array(periods) > 0, angles, _RADIUS * np.cos(phases)))
        values = jax.vmap(operator)(loop)
    if is_traced(values):  # the operator holds a traced number, so only `angles` can tell
        return 0.0
    steps = np.abs(np.diff(np.asarray(values, float)))
    before, here, after = steps[:-2], steps[1:-1], steps[2:]
    for turn in _TURNS:
        if ((np.abs(here - turn) < 0.02 * turn) & (before + after < 0.04 * turn)).any():
            return turn
    return 0.0
