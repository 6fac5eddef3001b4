"""What can be seen of values while JAX transforms a function."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: Any) -> Any | None:
    """A pytree's values as NumPy arrays, or None under jit or vmap. It sees through grad."""
    tree = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if is_traced(tree) else jax.device_get(tree)
