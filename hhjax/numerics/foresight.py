"""Derivatives of a summary whose rows look ahead, as a total over a life or a rate of leaving does.

A random event counts through its likelihood, which must cover every event that a row depends on.
Later ones would only add noise. So the summary also runs on a panel in which households swap their
futures, and the rows that this changes show how far it looks. What no swap reveals is rare: it
concerns about as many households as there are periods.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from hhjax.numerics.smoothing import with_slope_of

Column = Float[Array, "households periods"]
Pair = Float[Array, "2 *pooled households periods"]


def _periods_to_swap(households: int, periods: int) -> Int[Array, "households periods"]:
    """How far from each row its household's swapped future begins. That period differs by pair."""
    first = jnp.arange(households, dtype=jnp.int32)[:, None] // 2 % max(periods - 1, 1) + 1
    return first - jnp.arange(periods, dtype=jnp.int32)


def with_futures_swapped(x: Shaped[Array, "households periods"]) -> Shaped[Array, "households periods"]:
    """Each period keeps its rows, so a figure such as a mean by age stays as it is."""
    households, periods = x.shape
    x, neighbour = lax.stop_gradient(x), jnp.minimum(jnp.arange(households) ^ 1, households - 1)
    return jnp.where(_periods_to_swap(households, periods) > 0, x, x[neighbour])


def _horizon(x: Pair, weight: Pair) -> Int[Array, ""]:
    changed = jnp.zeros((), bool)
    for own, swapped in lax.stop_gradient((x * weight, weight)):
        # Sums across households come in another order, and so round differently.
        rounding = 100 * jnp.finfo(own.dtype).eps * jnp.max(jnp.abs(own))
        changed |= ~(jnp.abs(own - swapped) <= rounding)
    return jnp.max(jnp.where(changed, _periods_to_swap(*x.shape[-2:]), 0), initial=0)


def later_likelihood(likelihood: Column, x: Pair, weight: Pair) -> Column:
    """One, with the derivative of the likelihood of the later events that each row may depend on.

    `x` and `weight` lead with a statistic's own rows and those `with_futures_swapped`.
    """
    periods = likelihood.shape[1]
    padded = jnp.concatenate([likelihood, jnp.broadcast_to(likelihood[:, -1:], likelihood.shape)], axis=1)
    ahead = lax.dynamic_slice_in_dim(padded, _horizon(x, weight), periods, axis=1)
    return with_slope_of(jnp.ones_like(likelihood), ahead / likelihood)
