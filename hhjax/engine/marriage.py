"""What links a couple to the two singles it can become."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.declaration.economy import SEXES, Marriage, in_couple
from hhjax.declaration.formulas import evaluate, per_member
from hhjax.engine.problem import Period, Problem, States
from hhjax.numerics.curves import curve, slopes
from hhjax.numerics.interpolation import at_node, cubic_stencil, interpolate, linear_stencil, pick
from hhjax.numerics.staging import stage


def marriage_of(period: Period) -> Marriage:
    assert period.economy.marriage is not None
    return period.economy.marriage


def singles_of(period: Period) -> dict[str, Problem]:
    """The singles' problems by sex; none in a model without marriage."""
    return {sex: period.problems[f"single_{sex}"] for sex in SEXES if period.economy.marriage}


def after_divorce(period: Period, states: States) -> dict[str, States]:
    """Each spouse's states as a single."""
    couple = period.main
    hers = evaluate(marriage_of(period).share_w, couple.variables(states))
    return {
        sex: {single.asset: share * states[couple.asset]}
        | {name: states[in_couple(name, sex, couple.nodes)] for name in single.nodes}
        for (sex, single), share in zip(singles_of(period).items(), (hers, 1 - hers), strict=True)
    }


def divorce_costs(period: Period, states: States) -> list[Array]:
    return per_member(marriage_of(period).divorce_cost, period.main.variables(states), 2)


def value_at(problem: Problem, values: Float[Array, "1 *states"], states: States) -> Array:
    """A single's value between nodes: shape-preserving in assets and cubic in other states."""
    nodes, axis = problem.asset_nodes, problem.axes.index(problem.asset)
    rises = jnp.moveaxis(slopes(nodes, jnp.moveaxis(values[0], axis, 0)), 0, axis)
    line = linear_stencil(nodes, states[problem.asset])
    stencils = problem.stencils(states)
    stencils[axis] = at_node(jnp.stack([line.start, line.start + 1]))
    level, rise = interpolate(values[0], stencils), interpolate(rises, stencils)
    width = pick(nodes, line.start + 1) - pick(nodes, line.start)
    return curve(line.weights[1], level[0], level[1], rise[0] * width, rise[1] * width)


def outside_options(period: Period, values: Mapping[str, Array], states: States) -> list[Array]:
    """Each spouse's value of divorcing from the couple's `states`, given the singles' values."""
    apart = after_divorce(period, states)
    return [
        value_at(single, values[single.status], apart[sex]) - cost
        for (sex, single), cost in zip(singles_of(period).items(), divorce_costs(period, states), strict=True)
    ]


def surplus_at(couple: Problem, surplus: Array, states: States) -> Float[Array, "2 mu *points"]:
    """Each spouse's surplus at every weight, between the nodes of the other states.

    Outside options take out most of the curvature in assets and active states, so lines do
    there. A passive state, such as match quality, needs the cubic.
    """

    passive = [cubic_stencil(couple.nodes[name], states[name]) for name in couple.passive]
    where = stage(passive + couple.stencils(states, linear_stencil)[len(passive) :])
    # As one axis, spouses and weights fill more vectors.
    rows = stage(interpolate(surplus.reshape(*surplus.shape[:-2], -1), where))
    rows = rows.reshape(*rows.shape[:-1], *surplus.shape[-2:])
    return stage(jnp.moveaxis(rows, (-2, -1), (0, 1)))
