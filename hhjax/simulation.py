"""Simulating a solved model."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hhjax.declaration.model import Model, as_arrays, is_traced
from hhjax.engine.backward import Outlook
from hhjax.engine.devices import fit_slots, to_one_device
from hhjax.engine.diagnosis import check_flags, check_tables, check_values_found, known
from hhjax.engine.forward import by_household, chunk_size, find_seats, simulate_all
from hhjax.engine.memory import check_memory
from hhjax.engine.population import Seating, seat, stratified_cells
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import Record
from hhjax.engine.tables import Tables
from hhjax.errors import InputError, NumericalError, check_count
from hhjax.panel import Panel
from hhjax.queries import cell_number, check_values
from hhjax.smoothing import Smoothing
from hhjax.solution import Solution

DEFAULT_HOUSEHOLDS = 100_000


def as_key(seed: Any) -> Array:
    if not is_traced(seed) and check_count("seed", seed, 0) >= 2**32:
        raise InputError(f"seed must be below 2**32, not {seed}.")
    return jax.random.key(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")


def population(model: Model, n: int | None, initial: Any) -> tuple[Seating, dict[str, Any]]:
    """Seats for n households, and the initial states that the user gave for them."""
    period = Period(model, 0, 0)
    main, economy = period.main, period.economy
    if initial is None:
        n = DEFAULT_HOUSEHOLDS if n is None else check_count("n", n)
        return seat(economy, stratified_cells(economy, n), chunk_size(model)), {}
    if not hasattr(initial, "keys"):
        raise InputError(f"initial must be a DataFrame or a mapping of states, not {type(initial).__name__}.")
    given = {name: initial[name] for name in initial.keys()}  # noqa: SIM118
    allowed = [*economy.types, *main.axes, *(["married", "mu"] if economy.marriage else [])]
    shape = check_values(main, given, allowed, all_needed=False)
    n = (shape[0] if shape else DEFAULT_HOUSEHOLDS) if n is None else check_count("n", n)
    if shape not in ((), (n,)) or n == 0:
        raise InputError(f"initial has shape {shape}, but needs one row for each of n={n} households.")
    if 0 < len(economy.types.keys() & given.keys()) < len(economy.types):
        raise InputError(f"initial must have all of the types {', '.join(economy.types)}, or none.")
    if economy.types.keys() & given.keys():
        cells = np.broadcast_to(cell_number(main, given), (n,))
    else:
        # The user's rows may be sorted, and types must not follow that order.
        cells = np.random.default_rng(0).permutation(stratified_cells(economy, n))
    states = {
        k: x if is_traced(x) else np.asarray(x, float) for k, x in given.items() if k not in economy.types
    }
    return seat(economy, cells, chunk_size(model)), states


@jax.jit
def _simulate(
    model: Model,
    tables: dict[str, Tables],
    outlook: Outlook,
    seating: Seating,
    given: Mapping[str, Array],
    key: Array,
    smoothing: Smoothing,
) -> Record:
    stored = fit_slots(outlook, math.prod(cell_shape(Period(model, 0, 0).economy)))
    return simulate_all(
        model, tables, lambda *arguments: arguments[-1], stored, seating, dict(given), key, smoothing
    )[0]


def simulate(solution: Solution, *, n: int | None = None, seed: ArrayLike = 0, initial: Any = None) -> Panel:
    """Simulate households through all periods. It works under jit, vmap, grad and jacfwd.

    Args:
        solution: From `hhjax.solve`.
        n: The number of households: by default the rows of `initial`, or 100,000.
        seed: The same seed gives the same shocks, whatever the parameters and devices.
        initial: A DataFrame or mapping with a column for any of the states, the types,
            `married` and `mu`, to replace the model's own in period 0.

    Raises:
        NumericalError: For NaN or an impossible budget, with the period and household.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"simulate needs the result of hhjax.solve(model), not {type(solution).__name__}.")
    model, tables, outlook, smoothing = (
        solution.model,
        solution._tables,
        solution._outlook,
        solution._smoothing,
    )
    check_tables(model, tables)
    check_values_found(model, outlook.first_bad)
    check_memory(model, keep_all_cells=True, households=0 if n is None else check_count("n", n))
    seating, given = population(model, n, initial)
    record = _simulate(as_arrays(model), tables, outlook, seating, given, as_key(seed), as_arrays(smoothing))
    seats = find_seats(to_one_device(record.number), len(seating.cells))
    # Column by column, so that the panel is never in memory twice.
    seated, structure = jax.tree.flatten(record)
    del record
    unseat = lambda: jax.block_until_ready(by_household(to_one_device(seated.pop(0)), seats))
    record = jax.tree.unflatten(structure, [unseat() for _ in range(len(seated))])
    check_flags(record.flags, {name: record.columns[name] for name in Period(model, 0, 0).main.axes})
    for name, finite in (known(_finite_by_period(record.columns)) or {}).items():
        for t in np.flatnonzero(~finite)[:1]:
            household = int(jnp.argmin(jnp.isfinite(record.columns[name][:, t])))
            where = f"for household {household} in period {t}"
            raise NumericalError(f"{name} is not finite {where}. Check its formula.")
    return Panel(model, record, jnp.asarray(seating.cells), smoothing)


@jax.jit
def _finite_by_period(columns: dict[str, Array]) -> dict[str, Array]:
    return {name: jnp.isfinite(x).all(axis=0) for name, x in columns.items()}
