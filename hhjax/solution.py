"""Solving a model, and the result."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from hhjax.declaration.model import Model, as_arrays, check_model, declare_at, is_traced
from hhjax.engine.backward import Outlook, solve_cell
from hhjax.engine.devices import arrange, cell_of_slot, on_devices
from hhjax.engine.diagnosis import all_sound, check_values_found, checked_tables
from hhjax.engine.memory import check_memory
from hhjax.engine.problem import cell_shape
from hhjax.engine.tables import Tables
from hhjax.errors import InputError, unknown
from hhjax.progress import progress_bar, tick
from hhjax.queries import evaluate_at
from hhjax.smoothing import Smoothing, as_smoothing

METHODS = ("iegm",)


class Solution(eqx.Module):
    """A solved model: a pytree to query with `at` and to pass to `hhjax.simulate`."""

    model: Model
    _tables: dict[str, Tables]
    _outlook: Outlook
    _smoothing: Smoothing

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether all is finite and converged. `solve` raises if not, except under jit or vmap."""
        return all_sound(self._tables, self._outlook.first_bad)

    def at(self, *, t: ArrayLike, status: str | None = None, **states: ArrayLike) -> dict[str, Array]:
        """Values and choices at any states, on or off the grid. The arguments broadcast.

        Args:
            t: The period, from 0.
            status: "married", "single_w" or "single_m", in a model with marriage.
            **states: Every state and type of that status, and `mu` if married.

        Returns:
            `C`, `savings`, `resources`, the value `V`, this period's utility `u`, and the
            declared choices, uses and outputs. For "married" these are of staying married
            at `mu`, with `V_w`, `V_m`, `u_w` and `u_m`; `mu_post` and `divorce` are the
            outcome of bargaining from it. Under taste shocks the choices are the likeliest,
            and `probabilities` has each option's on its last axis.
        """
        return evaluate_at(self.model, self._tables, self._outlook, t, status, states)

    def __repr__(self) -> str:
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(self._outlook))
        return f"Solution of {self.model!r}, {size / 2**20:,.1f} MiB"


def checked(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model and not its class: write {model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(f"Expected a hhjax.Model, not {type(model).__name__}.")
    check_model(model)
    return model


@partial(jax.jit, static_argnames="progress")
def _solve(model: Model, tables: dict[str, Tables], smoothing: Smoothing, progress: bool) -> Outlook:
    def work(shared: tuple, cells: Array) -> Outlook:
        def one_cell(cell: Array) -> Outlook:
            outlook = solve_cell(shared[0], shared[1], cell, shared[2])
            if progress:
                tick(jax.tree.leaves(outlook.first_bad)[0][0])
            return outlook

        return jax.lax.map(one_cell, cells)

    cells = math.prod(cell_shape(declare_at(model, 0)))
    return on_devices(work, arrange(cells)[0], (model, tables, smoothing), jnp.asarray(cell_of_slot(cells)))


def solve(
    model: Model, *, method: str = "iegm", smoothing: Smoothing | bool = True, progress: bool = False
) -> Solution:
    """Solve a model by backward induction. It works under jit, vmap, grad and jacfwd.

    Args:
        model: What to solve. New parameter values do not compile again.
        method: "iegm", the interpolated endogenous grid method.
        smoothing: How derivatives, here and in a simulation of the result, see discrete
            decisions. False gives plain autodiff. Values are the same either way.
        progress: Show a bar on standard error.

    Raises:
        InputError: For a parameter, grid or declaration that is not valid.
        TooLargeError: If the solution cannot fit in memory.
        NumericalError: For NaN or a failure to converge, with the period and state.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    check_memory(checked(model), keep_all_cells=True)
    smoothing = as_smoothing(smoothing)
    progress = progress and not is_traced(model)
    steps = len(cell_of_slot(math.prod(cell_shape(declare_at(model, 0)))))
    with progress_bar(progress, "Solving", steps, "type"):
        tables = checked_tables(model)
        outlook = _solve(as_arrays(model), tables, as_arrays(smoothing), progress)
        check_values_found(model, outlook.first_bad)
    return Solution(model, tables, outlook, smoothing)
