"""Warnings for a value of saving that jumps up.

The EGM step reads slopes at nodes, and a jump within one cell hardly shows in them. So it can miss the
households who would cut their consumption deeply to reach the top.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from hhjax.declaration.formulas import arguments, evaluate
from hhjax.declaration.model import Model
from hhjax.engine.continuation import resolved_state
from hhjax.engine.problem import Period, Problem, open_grid
from hhjax.numerics.tracing import known

_TIMES_ITS_NEIGHBOURS = 4


def _compares_assets(problem: Problem) -> bool:
    """Seen without compiling: given assets of an unusual length, only what hangs on them has it."""
    formula = problem.household.assets.resources
    others = dict.fromkeys(arguments(formula), jnp.ones(())) | problem.fixed
    traced = jax.make_jaxpr(lambda assets: evaluate(formula, others | {problem.asset: assets}))
    return "bool[97]" in str(traced(jax.ShapeDtypeStruct((97,), float)))


def _jumps_up(problem: Problem) -> Bool[Array, ""]:
    read = arguments(problem.household.assets.resources)
    axes = {name: problem.axis(name) for name in (problem.asset, *problem.nodes) if name in read}
    axes |= {name: jnp.arange(len(x), dtype=jnp.int32) for name, x in problem.choices.items() if name in read}
    held = open_grid(axes)
    rise = jnp.diff(problem.resources(held), axis=0) / jnp.diff(held[problem.asset], axis=0)
    # Resources usually rise one for one, and less than that leaves no cliff to speak of.
    return jnp.any(rise[1:-1] > _TIMES_ITS_NEIGHBOURS * jnp.maximum(jnp.maximum(rise[:-2], rise[2:]), 1))


def complaints_of_cliffs(model: Model) -> list[str]:
    """For the first cell of types."""
    start, found = Period(model, 0, 0), []
    marriage, later = start.economy.marriage, jnp.arange(1, start.economy.periods)
    if len(later) and marriage and marriage.commitment == "mutual" and resolved_state(start.main) is None:
        found.append(
            "Under mutual consent a couple's value jumps where savings decide a divorce, and the solver can "
            "miss that. Give the couple a match quality with a shock and a resolution."
        )
    for status in [s for s, problem in start.problems.items() if len(later) and _compares_assets(problem)]:
        in_period = lambda model, t, status=status: _jumps_up(Period(model, t, 0).problems[status])
        jumps = known(jax.jit(jax.vmap(in_period, (None, 0)))(model, later))
        if jumps is not None and jumps.any():
            found.append(
                f"The resources{status and ' of ' + status} jump up with assets in period "
                f"{1 + jumps.argmax()}, and the solver can miss households who would save just enough for "
                "that. Spread the jump over eight or more cells of the grid."
            )
    return found
