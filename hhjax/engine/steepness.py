"""A warning for a state whose nodes lie too far apart for the household's aversion to risk.

Values are cubic between nodes. Where marginal utility grows severalfold from one node to the next, the
cubic's negative weights outweigh the rest: risk seems a reason to save less, and near-poverty a reward.
"""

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
from hhjax.numerics.grids import subdivide
from hhjax.numerics.interpolation import total
from hhjax.numerics.tracing import is_traced, known

Samples = Float[np.ndarray, "periods points"]

# In textbook models, mean savings were within 7% below this error, and from 0 to 85% off just above it.
_MOST_ERROR = 0.1

# Whether to go on checking, by the structure of a model.
_is_due: dict[Any, bool] = {}


def _paid_states(problem: Problem) -> list[str]:
    read = arguments(problem.household.assets.resources)
    return [name for name in problem.nodes if name in read and name not in problem.markov]


def _marginal_utility(problem: Problem, name: str) -> Float[Array, "2 points"]:
    """The nodes and midpoints, and U' there: no assets, the best-paid option, and all else middling."""
    middle = lambda nodes: nodes[len(nodes) // 2]
    options = {k: jnp.arange(len(levels), dtype=jnp.int32) for k, levels in problem.choices.items()}
    held = {k: middle(problem.axis(k)) for k in problem.nodes} | {problem.asset: problem.asset_nodes[0]}
    grid = open_grid({name: subdivide(problem.nodes[name], 2), **options})
    resources = jnp.broadcast_arrays(problem.resources(held | grid), grid[name])[0]
    most = resources.reshape(len(resources), -1).max(axis=1) - problem.savings[0]
    variables = problem.variables(held | {k: middle(levels) for k, levels in options.items()})

    def utility(C: Array) -> Array:
        budgets = budgets_of(problem, variables, C).items()
        amounts = {use: whole / len(group) for group, whole in budgets for use in group}
        return total(per_member(problem.household.utility, variables | amounts, problem.members))

    C = jnp.clip(most, *problem.household.consumption_range)
    return jnp.stack([grid[name].ravel(), jax.jvp(utility, (C,), (jnp.ones_like(C),))[1]])


@jax.jit
def _survey(model: Model) -> dict[tuple[str, str], Float[Array, "periods 2 points"]]:
    """By status and state, for the first cell of types."""

    def in_period(t: Array) -> dict[tuple[str, str], Array]:
        problems = Period(model, t, 0).problems.values()
        return {(p.status, name): _marginal_utility(p, name) for p in problems for name in _paid_states(p)}

    return jax.vmap(in_period)(jnp.arange(Period(model, 0, 0).economy.periods))


def _errors(points: Samples, marginal: Samples) -> Float[np.ndarray, "periods cells"]:
    """Of `cubic_stencil` at the midpoints, as shares. In NumPy, which has nothing to compile."""
    cells = points.shape[1] // 2
    order = 4 if cells >= 3 else 2
    near = 2 * (np.clip(np.arange(cells) + 1 - order // 2, 0, cells + 1 - order)[:, None] + np.arange(order))
    x, itself = points[:, near] - points[:, 1::2, None], np.eye(order, dtype=bool)
    with np.errstate(all="ignore"):
        weights = np.where(itself, 1, x[..., None, :] / (x[..., None, :] - x[..., None])).prod(axis=-1)
        errors = np.abs((weights * marginal[:, near]).sum(axis=-1) / marginal[:, 1::2] - 1)
    return np.where(np.isfinite(errors), errors, 0)


def warn_of_steep_states(model: Model) -> None:
    """At any parameters, as a search may raise risk aversion, but once for each set of grids and settings."""
    key = structure_of(model)
    if is_traced(model) or not _is_due.get(key, True):
        return
    if key not in _is_due:
        _is_due[key] = any(map(_paid_states, Period(model, 0, 0).problems.values()))
    found: Any = known(_survey(model)) if _is_due[key] else None
    for (status, name), samples in (found or {}).items():
        errors = _errors(samples[:, 0], samples[:, 1])
        t, cell = np.unravel_index(errors.argmax(), errors.shape)
        if errors[t, cell] > _MOST_ERROR:
            _is_due[key], where = False, f"{name}={samples[t, 0, 2 * cell + 1]:.3g} in period {t}"
            warnings.warn(
                f"Marginal utility{status and ' of ' + status} without assets is interpolated "
                f"{errors[t, cell]:,.0%} off at {where}, so choices may be far off. Give {name} more nodes, "
                "declare it in logs, or keep its lowest node from leaving next to no income.",
                RuntimeWarning,
                stacklevel=1,
            )
