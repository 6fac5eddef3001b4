"""Estimates of the memory that a computation needs, from the sizes of its grids."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp

from hhjax.declaration.model import Model
from hhjax.engine.devices import arrange
from hhjax.engine.outline import Outline, outline
from hhjax.errors import TooLargeError
from hhjax.numerics.staging import device_bytes

_GIB = 2**30
_MOST_FOR_A_JACOBIAN = 8 * _GIB
_MOST_FOR_KEPT_VALUES = _GIB // 2
_FEWEST_ON_A_DEVICE = 5000


def _limits_of_the_job(root: Path = Path("/")) -> Iterator[int]:
    """A container's limit stands at the top of its control groups, and a SLURM job's on the way down."""
    files = {root / "sys/fs/cgroup/memory.max"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
                own = Path(group.lstrip("/"))
                files |= {root / "sys/fs/cgroup" / controller / x / name for x in (own, *own.parents)}
    for file in files:
        with suppress(OSError, ValueError):
            yield int(file.read_text())


@cache
def available_bytes() -> float:
    if jax.default_backend() != "cpu":
        return device_bytes() * jax.local_device_count()
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return min([physical, *_limits_of_the_job()])


def check_room(needed: float, sizes: str, remedy: str) -> None:
    if needed > (available := available_bytes()):
        raise TooLargeError(
            f"This needs about {needed / _GIB:,.1f} GiB and this process may use {available / _GIB:,.1f}: "
            f"{sizes}. {remedy}."
        )


def _bytes_needed(sizes: Outline, keep_all_cells: bool, households: int, parts: int = 1) -> tuple[int, int]:
    """For the solution, with `parts` copies of each cell, and for the panel."""
    size, (devices, rounds) = jnp.result_type(float).itemsize, arrange(sizes.cells * parts)
    stored = sizes.periods * sum(states * (size + 8 * (members - 1)) for states, members, _ in sizes.statuses)
    working = size * sum(states * (12 * members + options) for states, members, options in sizes.statuses)
    panel = 3 * size * (sizes.columns + 2) * sizes.periods * households // 2
    return devices * rounds * keep_all_cells * stored + min(devices, jax.local_device_count()) * (
        stored + working
    ), panel


def devices_per_cell(model: Model, households: int) -> int:
    """With devices to spare, each cell's households are dealt among several, which all solve it."""
    sizes = outline(model)
    parts = min(jax.device_count(), households // _FEWEST_ON_A_DEVICE) // sizes.cells
    # Cores share one memory, of which derivatives need most. A cluster's processes must all agree.
    if parts > 1 and jax.default_backend() == "cpu" and jax.process_count() == 1:
        parts = int(min(parts, available_bytes() / 4 / _bytes_needed(sizes, True, 0)[0]))
    return max(parts, 1)


def check_memory(model: Model, keep_all_cells: bool, households: int = 0) -> None:
    """Refuse at once a solution or a panel that cannot fit."""
    sizes = outline(model)
    solution, panel = _bytes_needed(sizes, keep_all_cells, households)
    counts = [" x ".join(f"{name}={n}" for name, n in sizes.axes.items()), f"{sizes.periods} periods"]
    counts += [f"{sizes.cells} type cells"] * (sizes.cells > 1)
    counts += [f"{households:,} households"] * bool(households)
    remedy = "Simulate fewer households" if panel > solution else "Use fewer nodes, with model.with_grids"
    if panel <= solution and jax.default_backend() == "cpu" and arrange(sizes.cells)[0] > 1:
        remedy += ", or solve fewer types at once, with hhjax.setup(cores=...)"
    check_room(solution + panel, ", ".join(counts), remedy)


def values_are_small(model: Model) -> bool:
    """Whether reverse mode can afford to keep every cell's values, and so need not solve each again."""
    sizes = outline(model)
    numbers = sizes.cells * sizes.periods * sum(states * members for states, members, _ in sizes.statuses)
    return numbers * jnp.result_type(float).itemsize <= _MOST_FOR_KEPT_VALUES


def columns_that_fit(model: Model, households: int) -> int:
    """How many columns of the moments' Jacobian to take at once."""
    sizes = outline(model)
    needed = lambda parts: sum(_bytes_needed(sizes, False, households, parts))
    in_all = available_bytes() / 2 / needed(devices_per_cell(model, households))
    return max(1, int(min(in_all, _MOST_FOR_A_JACOBIAN / needed(1))))
