"""Backward induction for the worker: an expectation and two EGM stages a period."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.declaration.model import at_age
from hhjax.formulas import crra, lognormal
from hhjax.household.choice import choose
from hhjax.household.deposit import optimal_deposit
from hhjax.household.two_assets import Continuation, Formula, derivative
from hhjax.models.pension.retiree import Horizons, retire, solve_retiree
from hhjax.numerics.curves import curve
from hhjax.numerics.interpolation import locate, pick
from hhjax.numerics.quadrature import gauss_hermite
from hhjax.numerics.smoothing import indicator
from hhjax.numerics.staging import stage, when
from hhjax.progress import tick
from hhjax.smoothing import Smoothing

if TYPE_CHECKING:
    from hhjax.models.pension.model import Pension

Table = Float[Array, "m n"]
Nodes = Float[Array, " nodes"]

_QUADRATURE = 16


class Solved(NamedTuple):
    """Each field has the periods on axis 0. The worker's leave out the last, which has no decision."""

    retiree: Horizons
    continuation: Continuation
    shares: Float[Array, "periods 2 m n"]
    """Savings and the deposit as shares of cash at each state's nodes, where look-ups start from."""
    sound: Bool[Array, " periods"]


class _Working(NamedTuple):
    """The outcome of working on, at each node of the states."""

    value: Table
    consumption: Table
    as_balance: Table
    """The consumption whose marginal utility is the marginal value of the balance."""


def preferences(model: "Pension") -> tuple[Formula, Formula]:
    """Utility times the `value_scale`, and the inverse of that marginal utility."""
    scale = value_scale(model)
    return lambda c: scale * crra(c, model.rho), lambda W: jnp.exp((jnp.log(scale) - jnp.log(W)) / model.rho)


def wage_unit(model: "Pension") -> Array:
    """What the default grids and initial states are measured in."""
    return jnp.mean(model.theta_mean)


def value_scale(model: "Pension") -> Array:
    """The factor on the worker's values, which makes c u'(c) one at the mean wage.

    In dollars and 32 bits, they would fall below the guards of interpolation. A divisor would not do:
    XLA rewrites a ratio of two quotients with products, which underflow.
    """
    return lax.stop_gradient(wage_unit(model) ** (model.rho - 1))


def asset_nodes(model: "Pension") -> tuple[Nodes, Nodes]:
    """Of savings a and of the balance b, at the end of any period."""
    unit = wage_unit(model)
    return (
        model.nodes("m", lambda u: unit * (20 * (0.1 * u + 0.9 * u**3))),
        model.nodes("n", lambda u: unit * (30 * (0.3 * u + 0.7 * u**3))),
    )


def _wages(model: "Pension", t: Array) -> tuple[Nodes, Nodes]:
    """The wages that may arrive in period `t`, lowest first, and their probabilities."""
    now, (z, probabilities) = at_age(model, t), gauss_hermite(model.grids["quadrature"] or _QUADRATURE)  # type: ignore[arg-type]
    risky = now.sigma_theta > 0
    wages = now.theta_mean * lognormal(jnp.where(risky, z, 0), now.sigma_theta)
    return wages, jnp.where(risky, probabilities, np.arange(len(z)) == 0)


def state_nodes(model: "Pension", t: Array) -> tuple[Nodes, Nodes]:
    """Of m and n in period `t`: where the assets' nodes lead, which spares an interpolation."""
    now, (savings, balances), lowest = at_age(model, t), asset_nodes(model), _wages(model, t)[0][0]
    below = np.linspace(0, 1, len(savings) // 16 + 3)[1:-1]
    return jnp.concatenate([lowest * below, lowest + now.R_a * savings]), now.R_b * balances


def bandwidth(model: "Pension", smoothing: Smoothing, c: Array) -> Array:
    """How far the derivative of retiring looks, in the user's utility."""
    return smoothing.choice * c * derivative(partial(crra, rho=model.rho))(c)


def _expect(
    model: "Pension", t: Array, working: _Working, retiree: Horizons, smoothing: Smoothing
) -> Continuation:
    """The value of entering period `t` with each node of the assets, seen from the period before."""
    now, (m, n), savings = at_age(model, t), state_nodes(model, t), asset_nodes(model)[0]
    marginal, scale = derivative(preferences(model)[0]), value_scale(model)
    slopes = stage(marginal(working.consumption))

    def given(wage: Array) -> Continuation:
        cash = wage + now.R_a * savings
        cell = locate(m, cash)
        width = pick(jnp.diff(m), cell)[:, None]
        share = (cash - pick(m, cell))[:, None] / width
        ends = lambda table: (pick(table, cell), pick(table, cell + 1))

        def line(table: Table) -> Table:
            low, high = ends(table)
            # Past the last node, a jump in the last cell must not lead below zero.
            return jnp.maximum(low + share * (high - low), jnp.minimum(low, high) / 2)

        retired = retire(retiree, model.rho, cash[:, None] + n[None])
        value = curve(share, *ends(working.value), *(slope * width for slope in ends(slopes)))
        values = stage(jnp.stack([value, scale * retired.value]))
        choice, lead = choose(values, scale * now.sigma_taste), values[0] - values[1]
        # Without taste shocks the marginal values jump, and parameters move the jump.
        sharp = indicator(lead >= 0, lead, scale * bandwidth(model, smoothing, retired.consumption))
        works = jnp.where(now.sigma_taste > 0, choice.probabilities[0], sharp)
        mixed = lambda table: works * marginal(line(table)) + (1 - works) * marginal(retired.consumption)
        return Continuation(
            choice.value, now.R_a * mixed(working.consumption), now.R_b * mixed(working.as_balance)
        )

    def add(total: Continuation, node: tuple[Array, Array]) -> tuple[Continuation, None]:
        found = when(node[1] > 0, lambda: given(node[0]))
        return jax.tree.map(lambda old, new: old + node[1] * new, total, found), None

    zero = jnp.zeros((len(savings), len(n)))
    total = lax.scan(jax.checkpoint(add), Continuation(zero, zero, zero), _wages(model, t))[0]
    return jax.tree.map(lambda table: at_age(model, t - 1).beta * table, total)


def decisions(model: "Pension") -> int:
    """How many periods have tables. A life of one period gets one that is never read."""
    return max(model.T - 1, 1)


@partial(jax.jit, static_argnames="progress")
def solve_backward(model: "Pension", smoothing: Smoothing, progress: bool) -> Solved:
    retiree, (utility, inverse), scale = solve_retiree(model), preferences(model), value_scale(model)

    def period(later: _Working, t: Array) -> tuple[_Working, tuple]:
        now, (m, n) = at_age(model, t), state_nodes(model, t)
        future = _expect(model, t + 1, later, jax.tree.map(lambda x: x[t + 1], retiree), smoothing)
        plan = optimal_deposit(*asset_nodes(model), future, m, n, utility, inverse, now.bonus)
        working = _Working(plan.value - scale * now.alpha, plan.consumption, inverse(plan.marginal_balance))
        shares = lax.stop_gradient(jnp.stack([plan.savings, plan.deposit]) / m[None, :, None])
        sound = jnp.isfinite(sum(working)).all() & jnp.isfinite(sum(future)).all()
        if progress:
            tick(sound)
        return working, (future, shares, sound)

    m, n = state_nodes(model, jnp.asarray(model.T - 1))
    wealth = m[:, None] + n[None]
    last = _Working(utility(wealth) - scale * at_age(model, model.T - 1).alpha, wealth, wealth)
    return Solved(
        retiree, *lax.scan(jax.checkpoint(period), last, jnp.arange(decisions(model)), reverse=True)[1]
    )
