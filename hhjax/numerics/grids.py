"""Ways to place nodes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@partial(jax.jit, static_argnames="parts")
def subdivide(nodes: Float[Array, " n"], parts: int) -> Float[Array, " finer"]:
    """Every cell split into `parts` even ones."""
    inner = (
        nodes[:-1, None]
        + (nodes[1:] - nodes[:-1])[:, None] * jnp.asarray(np.arange(parts) / parts, float)[None]
    )
    return jnp.concatenate([inner.ravel(), nodes[-1:]])


def crowd_middle(u: np.ndarray) -> np.ndarray:
    """Even points on [0, 1] as points on [-1, 1] that are closest together around 0."""
    z = 2 * u - 1
    return 0.3 * z + 0.7 * z**3
