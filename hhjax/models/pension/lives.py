"""Simulated lives, with derivatives that see households retire sooner or later.

Every household carries two lives at once: the one in which it has never retired, and its
wealth as a retiree. A column mixes them by `working`, which is 0 or 1 but has a derivative.
So a shift in the date of retirement counts for the rest of life, and not only in that period.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.declaration.model import at_age
from hhjax.engine.population import Draw
from hhjax.formulas import lognormal
from hhjax.models.pension.backward import Solved, asset_nodes, bandwidth, wage_unit
from hhjax.models.pension.policy import retired, work
from hhjax.numerics.smoothing import indicator, score
from hhjax.panel import Panel, make_panel
from hhjax.smoothing import Smoothing
from hhjax.solver import Population

if TYPE_CHECKING:
    from hhjax.models.pension.model import Pension

Values = Float[Array, " households"]

_COLUMNS = ("m", "n", "work", "c", "d", "a", "bonus")
_MOST_INITIAL_WAGES = 5.0


class _State(NamedTuple):
    m: Values
    n: Values
    working: Values
    wealth: Values
    """A retiree's cash, times 1 - working."""


def _stays(lead: Values, scale: float, noise: Values, width: Values) -> Values:
    """One for whoever works on, given the `lead` of working in value and a logistic draw."""
    margin = lead + scale * noise
    stays, smooth = margin >= 0, (width > 0) & (scale > width)
    # With taste shocks the chance itself has a derivative. Half of it goes to the households on
    # either side, as with a kernel, so that it also serves for products and squares of columns.
    chance = jax.nn.sigmoid(jnp.where(stays, lead, -lead) / jnp.where(smooth, scale, 1))
    return jnp.where(smooth, 0.5 + (stays - 0.5) * score(chance), indicator(stays, margin, width))


@jax.jit
def simulate_lives(
    model: "Pension", solved: Solved, population: Population, key: Array, smoothing: Smoothing
) -> Panel:
    size, (savings, balances) = population.size, asset_nodes(model)

    def period(state: _State, t: Array) -> tuple[_State, tuple[Array, ...]]:
        now, then = at_age(model, t), at_age(model, t + 1)
        taste_key, wage_key = jax.random.split(jax.random.fold_in(key, t))
        m, n = state.m, state.n
        plan, rival = work(model, solved, t, m, n), retired(model, solved, t, m + n)
        noise, width = jax.random.logistic(taste_key, (size,)), bandwidth(model, smoothing, rival.consumption)
        working = state.working * _stays(plan.value - rival.value, now.sigma_taste, noise, width)

        # A retiree's consumption is linear around the wealth that it has, or would have.
        wealth = state.wealth + (state.working - working) * (m + n)
        around = lax.stop_gradient(wealth + working * (m + n))
        rest = retired(model, solved, t, around)
        spent = (1 - working) * rest.consumption + rest.propensity * (wealth - (1 - working) * around)

        bonus = now.bonus(plan.deposit)
        balance = n + plan.deposit + bonus
        wage = then.theta_mean * lognormal(jax.random.normal(wage_key, (size,)), then.sigma_theta)
        kept = then.R_a * (wealth - spent) + (1 - working) * then.theta_retired
        row = (
            *(state.working * m + state.wealth, state.working * n, working),
            *(working * plan.consumption + spent, working * plan.deposit),
            *(working * plan.savings + (wealth - spent), working * bonus),
            (state.working > 0) & ((plan.savings > savings[-1]) | (balance > balances[-1])),
        )
        return _State(then.R_a * plan.savings + wage, then.R_b * balance, working, kept), row

    draw, most = Draw(jax.random.fold_in(key, model.T), size), _MOST_INITIAL_WAGES * wage_unit(model)
    first = {"m": most * (0.1 + 0.9 * draw.uniform()), "n": most * draw.uniform(), **population.given}
    m, n = (jnp.broadcast_to(jnp.asarray(first[name], float), (size,)) for name in ("m", "n"))
    start = _State(m, n, jnp.ones(size), jnp.zeros(size))
    *rows, off_grid = lax.scan(jax.checkpoint(period), start, jnp.arange(model.T))[1]
    columns = {name: x.T for name, x in zip(_COLUMNS, rows, strict=True)}
    options = jnp.broadcast_to(jnp.arange(2.0), (model.T, 2))
    return make_panel(
        model,
        columns,
        smoothing,
        weight=jnp.ones((size, model.T)),
        choices={"work": (options, [1 - columns["work"], columns["work"]])},
        off_grid=off_grid.T,
    )
