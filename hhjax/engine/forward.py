"""Simulating all households, cell by cell and chunk by chunk."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook, keep_searches
from hhjax.engine.devices import arrange, cell_of_slot, on_devices
from hhjax.engine.lives import Lives, Record, begin, draw_names, live
from hhjax.engine.policy import make_policy
from hhjax.engine.population import Seating, Start, first_states
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.tables import Tables, tables_at
from hhjax.numerics.staging import block_elements, when
from hhjax.smoothing import Smoothing


def chunk_size(model: Model) -> int:
    """How many households to decide for at once."""
    main = Period(model, 0, 0).main
    # Larger than the solver's blocks: a chunk runs some thousand small kernels.
    return max(8, 6 * block_elements() // (max(len(main.savings), 32) * main.options))


def simulate_cell(
    model: Model,
    all_tables: dict[str, Tables],
    cell: Array,
    outlook: Outlook,
    members: Int[Array, "chunks chunk"],
    count: Array,
    start: Start,
    bits: Int[Array, "n periods draws"],
    smoothing: Smoothing,
) -> Record:
    """The records of one cell's households, as (periods, seats)."""
    first = Period(model, 0, cell)
    occupied = jnp.arange(len(members)) * members.shape[1] < count

    def step(lives: Lives, now: tuple[Array, Outlook, Array]) -> tuple[Lives, Record]:
        t, ahead, own_bits = now
        period, tables = Period(model, t, cell), tables_at(all_tables, t)
        policies = {s: make_policy(p, tables[s], ahead.continuation[s]) for s, p in period.problems.items()}

        def chunk(seats: tuple[Lives, Array, Array]) -> tuple[Lives, Record]:
            own, draws, taken = seats
            return when(taken, lambda: live(period, policies, ahead.surplus, own, draws, smoothing, start.mu is None))

        # These are made on first use, which must not be inside the loop over chunks.
        _ = period.next, period.previous
        return lax.map(jax.checkpoint(chunk, policy=keep_searches, prevent_cse=False), (lives, own_bits, occupied))

    lives = begin(first, jax.tree.map(lambda x: x[members], start))
    periods = jnp.arange(first.economy.periods, dtype=jnp.int32)
    records = lax.scan(jax.checkpoint(step, policy=keep_searches, prevent_cse=False), lives, (periods, outlook, jnp.transpose(bits[members], (2, 0, 3, 1))))[1]
    return jax.tree.map(lambda x: x.reshape(len(x), -1), records)


def simulate_all(
    model: Model,
    tables: dict[str, Tables],
    outlook_of: Callable[[Model, dict[str, Tables], Array, Smoothing, Any], Outlook],
    stored: Any,
    seating: Seating,
    given: dict[str, Array],
    key: Array,
    smoothing: Smoothing,
) -> tuple[Record, dict[str, Array]]:
    """Every household's records as (households, periods), and each slot's `first_bad`.

    `outlook_of` gives a cell's solution, from its part of `stored` or by solving it there
    and then, in which case only one cell's solution is ever in a device's memory.
    """
    first_key, key = jax.random.split(key)
    first = Period(model, 0, 0)
    cells = math.prod(cell_shape(first.economy))
    start = first_states(first, first_key, len(seating.cells), given)
    # Drawn by household, so that chunks and devices leave no mark on the panel.
    bits = jax.random.bits(key, (len(seating.cells), first.economy.periods, len(draw_names(first))), jnp.uint32)

    def work(shared: tuple, slots: tuple) -> tuple[Record, dict[str, Array]]:
        model, tables, start, bits, smoothing = shared

        @jax.jit
        def one_cell(slot: tuple) -> tuple[Record, dict[str, Array]]:
            cell, members, count, _, kept = slot
            outlook = outlook_of(model, tables, cell, smoothing, kept)
            return simulate_cell(model, tables, cell, outlook, members, count, start, bits, smoothing), outlook.first_bad

        def append(results: Record, slot: tuple) -> tuple[Record, dict[str, Array]]:
            records, first_bad = jax.checkpoint(one_cell, policy=keep_searches, prevent_cse=False)(slot)
            # The next cell overwrites this one's empty seats.
            write = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part.T, slot[3], 0)
            return jax.tree.map(write, results, records), first_bad

        shapes = one_cell.eval_shape(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), slots))[0]
        empty = jax.tree.map(lambda like: jnp.zeros((seating.capacity, like.shape[0]), like.dtype), shapes)
        return lax.scan(append, empty, slots)

    slots = (jnp.asarray(cell_of_slot(cells)), seating.members, seating.counts, seating.offsets, stored)
    records, first_bad = on_devices(work, arrange(cells)[0], (model, tables, start, bits, smoothing), slots)
    return jax.tree.map(lambda x: x.at[seating.positions].get(mode="promise_in_bounds"), records), first_bad
