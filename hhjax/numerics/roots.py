"""Roots of small systems, differentiated by the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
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
    return _root(eqx.filter_closure_convert(residual, start), start)


def _linearised(residual: Callable[[Vector], Vector], z: Vector) -> tuple[Float[Array, "n n"], Vector]:
    return jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(z)


# lax.custom_root would trace the derivative's rule even where none is taken.
@eqx.filter_custom_jvp
def _root(residual: Callable[[Vector], Vector], start: Vector) -> tuple[Vector, Float[Array, ""]]:
    identity = jnp.eye(len(start), dtype=start.dtype)

    def advance(state: tuple) -> tuple:
        z, last_step, last_norm, reach, count = state
        jacobian, value = _linearised(residual, z + last_step)
        norm = jnp.sqrt(jnp.sum(value**2))
        overshot = (jnp.sum(value * last_step) < 0) & (norm > last_norm / 2)
        reach = jnp.where(overshot, reach / 2, jnp.minimum(1.25 * reach, _LONGEST_STEP))
        # The shift bounds the step along flat directions, such as the way into a corner,
        # leaves Newton's step along the others, and vanishes at the root.
        step = solve_small(norm / reach * identity - jacobian, value[:, None])[:, 0]
        return z + last_step, step, norm, reach, count + 1

    def unfinished(state: tuple) -> Array:
        return (state[2] > tolerance(start) / 10) & (state[4] < _MOST_STEPS)

    number = lambda x: jnp.asarray(x, start.dtype)
    state = (start, jnp.zeros_like(start), number(jnp.inf), number(_LONGEST_STEP), 0)
    z, _, norm, _, _ = lax.while_loop(unfinished, advance, state)
    return z, norm


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (residual, _), (z, norm) = primals, _root(*primals)
    pushed = eqx.filter_jvp(lambda f: f(z), (residual,), tangents[:1])[1]
    inverse = solve_small(_linearised(residual, z)[0], jnp.eye(len(z), dtype=z.dtype))
    moved = jnp.zeros_like(z) if pushed is None else -jnp.sum(inverse * pushed[None], axis=1)
    return (z, norm), (moved, jnp.zeros_like(norm))
