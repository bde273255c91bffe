"""For the few tests whose time goes to running a program, and not to compiling it."""

from contextlib import contextmanager

import jax


@contextmanager
def optimized():
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", True)
