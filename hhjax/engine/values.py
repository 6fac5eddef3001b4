"""One period's values on the whole state grid, given the value of the future."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.engine.decision import (
    by_option,
    drift_matrices,
    finalists,
    labels_of,
    plan,
    recomputed,
    remember,
    unpack,
)
from hhjax.engine.methods import Saver
from hhjax.engine.problem import Problem, weighted
from hhjax.engine.tables import Rows, Tables, row_of
from hhjax.household.choice import choose
from hhjax.household.egm import egm_step, marginal_values, savings_in_cell
from hhjax.household.envelope import envelope_with_kinks
from hhjax.household.segments import Envelope
from hhjax.household.vfi import best_cell
from hhjax.numerics.interpolation import pick
from hhjax.numerics.smoothing import in_bandwidths, switch, switch_among
from hhjax.numerics.staging import block_elements, map_blocks, stage

# The household's objective and, for a couple, her value less his. The first alone guides choices.
Channels = list[Float[Array, "mu *states"]]


def as_channels(mu: Array, each: list[Array]) -> Channels:
    return each if len(each) == 1 else [weighted(mu, each), each[0] - each[1]]


def as_members(mu: Array, channels: Channels) -> list[Array]:
    if len(channels) == 1:
        return channels
    return [channels[0] + (1 - mu) * channels[1], channels[0] - mu * channels[1]]


def solve_values(
    problem: Problem, tables: Tables, continuation: Channels, bandwidth: Array | None
) -> Channels:
    """Optimise at every node, in blocks of passive states that fit the cache.

    In a block, assets lead and the other states trail as one contiguous batch.
    """
    count = lambda names: math.prod(problem.sizes[name] for name in names)
    assets, options, active = len(problem.savings), problem.options, count(problem.active)
    passive = count(problem.passive)
    # Axes: assets, options, passive block, active.
    held = {name: x[:, None, None] for name, x in problem.choice_indices(jnp.arange(options)).items()}
    held |= problem.flat_nodes(problem.active)
    resources = problem.resources({**held, problem.asset: problem.asset_nodes[:, None, None, None]})
    resources = stage(jnp.broadcast_to(resources, (assets, options, 1, active)))
    matrices = drift_matrices(problem)
    passive_nodes = problem.flat_nodes(problem.passive)
    active_shape = problem.shape[2 + len(problem.passive) :]

    def at_weight(step: tuple[Array, Channels]) -> Channels:
        mu_node, future = step
        rows = jnp.broadcast_to(row_of(problem, held, mu_node), (options, 1, active))
        corner = stage(tables.utility(resources - problem.savings[0], Rows(rows)))

        @recomputed
        def block(index: Array) -> Channels:
            batch = (options, len(index), active)
            spread = lambda x: jnp.broadcast_to(x, (*x.shape[:-3], *batch)).reshape(
                *x.shape[:-3], options, -1
            )
            states = held | {name: pick(nodes, index)[:, None] for name, nodes in passive_nodes.items()}
            bonus = as_channels(problem.weights[mu_node], problem.bonus(states))
            ahead = [by_option(problem, matrices, jnp.swapaxes(pick(x, index), 0, 1)) for x in future]
            values = _solve_block(
                problem,
                tables,
                spread(rows),
                [x for x, _ in ahead],
                ahead[0][1],
                spread(resources),
                spread(corner),
                [spread(jnp.broadcast_to(x, batch)) for x in bonus],
                bandwidth,
            )
            return [jnp.swapaxes(x.reshape(assets, len(index), active), 0, 1) for x in values]

        return map_blocks(block, passive, block_elements() // (2 * assets * options * active))

    future = [x.reshape(len(x), passive, assets, *active_shape) for x in continuation]
    values = lax.map(at_weight, (jnp.arange(len(problem.weights), dtype=jnp.int32), future))
    return [x.reshape(problem.shape) for x in values]


def _search(
    saver: Saver, rows: Array, continuation: Array, resources: Array, corner: Array
) -> tuple[Envelope, Array | None]:
    """Each option's best segment, and consumption at every node if that is too dear to find twice."""
    savings, fixed, ahead = lax.stop_gradient((saver.problem.savings, saver.tables, continuation))
    utility, method = partial(fixed.utility, rows=Rows(rows)), fixed.method.name
    if method == "vfi":
        marginal = partial(fixed.marginal, rows=Rows(rows))
        return best_cell(savings, ahead, lax.stop_gradient(resources), utility, marginal), None
    if method == "iegm":
        consumption, grid = None, egm_step(savings, ahead, lambda W: fixed.respond(W, rows))
    else:
        W = marginal_values(saver.problem.savings, continuation)
        C = consumption = stage(saver.consumption(W, Rows(rows)))
        grid = egm_step(savings, ahead, lambda _: lax.stop_gradient((C, utility(C))))
    return envelope_with_kinks(grid, resources, corner + ahead[:1], savings, ahead, utility), consumption


