"""Discrete outcomes with their exact values and the derivatives of smoothed ones."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.numerics.curves import tiny

Values = Float[Array, "*points"]

# The kernel is nothing beyond this, and an infinite lead would make derivatives NaN.
_FARTHEST_LEAD = 100


@jax.custom_jvp
def switch(held: Values, rival: Values, lead: Values) -> Values:
    """`held`, with the derivative of a move to `rival` as its `lead` shrinks through zero.

    Averaged over many points this is a kernel estimate of the boundary term that plain
    autodiff misses, with `lead` in units of the bandwidth. Without a derivative, XLA
    drops the work that went into `rival` and `lead`.
    """
    return held


@switch.defjvp
def _switch_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    held, rival, lead = primals
    probability = jax.nn.sigmoid(-jnp.abs(lead))
    pull = probability * (1 - probability) * (held - rival)
    return held, tangents[0] + jnp.where(probability > 0, pull, 0) * tangents[2]


@jax.custom_jvp
def drawn_switch(held: Values, rival: Values, lead: Values) -> Values:
    """`switch`, where `held` was drawn from the two with the logit probability of its `lead`.

    In expectation the kernel is the same, but half of it falls on each side of the jump,
    wherever the point lies. Whatever multiplies the jump is thus taken at its mean.
    """
    return held


@drawn_switch.defjvp
def _drawn_switch_jvp(primals: tuple, tangents: tuple) -> tuple[Values, Values]:
    held, rival, lead = primals
    probability = jax.nn.sigmoid(-lead)
    return held, tangents[0] + jnp.where(probability > 0, probability / 2 * (held - rival), 0) * tangents[2]


@jax.custom_jvp
def with_slope_of(value: Values, stand_in: Values) -> Values:
    """`value`, with the derivative of `stand_in`."""
    # Under vmap, a value must be batched whenever its derivative is. XLA drops the selection.
    return jnp.where(True, value, stand_in)


with_slope_of.defjvp(lambda primals, tangents: (with_slope_of(*primals), tangents[1]))


@jax.custom_jvp
def _tangent_marker(x: Values) -> Values:
    return jnp.zeros((), x.dtype)


_tangent_marker.defjvp(lambda primals, _: (jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)))


def is_differentiated(x: Values) -> Bool[Array, ""]:
    """Whether a derivative of `x` is being taken, to skip work that only derivatives need."""
    return _tangent_marker(x) > 0


def in_bandwidths(gap: Values, bandwidth: Values) -> Values:
    """A lead for `switch`. A bandwidth of zero leaves plain autodiff.

    The bandwidth's derivative counts too. Else a parameter that only rescales utility would seem to move
    households, and risk aversion does that the more, the larger the numbers in which money is measured.
    """
    fixed = lax.stop_gradient(bandwidth)
    lead = gap * jnp.where(fixed > 0, 1 / jnp.where(fixed > 0, fixed, 1), 0)
    in_reach = lax.stop_gradient(jnp.where(jnp.abs(lead) < _FARTHEST_LEAD, lead, 0))
    return lead + in_reach * (1 - score(bandwidth))


def switch_among(held: Values, outcomes: Array, gaps: Array, bandwidth: Array) -> Values:
    """`switch` by a logit in the `gaps` of any number of options, which run along axis 0."""
    is_open = jnp.isfinite(gaps) & jnp.isfinite(outcomes)
    leads = jnp.where(
        is_open, in_bandwidths(jnp.where(is_open, gaps, 0), bandwidth), jnp.finfo(gaps.dtype).min
    )
    jumps = lax.stop_gradient(jnp.where(is_open, outcomes - held[None], 0))
    return with_slope_of(held, held + jnp.sum(jax.nn.softmax(leads, axis=0) * jumps, axis=0))


def indicator(holds: Bool[Array, "*points"], margin: Values, bandwidth: Values | None) -> Values:
    """One where `holds`, else zero. Given a bandwidth, it has a derivative as `margin` rises through zero."""
    value = holds.astype(margin.dtype)
    if bandwidth is None:
        return value
    return switch(value, 1 - value, in_bandwidths(jnp.where(holds, margin, -margin), bandwidth))


def share_above_zero(x: Values, rise: Values) -> Values:
    """The part of a node's tent in which a line is positive, given its value there and its `rise` a cell.

    A sum that judged each node by itself would move in steps. With tents, its slope is continuous too.
    """
    cells = jnp.clip(x / lax.stop_gradient(rise + tiny(rise)), -1, 1)
    return 0.5 + cells * (1 - jnp.abs(cells) / 2)


def score(probability: Values) -> Values:
    """One, with the derivative of log `probability`: the weight of a random event."""
    fixed = lax.stop_gradient(probability)
    return 1 + (probability - fixed) / jnp.where(fixed > 0, fixed, 1)
