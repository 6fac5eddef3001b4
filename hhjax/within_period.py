"""A model's within-period problem on its own."""

import math
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hhjax.declaration.formulas import arguments, evaluate, per_member
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, solver_of
from hhjax.engine.doubts import advice_on_pole, use_with_pole
from hhjax.engine.policy import rows_of
from hhjax.engine.problem import Period
from hhjax.engine.tables import Tables, conditions, solve_within_period, tables_at
from hhjax.errors import InputError, NumericalError, check_count
from hhjax.method import Method
from hhjax.numerics.tracing import is_traced, known
from hhjax.programs import checked_tables
from hhjax.queries import check_values, problem_of


@partial(jax.jit, static_argnames="status")
def _within_period(
    model: Model, tables: dict[str, Tables] | None, t: Array, points: dict[str, Array], status: str
) -> tuple[dict[str, Array], Array, Array]:
    problem = Period(model, t, 0).problems[status]
    C, mu = points["C"], points.get("mu", jnp.ones_like(points["C"]))
    held = problem.held({name: points[name] for name in conditions(problem)})
    variables = problem.variables(held) | {"C": C, "mu": mu}
    if tables is None:
        exact = lambda held, mu, C: solve_within_period(problem, problem.variables(held), mu, C)[0]
        found = jax.vmap(exact)(held, mu, C)
        amounts, U, marginal, converged = found.amounts, found.value, found.marginal[0], found.converged
    else:
        table, rows = tables_at(tables, t)[status], rows_of(problem, held, mu)
        amounts, converged = table.allocation(problem, variables, C, rows), jnp.ones(C.shape, bool)
        U, marginal = table.utility(C, rows), table.marginal(C, rows)
    variables |= amounts
    each = per_member(problem.household.utility, variables, problem.members)
    outputs = {
        k: f for k, f in problem.household.outputs.items() if set(arguments(f)) <= {"t", *points, *amounts}
    }
    result = amounts | dict(zip(problem.utilities, each, strict=True)) | {"U": U, "dU_dC": marginal}
    result |= {name: jnp.broadcast_to(evaluate(f, variables), C.shape) for name, f in outputs.items()}
    return result, converged, use_with_pole(problem) if tables is None else jnp.int32(-1)


def within_period(
    model: Model,
    *,
    C: ArrayLike,
    status: str | None = None,
    t: int = 0,
    exact: bool = True,
    **given: ArrayLike,
) -> dict[str, Array]:
    """How a household splits total consumption `C` and its endowments. The arguments broadcast.

    Args:
        model: Whose problem to solve.
        C: Total consumption.
        status: As in `Solution.at`.
        t: The period, which matters if preferences vary by age.
        exact: Solve the first-order conditions. If False, read the tables that the solver uses.
        **given: The discrete choices, Markov states and types that utility and endowments
            read, and `mu` for a couple.

    Returns:
        Each use and the outputs that follow from them, each member's utility without the
        bonus, the household's `U`, and `dU_dC`.
    """
    if not isinstance(solver_of(model), Engine):
        raise InputError(f"{type(model).__name__} has no within-period problem to solve alone.")
    problem, points = problem_of(model, status), {"C": C, **given}
    needed = ["t", "C", *conditions(problem), *["mu"] * (problem.members == 2)]
    shape = check_values(problem, {"t": check_count("t", t, 0), **points}, needed)
    if not is_traced(C) and np.any(np.asarray(C) <= 0):
        raise InputError("C must be positive.")
    tables = None if exact else checked_tables(as_arrays(model), Method())
    flat = {
        name: jnp.broadcast_to(jnp.asarray(x, float), shape).reshape(math.prod(shape))
        for name, x in points.items()
    }
    result, converged, pole = _within_period(as_arrays(model), tables, t, flat, problem.status)
    facts = known((converged, flat, pole))
    if facts is not None and (advice := advice_on_pole(problem, int(facts[2]))):
        warnings.warn(advice, RuntimeWarning, stacklevel=2)
    if facts is not None and not facts[0].all():
        where = ", ".join(f"{name}={x[np.argmin(facts[0])]:g}" for name, x in facts[1].items())
        raise NumericalError(
            f"The within-period problem did not converge at {where}. Check that utility is concave."
        )
    return {name: jnp.where(converged, x, jnp.nan).reshape(shape) for name, x in result.items()}