def _solve_block(
    problem: Problem,
    tables: Tables,
    rows: Array,
    continuation: list[Float[Array, "assets columns"]],
    columns: Int[np.ndarray, "options points"],
    resources: Float[Array, "assets options points"],
    corner: Float[Array, "assets options points"],
    bonus: list[Float[Array, "options points"]],
    bandwidth: Array | None,
) -> list[Float[Array, " assets*points"]]:
    assets, options, points = resources.shape
    saver = Saver(problem, tables, tables.method.allocation)
    # One long batch: a vector loop over one option's or node's points alone would leave a scalar remainder.
    flat = lambda x: x.reshape(*x.shape[:-2], -1)
    nodes, width = jnp.arange(assets, dtype=jnp.int32)[:, None], continuation[0].shape[1]
    in_order = stage(pick(continuation[0].ravel(), nodes * width + columns.reshape(1, -1)))
    found, consumption = _search(saver, flat(rows), in_order, flat(resources), flat(corner))
    found = jax.tree.map(lambda x: x.reshape(resources.shape), found)
    node, point = stage(jnp.unstack(flat(jnp.indices((assets, points), jnp.int32))))

    def look_closely(label: Array, moving: bool = True) -> tuple[Channels, Array]:
        option, cell = unpack(problem, stage(flat(label)))
        column = stage(option * points + point)
        at = lambda table, node: pick(table.ravel(), node * (options * points) + column)
        row = Rows(stage(pick(rows.ravel(), column)))
        funds = stage(at(resources, node))
        entries = stage(cell.numbers * width + stage(pick(jnp.ravel(columns), column))[None])
        window, *gaps = stage([pick(x.ravel(), entries) for x in continuation])
        if consumption is None:
            saved = stage(saver.savings(row, cell, window, funds))
        else:
            roots = lambda _: at(consumption, cell.numbers[1:3])
            saved = stage(savings_in_cell(cell, window, funds, problem.savings[0], roots))
        chosen = plan(saver, row, cell, window, funds, saved if moving else lax.stop_gradient(saved))
        values = [chosen.value]
        values += [stage(tables.utility_gap(chosen.C, row) + cell.value(gap, chosen.savings)) for gap in gaps]
        values = [x + pick(extra.ravel(), column) for x, extra in zip(values, bonus, strict=True)]
        return values, tables.scale(chosen.C, row)

    every_option = lambda: remember(labels_of(problem, jnp.swapaxes(found.segment, 0, 1)), problem)
    if problem.household.taste_shock is not None:
        values, _ = look_closely(every_option())
        choice = choose(values[0], problem.household.taste_shock)
        return [choice.value, *(jnp.sum(choice.probabilities * gap, axis=0) for gap in values[1:])]

    best, *runner_up = finalists(problem, found, bonus[0])
    values, scale = look_closely(best)
    if not runner_up or problem.members == 1 or bandwidth is None:
        return values
    # The couple is indifferent where it switches option, but each spouse's value jumps.
    if problem.fine_choices:
        every, _ = look_closely(every_option(), moving=False)
        values[1] = switch_among(values[1], every[1], every[0] - values[0][None], (bandwidth * scale)[None])
    else:
        rival, _ = look_closely(runner_up[0], moving=False)
        values[1] = switch(values[1], rival[1], in_bandwidths(values[0] - rival[0], bandwidth * scale))
    return values
