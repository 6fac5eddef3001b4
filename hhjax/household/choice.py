"""Discrete choices, with or without logit taste shocks. Options run along axis 0."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hhjax.numerics.staging import stage

Options = Float[Array, "options *batch"]


class Choice(NamedTuple):
    """The expected maximum over options, and how likely each is."""

    value: Float[Array, "*batch"]
    probabilities: Options


def choose(values: Options, taste_shock: ArrayLike = 0.0) -> Choice:
    """The log-sum and logit probabilities. At scale 0, the maximum and its first option."""
    shocked = jnp.asarray(taste_shock) > 0
    scale = jnp.where(shocked, taste_shock, 1)
    top = jnp.max(values, axis=0)
    # An option that is ruled out by minus infinity must not make the derivative in the scale NaN.
    barred = jnp.isneginf(values)
    gaps = jnp.where(barred, -jnp.inf, jnp.where(barred, 0, values - top[None]) / scale)
    best = jax.nn.one_hot(jnp.argmax(values, axis=0), len(values), axis=0, dtype=values.dtype)
    return Choice(
        top + jnp.where(shocked, scale * jax.nn.logsumexp(gaps, axis=0), 0),
        jnp.where(shocked, jax.nn.softmax(gaps, axis=0), best),
    )


def best_two(options: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The labels of the best option and the runner-up, from each option's value and label.

    An exact tie with the best ranks last. A choice that does not matter would else hide one that does.
    """

    def best(pairs: list[tuple[Array, Array]]) -> Array:
        keep = lambda a, b: (jnp.where(b[0] > a[0], b[0], a[0]), jnp.where(b[0] > a[0], b[1], a[1]))
        return reduce(keep, pairs)[1]

    first, top = stage(best(options)), reduce(jnp.maximum, [value for value, _ in options])
    untied = [(jnp.where(v == top, jnp.finfo(v.dtype).min, v), k) for v, k in options]
    return first, stage(best([(jnp.where(k == first, -jnp.inf, v), k) for v, k in untied]))
