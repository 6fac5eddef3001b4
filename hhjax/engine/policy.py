"""What households do at any states, on or off the grid: one step of EGM for each of them."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.declaration.formulas import evaluate, per_member
from hhjax.engine.decision import Plan, labels_of, plan, unpack
from hhjax.engine.methods import Saver
from hhjax.engine.problem import Problem, States, open_grid, weighted
from hhjax.engine.prospects import Prospects, prospects
from hhjax.engine.tables import Rows, Tables, row_of
from hhjax.household.egm import Cell, Window, cell_of
from hhjax.household.segments import Envelope, best_segment
from hhjax.numerics.interpolation import (
    Stencil,
    at_node,
    cubic_stencil,
    interpolate,
    linear_stencil,
    pick,
    simplex,
    take,
    total,
)
from hhjax.numerics.staging import stage

Values = Float[Array, " households"]
ByOption = Float[Array, "options households"]
ByPlan = Float[Array, "plans households"]


class Policy(NamedTuple):
    """All that one kind of household needs to decide in one period."""

    problem: Problem
    tables: Tables
    continuation: Float[Array, "mu *states assets"]
    prospects: Prospects


def make_policy(problem: Problem, tables: Tables, continuation: Array) -> Policy:
    return Policy(problem, tables, continuation, prospects(problem, tables, continuation))


class Candidate(NamedTuple):
    """One option for each household, planned in full."""

    option: Int[Array, "*households"]
    resources: Float[Array, "*households"]
    plan: Plan
    """Its value includes the bonus and any taste shock."""


def _weight_stencil(problem: Problem, mu: Values) -> Stencil:
    return linear_stencil(problem.weights, jnp.clip(mu, problem.weights[0], problem.weights[-1]))


def rows_of(problem: Problem, held: States, mu: Values) -> Rows:
    line = _weight_stencil(problem, mu)
    return Rows(row_of(problem, held, line.start), *line.weights[1:])


def _end_of_period(problem: Problem, held: States, mu: Values, asset_node: Array) -> list[Stencil]:
    """Where a household will stand in the table of continuation values."""
    # A couple's passive states move the level of its value and hardly its choices.
    rule = linear_stencil if problem.members == 2 else cubic_stencil
    passive = [rule(problem.nodes[name], held[name]) for name in problem.passive]
    active = [problem.moved(name, held) for name in problem.active]
    return [_weight_stencil(problem, mu), *passive, *active, at_node(asset_node)]


def _nearby_rows(problem: Problem, held: States, mu: Values) -> list[tuple[Array, Array]]:
    """The few rows of the continuation value that interpolate it roughly, and their weights."""
    smooth = [name for name in (*problem.passive, *problem.active) if name not in problem.markov]
    others = ["mu", *problem.passive, *problem.active]
    stride = lambda name: math.prod(problem.sizes[k] for k in others[others.index(name) + 1 :])
    lines = [
        _weight_stencil(problem, mu),
        *(linear_stencil(problem.nodes[k], problem.drift(k, held)) for k in smooth),
    ]
    corners = simplex(lines, [stride(name) for name in ("mu", *smooth)])
    for name in problem.markov:
        chances = list(enumerate(problem.transition(name, held)))
        corners = [(row + k * stride(name), weight * p) for row, weight in corners for k, p in chances]
    return corners


class Search(NamedTuple):
    """A rough look at every option, without derivatives."""

    resources: ByOption
    endogenous: Float[Array, "options #households assets"]
    best_at: Callable[[ByOption], Envelope]
    """Each option's best segment at some resources, as (1, options, households)."""
    savings_in: Callable[[Cell, ByOption], ByOption]
    extra: Callable[[Envelope], ByOption]
    """What adds to the value of those segments."""
    scale: Callable[[Envelope], ByOption]
    """Roughly C U'(C) on them."""


