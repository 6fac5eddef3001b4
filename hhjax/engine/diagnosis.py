"""Turning the flags of compiled code into errors that say where things went wrong."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.declaration.model import Model, as_arrays, is_traced
from hhjax.engine.devices import arrange
from hhjax.engine.records import IN_DEBT, NOT_FINITE, column_names
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.tables import Tables, row_conditions, tabulate_all
from hhjax.errors import NumericalError, TooLargeError

_GIB = 2**30


def known(tree: Any) -> Any | None:
    """A pytree's values as NumPy arrays, or None under jit or vmap. It sees through grad."""
    tree = jax.lax.stop_gradient(tree) if is_traced(tree) else tree
    return None if is_traced(tree) else jax.device_get(tree)


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={float(value):g}" for name, value in values.items())


def all_sound(tables: Mapping[str, Tables], first_bad: Mapping[str, Array]) -> Array:
    flags = [table.valid.all() for table in tables.values()] + [(x < 0).all() for x in first_bad.values()]
    return jnp.stack(flags).all()


def checked_tables(model: Model) -> dict[str, Tables]:
    tables = tabulate_all(as_arrays(model))
    check_tables(model, tables)
    return tables


def check_tables(model: Model, tables: Mapping[str, Tables]) -> None:
    """Raise for a within-period problem that failed, if that can be known here."""
    facts = known((model, {status: table.valid for status, table in tables.items()}))
    if facts is None:
        return
    model, valid = facts
    for status, flags in valid.items():
        for t, row, node in np.argwhere(~np.asarray(flags))[:1]:
            problem = Period(model, t, 0).problems[status]
            held, mu_node = row_conditions(problem)
            variables = problem.variables({name: jnp.asarray(x[row]) for name, x in held.items()})
            where = {name: variables[name] for name in held}
            where |= {"mu": problem.weights[mu_node[row]]} if problem.members == 2 else {}
            where["C"] = np.geomspace(*problem.household.consumption_range, flags.shape[-1])[node]  # type: ignore[call-overload]
            raise NumericalError(
                f"The within-period problem{status and ' of ' + status} has no regular optimum in period {t} at "
                f"{_listed(where)}. Check that utility is finite, increasing and strictly concave in C there, "
                "or narrow the consumption_range."
            )


def check_values_found(model: Model, first_bad: Mapping[str, Array]) -> None:
    """Raise for a value that is not finite, if that can be known here."""
    facts = known((model, first_bad))
    if facts is None:
        return
    model, first_bad = facts
    # Periods are solved backwards, so the last bad one is the source.
    failures = [(t, s != "married", s, slot) for s, x in first_bad.items() for slot, t in np.argwhere(np.asarray(x) >= 0)]
    if failures:
        t, _, status, slot = max(failures, key=lambda failure: failure[:2])
        period = Period(model, t, slot)
        problem = period.problems[status]
        mu_node, *nodes = np.unravel_index(first_bad[status][slot, t], problem.shape)
        held = {name: problem.axis(name)[node] for name, node in zip(problem.axes, nodes, strict=True)}
        where = {name: x for name, x in problem.variables(held).items() if name != "t"}
        where |= {"mu": problem.weights[mu_node]} if problem.members == 2 else {}
        raise NumericalError(
            f"The value{status and ' of ' + status} is not finite in period {t} at {_listed(where)}. "
            "Check the resources, laws of motion, bonus and bequest there."
        )


def check_flags(flags: Array, states: Mapping[str, Array]) -> None:
    """Raise for the first simulated household that went wrong, if that can be known here."""
    found = known(flags)
    if found is None:
        return
    complaints = {
        NOT_FINITE: "has consumption that is not finite. Check its initial states and the laws of motion",
        IN_DEBT: "cannot reach the borrowing limit even by consuming nothing. Raise its resources or lower the limit",
    }
    for bit, complaint in complaints.items():
        if np.any(found & bit):
            t, household = np.argwhere(found.T & bit)[0]
            where = known({name: x[household, t] for name, x in states.items()})
            raise NumericalError(f"In period {t}, household {household}{where and ' at ' + _listed(where) or ''} {complaint}.")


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


def check_memory(model: Model, keep_all_cells: bool, households: int = 0) -> None:
    """Refuse at once a solution or a panel that cannot fit."""
    period = Period(model, 0, 0)
    size, periods = jnp.result_type(float).itemsize, period.economy.periods
    cells = math.prod(cell_shape(period.economy))
    devices, rounds = arrange(cells)
    problems = period.problems.values()
    stored = periods * sum(math.prod(p.shape) * (size + 8 * (p.members - 1)) for p in problems)
    working = size * sum(math.prod(p.shape) * (12 * p.members + p.options) for p in problems)
    panel = 3 * size * len(column_names(period)) * periods * households // 2
    needed = devices * ((rounds * keep_all_cells + 1) * stored + working) + panel
    available = _available_bytes()
    if needed > available:
        main = period.main
        sizes = {"mu": len(main.weights)} if main.members == 2 else {}
        grid = " x ".join(f"{name}={n}" for name, n in (sizes | main.sizes).items())
        remedy = "Simulate fewer households" if panel > needed / 2 else "Use fewer nodes, with model.with_grids"
        raise TooLargeError(
            f"This needs about {needed / _GIB:,.1f} GiB and the machine has {available / _GIB:,.1f}: {grid}, "
            f"{cells} type cells, {periods} periods{f', {households:,} households' if households else ''}. {remedy}."
        )
