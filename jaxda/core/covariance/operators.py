"""Covariances as operators on flat vectors: they sample, whiten and give a log-density."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxda.core.alignment import LABELS, Axes, axes_of, squared
from jaxda.core.arguments import hyperparameter, real_array
from jaxda.errors import InputError
from jaxda.numerics.algebra import lapack, linalg
from jaxda.numerics.normal import lean_normal
from jaxda.numerics.trees import is_traced

LOG_TWO_PI = math.log(2 * math.pi)


class Covariance(eqx.Module):
    """A covariance C of vectors of length `size`. Every operation acts on the last axis."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def white_size(self) -> int:
        """How many standard normal numbers make one draw."""
        return self.size

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def color(self, white: Float[Array, "*batch k"]) -> Float[Array, "*batch n"]:
        """G white, where G G' = C. C may be singular."""

    @abc.abstractmethod
    def whiten(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """W x, where W' W is the inverse of C."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]: ...

    def restrict(self, observed: Bool[Array, " n"]) -> "Covariance":
        """C on the observed entries and the identity on the others."""
        return DenseCovariance.unchecked(self.dense()).restrict(observed)

    def factorized(self) -> "Covariance":
        """The same operator with its factors computed once, for use in a loop."""
        return self

    def is_definite(self) -> bool:
        """Whether C can be inverted; true when tracing hides the values."""
        with jax.ensure_compile_time_eval():
            return is_traced(self) or bool(jnp.isfinite(self.log_det()))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*batch n"]:
        """Draws from N(0, C)."""
        dtype = jax.tree.leaves(self)[0].dtype
        return self.color(lean_normal(key, (*shape, self.white_size), dtype))

    def log_density(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        """log N(x; 0, C)."""
        distance = jnp.sum(self.whiten(x) ** 2, axis=-1)
        return -0.5 * (distance + self.log_det() + self.size * LOG_TWO_PI)

    def factor(self) -> Float[Array, "n k"]:
        """The matrix G of `color`."""
        return self.color(jnp.eye(self.white_size, dtype=jax.tree.leaves(self)[0].dtype)).T

    @linalg.full_precision
    def dense(self) -> Float[Array, "n n"]:
        factor = self.factor()
        return factor @ factor.T

    @classmethod
    def unchecked(cls, *leaves: Any) -> Any:
        """An instance from fields that are already known to be valid."""
        instance = object.__new__(cls)
        names = (name for name in cls.__dataclass_fields__ if not name.startswith("_given"))  # pyright: ignore
        for name, leaf in zip(names, leaves, strict=True):
            object.__setattr__(instance, name, leaf)
        return instance


def _rows(vector: Array, like: Array) -> Array:
    return jnp.broadcast_to(vector, like.shape)


def check_variances(name: str, variances: Array) -> Array:
    if not is_traced(variances) and (lowest := np.asarray(variances).min(initial=0)) < 0:
        raise InputError(
            f"{name} holds a negative variance (a negative eigenvalue), {lowest:g}; "
            "a covariance must be positive semi-definite."
        )
    return variances


def check_matrices(name: str, matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Refuse what is not symmetric and positive semi-definite, whatever the variables' units."""
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"{name} must be a square matrix, but has shape {matrices.shape}.")
    if is_traced(matrices):
        return matrices
    host = np.asarray(matrices, np.float64)
    std = np.sqrt(np.abs(np.diagonal(host, axis1=-2, axis2=-1)))
    std = np.where(std == 0, np.where(std.max() > 0, std.max(), 1), std)
    correlation = host / std[..., :, None] / std[..., None, :]
    tolerance = max(1e-8, 10 * host.shape[-1] * float(np.finfo(matrices.dtype).eps))
    if np.abs(correlation - np.swapaxes(correlation, -1, -2)).max() > tolerance:
        raise InputError(f"{name} is not symmetric; pass the covariance itself, not a factor.")
    if np.linalg.eigvalsh(correlation).min() < -tolerance:
        raise InputError(
            f"{name} has a negative eigenvalue, {np.linalg.eigvalsh(host).min():.3g}; "
            "a covariance must be positive semi-definite."
        )
    return matrices


