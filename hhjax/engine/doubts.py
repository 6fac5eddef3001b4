"""Warnings for within-period tables that are finite and converged, and may yet be wrong."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.formulas import per_member
from hhjax.declaration.model import Model
from hhjax.engine.problem import Period, Problem, weighted
from hhjax.engine.tables import Doubts, budgets_of, row_conditions
from hhjax.household.inverse import LARGEST_SOUND_C, InverseMarginalUtility
from hhjax.numerics.curves import tiny

_SHARES = (np.arange(32) + 0.5) / 32
_INVERSE_TOLERANCE = 0.01


def _last(holds: Bool[Array, " n"]) -> Int[Array, ""]:
    return jnp.max(jnp.where(holds, jnp.arange(len(holds), dtype=jnp.int32), -1), initial=-1)


def _has_pole(problem: Problem, held: dict[str, Array], mu: Array) -> Bool[Array, " uses"]:
    """Whether utility is far from concave as each use runs through its budget, with the others held.

    A power of a negative number can be finite, so below a level of subsistence there can be another optimum.
    """
    variables = problem.variables(held)
    budgets = budgets_of(problem, variables, jnp.asarray(problem.household.consumption_range[0], float))
    amounts = {}
    for group, total in budgets.items():
        for use in group:
            moves = np.array([use == other and len(group) > 1 for other in problem.uses])
            amounts[use] = total * jnp.asarray(np.where(moves[:, None], _SHARES, 1 / len(group)), float)
    values = weighted(mu, per_member(problem.household.utility, variables | amounts, problem.members))
    values = jnp.broadcast_to(values, (len(problem.uses), len(_SHARES)))
    least, most = jnp.nanmin(values, axis=1), jnp.nanmax(values, axis=1)
    allowed = 0.05 * (most - least) + 1e4 * jnp.finfo(values.dtype).eps * jnp.maximum(-least, most)
    return jnp.any(jnp.diff(values, 2, axis=1) > allowed[:, None], axis=1)


def use_with_pole(problem: Problem) -> Int[Array, ""]:
    """The index of one, or -1."""
    if not problem.uses:
        return jnp.int32(-1)
    held, mu_node = row_conditions(problem)
    return _last(jax.vmap(partial(_has_pole, problem))(held, problem.weights[mu_node]).any(axis=0))


def last_node_missed(
    inverse: InverseMarginalUtility, C: Float[Array, " nodes"], marginal: Float[Array, "rows nodes"]
) -> Int[Array, ""]:
    """The table is even in log W. Exponential utility leaves few of its cells for all low levels of C."""
    back = inverse(marginal, jnp.arange(len(marginal), dtype=jnp.int32)[:, None])
    # Households who get beyond these guards have errors of their own.
    is_held = (marginal > tiny(marginal)) & (C[None] < LARGEST_SOUND_C)
    return _last(jnp.any(is_held & (jnp.abs(back / C[None] - 1) > _INVERSE_TOLERANCE), axis=0))


def advice_on_pole(problem: Problem, index: int) -> str:
    """For the result of `use_with_pole`; empty if there is none."""
    if index < 0:
        return ""
    use, whose = problem.uses[index], problem.status and f" of {problem.status}"
    return (
        f"The utility{whose} is far from concave in {use}, so the allocation may be a wrong optimum. "
        f"If {use} has a level of subsistence, write jnp.where({use} > level, ..., jnp.nan)."
    )


def warn_of_doubts(model: Model, status: str, doubts: Doubts) -> None:
    """From each period's flags, as NumPy arrays."""
    missed, pole = doubts
    problem = Period(model, missed.argmax(), 0).problems[status]
    if missed.max() >= 0:
        count: Any = model.grids["C"]
        C = np.geomspace(*problem.household.consumption_range, count)[missed.max()]
        warnings.warn(
            f"The table that inverts the marginal utility{status and ' of ' + status} is over "
            f"{_INVERSE_TOLERANCE:.0%} off at some C up to {C:.2g}. Narrow the consumption_range, give the "
            "grid C some thousand nodes, or use the method 'egm-numerical'.",
            RuntimeWarning,
            stacklevel=1,
        )
    if advice := advice_on_pole(problem, int(pole.max())):
        warnings.warn(advice, RuntimeWarning, stacklevel=1)
