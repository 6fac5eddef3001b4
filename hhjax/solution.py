"""Solving a model, and the result."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool

from hhjax.cluster import naming_lost_processes
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import method_for, solver_of, solver_of_checked
from hhjax.display import solution_card
from hhjax.method import Method
from hhjax.numerics.tracing import is_traced
from hhjax.smoothing import Smoothing, as_smoothing, refuse_batch


class Solution(eqx.Module):
    """A solved model: a pytree to query with `at` and to pass to `hhjax.simulate`."""

    model: Model
    _arrays: Any
    _smoothing: Smoothing
    _method: Method = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether all is finite and converged. `solve` raises if not, except under jit or vmap."""
        return solver_of_checked(self.model).is_sound(self._arrays)

    def at(
        self, *, t: ArrayLike | None = None, status: str | None = None, **states: ArrayLike
    ) -> dict[str, Array]:
        """Values and choices at any states, on or off the grid. The arguments broadcast.

        Args:
            t: The period, from 0. A steady state has none.
            status: "married", "single_w" or "single_m", in a model with marriage.
            **states: Every state and type of that status, and `mu` if married.

        Returns:
            `C`, `savings`, `resources`, the value `V`, this period's utility `u`, and the
            declared choices, uses and outputs. For "married" these are of staying married
            at `mu`, with `V_w`, `V_m`, `u_w`, `u_m` and the surpluses over divorce `S_w` and
            `S_m`; `mu_post` and `divorce` are the outcome of bargaining from it.
            Under taste shocks the choices are the likeliest,
            and `probabilities` has each option's on its last axis. A model with a solver of
            its own lists its states and results on its page.
        """
        refuse_batch(self._smoothing, "at")
        given = {name: x for name, x in (("t", t), ("status", status)) if x is not None}
        return solver_of_checked(self.model).at(as_arrays(self.model), self._arrays, given | states)

    def __repr__(self) -> str:
        return solution_card(self).text()

    def _repr_html_(self) -> str:
        return solution_card(self).html()


@naming_lost_processes()
def solve(
    model: Model, *, method: Method | str = "iegm", smoothing: Smoothing | bool = True, progress: bool = False
) -> Solution:
    """Solve a model by backward induction. It works under jit, vmap, grad and jacfwd.

    Args:
        model: What to solve. New parameter values do not compile again.
        method: "iegm", the interpolated endogenous grid method; "egm", "egm-numerical" or
            "vfi" to compare it with; or a `Method` for a variant of one.
        smoothing: How derivatives, here and in a simulation of the result, see discrete
            decisions. False gives plain autodiff. Values are the same either way.
        progress: Show a bar on standard error.

    Raises:
        InputError: For a parameter, grid or declaration that is not valid.
        TooLargeError: If the solution cannot fit in memory.
        NumericalError: For NaN or a failure to converge, with the period and state.
    """
    solver, smoothing, traced = solver_of(model), as_smoothing(smoothing), as_arrays(model)
    method = method_for(solver, method)
    arrays = solver.solve(traced, method, as_arrays(smoothing), progress and not is_traced(model))
    solver.diagnose(traced, arrays)
    return Solution(model, arrays, smoothing, method)
