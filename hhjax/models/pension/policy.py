"""Both options of a worker at any state, solved there afresh from the stored continuation value."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.declaration.model import at_age
from hhjax.household.choice import choose
from hhjax.household.two_assets import Split, TwoAssets, corners
from hhjax.models.pension.backward import (
    Solved,
    asset_nodes,
    decisions,
    preferences,
    state_nodes,
    value_scale,
)
from hhjax.models.pension.retiree import Retired, retire
from hhjax.numerics.interpolation import locate, pick
from hhjax.numerics.staging import block_elements, map_blocks, stage, when
from hhjax.numerics.tracing import without_derivative

if TYPE_CHECKING:
    from hhjax.models.pension.model import Pension

Values = Float[Array, " points"]


class Working(NamedTuple):
    consumption: Values
    savings: Values
    deposit: Values
    value: Values


def work(model: "Pension", solved: Solved, t: Array, m: Values, n: Values) -> Working:
    now, (utility, inverse) = at_age(model, t), preferences(model)
    stored = jnp.minimum(t, decisions(model) - 1)
    future, shares = jax.tree.map(lambda x: x[stored], (solved.continuation, solved.shares))
    problem = TwoAssets(*asset_nodes(model), future, utility, inverse, now.bonus)
    reach = problem.reach(m, n)

    def search() -> Split:
        """Each node around a state offers its own optimum, so none is interpolated across a jump."""
        nodes = stage(state_nodes(model, t))
        around = corners(shares, locate(nodes[0], m), locate(nodes[1], n))
        return problem.best_near(m, n, Split(m[None] * around[:, 0], m[None] * around[:, 1]), reach)[0]

    plan = problem.settle(m, n, without_derivative(search), reach)
    last = (m + n, jnp.zeros(()), jnp.zeros(()), utility(m + n))
    c, a, d, value = (jnp.where(t == model.T - 1, x, y) for x, y in zip(last, plan[:4], strict=True))
    return Working(c, a, d, value / value_scale(model) - now.alpha)


def retired(model: "Pension", solved: Solved, t: Array, wealth: Values) -> Retired:
    return retire(jax.tree.map(lambda x: x[t], solved.retiree), model.rho, wealth)


@jax.jit
def describe(
    model: "Pension", solved: Solved, t: Int[Array, " points"], m: Values, n: Values
) -> dict[str, Values]:
    """What `Solution.at` returns."""

    def in_period(period: Array, m: Values, n: Values) -> dict[str, Values]:
        working, retiring = work(model, solved, period, m, n), retired(model, solved, period, m + n)
        choice = choose(jnp.stack([working.value, retiring.value]), at_age(model, period).sigma_taste)
        return {
            **{"c_work": working.consumption, "d": working.deposit, "a": working.savings},
            **{"v_work": working.value, "c_retire": retiring.consumption, "v_retire": retiring.value},
            **{"prob_work": choice.probabilities[0], "V": choice.value},
        }

    # In order of their period, nearly every block of states needs the tables of only one.
    order = jnp.argsort(t)

    def in_block(index: Int[Array, " block"]) -> dict[str, Values]:
        periods, *states = (pick(x, pick(order, index)) for x in (t, m, n))
        answer = jax.jit(lambda period: in_period(period, *states), inline=True)

        def add(found: dict[str, Values], period: Array) -> tuple[dict[str, Values], None]:
            new = when(jnp.any(periods == period), lambda: answer(period))
            return {name: jnp.where(periods == period, new[name], x) for name, x in found.items()}, None

        # A traced period that does not exist keeps its NaN.
        every = jnp.arange(model.T)
        missing = {name: jnp.full(index.shape, jnp.nan) for name in answer.eval_shape(every[0])}
        return lax.scan(jax.checkpoint(add), missing, every)[0]

    found = map_blocks(in_block, len(t), block_elements() // 4)
    return {name: jnp.zeros_like(x).at[order].set(x) for name, x in found.items()}
