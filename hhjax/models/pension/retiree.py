"""The retiree, who faces no risk and so has a closed form.

Each period in which savings could next run out gives a consumption that is linear in wealth.
The lowest of these is the one that never borrows.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.declaration.model import at_age
from hhjax.formulas import crra
from hhjax.numerics.interpolation import pick
from hhjax.numerics.staging import stage

if TYPE_CHECKING:
    from hhjax.models.pension.model import Pension

Values = Float[Array, "*points"]
Ends = Float[Array, "*periods ends"]


class Horizons(NamedTuple):
    """By the period in which savings run out: c = (wealth + income) / annuity and v = annuity u(c) + rest."""

    income: Ends
    annuity: Ends
    rest: Ends


class Retired(NamedTuple):
    consumption: Values
    value: Values
    propensity: Values
    """The slope of consumption in wealth."""


def retire(horizons: Horizons, rho: float, wealth: Values) -> Retired:
    """The plan in the period that `horizons` belong to."""
    shares = 1 / horizons.annuity
    least, end = jnp.full_like(wealth, jnp.inf), jnp.zeros(wealth.shape, jnp.int32)
    for k in range(len(shares)):
        c = (wealth + horizons.income[k]) * shares[k]
        least, end = jnp.minimum(c, least), jnp.where(c < least, k, end)

    end = stage(end)
    income, annuity, rest = (pick(x, end) for x in horizons)
    c = (wealth + income) / annuity
    return Retired(c, annuity * crra(c, rho) + rest, 1 / annuity)


def solve_retiree(model: "Pension") -> Horizons:
    """Every period's horizons. Those that lie in the past repeat the one that ends at once."""
    rho, ends = model.rho, jnp.arange(model.T)

    def earlier(later: Horizons, t: Array) -> tuple[Horizons, Horizons]:
        beta, then = at_age(model, t).beta, at_age(model, t + 1)
        growth = (beta * then.R_a) ** (1 / rho)
        # u(growth c) = growth^(1 - rho) u(c) + shift. Unless utility is near the logarithm the shift is
        # zero, and must be so exactly: with money in dollars, its rounding would exceed utility itself.
        shift = jnp.where(crra(1.0, rho) == 0, crra(growth, rho), 0)
        # Without a pension nobody runs out early, and the value of doing so need only be finite.
        broke = retire(later, rho, jnp.where(then.theta_retired > 0, then.theta_retired, 1)).value
        now = Horizons(
            jnp.where(ends > t, (then.theta_retired + later.income) / then.R_a, 0),
            jnp.where(ends > t, 1 + growth / then.R_a * later.annuity, 1),
            beta * jnp.where(ends > t, later.rest + later.annuity * shift, broke),
        )
        return now, now

    last = Horizons(jnp.zeros(model.T), jnp.ones(model.T), jnp.zeros(model.T))
    before = lax.scan(earlier, last, ends[:-1], reverse=True)[1]
    return Horizons(*(jnp.concatenate([x, y[None]]) for x, y in zip(before, last, strict=True)))
