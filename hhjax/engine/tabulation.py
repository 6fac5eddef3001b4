"""Building the within-period tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.formulas import arguments, evaluate, per_member
from hhjax.declaration.model import Model, declare_at, varying_by_age
from hhjax.engine.doubts import last_node_missed, use_with_pole
from hhjax.engine.methods import declared_inverse, exact_solution, numerical_inverse
from hhjax.engine.problem import Period, Problem
from hhjax.engine.tables import (
    FINER,
    Doubts,
    Responses,
    Rows,
    Tables,
    conditions,
    row_conditions,
    solve_within_period,
)
from hhjax.household.inverse import InverseMarginalUtility, bounded_exp, invert_marginal_utility
from hhjax.method import Method
from hhjax.numerics.grids import subdivide
from hhjax.numerics.octaves import octaves
from hhjax.numerics.roots import tolerance
from hhjax.numerics.staging import stage


def _point(problem: Problem, held: dict[str, Array], mu: Array, C: Array, thorough: bool) -> tuple:
    allocation, each = solve_within_period(problem, problem.variables(held), mu, C, thorough)
    amounts = allocation.amounts
    groups = (problem.household.spending, *problem.household.endowments)
    shares = jnp.array([amounts[use] / sum(amounts[x] for x in group) for group in groups for use in group])
    return allocation.value, allocation.marginal[0], each[0] - each[-1], shares, allocation.converged


def _like_a_point(problem: Problem, _: Any, mu: Array, C: Array) -> tuple:
    return C, C, C, jnp.zeros(len(problem.uses)), C > 0


def _tabulate(problem: Problem, method: Method, point: Callable) -> Tables:
    count = problem.period.model.grids["C"]
    assert isinstance(count, int)
    first, last = (jnp.log(jnp.asarray(x, float)) for x in problem.household.consumption_range)
    step = (last - first) / (count - 1)
    C = jnp.exp(first + step * jnp.arange(count))
    held, mu_node = row_conditions(problem)

    # One batch of all rows and nodes traces in half the time of one within another.
    held, mu = jax.tree.map(lambda x: jnp.repeat(x, count), (held, problem.weights[mu_node]))
    found = jax.vmap(partial(point, problem))(held, mu, jnp.tile(C, len(mu_node)))
    level, marginal, gap, shares, converged = (x.reshape(len(mu_node), count, *x.shape[1:]) for x in found)
    falling = jnp.diff(marginal, axis=1, prepend=jnp.inf) < 0
    valid = converged & falling & (marginal > 0) & jnp.isfinite(gap)
    every_row = jnp.arange(len(level), dtype=jnp.int32)[:, None]
    inverse, holds = invert_marginal_utility(C, marginal), jnp.ones_like(valid)
    if method.name == "egm":
        holds = jnp.abs(declared_inverse(problem, marginal, every_row) / C - 1) < 100 * tolerance(C)
    unset: Any = None
    missed = last_node_missed(inverse, C, marginal) if method == Method() else jnp.int32(-1)
    doubts = Doubts(missed, use_with_pole(problem))
    tables = Tables(
        first, step, level, marginal * C, gap, shares, inverse, unset, unset, valid, holds, doubts, method
    )
    if method.name == "iegm" and method != Method():
        inverse = _own_inverse(problem, tables, every_row)
        holds &= jnp.isfinite(inverse.log_C).all()
    tables = replace(tables, inverse=inverse)
    fixed = jax.lax.stop_gradient(tables)
    fine_C = jax.vmap(subdivide, (0, None))(bounded_exp(fixed.inverse.log_C), FINER).astype(jnp.float32)
    tables = replace(tables, respond=_responses(fixed, every_row), fine_C=fine_C)
    # How the inverse was built is of no concern to the solver, which would compile anew for it.
    return replace(tables, inverse_holds=holds, method=Method(method.name, allocation=method.allocation))


def _responses(tables: Tables, row: Array) -> Responses:
    inverse, count = tables.inverse, tables.inverse.log_C.shape[1]
    grid, W = octaves(jnp.exp(inverse.first), jnp.exp(inverse.first + (count - 1) * inverse.step), 4 * count)
    C = stage(inverse(W[None], row))
    return Responses(grid, C, tables.utility(C, Rows(row)))


def _own_inverse(problem: Problem, tables: Tables, row: Array) -> InverseMarginalUtility:
    """The inverse table on the nodes that a method asks for."""
    method, marginal = tables.method, lambda C: exact_solution(problem, C, row)[1]

    def nodes(low: Array, high: Array) -> Float[Array, "#rows nodes"]:
        if isinstance(method.nodes, Sequence):
            return jnp.asarray([method.nodes], float)
        return low * (high / low) ** np.linspace(0, 1, method.nodes or tables.level.shape[1])[None]

    if method.inverse == "flipping":
        C = nodes(tables.lowest, tables.highest)
        return invert_marginal_utility(C[0], marginal(C), method.interpolation)
    W = nodes(tables.worth[:, -1:] / tables.highest, tables.worth[:, :1] / tables.lowest)[:, ::-1]
    W = jnp.broadcast_to(W, (len(row), W.shape[1]))
    return invert_marginal_utility(numerical_inverse(tables, marginal, W, row), W, method.interpolation)


def _varies_by_age(model: Model, status: str) -> bool:
    """Whether anything that a status's tables are made from depends on the period."""

    def ingredients(t: Array) -> tuple:
        problem = Period(model, t, 0).problems[status]
        household = problem.household
        variables = problem.variables({name: jnp.zeros((), jnp.int32) for name in conditions(problem)})
        variables |= dict.fromkeys(["C", *problem.uses], jnp.ones(()))
        amounts = [evaluate(amount, variables) for amount in household.endowments.values()]
        return (
            per_member(household.utility, variables, problem.members),
            amounts,
            problem.weights,
            household.consumption_range,
        )

    household = Period(model, 0, 0).problems[status].household
    if any("t" in arguments(formula) for formula in (household.utility, *household.endowments.values())):
        return True
    if not varying_by_age(model):
        return False
    try:
        # vmap refuses out_axes=None for a result that depends on the mapped argument.
        jax.eval_shape(jax.vmap(ingredients, out_axes=None), jnp.arange(2))
    except ValueError:
        return True
    return False


@partial(jax.jit, static_argnames=("method", "thorough"))
def tabulate_all(model: Model, method: Method, thorough: bool = True) -> dict[str, Tables]:
    """Each status's tables, with a leading axis of periods that has length 1 if all are alike."""
    return _tabulate_all(model, method, partial(_point, thorough=thorough))


def table_shapes(model: Model, method: Method) -> dict[str, Tables]:
    """The shapes of `tabulate_all`, in a fifth of the time that tracing it takes."""
    return jax.eval_shape(partial(_tabulate_all, method=method, point=_like_a_point), model)


def _tabulate_all(model: Model, method: Method, point: Callable) -> dict[str, Tables]:
    periods = declare_at(model, 0).periods

    def by_period(status: str) -> Tables:
        build = lambda t: _tabulate(Period(model, t, 0).problems[status], method, point)
        if _varies_by_age(model, status):
            return jax.lax.map(build, jnp.arange(periods))
        return jax.tree.map(lambda x: x[None], build(0))

    return {status: by_period(status) for status in Period(model, 0, 0).problems}
