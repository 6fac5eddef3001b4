"""How many bits numbers have."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def precision() -> int:
    """Of the floats that JAX makes now."""
    return 8 * jnp.result_type(float).itemsize


def precision_of(tree: Any) -> int:
    """Of a result. One in 64 bits may keep some of its arrays in 32."""
    return 64 if any(getattr(x, "dtype", np.float32) == np.float64 for x in jax.tree.leaves(tree)) else 32
