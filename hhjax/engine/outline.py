"""The sizes of a declared model, worked out once for each set of grids and settings."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hhjax.declaration.model import Model
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import column_names


class Outline(NamedTuple):
    periods: int
    cells: int
    axes: dict[str, int]
    """The nodes of each state of the main household, and of a couple's weight."""
    statuses: list[tuple[int, int, int]]
    """For each: its states, members and options."""
    columns: int
    needs_twins: bool
    """Even for a mean. `engine.twins` says why."""


_outlines: dict[Any, Outline] = {}


def structure_of(model: Model) -> tuple:
    """What models share that differ only in the values of their parameters."""
    leaves, structure = jax.tree.flatten(model)
    return (structure, *map(np.shape, leaves))


def outline(model: Model) -> Outline:
    """Declaring takes milliseconds, which is more than a small model takes to solve."""
    key = structure_of(model)
    if key not in _outlines:
        period = Period(model, 0, 0)
        main = period.main
        _outlines[key] = Outline(
            period.economy.periods,
            math.prod(cell_shape(period.economy)),
            ({"mu": len(main.weights)} if main.members == 2 else {}) | main.sizes,
            [(math.prod(p.shape), p.members, p.options) for p in period.problems.values()],
            len(column_names(period)),
            any(p.steers or not period.economy.marriage for p in period.problems.values() if p.options > 1),
        )
    return _outlines[key]
