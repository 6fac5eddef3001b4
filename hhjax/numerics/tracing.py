"""What can be seen of values while JAX transforms a function."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import equinox as eqx
import jax

Result = TypeVar("Result")

_SOURCE_LINES = "jax_traceback_in_locations_limit"
_occasion = jax.make_user_context()


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: Any) -> Any:
    """A pytree's values as NumPy arrays, or None under jit or vmap. It sees through grad."""
    if is_traced(tree) and is_traced(tree := jax.lax.stop_gradient(tree)):
        return None
    return jax.device_get(tree)


def without_derivative(compute: Callable[[], Result]) -> Result:
    """Unlike `stop_gradient` of the result, this keeps autodiff from tracing the loops inside."""
    inputs, program = eqx.partition(eqx.filter_closure_convert(compute), eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(inputs), program)()


def warn_if_differentiated(x: jax.Array, message: str, order: int = 1) -> jax.Array:
    """JAX runs a derivative's rule, as it traces, only if something that is differentiated reaches `x`.

    For a higher `order`, use the `x` that it returns: JAX may drop unread steps between two derivatives.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        if order > 1:
            return warn_if_differentiated(primals[0], message, order - 1), tangents[0]
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return primals[0], tangents[0]

    watched = jax.custom_jvp(lambda x: x)
    watched.defjvp(rule)
    return watched(x)


def tracing_afresh() -> AbstractContextManager:
    """Within this, `jit` reuses no trace from before, which could be older than an edit to a global."""
    return _occasion(object())


@contextmanager
def tracing_quickly() -> Iterator[None]:
    """For the first call of a large program.

    Tracing makes millions of objects that live on, and collecting among them takes a third of its time.
    Carrying each operation's source lines through the compiler takes a tenth of that one's.
    """
    was_on, lines = gc.isenabled(), jax.config.values[_SOURCE_LINES]
    gc.disable()
    jax.config.update(_SOURCE_LINES, 0)
    try:
        yield
    finally:
        jax.config.update(_SOURCE_LINES, lines)
        if was_on:
            gc.enable()
