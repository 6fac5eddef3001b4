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
        return jnp.where((rows == column)[:, None], pivot[None], system - system[:, column, None] * pivot[None])

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, rhs], axis=1))[:, size:]


def tolerance(like: Array) -> float:
    """The residual below which a root counts as found."""
    return 1e-10 if like.dtype == jnp.float64 else 1e-4


def find_root(residual: Callable[[Vector], Vector], start: Vector) -> tuple[Vector, Float[Array, ""]]:
    """A root by damped Newton steps, and the norm of the residual that is left.

    Unknowns and residuals should be on a scale of one, as logarithms are.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)

    def newton(f: Callable[[Vector], Vector], z: Vector) -> tuple[Vector, Array]:
        def advance(state: tuple) -> tuple:
            z, norm, step, reach, count = state
            length = jnp.max(jnp.abs(step))
            trial = z + step * jnp.minimum(1, reach / (length + 1e-30))
            jacobian, value = jax.jacfwd(lambda z: (f(z),) * 2, has_aux=True)(trial)
            trial_step = -solve_small(jacobian, value[:, None])[:, 0]
            trial_norm = jnp.linalg.norm(value)
            # The slack lets it cross the plateau that leads to a corner.
            better = (trial_norm <= norm * (1 + tolerance(z))) & jnp.all(jnp.isfinite(trial_step))
            accepted = (trial, trial_norm, trial_step, jnp.minimum(2 * reach, _LONGEST_STEP))
            refused = (z, norm, step, jnp.minimum(reach, length) / 3)
            return *jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, refused), count + 1

        def unfinished(state: tuple) -> Array:
            return (state[1] > tolerance(z) / 10) & (state[3] > 1e-14) & (state[4] < _MOST_STEPS)

        number = lambda x: jnp.asarray(x, z.dtype)
        state = (z, number(jnp.inf), jnp.zeros_like(z), number(_LONGEST_STEP), 0)
        return lax.while_loop(unfinished, advance, state)[:2]

    def undo(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
        inverse = solve_small(jax.jacfwd(linear)(jnp.zeros_like(start)), identity)
        return jnp.sum(inverse * y[None], axis=1)

    return lax.custom_root(residual, start, newton, undo, has_aux=True)
