"""Carry an error out of a host callback, where XLA would reduce it to text."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxda.core.errors import JaxdaError


class CallbackError(JaxdaError, RuntimeError):
    """A user's function failed on the host. Its own error is the cause of this one."""


_latest: list[CallbackError] = []


def _is_not_ours(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], CallbackError))


def failure(message: str) -> CallbackError:
    """An error to raise inside a callback."""
    # JAX would log it with a traceback as well as raise it.
    logging.getLogger("jax._src.callback").addFilter(_is_not_ours)
    _latest[:] = [CallbackError(message)]
    return _latest[0]


@contextmanager
def unwrapped_failures() -> Iterator[None]:
    """Raise a callback's own error in place of the one that JAX makes of it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if _latest and CallbackError.__name__ in str(error):
            own = _latest.pop()
            raise own from own.__cause__
        raise
