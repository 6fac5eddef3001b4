"""Policies, and the two steps of iEGM that are behind them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from hhjax.declaration.checks import check_nodes
from hhjax.declaration.model import Model
from hhjax.errors import InputError, unknown
from hhjax.household.egm import egm_step
from hhjax.household.envelope import optimal_savings
from hhjax.plots.canvas import axes, caption, expect, finish, label, lines, split
from hhjax.solution import Solution
from hhjax.within_period import within_period

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def policy(solution: Solution, name: str = "C", /, *, ax: "Axes | None" = None, **states: Any) -> "Axes":
    """One answer of `Solution.at`, such as `policy(solution, "C", M=points, t=[0, 10])`.

    The state with the longest list runs along the axis. Other lists give a line for each value.
    """
    expect("policy", solution, Solution, "hhjax.solve")
    lists, fixed = split(states)
    if not lists:
        raise InputError("Give one state as a list of values, to run along the axis.")
    along = max(lists, key=lambda k: len(lists[k]))
    points, curves = lists.pop(along), []
    for line in lines(lists):
        query: dict[str, Any] = fixed | line | {along: points}
        found = solution.at(**query)
        if name not in found:
            raise unknown("answer", name, found, "of Solution.at")
        curves.append((np.asarray(found[name]), caption(line) or None))
    ax = axes(ax)
    for values, legend in curves:
        ax.plot(points, values, label=legend)
    return finish(ax, label(solution.model, along), label(solution.model, name), caption(fixed))


def inverse(model: Model, /, *, C: ArrayLike, ax: "Axes | None" = None, **given: Any) -> "Axes":
    """Consumption against marginal utility, in logs: the curve that iEGM tabulates.

    The other arguments are those of `hhjax.within_period`. A list gives a line for each value.
    """
    points, (lists, fixed) = check_nodes("C", C), split(given)
    curves = [
        (within_period(model, C=points, **line, **fixed), caption(line) or None) for line in lines(lists)
    ]
    ax = axes(ax)
    for found, legend in curves:
        ax.loglog(np.asarray(found["dU_dC"]), points, label=legend)
    return finish(ax, "marginal utility (utils per unit of C)", label(model, "C"), caption(fixed))


def envelope(
    savings: ArrayLike,
    continuation: ArrayLike,
    resources: ArrayLike,
    utility: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Every consumption that meets the first-order condition, and the upper envelope's pick.

    The arguments are those of `hhjax.household.optimal_savings`, for one row.
    """
    nodes, points = check_nodes("savings", savings, 4), check_nodes("resources", resources)
    if np.shape(continuation) != nodes.shape:
        raise InputError(f"continuation needs one value for each of the {len(nodes)} savings.")

    @jax.jit
    def step(nodes: Array, future: Array, points: Array) -> tuple[Array, Array]:
        grid = egm_step(nodes, future, lambda W: (inverse(W), utility(inverse(W))))
        return grid.resources, optimal_savings(nodes, future, points, utility, inverse)[0]

    endogenous, saved = jax.device_get(step(nodes, np.asarray(continuation, float), points))
    shown = np.where((endogenous >= points[0]) & (endogenous <= points[-1]), endogenous, np.nan)
    ax = axes(ax)
    ax.plot(shown, shown - nodes, ".-", color="0.6", linewidth=0.8, label="first-order condition")
    ax.plot(points, points - saved, label="upper envelope")
    return finish(ax, "resources", "C")
