"""What each method does where iEGM reads its table."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.declaration.formulas import evaluate, per_member
from hhjax.engine.problem import Problem, weighted
from hhjax.engine.tables import Rows, Tables, row_conditions, solve_within_period
from hhjax.errors import InputError
from hhjax.household.allocation import allocate
from hhjax.household.egm import Cell, Window, savings_in_cell
from hhjax.household.inverse import bounded_exp, bounded_inverse
from hhjax.household.vfi import savings_by_search
from hhjax.numerics.curves import tiny
from hhjax.numerics.interpolation import pick
from hhjax.numerics.scalar import falling_root
from hhjax.numerics.staging import stage, when

Values = Float[Array, "*points"]


def _row_variables(problem: Problem, row: Array) -> tuple[dict[str, Array], Array]:
    held, mu_node = jax.tree.map(lambda x: pick(jnp.asarray(x), row), row_conditions(problem))
    return problem.variables(held), pick(problem.weights, mu_node)


def _pointwise(compute: Callable, *arrays: Array) -> Array:
    arrays = tuple(jnp.broadcast_arrays(*arrays))
    found = jax.vmap(compute)(*(x.ravel() for x in arrays))
    return jax.tree.map(lambda x: x.reshape(arrays[0].shape), found)


def exact_solution(problem: Problem, C: Values, row: Array) -> Array:
    """U(C) and U'(C) from the first-order conditions; NaN where they are not met."""

    def point(C: Array, row: Array) -> tuple[Array, Array]:
        found = solve_within_period(problem, *_row_variables(problem, row), C)[0]
        return jnp.where(found.converged, found.value, jnp.nan), jnp.where(
            found.converged, found.marginal[0], jnp.nan
        )

    return _pointwise(point, C, row)


def declared_inverse(problem: Problem, W: Values, row: Array) -> Values:
    formula = problem.household.inverse_marginal_utility
    if formula is None:
        whose = problem.status and f" for {problem.status}"
        raise InputError(
            f"The method 'egm' needs an inverse_marginal_utility{whose}, and this model declares none. "
            "Use 'iegm', which needs none."
        )
    variables, mu = _row_variables(problem, row)
    return bounded_inverse(lambda W: evaluate(formula, variables | {"W": W, "mu": mu}), W)


def numerical_inverse(tables: Tables, marginal: Callable[[Values], Values], W: Values, row: Array) -> Values:
    """Solve marginal(C) = W in logs, between the ends of the tables."""
    ends = jnp.log(tables.lowest), jnp.log(tables.highest)
    at_ends = [jnp.log(pick(tables.worth[:, k], row)) - x for k, x in zip((0, -1), ends, strict=True)]
    level = jnp.log(jnp.maximum(W, tiny(W)))
    return bounded_exp(
        falling_root(lambda x: jnp.log(marginal(jnp.exp(x))), level, ends, (at_ends[0], at_ends[1]))
    )


class Saver(NamedTuple):
    """One kind of household's way to its savings, by the method of its tables."""

    problem: Problem
    tables: Tables
    allocation: str = "table"
    """Only the solver follows the method's own. A policy always reads the tables."""

    def utility(self, C: Values, rows: Rows) -> Values:
        if self.allocation == "table":
            return self.tables.utility(C, rows)
        lowest = self.tables.lowest
        level, marginal = exact_solution(self.problem, jnp.maximum(C, lowest), rows.row)
        return level + marginal * jnp.minimum(C - lowest, 0)

    def consumption(self, W: Values, rows: Rows) -> Values:
        name = self.tables.method.name
        if name == "egm":
            return rows.blend(lambda row: declared_inverse(self.problem, W, row))
        if name != "egm-numerical":
            return self.tables.consumption(W, rows)

        def root(row: Array) -> Values:
            by_table = lambda C: self.tables.marginal(C, Rows(row))
            anew = lambda C: exact_solution(self.problem, C, row)[1]
            return numerical_inverse(self.tables, by_table if self.allocation == "table" else anew, W, row)

        return rows.blend(root)

    def savings(self, rows: Rows, cell: Cell, continuation: Window, resources: Values) -> Values:
        saved = self._best_in(rows, cell, continuation, resources)
        for kink in self.problem.kinks:
            saved = jnp.minimum(cell.onto(kink, continuation, saved), jnp.maximum(resources, saved))
        return saved

    def _best_in(self, rows: Rows, cell: Cell, continuation: Window, resources: Values) -> Values:
        nodes = self.problem.savings
        if self.tables.method.name != "vfi":
            return savings_in_cell(
                cell, continuation, resources, nodes[0], lambda W: self.consumption(W, rows)
            )
        search = lambda U: savings_by_search(cell, continuation, resources, nodes, lambda C: U(C, rows))
        if self.allocation == "simultaneous":
            found = stage(self._choose_all_at_once(rows.row, cell, continuation, resources))
            # Newton's method can fail where a later choice keeps the value of saving from being concave.
            failed = jnp.isnan(found)
            return jnp.where(failed, when(failed.any(), lambda: search(self.tables.utility)), found)
        return search(self.utility)

    def _choose_all_at_once(self, row: Array, cell: Cell, continuation: Window, resources: Values) -> Values:
        """Savings as one more use of the money budget."""
        problem, household, limit = self.problem, self.problem.household, self.problem.savings[0]

        def point(row: Array, funds: Array, *window: Array) -> Array:
            variables, mu = _row_variables(problem, row)
            future = Cell(cell.numbers, jnp.stack(window[:4])).curve(jnp.stack(window[4:]))
            each = lambda amounts: per_member(household.utility, {**variables, **amounts}, problem.members)
            budgets = {("savings", *(household.spending or ("C",))): funds}
            budgets |= {group: evaluate(amount, variables) for group, amount in household.endowments.items()}
            found = allocate(lambda x: weighted(mu, each(x)) + future(limit + x["savings"]), budgets)
            return jnp.where(found.converged, found.amounts["savings"] / funds, jnp.nan)

        funds = jnp.maximum(resources - limit, 0)
        return limit + funds * _pointwise(
            point, row, jnp.maximum(funds, self.tables.lowest), *cell.nodes, *continuation
        )
