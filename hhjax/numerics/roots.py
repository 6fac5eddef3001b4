"""Roots of small systems, differentiated by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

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


def _linearised(residual: Callable[[Vector], Vector], z: Vector) -> tuple[Float[Array, "n n"], Vector]:
    return jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(z)


class Search(NamedTuple):
    point: Vector
    is_peak: Bool[Array, ""]
    """Whether it is a root, and the residual around it points back to it."""
    steps: Int[Array, ""]


def _attracts(jacobian: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether no eigenvalue is clearly positive, given that all are real.

    The Cayley transform takes those outside the unit circle, where its high powers explode.
    """
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    square = lambda _, x: jnp.sum(x[:, :, None] * x[None], axis=1)
    power = lax.fori_loop(0, 12, square, solve_small(identity - jacobian, identity + jacobian))
    return jnp.abs(jnp.trace(power)) < 1e3


def climb(residual: Callable[[Vector], Vector], start: Vector) -> Search:
    """Damped Newton steps toward a root. Derivatives are left to `as_root`.

    Unknowns and residuals should be on a scale of one, as logarithms are, and the residual
    should point toward the root, as the gradient of a concave function does. A step to a NaN is halved.
    """
    identity = jnp.eye(len(start), dtype=start.dtype)

    def advance(state: tuple) -> tuple:
        z, last_step, last_norm, reach, last_jacobian, count = state
        jacobian, value = _linearised(residual, z + last_step)
        norm = jnp.sqrt(jnp.sum(value**2))
        overshot = (jnp.sum(value * last_step) < 0) & (norm > last_norm / 2)
        new_reach = jnp.where(overshot, reach / 2, jnp.minimum(1.25 * reach, _LONGEST_STEP))
        # The shift bounds the step along flat directions, such as the way into a corner,
        # leaves Newton's step along the others, and vanishes at the root.
        step = solve_small(norm / new_reach * identity - jacobian, value[:, None])[:, 0]
        onward = z + last_step, step, norm, new_reach, jacobian
        back = z, last_step / 2, last_norm, reach / 2, last_jacobian
        return *jax.tree.map(partial(jnp.where, jnp.isfinite(norm) | (count == 0)), onward, back), count + 1

    def unfinished(state: tuple) -> Array:
        return (state[2] > tolerance(start) / 10) & (state[-1] < _MOST_STEPS)

    number = lambda x: jnp.asarray(x, start.dtype)
    state = (start, jnp.zeros_like(start), number(jnp.inf), number(_LONGEST_STEP), identity, jnp.int32(0))
    z, _, norm, _, jacobian, count = lax.while_loop(unfinished, advance, state)
    return Search(z, (norm <= tolerance(norm)) & _attracts(jacobian), count)


# lax.custom_root would trace the derivative's rule even where none is taken.
@eqx.filter_custom_jvp
def as_root(residual: Callable[[Vector], Vector], z: Vector) -> Vector:
    """A root that was found, with the derivative that keeps it one. `residual` is a pytree."""
    return z


@as_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    residual, z = primals[0], as_root(*primals)
    pushed = eqx.filter_jvp(lambda f: f(z), (residual,), tangents[:1])[1]
    inverse = solve_small(_linearised(residual, z)[0], jnp.eye(len(z), dtype=z.dtype))
    return z, jnp.zeros_like(z) if pushed is None else -jnp.sum(inverse * pushed[None], axis=1)
