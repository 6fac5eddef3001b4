"""A couple's choices within a period: the wife's hours, and the split that gives her theta of the surplus.

Let `gain_w` and `gain_m` be what each would gain over being single this period with all private
consumption to themselves. With the share q of it she gains gain_w + log q, and he gain_m + log(1 - q).
The gains of later periods are split by theta already, so these two must be as well.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from hhjax.household.choice import choose
from hhjax.numerics.logarithm import log

_MOST_STEPS = 100


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), with a logarithm that vectorises."""
    return jnp.maximum(x, 0) + log(1 + jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def _slope(odds: Array, theta: Array) -> Array:
    return 1 - theta - (1 - 2 * theta) * jax.nn.sigmoid(odds)


@jax.custom_jvp
def _log_odds(gap: Array, theta: Array) -> Array:
    """The y = logit q with (1 - theta) y - (1 - 2 theta) softplus(y) = gap.

    The start, on the asymptotes, is the closed form at one half, where no step is taken.
    Elsewhere the left side bends one way only, so that Newton's method cannot fail.
    """

    def newton(state: tuple) -> tuple:
        y, _, count = state
        step = ((1 - theta) * y - (1 - 2 * theta) * softplus(y) - gap) / _slope(y, theta)
        return y - step, jnp.any(step**2 > jnp.finfo(y.dtype).eps * (1 + y**2)), count + 1

    start = (gap / jnp.where(gap > 0, theta, 1 - theta), theta != 0.5, 0)
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), newton, start)[0]


@_log_odds.defjvp
def _log_odds_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    y = _log_odds(*primals)
    return y, (tangents[0] + (y - 2 * softplus(y)) * tangents[1]) / _slope(y, primals[1])


class Agreement(NamedTuple):
    surplus: Float[Array, "*couples"]
    """This period's part of the inclusive surplus, (3.16)."""
    probabilities: Float[Array, "levels *couples"]
    """Of each level of her hours, (3.15)."""
    her_share: Float[Array, "levels *couples"]


def agree(gain_m: Array, gain_w: Array, theta: ArrayLike, sigma_l: ArrayLike) -> Agreement:
    """The gains have the levels of her hours on their first axis."""
    y = _log_odds(theta * gain_m - (1 - theta) * gain_w, jnp.asarray(theta))
    surplus, her_share = gain_w + gain_m + y - 2 * softplus(y), jax.nn.sigmoid(y)
    if len(surplus) == 1:
        return Agreement(surplus[0], jnp.ones_like(surplus), her_share)
    return Agreement(*choose(surplus, sigma_l), her_share)
