"""What households do at any states, on or off the grid: one step of EGM for each of them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.declaration.formulas import evaluate, per_member
from hhjax.engine.decision import Plan, by_option, drift_matrices, finalists, plan, search, unpack
from hhjax.engine.problem import Problem, States, weighted
from hhjax.engine.tables import Rows, Tables, row_of
from hhjax.numerics.interpolation import (
    Stencil,
    at_node,
    cubic_stencil,
    interpolate,
    interpolate_simplex,
    linear_stencil,
    take,
)
from hhjax.numerics.staging import stage

Values = Float[Array, " households"]


class Policy(NamedTuple):
    """All that one kind of household needs to decide in one period."""

    problem: Problem
    tables: Tables
    continuation: Float[Array, "mu *states"]
    by_option: Float[Array, "mu *states_but_assets options assets"]
    """The continuation value at today's states. It only serves the search."""


def make_policy(problem: Problem, tables: Tables, continuation: Array) -> Policy:
    def spread() -> Array:
        values = lax.stop_gradient(continuation).reshape(-1, *problem.shape[1 + len(problem.passive) :])
        matrices = drift_matrices(problem)
        one = lambda x: by_option(problem, matrices, x[None], ("block", "active", "options", "assets"))
        rows = lax.stop_gradient(lax.map(one, values))
        others = [problem.sizes[name] for name in (*problem.passive, *problem.active)]
        return rows.reshape(len(problem.weights), *others, problem.options, len(problem.savings))

    return Policy(problem, tables, continuation, stage(spread))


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


def _search(policy: Policy, states: States, mu: Values, tastes: Array) -> tuple[Array, Array]:
    """Rough values and labels, as (options, households)."""
    problem, tables = policy.problem, policy.tables
    states, mu = lax.stop_gradient((states, mu))
    shape = (problem.options, len(mu))
    held = states | problem.choice_indices(jnp.arange(problem.options, dtype=jnp.int32)[:, None])
    resources = stage(lambda: jnp.broadcast_to(problem.resources(held), shape))
    rows = stage(lambda: jax.tree.map(lambda x: jnp.broadcast_to(x, shape), rows_of(problem, held, mu)))
    corner = stage(lambda: tables.utility(resources - problem.savings[0], rows))
    extra = weighted(mu, problem.bonus(held)) + tastes

    if math.prod(problem.shape) == len(problem.savings):
        # With assets the only state, all households are queries to the same rows.
        shared = policy.by_option[0].T[..., None]
        as_queries = lambda x: x.T[..., None]
        values, labels = search(
            problem.savings, tables, Rows(rows.index[:, :1]), shared, as_queries(resources), as_queries(corner), jnp.zeros((1, 1))
        )
        return values[..., 0] + extra, labels[..., 0]

    def stencils() -> list[Stencil]:
        each = zip(problem.axes, problem.stencils(states, linear_stencil), strict=True)
        return [_weight_stencil(problem, mu), *(s for name, s in each if name != problem.asset)]

    own = interpolate_simplex(policy.by_option, stage(stencils))
    own = stage(lambda: jnp.transpose(own, (2, 1, 0)))
    values, labels = search(problem.savings, tables, rows, own, resources[None], corner[None], extra)
    return values[:, 0], labels[:, 0]


def _look_closely(policy: Policy, states: States, mu: Values, tastes: Array, labels: Array) -> Candidate:
    problem = policy.problem
    option, cell = stage(lambda: unpack(problem, labels))
    held = states | problem.choice_indices(option)
    resources = stage(lambda: jnp.broadcast_to(problem.resources(held), labels.shape))

    def stencils() -> list[Stencil]:
        # A couple's passive states move the level of its value and hardly its choices.
        rule = linear_stencil if problem.members == 2 else cubic_stencil
        passive = [rule(problem.nodes[name], states[name]) for name in problem.passive]
        active = [problem.moved(name, held) for name in problem.active]
        return [_weight_stencil(problem, mu), *passive, at_node(cell.index), *active]

    where, rows = stage(stencils), stage(lambda: rows_of(problem, held, mu))
    chosen = plan(problem, policy.tables, rows, cell, lambda: interpolate(policy.continuation, where), resources)
    extra = weighted(mu, problem.bonus(held)) + take(tastes, option)
    return Candidate(option, resources, chosen._replace(value=chosen.value + extra))


def weigh_all(policy: Policy, states: States, mu: Values) -> Candidate:
    """Every option, as (options, households)."""
    tastes = jnp.zeros((policy.problem.options, len(mu)))
    return _look_closely(policy, states, mu, tastes, _search(policy, states, mu, tastes)[1])


def decide(policy: Policy, states: States, mu: Values, tastes: Array | None = None) -> list[Candidate]:
    """The best option for each household and, if there is one, the runner-up."""
    if tastes is None:
        tastes = jnp.zeros((policy.problem.options, len(mu)))
    labels = jnp.stack(finalists(policy.problem, *_search(policy, states, mu, tastes)))
    both = _look_closely(policy, states, mu, tastes, labels)
    overturned = both.plan.value[-1] > both.plan.value[0]
    ranked = lambda k: jax.tree.map(lambda x: jnp.where(overturned, x[-1 - k], x[k]), both)
    return stage(lambda: [ranked(k) for k in range(len(labels))])


def utility_names(problem: Problem) -> list[str]:
    return ["u_w", "u_m"] if problem.members == 2 else ["u"]


def describe(policy: Policy, states: States, mu: Values, candidate: Candidate) -> dict[str, Values]:
    """Everything that follows from a decision, by the declaration's names."""
    problem, tables, C = policy.problem, policy.tables, candidate.plan.C
    held = states | problem.choice_indices(candidate.option)
    variables, rows = problem.variables(held), rows_of(problem, held, mu)
    result = {name: variables[name] for name in problem.choices}
    result |= {"resources": candidate.resources, "C": C, "savings": candidate.plan.savings}
    # With nothing to spend, formulas see the least consumption that the tables hold.
    least = jnp.maximum(C, tables.lowest)
    amounts = stage(lambda: tables.allocation(problem, variables, least, rows))
    variables |= result | amounts | {"C": least, "mu": mu}
    result |= {k: x * (C / least) if k in problem.household.spending else x for k, x in amounts.items()}
    result |= {name: evaluate(formula, variables) for name, formula in problem.household.outputs.items()}
    each = zip(per_member(problem.household.utility, variables, problem.members), problem.bonus(held), strict=True)
    result |= {name: u + bonus for name, (u, bonus) in zip(utility_names(problem), each, strict=True)}
    return {name: jnp.broadcast_to(x, C.shape) for name, x in result.items()}
