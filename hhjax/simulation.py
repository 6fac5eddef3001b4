"""Simulating a solved model."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from hhjax.cluster import naming_lost_processes
from hhjax.declaration.model import as_arrays
from hhjax.declared import solver_of
from hhjax.errors import InputError, check_count
from hhjax.numerics.tracing import is_traced, warn_if_differentiated
from hhjax.panel import Panel
from hhjax.smoothing import refuse_batch
from hhjax.solution import Solution


def as_key(seed: Any) -> Array:
    if not is_traced(seed) and check_count("seed", seed, 0) >= 2**32:
        raise InputError(f"seed must be below 2**32, not {seed}.")
    return jax.random.key(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")


def warning_of_second_derivatives(results: dict[str, Array]) -> dict[str, Array]:
    message = (
        "Second derivatives miss the households that reach the borrowing limit, a kink or a jump, "
        "and can be half the true ones. Take differences of jax.jacfwd instead."
    )
    moves = lambda x: is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
    return {k: warn_if_differentiated(x, message, order=2) if moves(x) else x for k, x in results.items()}


@naming_lost_processes()
def simulate(solution: Solution, *, n: int | None = None, seed: ArrayLike = 0, initial: Any = None) -> Panel:
    """Simulate households through all periods. It works under jit, vmap, grad and jacfwd.

    Args:
        solution: From `hhjax.solve`.
        n: The number of households: by default the rows of `initial`, or 100,000.
        seed: The same seed gives the same shocks, whatever the parameters and devices.
        initial: A DataFrame or mapping with a column for any of the states, the types,
            `married` and `mu`, to replace the model's own in period 0.

    Raises:
        NumericalError: For NaN or an impossible budget, with the period and household.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"simulate needs the result of hhjax.solve(model), not {type(solution).__name__}.")
    refuse_batch(solution._smoothing, "simulate")
    solver, model, key = solver_of(solution.model), as_arrays(solution.model), as_key(seed)
    solver.diagnose(model, solution._arrays)
    population = solver.population(solution.model, n, initial)
    panel = solver.simulate(model, solution._arrays, population, key, as_arrays(solution._smoothing))
    columns = warning_of_second_derivatives(panel._columns)
    return replace(panel, model=solution.model, _columns=columns, _seed=jnp.asarray(seed, jnp.uint32))
