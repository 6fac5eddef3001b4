"""What can be seen of values while JAX transforms a function."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: Any) -> Any:
    """A pytree's values as NumPy arrays, or None under jit or vmap. It sees through grad."""
    if is_traced(tree) and is_traced(tree := jax.lax.stop_gradient(tree)):
        return None
    return jax.device_get(tree)


@contextmanager
def without_collecting_garbage() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and searching among them takes a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
