"""What all plots share: axes, labels with units, and states spread over an axis and its lines."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hhjax.declaration.model import Model
from hhjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = {
    "t": "period",
    "age": "years",
    "mu": "her weight",
    "mu_post": "her weight",
    "V": "utils",
    "u": "utils",
}
_MOST_LINES = 20


def axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    """The user's axes, or new ones that are tall enough for `rows` labels."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, max(3.6, 1.2 + 0.3 * rows)), layout="constrained")[1]


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def unit_of(model: Model | None, name: str) -> str | None:
    """A spouse's or single's variable has the unit of the plain name, unless it has its own."""
    units = {**_UNITS, **(model.units if model is not None else {})}
    return units.get(name) or units.get(re.sub(r"(_single)?_[wm]$", "", name))


def label(model: Model | None, name: str) -> str:
    unit = unit_of(model, name)
    return plain(f"{name} ({unit})" if unit else name)


def caption(values: Mapping[str, Any]) -> str:
    show = lambda x: x if isinstance(x, str | bool | np.bool_) else f"{float(x):.4g}"
    return plain(", ".join(f"{name} = {show(x)}" for name, x in values.items() if x is not None))


def finish(ax: "Axes", x: str, y: str, title: str = "") -> "Axes":
    ax.set(xlabel=x, ylabel=y)
    if title:
        ax.set_title(title, fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax


def expect(name: str, thing: Any, kind: type, source: str) -> None:
    if not isinstance(thing, kind):
        raise InputError(f"plots.{name} needs the result of {source}, not {type(thing).__name__}.")


def split(states: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The states that are lists, and those that are one value."""
    for name, x in states.items():
        if np.ndim(x) > 1 or np.size(x) == 0:
            raise InputError(f"{name} must be one value or a flat list of them, but has shape {np.shape(x)}.")
    lists = {name: np.asarray(x) for name, x in states.items() if np.ndim(x) == 1}
    return lists, {name: x for name, x in states.items() if name not in lists}


def lines(lists: Mapping[str, np.ndarray]) -> Iterator[dict[str, Any]]:
    """Every combination of the listed values."""
    count = math.prod(len(x) for x in lists.values())
    if count > _MOST_LINES:
        raise InputError(f"{', '.join(lists)} would make {count} lines: list at most {_MOST_LINES} values.")
    combinations = itertools.product(*(x.tolist() for x in lists.values()))
    return (dict(zip(lists, values, strict=True)) for values in combinations)
