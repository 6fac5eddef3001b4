"""Roots and maxima of functions of one variable, for whole arrays of problems at once.

The loops have no derivative. Each result gets its own from the implicit function theorem.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.numerics.roots import tolerance

Values = Float[Array, "*points"]
Function = Callable[[Values], Values]

_MOST_STEPS = 60
_GOLDEN = (math.sqrt(5) - 1) / 2
# These leave a millionth of the bracket, below which values no longer tell points apart.
_SECTIONS = 28


@jax.custom_jvp
def _moving_with(x: Values, shift: Values) -> Values:
    """`x`, with the derivative of `shift`. Without a derivative, XLA drops the work on `shift`."""
    return x


_moving_with.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _slope(f: Function, x: Values) -> Values:
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def falling_root(
    f: Function, level: Values, ends: tuple[Values, Values], at_ends: tuple[Values, Values]
) -> Values:
    """Where a falling, nearly linear `f` equals `level`; NaN if that is not found.

    Beyond its `ends`, at which it has the values `at_ends`, `f` continues along its tangent.
    """
    inside = jnp.clip(level, at_ends[1], at_ends[0])
    gap = lambda x: lax.stop_gradient(f(x) - inside)

    def narrow(state: tuple) -> tuple:
        # Regula falsi, with the Anderson-Björck weight on an end that stays.
        (a, fa), (b, fb), count = state
        x = jnp.where(jnp.abs(fb) > tolerance(b), b - fb * (b - a) / jnp.where(fa != fb, fb - fa, 1), b)
        fx = gap(x)
        crossed, weight = fx * fb < 0, 1 - fx / jnp.where(fb != 0, fb, 1)
        kept = jnp.where(crossed, b, a), jnp.where(crossed, fb, fa * jnp.where(weight > 0, weight, 0.5))
        return kept, (x, fx), count + 1

    unfinished = lambda state: jnp.any(jnp.abs(state[1][1]) > tolerance(level)) & (state[2] < _MOST_STEPS)
    start = [(jnp.broadcast_to(x, inside.shape), y - inside) for x, y in zip(ends, at_ends, strict=True)]
    first: tuple = (*lax.stop_gradient(start), 0)
    x, left = lax.stop_gradient(lax.while_loop(unfinished, narrow, first)[1])
    value, steepness = jax.jvp(f, (x,), (jnp.ones_like(x),))
    root = _moving_with(x + (level - inside) / steepness, (level - value) / lax.stop_gradient(steepness))
    return jnp.where(jnp.abs(left) <= tolerance(level), root, jnp.nan)


def maximise(f: Function, low: Values, high: Values, sections: int = _SECTIONS) -> Values:
    """The maximum of a unimodal `f` from `low` to `high`, by golden sections."""
    value = lambda x: lax.stop_gradient(f(x))

    def narrow(_: int, state: tuple) -> tuple:
        # The bracket runs from `far` to `near`, either way round, and `best` is nearer to `near`.
        far, near, best, top = state
        trial = near + _GOLDEN * (far - near)
        found = value(trial)
        better = found > top
        keep = lambda a, b: jnp.where(better, a, b)
        return keep(far, near), keep(best, trial), keep(trial, best), keep(found, top)

    a, b = lax.stop_gradient((low, high))
    first = a + _GOLDEN * (b - a)
    far, near, x, _ = lax.stop_gradient(lax.fori_loop(0, sections, narrow, (a, b, first, value(first))))
    rise, bend = jax.jvp(lambda x: _slope(f, x), (x,), (jnp.ones_like(x),))
    inner = _moving_with(x, rise / lax.stop_gradient(jnp.where(bend < 0, -bend, jnp.inf)))
    return jnp.where(jnp.minimum(far, near) <= a, low, jnp.where(jnp.maximum(far, near) >= b, high, inner))
