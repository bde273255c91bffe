"""One observation, set against an ensemble: all that an analysis needs to know of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxda.core.covariance.operators import LOG_TWO_PI, Covariance, DiagonalCovariance
from jaxda.core.ensemble import center
from jaxda.numerics.algebra.linalg import safe_sqrt, saturating_square


class Whitener(eqx.Module):
    """The observation noise on the entries that are not missing."""

    observed: Bool[Array, " p"]
    noise: Covariance

    @staticmethod
    def of(y: Float[Array, " p"], noise: Covariance) -> "Whitener":
        observed = ~jnp.isnan(y)
        return Whitener(observed, noise.restrict(observed))

    def __call__(self, x: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
        """R^(-1/2) x, with zeros at the missing entries."""
        return self.noise.whiten(jnp.where(jnp.broadcast_to(self.observed, x.shape), x, 0))

    def log_normalizers(self) -> Float[Array, " p"]:
        """Each entry's share of the logarithm of the Gaussian density's constant."""
        if isinstance(self.noise, DiagonalCovariance):
            share = jnp.log(self.noise.variances)
        else:
            count = jnp.sum(self.observed, dtype=self.noise.log_det().dtype)
            share = self.noise.log_det() / jnp.maximum(count, 1)
        return jnp.where(self.observed, -0.5 * (share + LOG_TWO_PI), 0)


class Evidence(eqx.Module):
    """The likelihood of each member, entry by entry. The last axis of every array is the entry.

    The log-likelihood of member i is sum(log_terms[i] + log_offsets). With Gaussian noise it is
    also sum(log_normalizers) - |innovation - anomalies[i]|^2 / 2, in whitened units, which is the
    form that Kalman-type methods read. Missing entries are zero throughout.
    """

    log_terms: Float[Array, "M p"]
    log_offsets: Float[Array, " p"]
    observed: Bool[Array, " p"]
    anomalies: Float[Array, "M p"] | None = None
    innovation: Float[Array, " p"] | None = None
    log_normalizers: Float[Array, " p"] | None = None
    perturbations: Float[Array, "M p"] | None = None  # standard normal, for the stochastic EnKF
    predicted: Float[Array, "M p"] | None = None  # in the observations' own units

    @staticmethod
    def gaussian(
        predicted: Float[Array, "M p"], y: Float[Array, " p"], noise: Covariance
    ) -> "Evidence":
        whiten = Whitener.of(y, noise)
        mean, anomalies = center(predicted)
        anomalies, innovation = whiten(anomalies), whiten(y - mean)
        # Split the innovation at the ensemble's edge. What lies beyond is common to all members,
        # and if it were left in their terms it could overflow or round their differences away.
        near = lax.stop_gradient(jnp.clip(innovation, anomalies.min(0), anomalies.max(0)))
        # This is zero, but its derivative moves the mean's share from the offset to the terms. So
        # the derivative of a member's terms is its own score, whatever the other members are.
        moved = whiten(mean - lax.stop_gradient(mean))
        beyond, gaps = innovation + moved - near, (near - moved)[None] - anomalies
        normalizers = whiten.log_normalizers()
        return Evidence(
            log_terms=-gaps * (0.5 * gaps + beyond[None]),
            log_offsets=normalizers - 0.5 * saturating_square(beyond),
            observed=whiten.observed,
            anomalies=anomalies,
            innovation=innovation,
            log_normalizers=normalizers,
            predicted=predicted,
        )

    @property
    def whitened(self) -> tuple[Float[Array, "M p"], Float[Array, " p"]]:
        """R^(-1/2) (h(member) - mean of h) and R^(-1/2) (y - mean of h), for Gaussian noise R."""
        assert self.anomalies is not None and self.innovation is not None
        return self.anomalies, self.innovation

    @property
    def log_constant(self) -> Float[Array, ""]:
        """-log det(2 pi R) / 2 over the observed entries, for Gaussian noise R."""
        assert self.log_normalizers is not None
        return jnp.sum(self.log_normalizers)

    def log_likelihoods(self) -> tuple[Float[Array, " M"], Float[Array, ""]]:
        """The members' log-likelihoods, less a common offset, and that offset.

        The offset has no derivative by the members, so that of the first item is their scores.
        """
        return jnp.sum(self.log_terms, axis=1), jnp.sum(self.log_offsets)

    def is_invalid(self) -> Bool[Array, ""]:
        """Whether the operator, the noise or the log-density gave something unusable."""
        if self.innovation is not None:
            return ~jnp.isfinite(self.innovation).all()
        return ~(self.log_terms < jnp.inf).all()

    def transposed(self) -> "Evidence":
        """With the entries first, so that gathering some of them reads whole rows."""
        return jax.tree.map(jnp.transpose, self)

    def tempered(self, power: Float[Array, "*#p"]) -> "Evidence":
        """The evidence of the likelihood to this power, which may differ by entry."""

        def times(factor: Array, leaf: Array | None) -> Array | None:
            if leaf is None:
                return None
            factor = jnp.broadcast_to(factor, leaf.shape)
            # A power of 0 must also silence an impossible observation, whose term is -inf.
            impossible = jnp.isneginf(leaf)
            scaled = factor * jnp.where(impossible, 0, leaf)
            return jnp.where(impossible & (factor > 0), -jnp.inf, scaled)

        root = safe_sqrt(power)
        return Evidence(
            log_terms=times(power, self.log_terms),  # pyright: ignore[reportArgumentType]
            log_offsets=times(power, self.log_offsets),  # pyright: ignore[reportArgumentType]
            observed=self.observed,
            anomalies=None if self.anomalies is None else self.anomalies * root.reshape(1, -1),
            innovation=None if self.innovation is None else self.innovation * root,
            log_normalizers=times(power, self.log_normalizers),
            perturbations=self.perturbations,
        )
