"""What links a couple to the two singles it can become."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.declaration.economy import SEXES, Marriage, in_couple
from hhjax.declaration.formulas import evaluate, per_member
from hhjax.engine.problem import Period, Problem, States
from hhjax.numerics.curves import curve, open_curve, slopes
from hhjax.numerics.interpolation import (
    Stencil,
    at_node,
    cubic_stencil,
    interpolate,
    linear_stencil,
    locate,
    pick,
    takes,
)
from hhjax.numerics.staging import stage


def marriage_of(period: Period) -> Marriage:
    assert period.economy.marriage is not None
    return period.economy.marriage


def singles_of(period: Period) -> dict[str, Problem]:
    """The singles' problems by sex; none in a model without marriage."""
    return {sex: period.problems[f"single_{sex}"] for sex in SEXES if period.economy.marriage}


def carried_over(state: Array, source: Problem, old_name: str, target: Problem, name: str) -> Array:
    """At a divorce or wedding, a Markov state keeps its place among as many values, and else its value."""
    if name not in target.markov or source.sizes[old_name] == target.sizes[name]:
        return state
    return pick(target.held({name: source.nodes[old_name]})[name], state)


def after_divorce(period: Period, states: States) -> dict[str, States]:
    """Each spouse's states as a single."""
    couple = period.main
    hers = evaluate(marriage_of(period).share_w, couple.variables(states))
    apart = {}
    for (sex, single), share in zip(singles_of(period).items(), (hers, 1 - hers), strict=True):
        apart[sex] = {single.asset: share * states[couple.asset]}
        for name in single.nodes:
            joint = in_couple(name, sex, couple.nodes)
            apart[sex][name] = carried_over(states[joint], couple, joint, single, name)
    return apart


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
    return open_curve(line.weights[1], level[0], level[1], rise[0] * width, rise[1] * width)


def values_apart(period: Period, values: Mapping[str, Array], states: States) -> list[Array]:
    """Each spouse's value as a single after the couple's `states`, before any cost of divorce."""
    apart = after_divorce(period, states)
    return [value_at(single, values[single.status], apart[sex]) for sex, single in singles_of(period).items()]


def outside_options(period: Period, values: Mapping[str, Array]) -> tuple[Array, Array]:
    """On the couple's grid, with an axis for mu: `values_apart`, and the same less the cost of divorce."""
    grid = period.main.grid()
    apart = values_apart(period, values, grid)
    net = [x - cost for x, cost in zip(apart, divorce_costs(period, grid), strict=True)]
    both = lambda each: jnp.stack(jnp.broadcast_arrays(*each))[:, None]
    return both(apart), both(net)


def surplus_at(
    couple: Problem, surplus: Array, states: States, in_assets: Stencil | None = None
) -> Float[Array, "2 mu *points"]:
    """Each spouse's surplus at every weight, between the nodes of the other states.

    Outside options take out most of the curvature in assets and active states, so lines do
    there. A passive state, such as match quality, needs the cubic.
    """
    where = [cubic_stencil(couple.nodes[name], states[name]) for name in couple.passive]
    where += couple.stencils(states, linear_stencil)[len(where) :]
    if in_assets is not None:
        where[couple.axes.index(couple.asset)] = in_assets
    # As one axis, spouses and weights fill more vectors.
    rows = stage(interpolate(surplus.reshape(*surplus.shape[:-2], -1), stage(where)))
    rows = rows.reshape(*rows.shape[:-1], *surplus.shape[-2:])
    return stage(jnp.moveaxis(rows, (-2, -1), (0, 1)))


def gains_over(
    alone: Float[Array, "2 points"],
    period: Period,
    surplus: Array,
    single_values: Mapping[str, Array],
    states: States,
) -> Float[Array, "2 mu points"]:
    """What a marriage in `states` is worth to each at every weight, beyond their values `alone`.

    A stored surplus is over living apart with the split of assets that a divorce makes. A line through it
    would lend marriage the whole bend of a poor single's value, and make it worth more than at either node.
    So marriage takes only as much of that bend as it has of the rise.
    """
    couple = period.main
    line = linear_stencil(couple.asset_nodes, states[couple.asset])
    ends, share = jnp.stack([line.start, line.start + 1]), line.weights[1]
    assets = jnp.concatenate([pick(couple.asset_nodes, ends), states[couple.asset][None]])
    thrice = {name: jnp.broadcast_to(x, assets.shape) for name, x in states.items()} | {couple.asset: assets}
    split = jnp.stack(values_apart(period, single_values, thrice), axis=1)
    low, high, apart = stage(jnp.unstack(split[:, :, None]))
    first, second = jnp.unstack(surplus_at(couple, surplus, states, at_node(ends)), axis=2)
    rises, bend = high > low, apart - low - share * (high - low)
    unshared = jnp.clip(jnp.where(rises, first - second, 0) / jnp.where(rises, high - low, 1), 0, 1)
    return first + share * (second - first) - unshared * bend + (apart - alone[:, None])


def over_divorce(period: Period, surplus: Float[Array, "2 mu *points"], states: States) -> list[Array]:
    """What each spouse bargains with: a stored surplus and the cost of divorce."""
    couple = period.main
    costs = divorce_costs(period, couple.grid())
    if any(cost.ndim for cost in costs):
        # From the nodes, as off them a formula such as sqrt(A) need not have a finite value and slope.
        table = jnp.stack([jnp.broadcast_to(cost, couple.shape[1:]) for cost in costs], axis=-1)
        costs = list(surplus_at(couple, table[..., None], states))
    return [S + cost for S, cost in zip(surplus, costs, strict=True)]


def values_of_staying(
    period: Period, surplus: Array, single_values: Mapping[str, Array], states: States
) -> Float[Array, "2 mu points"]:
    """Each spouse's own value at every weight, shape-preserving in assets.

    Between nodes the surplus would not do: it bends as sharply as a poor single's value, and this does not.
    """
    couple = period.main
    nodes, assets = couple.asset_nodes, states[couple.asset]
    cell = locate(nodes, assets)
    first = jnp.clip(cell - 1, 0, len(nodes) - 4)
    around = pick(nodes, first[None] + jnp.arange(4, dtype=jnp.int32)[:, None])

    def on_node(assets: Array) -> Array:
        there = states | {couple.asset: assets}
        apart = jnp.stack(values_apart(period, single_values, there))
        return apart[:, None] + surplus_at(couple, surplus, there)

    values = lax.map(on_node, around)
    around, inner = around[:, None, None], (cell - first)[None, None, None]
    (x0, x1), (y0, y1), (s0, s1) = (takes(z, inner, 2) for z in (around, values, slopes(around, values)))
    return curve((assets[None, None, None] - x0) / (x1 - x0), y0, y1, s0 * (x1 - x0), s1 * (x1 - x0))[0]
