"""The log-posterior of some parameters, as a function of one vector with no bounds."""

from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxda.core import Cycle, Scalar
from jaxda.engine.assimilator import Assimilator, FilterState
from jaxda.engine.method import Method
from jaxda.filters.hybrid import Hybrid
from jaxda.learn.inference.unbounded import Link
from jaxda.learn.tuning.objective import with_values
from jaxda.learn.tuning.strategy import weights_members
from jaxda.localization.tapers import tapers_in

# With up to this many numbers, forward mode is quicker than reverse mode through the time loop.
_MOST_FORWARD = 4


def gives_joint_density(method: Method) -> bool:
    """Whether the log-likelihood is that of the whole record, so that its curvature is an error."""
    return not isinstance(method, Hybrid) and not (tapers_in(method) and weights_members(method))


class Density(eqx.Module):
    """A parameter with no prior has one that is flat in its coordinates."""

    run: Assimilator
    links: dict[str, Link]
    priors: dict[str, Callable[[Array], Array]]
    reads: Hashable = eqx.field(static=True, default=None)  # of the priors: see `snapshot`

    @property
    def size(self) -> int:
        return sum(link.count for link in self.links.values())

    @property
    def origin(self) -> Float[Array, " d"]:
        return jnp.zeros(self.size, self.run.model.initial.dtype)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each parameter's coordinates lie in the vector."""
        found, end = {}, 0
        for path in sorted(self.links):
            found[path] = slice(end, end := end + self.links[path].count)
        return found

    def values(self, point: Float[Array, " d"]) -> dict[str, Array]:
        return {path: self.links[path](point[part])[0] for path, part in self.slices.items()}

    def log_prior(self, point: Float[Array, " d"]) -> Scalar:
        total = jnp.zeros((), point.dtype)
        for path, prior in self.priors.items():
            value, log_jacobian = self.links[path](point[self.slices[path]])
            total += jnp.sum(prior(value)).astype(point.dtype) + log_jacobian
        return total

    def log_likelihood(self, point: Float[Array, " d"], key: PRNGKeyArray) -> Scalar:
        """NaN if the filter fails."""
        run = with_values(self.run, self.values(point))
        step = run.step

        def advance(state: FilterState, cycle: Cycle) -> tuple[FilterState, Scalar]:
            state, record = step(state, cycle)
            total = record.log_likelihood + (record.gross.log_density if record.gross else 0)
            return state, jnp.where(record.fault == 0, total, jnp.nan)

        return lax.scan(advance, run.init(key), run.cycles)[1].sum()

    def __call__(self, point: Float[Array, " d"], key: PRNGKeyArray) -> Scalar:
        """Minus infinity where the filter fails, so that a sampler turns back."""
        total = self.log_prior(point) + self.log_likelihood(point, key)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def with_slope(
        self, point: Float[Array, " d"], key: PRNGKeyArray
    ) -> tuple[Scalar, Float[Array, " d"]]:
        if self.size > _MOST_FORWARD:
            return jax.value_and_grad(lambda point: self(point, key))(point)
        slope, value = jax.jacfwd(lambda point: (self(point, key),) * 2, has_aux=True)(point)
        return value, slope


value_at = eqx.filter_jit(Density.__call__)
value_and_slope_at = eqx.filter_jit(Density.with_slope)


@eqx.filter_jit
def values_of(density: Density, points: Float[Array, "chains draws d"]) -> dict[str, Array]:
    return jax.vmap(jax.vmap(density.values))(points)
