"""Where floats cannot hold what one more unit of savings is worth, so that a solution is finite but wrong.

Marginal values are differences of values. In a model in dollars they can vanish beside a constant in
utility, or fall below the guards against dividing by zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hhjax.engine.decision import Plan
from hhjax.engine.problem import Period, Problem
from hhjax.numerics.curves import tiny
from hhjax.numerics.tracing import warn_if_differentiated

REMEDY = (
    "Measure money in units that make consumption about 1, leave constants out of utility, or use 64 bits"
)

# At this rounding error in a slope, the moments of small models were 0.3 to 3% off.
_MOST_ROUNDING = 0.05
# A couple's surpluses are stored in float32, whatever the precision.
_LEAST_WORTH_OF_A_COUPLE = 1e-32
# The few richest households are no reason to refuse a result.
_MOST_SHARE = 0.01
# Rounding grows with the square of the nodes in the slope of a policy, and multiplies along a life.
_MOST_NODES_IN_32_BITS = 2000


def is_too_flat(problem: Problem, plan: Plan, worth: Float[Array, " points"]) -> Bool[Array, " points"]:
    """`worth` is C U'(C) under the plan."""
    period, middle = problem.period, len(problem.savings) // 2
    width = problem.savings[middle] - problem.savings[middle - 1]
    # The guards are on the slope, on its rise over a cell, and on that times the cell's width.
    guards = tiny(worth) * jnp.maximum(2, 100 / jnp.minimum(width, width**2))
    rounding = jnp.abs(plan.value) * (jnp.finfo(worth.dtype).eps / _MOST_ROUNDING / width)
    saves = (period.t < period.economy.periods - 1) | (problem.household.bequest is not None)
    # Far below the guards nothing is consumed, and `worth` is then that of the lowest tabulated C.
    tabulated = jnp.maximum(plan.C, problem.household.consumption_range[0])
    lost = saves & (worth < jnp.maximum(guards * tabulated, rounding * plan.C))
    return lost | (worth < _LEAST_WORTH_OF_A_COUPLE) if problem.members == 2 else lost


def warn_of_narrow_cells(period: Period, values: Array) -> None:
    """Only if the solver's `values` are differentiated, as they themselves hold on far finer grids."""
    for problem in period.problems.values():
        if values.dtype == jnp.float32 and len(problem.savings) > _MOST_NODES_IN_32_BITS:
            warn_if_differentiated(
                values,
                f"In 32 bits, rounding can spoil derivatives on the {len(problem.savings):,} nodes of "
                f"{problem.asset}, even by orders of magnitude. "
                f"Use at most {_MOST_NODES_IN_32_BITS:,}, or 64 bits.",
            )


def are_too_many(too_flat: Bool[Array, "*points"]) -> Bool[Array, ""]:
    return too_flat.mean() > _MOST_SHARE
