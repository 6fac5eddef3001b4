"""Estimates of the memory that a computation needs, from the sizes of its grids."""

import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp

from hhjax.declaration.model import Model
from hhjax.engine.devices import arrange
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import column_names
from hhjax.errors import TooLargeError

_GIB = 2**30
_MOST_FOR_A_JACOBIAN = 8 * _GIB


def _available_bytes() -> float:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def _bytes_needed(period: Period, keep_all_cells: bool, households: int) -> tuple[int, int]:
    """For the solution and for the panel."""
    size, periods = jnp.result_type(float).itemsize, period.economy.periods
    devices, rounds = arrange(math.prod(cell_shape(period.economy)))
    problems = period.problems.values()
    stored = periods * sum(math.prod(p.shape) * (size + 8 * (p.members - 1)) for p in problems)
    working = size * sum(math.prod(p.shape) * (12 * p.members + p.options) for p in problems)
    panel = 3 * size * (len(column_names(period)) + 2) * periods * households // 2
    return devices * ((rounds * keep_all_cells + 1) * stored + working), panel


def check_memory(model: Model, keep_all_cells: bool, households: int = 0) -> None:
    """Refuse at once a solution or a panel that cannot fit."""
    period, available = Period(model, 0, 0), _available_bytes()
    solution, panel = _bytes_needed(period, keep_all_cells, households)
    if solution + panel > available:
        main = period.main
        sizes = ({"mu": len(main.weights)} if main.members == 2 else {}) | main.sizes
        counts = [" x ".join(f"{name}={n}" for name, n in sizes.items()), f"{period.economy.periods} periods"]
        counts += [f"{math.prod(cell_shape(period.economy))} type cells"] * bool(period.types)
        counts += [f"{households:,} households"] * bool(households)
        remedy = "Simulate fewer households" if panel > solution else "Use fewer nodes, with model.with_grids"
        raise TooLargeError(
            f"This needs about {(solution + panel) / _GIB:,.1f} GiB and the machine has "
            f"{available / _GIB:,.1f}: {', '.join(counts)}. {remedy}."
        )


def columns_that_fit(model: Model, households: int) -> int:
    """How many columns of the moments' Jacobian to take at once."""
    each = sum(_bytes_needed(Period(model, 0, 0), False, households))
    return max(1, int(min(_available_bytes() / 2, _MOST_FOR_A_JACOBIAN) // each))
