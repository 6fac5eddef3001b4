"""From parameters to moments in one compiled, differentiable program."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hhjax.declaration.model import Model, as_arrays, is_traced
from hhjax.engine.backward import Outlook, solve_cell
from hhjax.engine.diagnosis import all_sound, check_flags, check_values_found, checked_tables, known
from hhjax.engine.forward import by_household, find_seats, simulate_all
from hhjax.engine.memory import check_memory
from hhjax.engine.population import Seating
from hhjax.engine.records import IN_DEBT, NOT_FINITE
from hhjax.engine.tables import Tables
from hhjax.errors import InputError, NumericalError, check_count
from hhjax.panel import Panel
from hhjax.progress import progress_bar, tick
from hhjax.simulation import as_key, population
from hhjax.smoothing import Smoothing, as_smoothing
from hhjax.solution import checked

Summary = Callable[[Panel], Mapping[str, Any]]


class Evaluation(NamedTuple):
    moments: dict[str, Float[Array, ""]]
    """NaN throughout if anything below reports a failure."""
    first_bad: dict[str, Array]
    flags: Array


@partial(jax.jit, static_argnames=("summary", "progress"))
def evaluate(
    model: Model,
    tables: dict[str, Tables],
    seating: Seating,
    given: dict[str, Array],
    key: Array,
    smoothing: Smoothing,
    summary: Summary | None,
    progress: bool = False,
) -> Evaluation:
    def solve_now(model: Model, tables: Any, cell: Array, smoothing: Smoothing, _: None) -> Outlook:
        outlook = solve_cell(model, tables, cell, smoothing)
        if progress:
            tick(jax.tree.leaves(outlook.first_bad)[0][0])
        return outlook

    record, first_bad = simulate_all(model, tables, solve_now, None, seating, given, key, smoothing)
    seats = find_seats(record.number, len(seating.cells))
    record = jax.tree.map(lambda x: by_household(x, seats), record)
    found = (summary or model.moments)(Panel(model, record, seating.cells, smoothing))
    if not isinstance(found, Mapping):
        raise InputError(f"Moments must be a mapping of name to number, not {type(found).__name__}.")
    for name, value in found.items():
        if np.ndim(value) != 0:
            raise InputError(f"The moment {name!r} must be one number, but has shape {np.shape(value)}.")
    sound = all_sound(tables, first_bad) & ~jnp.any(record.flags & (NOT_FINITE | IN_DEBT))
    poison = jnp.where(sound, 1, jnp.nan)
    return Evaluation({name: value * poison for name, value in found.items()}, first_bad, record.flags)


def check_evaluation(model: Model, evaluation: Evaluation) -> None:
    check_values_found(model, evaluation.first_bad)
    check_flags(evaluation.flags, {})
    if bad := [name for name, value in (known(evaluation.moments) or {}).items() if not np.isfinite(value)]:
        raise NumericalError(
            f"These moments are not finite: {', '.join(bad)}. Most often no simulated household meets "
            "their condition: simulate more households or periods, or change the parameters."
        )


def moments(
    model: Model,
    *,
    n: int | None = None,
    seed: ArrayLike = 0,
    summary: Summary | None = None,
    initial: Any = None,
    smoothing: Smoothing | bool = True,
    progress: bool = False,
) -> dict[str, Float[Array, ""]]:
    """Solve, simulate and summarise. It works under jit, vmap, grad and jacfwd.

    The values are the exact model's. The derivatives also see households switch discrete
    choices, renegotiate and divorce. It takes far less memory than `solve` and `simulate`,
    because it holds one cell of types at a time.

    Args:
        model: What to solve. New parameter values do not compile again.
        n: The number of households, as in `simulate`.
        seed: The same seed gives the same shocks, whatever the parameters.
        summary: From a `Panel` to a mapping of moments; by default `model.moments`.
            Each new function object compiles anew.
        initial: States for period 0, as in `simulate`.
        smoothing: The bandwidths of the derivatives. False gives plain autodiff.
        progress: Show a bar on standard error.

    Raises:
        NumericalError: With the period and state of a failure. Under jit or vmap, where
            nothing can be raised, every moment is NaN instead.
    """
    check_memory(checked(model), keep_all_cells=False, households=0 if n is None else check_count("n", n))
    seating, given = population(model, n, initial)
    progress = progress and not is_traced(model)
    with progress_bar(progress, "Solving and simulating", len(seating.members), "type"):
        result = evaluate(
            as_arrays(model),
            checked_tables(model),
            seating,
            given,
            as_key(seed),
            as_arrays(as_smoothing(smoothing)),
            summary,
            progress,
        )
        check_evaluation(model, result)
    return result.moments
