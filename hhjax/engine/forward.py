"""Simulating all households, cell by cell and chunk by chunk."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook, recomputed
from hhjax.engine.devices import arrange, cell_of_slot, on_devices
from hhjax.engine.lives import Lives, begin, draw_names, live, negotiate
from hhjax.engine.policy import make_policy
from hhjax.engine.population import Seating, Start, first_states
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import Record, blank_record
from hhjax.engine.tables import Tables, tables_at
from hhjax.household.bargaining import Bargain
from hhjax.numerics.interpolation import pick
from hhjax.numerics.staging import block_elements, when
from hhjax.smoothing import Smoothing


def chunk_size(model: Model) -> int:
    """How many households to decide for at once."""
    main = Period(model, 0, 0).main
    # Larger than the solver's blocks: a chunk runs some thousand small kernels.
    return max(8, 10 * block_elements() // (max(len(main.savings), 32) * main.options))


class _Common(NamedTuple):
    """What every cell's simulation reads."""

    model: Model
    tables: dict[str, Tables]
    smoothing: Smoothing
    start: Start
    bits: Int[Array, "periods draws n"]


def _couples_first(together: Bool[Array, "chunks chunk"], tree: Any) -> Any:
    """Reseat households by status, so that most chunks can skip either couples or singles."""
    seats = jnp.arange(together.size, dtype=jnp.int32)
    couples = jnp.cumsum(together.ravel(), dtype=jnp.int32)
    order = (
        jnp.zeros_like(seats)
        .at[jnp.where(together.ravel(), couples - 1, couples[-1] + seats - couples)]
        .set(seats)
    )
    return jax.tree.map(lambda x: pick(x.ravel(), order).reshape(x.shape), tree)


def _simulate_cell(
    common: _Common,
    cell: Array,
    outlook: Outlook,
    members: Int[Array, "chunks chunk"],
    places: Array,
    results: Record,
) -> Record:
    """Write one cell's records into `results`, whose arrays are (places, periods, chunk)."""
    model, spare = common.model, len(results.weight) - 1

    def step(
        carry: tuple[Lives, Record], now: tuple[Array, Outlook, Array]
    ) -> tuple[tuple[Lives, Record], None]:
        t, ahead, bits = now
        period, tables = Period(model, t, cell), tables_at(common.tables, t)
        policies = {s: make_policy(p, tables[s], ahead.continuation[s]) for s, p in period.problems.items()}
        lives, outcome, occupied = carry[0], None, places < spare

        @recomputed
        def bargain(seats: tuple[Lives, Array]) -> Bargain:
            assert ahead.surplus is not None
            return when(
                seats[1], partial(negotiate, period, ahead.surplus, seats[0], common.start.mu is None)
            )

        @recomputed
        def advance(lives: Lives, outcome: Bargain | None, place: Array) -> tuple[Lives, Record]:
            return when(
                place < spare,
                lambda: live(period, policies, lives, outcome, bits[:, lives.household], common.smoothing),
            )

        def chunk(results: Record, seats: tuple[Lives, Bargain | None, Array]) -> tuple[Record, Lives]:
            lives, record = advance(*seats)
            write = lambda whole, part: lax.dynamic_update_slice(
                whole, part[None, None], (seats[2], t, jnp.int32(0))
            )
            return jax.tree.map(write, results, record), lives

        if ahead.surplus is not None:
            outcome = lax.map(bargain, (lives, occupied))
            lives, outcome = _couples_first((lives.married > 0) & outcome.together, (lives, outcome))
        results, lives = lax.scan(chunk, carry[1], (lives, outcome, places))
        return (lives, results), None

    lives = begin(Period(model, 0, cell), jax.tree.map(lambda x: x[members], common.start), members)
    periods = jnp.arange(len(common.bits), dtype=jnp.int32)
    return lax.scan(step, (lives, results), (periods, outlook, common.bits))[0][1]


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
    """The records in their seats, for `by_household`, and each slot's `first_bad`.

    `outlook_of` gives a cell's solution, from its part of `stored` or by solving it there
    and then, in which case only one cell's solution is ever in a device's memory.
    """
    first_key, key = jax.random.split(key)
    first, n = Period(model, 0, 0), len(seating.cells)
    cells, periods = math.prod(cell_shape(first.economy)), first.economy.periods
    # Drawn by household, so that chunks and devices leave no mark on the panel.
    bits = jax.random.bits(key, (periods, len(draw_names(first)), n), jnp.uint32)
    common = _Common(model, tables, smoothing, first_states(first, first_key, n, given), bits)

    def work(common: _Common, slots: tuple) -> tuple[Record, dict[str, Array]]:
        @recomputed
        def one_cell(results: Record, slot: tuple) -> tuple[Record, dict[str, Array]]:
            cell, members, places, kept = slot
            outlook = outlook_of(common.model, common.tables, cell, common.smoothing, kept)
            return _simulate_cell(common, cell, outlook, members, places, results), outlook.first_bad

        return lax.scan(
            one_cell, blank_record(first, (seating.spare + 1, periods, seating.members.shape[-1])), slots
        )

    slots = (jnp.asarray(cell_of_slot(cells)), seating.members, seating.places, stored)
    return on_devices(work, arrange(cells)[0], common, slots)


@partial(jax.jit, static_argnames="n")
def find_seats(number: Int[Array, "places periods chunk"], n: int) -> Int[Array, "n periods"]:
    """Where each household sat in each period, as a flat index into the seated records."""
    seats = jnp.arange(number.size, dtype=jnp.int32).reshape(number.shape)
    t = jnp.arange(number.shape[1], dtype=jnp.int32)[None, :, None]
    return jnp.zeros((n + 1, number.shape[1]), jnp.int32).at[number, t].set(seats)[1:]


@jax.jit
def by_household(
    seated: Float[Array, "places periods chunk"], seats: Int[Array, "n periods"]
) -> Float[Array, "n periods"]:
    return pick(seated.ravel(), seats)