def prepare_search(policy: Policy, states: States, mu: Values, tastes: Array) -> Search:
    problem, fixed = policy.problem, lambda arrays: lax.stop_gradient(stage(arrays))
    tables, savings, ahead, states, mu = lax.stop_gradient(
        (policy.tables, problem.savings, policy.continuation, states, mu)
    )
    # An axis for each choice, so that what hangs on one choice is not redone for the others.
    choices = open_grid({k: jnp.arange(len(x), dtype=jnp.int32) for k, x in problem.choices.items()})
    held = states | {name: index[..., None] for name, index in choices.items()}
    shape = (*(len(x) for x in problem.choices.values()), len(mu))
    by_option = lambda tree: jax.tree.map(lambda x: jnp.broadcast_to(x, shape).reshape(-1, len(mu)), tree)
    resources, rows = fixed(by_option((problem.resources(held), rows_of(problem, held, mu))))
    corners = fixed(by_option(_nearby_rows(problem, held, mu)))

    # With assets the only state, all households are queries to the same rows.
    shared = len(policy.prospects.rows) == 1
    turn = (lambda x: jnp.swapaxes(x, 0, 2)) if shared else (lambda x: x)
    own_corners, own_rows = jax.tree.map(lambda x: x[:, : 1 if shared else None], (corners, rows))
    mixed = policy.prospects.positions(tables, own_corners)
    along_row = jax.tree.map(lambda x: x[..., None], own_rows)
    endogenous = stage(savings.astype(jnp.float32) + tables.rough_consumption(mixed, along_row))
    first_of_row = jnp.arange(0, endogenous.size, len(savings), dtype=jnp.int32).reshape(endogenous.shape[:2])

    def roughly(node: Array) -> Array:
        return total([weight * pick(ahead.ravel(), row * len(savings) + node) for row, weight in corners])

    def savings_in(cell: Cell, resources: ByOption) -> ByOption:
        m0, m1 = (pick(endogenous.ravel(), first_of_row + cell.numbers[k]) for k in (1, 2))
        width = cell.nodes[2] - cell.nodes[1]
        line = cell.nodes[1] + (resources - m0) * width / jnp.maximum(m1 - m0, 0.1 * width)
        return stage(jnp.maximum(jnp.minimum(line, resources), savings[0]))

    def value_on(resources: ByOption, segment: Array) -> Array:
        cell = stage(cell_of(savings, turn(segment)[0]))
        amount, window = savings_in(cell, resources), stage(roughly(cell.numbers))
        return turn((tables.utility(resources - amount, rows) + cell.value(window, amount))[None])

    def best_at(resources: ByOption) -> Envelope:
        nodes = jnp.moveaxis(endogenous, -1, 0)
        return jax.tree.map(turn, best_segment(nodes, turn(resources[None]), partial(value_on, resources)))

    def extra_of(found: Envelope) -> ByOption:
        extra = by_option(weighted(mu, problem.bonus(held))) + tastes
        if problem.options > 1 and problem.laws and len(problem.nodes) > len(problem.markov):
            # Lines misjudge the return to experience and the like. One node beside each option's
            # savings is enough to measure that error and rank the options.
            node = jnp.minimum(found.segment[0], len(savings) - 1)
            where = fixed(_end_of_period(problem, held, mu, node.reshape(shape)))
            extra += by_option(fixed(interpolate(ahead, where))) - roughly(node)
        return stage(extra)

    def scale_of(found: Envelope) -> ByOption:
        return tables.scale(resources - savings_in(cell_of(savings, found.segment[0]), resources), rows)

    return Search(resources, endogenous, best_at, savings_in, extra_of, scale_of)


class CloseLook(NamedTuple):
    """All that it takes to plan the savings of some options, each in one cell of the grid."""

    saver: Saver
    option: Int[Array, "plans households"]
    resources: ByPlan
    rows: Rows
    cell: Cell
    window: Window
    extra: ByPlan
    """The bonus and any taste shock."""

    def best_savings(self) -> ByPlan:
        return stage(self.saver.savings(self.rows, self.cell, self.window, self.resources))

    def candidates(self, savings: ByPlan) -> Candidate:
        chosen = plan(self.saver, self.rows, self.cell, self.window, self.resources, savings)
        return Candidate(self.option, self.resources, chosen._replace(value=chosen.value + self.extra))


def look_closely(policy: Policy, states: States, mu: Values, tastes: Array, labels: Array) -> CloseLook:
    problem = policy.problem
    option, cell = stage(unpack(problem, labels))
    held = states | problem.choice_indices(option)
    resources = stage(jnp.broadcast_to(problem.resources(held), labels.shape))
    where = stage(_end_of_period(problem, held, mu, cell.numbers))
    rows, window = stage(rows_of(problem, held, mu)), stage(interpolate(policy.continuation, where))
    extra = weighted(mu, problem.bonus(held)) + take(tastes, option)
    return CloseLook(Saver(problem, policy.tables), option, resources, rows, cell, window, extra)


def weigh_all(policy: Policy, states: States, mu: Values) -> Candidate:
    """Every option, as (options, households)."""
    tastes = jnp.zeros((policy.problem.options, len(mu)))
    search = prepare_search(policy, states, mu, tastes)
    labels = labels_of(policy.problem, search.best_at(search.resources).segment[0])
    look = look_closely(policy, states, mu, tastes, labels)
    return look.candidates(look.best_savings())


def worth_of(policy: Policy, states: States, mu: Values, candidate: Candidate) -> Values:
    """Roughly C U'(C) under a decision."""
    held = states | policy.problem.choice_indices(candidate.option)
    return policy.tables.scale(candidate.plan.C, rows_of(policy.problem, held, mu))


def describe(policy: Policy, states: States, mu: Values, candidate: Candidate) -> dict[str, Values]:
    """Everything that follows from a decision, by the declaration's names."""
    problem, tables, C = policy.problem, policy.tables, candidate.plan.C
    held = states | problem.choice_indices(candidate.option)
    variables, rows = problem.variables(held), rows_of(problem, held, mu)
    result = {name: variables[name] for name in problem.choices}
    result |= {"resources": candidate.resources, "C": C, "savings": candidate.plan.savings}
    # Below the tables, shares are those of their lowest node and utility follows its tangent.
    least = jnp.maximum(C, tables.lowest)
    amounts = stage(tables.allocation(problem, variables, least, rows))
    variables |= result | amounts | {"C": least, "mu": mu}
    result |= {k: x * (C / least) if k in problem.household.spending else x for k, x in amounts.items()}
    # With nothing at all to spend, an output such as log(C) sees that node too.
    spent = {k: jnp.where(C > 0, result[k], variables[k]) for k in ("C", *problem.household.spending)}
    result |= {
        name: evaluate(formula, variables | spent) for name, formula in problem.household.outputs.items()
    }
    each = zip(
        per_member(problem.household.utility, variables, problem.members), problem.bonus(held), strict=True
    )
    shortfall = tables.shortfall(C, rows)
    result |= {name: u + shortfall + bonus for name, (u, bonus) in zip(problem.utilities, each, strict=True)}
    return {name: jnp.broadcast_to(x, C.shape) for name, x in result.items()}
