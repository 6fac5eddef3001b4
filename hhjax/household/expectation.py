"""Expectations over independent shocks: one small matrix an axis, applied in turn."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from hhjax.numerics.interpolation import as_matrix, cubic_stencil
from hhjax.numerics.quadrature import Rule

# GPUs round the inputs of float32 products unless told not to.
PRECISION = lax.Precision.HIGHEST


def transition_matrix(
    nodes: Float[Array, " now"],
    next_nodes: Float[Array, " next"],
    shock: Callable[[Array, Array], ArrayLike],
    rule: Rule,
) -> Float[Array, "now next"]:
    """The weights that turn values on `next_nodes` into expected values on `nodes`.

    They fold quadrature and cubic interpolation together, so some are negative.

    Args:
        nodes: The state before the shock.
        next_nodes: Where next period's values are known.
        shock: `shock(x, z)` is the new state, for a standard normal z.
        rule: The nodes and probabilities of z.
    """
    z, probabilities = (jnp.asarray(x, float) for x in rule)
    reached = jnp.broadcast_to(shock(nodes[:, None], z[None, :]), (len(nodes), len(z)))
    weights = as_matrix(cubic_stencil(next_nodes, reached), len(next_nodes))
    return jnp.einsum("nzk,z->nk", weights, probabilities, precision=PRECISION)


def expect(matrix: Float[Array, "now next"], values: Float[Array, "..."], axis: int) -> Array:
    """Apply a transition matrix along one axis of `values`."""
    axis %= values.ndim
    shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
    if axis == values.ndim - 1:
        return jnp.tensordot(values, matrix, (axis, 1), precision=PRECISION)
    # A batch of products leaves the axes in place; one large product would move them twice.
    batches = values.reshape(math.prod(shape[:axis]), matrix.shape[1], -1)
    return jnp.matmul(
        jnp.broadcast_to(matrix, (len(batches), *matrix.shape)), batches, precision=PRECISION
    ).reshape(shape)
