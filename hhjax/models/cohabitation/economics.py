"""Flows, separation costs, fertility and the laws of motion of the discrete states.

`model` holds each parameter's value in the period at hand. Results that differ by status have
it on their last axis, and `x` has the covariates on its own.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

SINGLE, COHABITING, MARRIED = range(3)
STATUSES = ("single", "cohabiting", "married")


def _linear(x: Array, by_covariate: Array, *terms: tuple[ArrayLike, Array]) -> Array:
    terms += tuple((x[..., k], by_covariate[k]) for k in range(x.shape[-1]))
    return sum((jnp.asarray(value)[..., None] * effect for value, effect in terms), jnp.zeros(()))


def flows(
    model: Any, t: ArrayLike, children: ArrayLike, youngest: ArrayLike, duration: ArrayLike, x: Array
) -> Float[Array, "*points 3"]:
    """(2.2). What no choice can change is measured from the single's flow."""
    single_first = lambda pair: jnp.concatenate([jnp.zeros_like(pair[..., :1]), pair], axis=-1)
    return _linear(
        x,
        single_first(model.alpha_x),
        (1, single_first(jnp.stack([model.alpha_cohabit, model.alpha_married]))),
        (children, model.alpha_children),
        (youngest, model.alpha_youngest),
        (jnp.minimum(duration, model.max_duration), model.alpha_duration),
        (t, single_first(model.alpha_t)),
    )


def separation_costs(
    model: Any, children: ArrayLike, youngest: ArrayLike, x: Array
) -> Float[Array, "*points 2"]:
    """(2.3), from cohabitation and from marriage."""
    constants = jnp.stack([model.D_cohabit, model.D_married])
    return _linear(
        x, model.delta_x, (1, constants), (children, model.delta_children), (youngest, model.delta_youngest)
    )


def conception_odds(
    model: Any, t: ArrayLike, children: ArrayLike, youngest: ArrayLike, duration: ArrayLike, x: Array
) -> Float[Array, "*points 3"]:
    """(2.5): the log odds that a child is born before the next period's decision."""
    return _linear(
        x,
        model.gamma_x,
        (1, model.gamma_0),
        (children, model.gamma_children),
        (youngest, model.gamma_youngest),
        (jnp.minimum(duration, model.max_duration), model.gamma_duration),
        (t, model.gamma_t),
    )


def next_family(model: Any, children: Any, youngest: Any, birth: Any) -> tuple[Any, Any]:
    """(4.2), for NumPy or JAX arrays. The youngest is 1 after a birth, and 0 with no children."""
    older = youngest + (children > 0) * (youngest < model.max_child_age)
    return children + birth * (children < model.max_children), birth + (1 - birth) * older


def next_duration(duration: Any, before: Any, status: Any) -> Any:
    """(4.2) without its cap. It runs on from cohabitation into marriage."""
    return 1 + duration * ((before == SINGLE) == (status == SINGLE))
