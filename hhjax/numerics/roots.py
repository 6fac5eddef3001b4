"""Roots of small systems, differentiated by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Vector = Float[Array, " n"]

_MOST_STEPS = 300
_LONGEST_STEP = 4.0


def solve_small(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Gauss-Jordan elimination with pivoting, which vectorises across a batch of systems."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(column: int, system: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= column, jnp.abs(system[:, column]), -1))
        pivot = system[best] / system[best, column]
        system = jnp.where((rows == best)[:, None], system[column][None], system)
        return jnp.where(
            (rows == column)[:, None], pivot[None], system - system[:, column, None] * pivot[None]
        )

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, rhs], axis=1))[:, size:]


def tolerance(like: Array) -> float:
    """The residual below which a root counts as found."""
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def find_root(residual: Callable[[Vector], Vector], start: Vector) -> tuple[Vector, Float[Array, ""]]:
    """A root by damped Newton steps, and the norm of the residual that is left.

    Unknowns and residuals should be on a scale of one, as logarithms are, and the residual
    should point toward the root, as the gradient of a concave function does.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)

    def newton(f: Callable[[Vector], Vector], z: Vector) -> tuple[Vector, Array]:
        def advance(state: tuple) -> tuple:
            z, last_step, last_norm, reach, count = state
            jacobian, value = jax.jacfwd(lambda z: (f(z),) * 2, has_aux=True)(z + last_step)
            norm = jnp.sqrt(jnp.sum(value**2))
            overshot = (jnp.sum(value * last_step) < 0) & (norm > last_norm / 2)
            reach = jnp.where(overshot, reach / 2, jnp.minimum(1.25 * reach, _LONGEST_STEP))
            # The shift bounds the step along flat directions, such as the way into a corner,
            # leaves Newton's step along the others, and vanishes at the root.
            step = solve_small(norm / reach * identity - jacobian, value[:, None])[:, 0]
            return z + last_step, step, norm, reach, count + 1

        def unfinished(state: tuple) -> Array:
            return (state[2] > tolerance(z) / 10) & (state[4] < _MOST_STEPS)

        number = lambda x: jnp.asarray(x, z.dtype)
        state = (z, jnp.zeros_like(z), number(jnp.inf), number(_LONGEST_STEP), 0)
        z, _, norm, _, _ = lax.while_loop(unfinished, advance, state)
        return z, norm

    def undo(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
        inverse = solve_small(jax.jacfwd(linear)(jnp.zeros_like(start)), identity)
        return jnp.sum(inverse * y[None], axis=1)

    return lax.custom_root(jax.jit(residual), start, newton, undo, has_aux=True)
