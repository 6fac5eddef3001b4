"""What keeps a couple together."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hhjax.declaration.economy import MARRIED
from hhjax.errors import InputError
from hhjax.plots.canvas import axes, caption, expect, finish, label, split
from hhjax.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTCOMES = {
    "keep": "#e8e8e8",
    "her weight rises": "#e69f00",
    "her weight falls": "#56b4e9",
    "divorce": "#555555",
}


def _answers(solution: Solution, states: dict[str, Any], needed: str) -> dict[str, np.ndarray]:
    found = solution.at(**{"status": MARRIED, **states})
    if needed not in found:
        raise InputError(f"There is no bargaining in this status of {type(solution.model).__name__}.")
    return {name: np.asarray(x) for name, x in found.items()}


def surpluses(solution: Solution, /, *, ax: "Axes | None" = None, **states: Any) -> "Axes":
    """Each spouse's gain from staying married, with a shade where both gain.

    Give the couple's states as for `Solution.at`, and one of them, such as `mu`, as a list.
    The curves are smooth between the nodes of `mu`, where bargaining takes straight lines.
    """
    expect("surpluses", solution, Solution, "hhjax.solve")
    lists, fixed = split(states)
    if len(lists) != 1:
        raise InputError("Give one state, such as mu, as a list of values, and each other as one value.")
    ((along, points),) = lists.items()
    found = _answers(solution, states, "S_w")
    hers, his = found["S_w"], found["S_m"]
    ax = axes(ax)
    ax.plot(points, hers, label="hers")
    ax.plot(points, his, label="his")
    both, height = (hers >= 0) & (his >= 0), ax.get_xaxis_transform()
    ax.fill_between(points, 0, 1, where=both, transform=height, color=_OUTCOMES["keep"], label="both gain")
    ax.axhline(0, color="black", linewidth=0.8)
    return finish(ax, label(solution.model, along), "surplus (utils)", caption(fixed))


def bargaining(solution: Solution, /, *, ax: "Axes | None" = None, **states: Any) -> "Axes":
    """Where a couple keeps its weight, renegotiates or divorces.

    Give its states as for `Solution.at`, two of them as lists: the first runs across, the second up.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    expect("bargaining", solution, Solution, "hhjax.solve")
    lists, fixed = split(states)
    if len(lists) != 2:
        raise InputError(
            "Give two states, such as mu and match quality, as lists, and each other as one value."
        )
    mesh = dict(zip(lists, np.meshgrid(*lists.values()), strict=True))
    found = _answers(solution, fixed | mesh, "mu_post")
    move = found["mu_post"] - (fixed | mesh)["mu"]
    outcome = np.select([found["divorce"] > 0, move > 1e-6, move < -1e-6], [3, 1, 2], 0)
    ax, colours = axes(ax), ListedColormap(list(_OUTCOMES.values()))
    ax.pcolormesh(*lists.values(), outcome, cmap=colours, vmin=-0.5, vmax=3.5, rasterized=True)
    across, up = (label(solution.model, name) for name in lists)
    finish(ax, across, up, caption(fixed))
    patches = [Patch(facecolor=x, edgecolor="0.5", label=name) for name, x in _OUTCOMES.items()]
    ax.legend(handles=patches, loc="lower center", ncols=2, fontsize="small")
    return ax
