"""Turn users' arguments into arrays, keys and callables, or say why that cannot be done."""

import difflib
import inspect
import math
import numbers
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxda.errors import InputError
from jaxda.numerics.trees import is_traced


def is_number_list(value: Any) -> bool:
    """Whether this is a nested list of plain numbers: one array, not a pytree of scalars."""
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(
            (isinstance(item, numbers.Number | Tracer) and np.ndim(item) == 0)  # pyright: ignore
            or item is np.ma.masked
            or is_number_list(item)
            for item in value
        )
    )


def unmasked(value: Any) -> np.ndarray:
    """A NumPy array with NaN for whatever is marked as missing, in any nesting of containers."""
    if isinstance(value, list | tuple | deque):
        if not set(map(type, value)) <= {float, int}:
            value = [np.nan if item is None else unmasked(item) for item in value]
        return np.asarray(value)
    if type(value).__name__ == "NAType":  # pandas.NA
        return np.asarray(np.nan)
    if hasattr(value, "set_auto_mask"):  # a netCDF4 variable is masked only once it is read
        value = value[...]
    if np.ma.isMaskedArray(value):
        if not np.ma.is_masked(value) or value.dtype.kind not in "biufO":
            return np.ma.getdata(value)
        wide = value.dtype if value.dtype.kind == "f" else np.float64
        return np.where(value.mask, np.nan, np.ma.filled(value, 0).astype(wide))
    host = np.asarray(value)
    if host.dtype != object or host.ndim == 0:
        return host
    # An array of rows, or one of pandas' nullable types.
    items = unmasked(list(host.ravel()))
    return items.reshape(host.shape + items.shape[1:])


def real_array(name: str, value: Any, *, allow_nan: bool = False, allow_inf: bool = False) -> Array:
    """A floating-point array that keeps its precision; integers get JAX's default one."""
    if is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    if isinstance(value, jax.Array) and len(value.devices()) > 1 and value.dtype.kind == "f":
        # It may be too large for one device or one machine, so it stays where it is.
        with jax.ensure_compile_time_eval():
            if ((jnp.isnan(value) & (not allow_nan)) | (jnp.isinf(value) & (not allow_inf))).any():
                raise InputError(f"{name} must be finite, but holds NaN or an infinity.")
        return value
    try:
        host = unmasked(value)
        if value is None or host.dtype.kind in "cUSMm":
            raise TypeError(f"got {value!r:.60}")
        if host.dtype not in (np.float32, np.float64):
            host = host.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers in a regular array: {error}") from None
    with np.errstate(over="ignore"):
        host = host.astype(jax.dtypes.canonicalize_dtype(host.dtype), copy=False)
    bad = (np.isnan(host) & (not allow_nan)) | (np.isinf(host) & (not allow_inf))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {list(index)}" if index else ""
        raise InputError(f"{name} must be finite in {host.dtype}, but is {host[index]}{place}.")
    # Stay concrete inside a user's jit, so that later checks can still read the values.
    with jax.ensure_compile_time_eval():
        return jax.device_put(host.copy())  # `jnp.asarray` would compile for each new shape


def real_tree(name: str, value: PyTree) -> PyTree[Array]:
    """A pytree of floating-point arrays, in which a list of numbers is one array."""
    value = dict(value.data_vars) if hasattr(value, "data_vars") else value
    if not jax.tree.leaves(value):
        raise InputError(f"{name} must hold at least one number, but is {value!r}.")
    return jax.tree.map(lambda leaf: real_array(name, leaf), value, is_leaf=is_number_list)


def hyperparameter(
    name: str,
    value: Any,
    *,
    low: float = 0.0,
    high: float = math.inf,
    positive: bool = False,
    allow_inf: bool = False,
) -> Array:
    """A scalar leaf, checked against its bounds when its value is visible."""
    array = real_array(name, value, allow_inf=allow_inf)
    if array.ndim:
        raise InputError(
            f"{name} must be one number, but has shape {array.shape}. "
            "To try several values, build the object inside a function and jax.vmap that."
        )
    if not is_traced(array):
        number = float(np.asarray(array))
        if positive and number <= 0:
            raise InputError(f"{name} must be positive, but is {number:g}.")
        if not low <= number <= high:
            bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            raise InputError(f"{name} must be {bounds}, but is {number:g}.")
    return array


def is_plain_zero(value: Any) -> bool:
    return value is None or (isinstance(value, int | float) and value == 0)


def optional_hyperparameter(name: str, value: Any) -> Array | None:
    """The size of some added noise. A plain zero is None, so that no random numbers are drawn."""
    return None if is_plain_zero(value) else hyperparameter(name, value)


def static_float(name: str, value: Any) -> float:
    """A positive number that fixes a shape."""
    if is_traced(value):
        raise InputError(f"{name} fixes array shapes, so it cannot be traced: pass a plain number.")
    if isinstance(value, str | bool) or value is None or np.ndim(value) or not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, but is {value!r}.")
    # The shortest decimal that gives this float32 is what the user meant.
    return float(str(np.asarray(value)[()]))


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, but is {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        close = difflib.get_close_matches(str(value), list(options), n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.{hint}"
        )
    return value


def instance_of(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise InputError(f"{name} is the class {value.__name__}; call it, as in {example}.")
    if not isinstance(value, kind):
        raise InputError(f"{name} must be, for example, {example}, not a {type(value).__name__}.")


def function(name: str, value: Any, arguments: str | None = None) -> Callable[..., Any]:
    """A callable that is a pytree, so that its owner passes through plain `jax.jit`.

    It must take `arguments`, such as "t, x, inputs", if those are given.
    """
    if not callable(value):
        raise InputError(f"{name} must be a function, but is {value!r:.60}.")
    if arguments is not None:
        try:
            inspect.signature(value, follow_wrapped=False).bind(*arguments.split(","))
        except TypeError:
            raise InputError(
                f"{name} is called as {name}({arguments}), but takes {inspect.signature(value)}. "
                "It need not use them all."
            ) from None
        except ValueError:  # compiled code may not show its signature
            pass
    is_leaf = jax.tree_util.all_leaves([value])
    return jax.tree_util.Partial(value) if is_leaf else value


def random_key(key: Any) -> PRNGKeyArray:
    """A typed key from a key of either style or a seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return jnp.asarray(key)
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key if is_traced(key) else int(key))
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(
        f"key must be one random key, such as key=jax.random.key(0), but is {key!r:.60}. "
        "For several keys, use jax.vmap."
    )


def keys_for(count: int, key: Any) -> PRNGKeyArray | None:
    """A key for each of `count` records: the one that is given, or one each from a sequence."""
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if not isinstance(key, list | tuple | range) and shape in ((), (2,) * (dtype == np.uint32)):
        return jnp.broadcast_to(random_key(key), count)
    if len(key) != count:
        raise InputError(f"Give one key, or one for each of the {count} records, not {len(key)}.")
    if isinstance(key, jax.Array):
        return jax.vmap(random_key)(key)
    return jnp.stack([random_key(each) for each in key])
