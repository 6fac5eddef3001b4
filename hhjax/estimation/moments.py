"""From parameters to moments in one compiled, differentiable program."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from hhjax.cluster import naming_lost_processes
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, method_for, solver_of
from hhjax.edits import notice_edits
from hhjax.errors import InputError, NumericalError
from hhjax.estimation.targets import match_moments
from hhjax.method import Method
from hhjax.numerics.tracing import is_traced, known
from hhjax.simulation import as_key, warning_of_second_derivatives
from hhjax.smoothing import Smoothing, as_smoothing
from hhjax.solver import Moments, Summary


def _check_summary(summary: Any) -> None:
    if summary is not None and not callable(summary):
        raise InputError(f"summary must be a function from a Panel to moments, not {type(summary).__name__}.")
    notice_edits(summary)


def check_targets_exist(
    model: Model, names: Iterable[str], n: int | None, initial: Any = None, summary: Summary | None = None
) -> None:
    """Before a solve, which a misspelt name would waste."""
    solver = solver_of(model)
    _check_summary(summary)
    found = solver.names_of_moments(as_arrays(model), solver.population(model, n, initial), summary)
    if found is not None:
        match_moments(names, found)


@naming_lost_processes()
def moments(
    model: Model,
    *,
    n: int | None = None,
    seed: ArrayLike = 0,
    summary: Summary | None = None,
    initial: Any = None,
    method: Method | str = "iegm",
    smoothing: Smoothing | bool = True,
    progress: bool = False,
) -> Moments:
    """Solve, simulate and summarise. It works under jit, vmap, grad and jacfwd.

    The values are the exact model's. The derivatives also see households switch discrete
    choices, renegotiate and divorce, and are less biased than those of a summary of `simulate`.
    It takes far less memory than `solve` and `simulate`, as it holds one cell of types at a time.

    Args:
        model: What to solve. New parameter values do not compile again.
        n: The number of households, as in `simulate`.
        seed: The same seed gives the same shocks, whatever the parameters.
        summary: From a `Panel` to a mapping of moments; by default `model.moments`.
            Each new function object compiles anew.
        initial: States for period 0, as in `simulate`.
        method: As in `solve`.
        smoothing: How derivatives see jumps. False gives plain autodiff.
        progress: Show a bar on standard error.

    Raises:
        NumericalError: With the period and state of a failure. Under jit or vmap, where
            nothing can be raised, every moment is NaN instead.
    """
    solver = solver_of(model)
    _check_summary(summary)
    smoothing = as_smoothing(smoothing)
    if smoothing.twins and not isinstance(solver, Engine):
        raise InputError(f"{type(model).__name__} has a solver of its own, without twins: leave out `twins`.")
    found = solver.moments(
        as_arrays(model),
        method_for(solver, method),
        solver.population(model, n, initial),
        as_key(seed),
        as_arrays(smoothing),
        summary,
        progress and not is_traced(model),
    )
    if bad := [name for name, value in (known(found) or {}).items() if not np.isfinite(value)]:
        raise NumericalError(
            f"These moments are not finite: {', '.join(bad)}. Most often no simulated household meets "
            "their condition: simulate more households or periods, or change the parameters. "
            "Else a row that counts holds a value such as the log of a negative number."
        )
    return warning_of_second_derivatives(found)
