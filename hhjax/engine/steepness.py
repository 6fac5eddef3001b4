"""A warning for a state whose nodes lie too far apart for the household's aversion to risk.

Values are cubic between nodes. Where marginal utility grows severalfold from each node to the next, as in a
log wage, the cubic's negative weights outweigh the rest, and risk seems a reason to save less.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.formulas import arguments, per_member
from hhjax.declaration.model import Model
from hhjax.engine.outline import structure_of
from hhjax.engine.problem import Period, Problem, open_grid
from hhjax.engine.tables import budgets_of
from hhjax.numerics.interpolation import total
from hhjax.numerics.tracing import is_traced, known

# Factors a cell. At the first, mean assets under a risky wage are up to 8% off, and at the second about 1%.
_TOO_STEEP, _GENTLE = 4, 2.5

# Whether to go on checking, by the structure of a model.
_is_due: dict[Any, bool] = {}


def _paid_states(problem: Problem) -> list[str]:
    read = arguments(problem.household.assets.resources)
    return [name for name in problem.nodes if name in read and name not in problem.markov]


def _log_steps(problem: Problem, name: str) -> Float[Array, " cells"]:
    """Of marginal utility, for one with the least assets and the best-paid option, and all else middling."""
    middle = lambda nodes: nodes[len(nodes) // 2]
    options = {k: jnp.arange(len(levels), dtype=jnp.int32) for k, levels in problem.choices.items()}
    held = {k: middle(problem.axis(k)) for k in problem.nodes} | {problem.asset: problem.asset_nodes[0]}
    grid = open_grid({name: problem.nodes[name], **options})
    resources = jnp.broadcast_arrays(problem.resources(held | grid), grid[name])[0]
    most = resources.reshape(len(resources), -1).max(axis=1) - problem.savings[0]
    variables = problem.variables(held | {k: middle(levels) for k, levels in options.items()})

    def utility(C: Array) -> Array:
        budgets = budgets_of(problem, variables, C).items()
        amounts = {use: whole / len(group) for group, whole in budgets for use in group}
        return total(per_member(problem.household.utility, variables | amounts, problem.members))

    C = jnp.clip(most, *problem.household.consumption_range)
    return jnp.abs(jnp.diff(jnp.log(jax.jvp(utility, (C,), (jnp.ones_like(C),))[1])))


@jax.jit
def _survey(model: Model) -> dict[tuple[str, str], Float[Array, "periods cells"]]:
    """By status and state, for the first cell of types."""

    def in_period(t: Array) -> dict[tuple[str, str], Array]:
        problems = Period(model, t, 0).problems.values()
        return {(p.status, name): _log_steps(p, name) for p in problems for name in _paid_states(p)}

    return jax.vmap(in_period)(jnp.arange(Period(model, 0, 0).economy.periods))


def warn_of_steep_states(model: Model) -> None:
    """At any parameters, as a search may raise risk aversion, but once for each set of grids and settings."""
    key = structure_of(model)
    if is_traced(model) or not _is_due.get(key, True):
        return
    if key not in _is_due:
        _is_due[key] = any(map(_paid_states, Period(model, 0, 0).problems.values()))
    found: Any = known(_survey(model)) if _is_due[key] else None
    for (status, name), steps in (found or {}).items():
        # The median, as an end or a kink may be steep where few households are.
        step = np.median(np.where(np.isfinite(steps), steps, 0), axis=1).max()
        if step > math.log(_TOO_STEEP):
            _is_due[key], count = False, 1 + math.ceil(steps.shape[1] * step / math.log(_GENTLE))
            warnings.warn(
                f"With no assets, marginal utility changes {math.exp(step):,.1f}-fold between nodes of "
                f"{name}{status and f' ({status})'}. Interpolation cannot follow that, so saving may be far "
                f"off. Give {name} {count} nodes or more over the same range.",
                RuntimeWarning,
                stacklevel=1,
            )