class DiagonalCovariance(Covariance):
    """diag(variances)."""

    variances: Float[Array, " n"]
    # The labels of the array that it was made from, if that had any, and its shape.
    _given_axes: Axes = eqx.field(init=False, **LABELS)
    _given_shape: tuple[int, ...] = eqx.field(init=False, **LABELS)

    def __init__(self, variances: Any) -> None:
        self.variances = check_variances("variances", real_array("variances", variances)).ravel()
        if axes := axes_of(variances):
            self._given_axes, self._given_shape = axes, variances.shape

    def _rearranged(self, change: Callable[[Array], Array]) -> Covariance:
        return self.unchecked(change(self.variances.reshape(self._given_shape)).ravel())

    @property
    def size(self) -> int:
        return len(self.variances)

    def diagonal(self) -> Float[Array, " n"]:
        return self.variances

    def color(self, white: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return white * _rows(linalg.safe_sqrt(self.variances), white)

    def whiten(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return x * _rows(lax.rsqrt(self.variances), x)

    def log_det(self) -> Float[Array, ""]:
        return jnp.sum(jnp.log(self.variances))

    def restrict(self, observed: Bool[Array, " n"]) -> Covariance:
        return DiagonalCovariance.unchecked(jnp.where(observed, self.variances, 1))


class DenseCovariance(Covariance):
    """A full symmetric positive semi-definite matrix."""

    matrix: Float[Array, "n n"]
    _given_axes: Axes = eqx.field(init=False, **LABELS)

    def __init__(self, matrix: Any) -> None:
        if axes := axes_of(matrix := squared(matrix)):
            self._given_axes = axes
        self.matrix = check_matrices("matrix", real_array("matrix", matrix))
        if self.matrix.ndim != 2:
            raise InputError(f"matrix must have two axes, but has shape {self.matrix.shape}.")

    def _rearranged(self, change: Callable[[Array], Array]) -> Covariance:
        return self.unchecked(change(self.matrix))

    @property
    def size(self) -> int:
        return len(self.matrix)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.diagonal(self.matrix)

    def dense(self) -> Float[Array, "n n"]:
        return self.matrix

    def factor(self) -> Float[Array, "n n"]:
        # The root of the correlations, so that variables in small units are not rounded away.
        std = linalg.safe_sqrt(self.diagonal())
        scale = linalg.safe_reciprocal(std)
        return std[:, None] * linalg.symmetric_root(scale[:, None] * self.matrix * scale[None, :])

    def cholesky(self) -> Float[Array, "n n"]:
        return lapack.cholesky(self.matrix)

    @linalg.full_precision
    def color(self, white: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return white @ self.factor().T

    def whiten(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        columns = x.reshape(-1, self.size).T
        return lapack.solve_triangular(self.cholesky(), columns, lower=True).T.reshape(x.shape)

    def log_det(self) -> Float[Array, ""]:
        return linalg.cholesky_log_det(self.cholesky())

    def restrict(self, observed: Bool[Array, " n"]) -> Covariance:
        identity = jnp.eye(self.size, dtype=self.matrix.dtype)
        both = observed[:, None] & observed[None, :]
        return DenseCovariance.unchecked(jnp.where(both, self.matrix, identity))

    def factorized(self) -> Covariance:
        return _FactorizedCovariance.unchecked(self.matrix, self.factor(), self.cholesky())


class _FactorizedCovariance(DenseCovariance):
    root: Float[Array, "n n"]
    lower: Float[Array, "n n"]

    def factor(self) -> Float[Array, "n n"]:
        return self.root

    def cholesky(self) -> Float[Array, "n n"]:
        return self.lower

    def restrict(self, observed: Bool[Array, " n"]) -> Covariance:
        restricted = DenseCovariance.restrict(self, observed)
        assert isinstance(restricted, DenseCovariance)
        lower = lax.cond(observed.all(), lambda: self.lower, lambda: restricted.cholesky())
        return _FactorizedCovariance.unchecked(restricted.matrix, lower, lower)


class LowRankCovariance(Covariance):
    """modes modes' + diag(variances), with `modes` of shape (n, rank)."""

    modes: Float[Array, "n rank"]
    variances: Float[Array, "*#n"]

    def __init__(self, modes: Any, variances: Any = 0.0) -> None:
        self.modes = real_array("modes", modes)
        self.variances = check_variances("variances", real_array("variances", variances))
        if self.modes.ndim != 2 or self.variances.shape not in ((), self.modes.shape[:1]):
            raise InputError(
                "modes must have shape (n, rank) and variances () or (n,), "
                f"but they have {self.modes.shape} and {self.variances.shape}."
            )

    @property
    def size(self) -> int:
        return len(self.modes)

    @property
    def white_size(self) -> int:
        return sum(self.modes.shape)

    @property
    def _nugget(self) -> DiagonalCovariance:
        variances = self.variances.astype(self.modes.dtype)
        return DiagonalCovariance.unchecked(jnp.broadcast_to(variances, (self.size,)))

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.sum(self.modes**2, axis=1) + self._nugget.variances

    @linalg.full_precision
    def color(self, white: Float[Array, "*batch k"]) -> Float[Array, "*batch n"]:
        return self._nugget.color(white[..., : self.size]) + white[..., self.size :] @ self.modes.T

    @linalg.full_precision
    def whiten(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        modes, x = self._nugget.whiten(self.modes.T), self._nugget.whiten(x)
        root = linalg.shifted_inverse_root(modes @ modes.T)
        return x - (x @ modes.T) @ linalg.inverse_root_core(root) @ modes

    @linalg.full_precision
    def log_det(self) -> Float[Array, ""]:
        modes = self._nugget.whiten(self.modes.T)
        return self._nugget.log_det() + linalg.shifted_log_det(modes @ modes.T)

    def restrict(self, observed: Bool[Array, " n"]) -> Covariance:
        modes = jnp.where(observed[:, None], self.modes, 0)
        return LowRankCovariance.unchecked(modes, self._nugget.restrict(observed).diagonal())


class SpectralCovariance(Covariance):
    """A stationary covariance on a periodic grid, applied by FFT.

    `spectrum` has the grid's shape and holds the eigenvalues in the order of `numpy.fft.fftn`;
    its mean is the variance at a point. Wavenumbers k and -k must have the same value.
    """

    spectrum: Float[Array, "*grid"]

    def __init__(self, spectrum: Any) -> None:
        self.spectrum = check_variances("spectrum", real_array("spectrum", spectrum))
        if self.spectrum.ndim == 0:
            raise InputError("spectrum must have the shape of the grid, but is one number.")
        if not is_traced(self.spectrum):
            host = np.asarray(self.spectrum)
            mirrored = np.roll(np.flip(host), 1, axis=tuple(range(host.ndim)))
            if np.abs(host - mirrored).max() > 1e-5 * host.max():
                raise InputError(
                    "spectrum must be equal at wavenumbers k and -k, in the order of "
                    "numpy.fft.fftn (not shifted, not halved)."
                )

    @staticmethod
    def gaussian(shape: tuple[int, ...], length: Any, variance: Any = 1.0) -> "SpectralCovariance":
        """variance exp(-distance^2 / (2 length^2)), with `length` in grid points."""
        length = hyperparameter("length", length, positive=True)
        variance = hyperparameter("variance", variance)
        axes = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
        squared = jnp.asarray(sum(axis**2 for axis in axes), length.dtype)
        spectrum = jnp.exp(-0.5 * length**2 * squared)
        return SpectralCovariance(variance.astype(length.dtype) * spectrum / spectrum.mean())

    @property
    def size(self) -> int:
        return self.spectrum.size

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.full(self.size, self.spectrum.mean())

    def _filter(self, gain: Array, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        axes = tuple(range(-gain.ndim, 0))
        modes = jnp.fft.rfftn(x.reshape(x.shape[:-1] + gain.shape), axes=axes)
        half = gain[..., : modes.shape[-1]].astype(modes.dtype)
        return jnp.fft.irfftn(modes * _rows(half, modes), gain.shape, axes).reshape(x.shape)

    def color(self, white: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return self._filter(linalg.safe_sqrt(self.spectrum), white)

    def whiten(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return self._filter(lax.rsqrt(self.spectrum), x)

    def log_det(self) -> Float[Array, ""]:
        return jnp.sum(jnp.log(self.spectrum))

    def restrict(self, observed: Bool[Array, " n"]) -> Covariance:
        # A field with holes is not stationary. Such a record is refused before the run where its
        # values are visible; where they are traced, the NaN here stops the run.
        usable = jnp.where(observed.all(), self.spectrum, jnp.nan)
        return SpectralCovariance.unchecked(jnp.where(observed.any(), usable, 1))
