"""Simulating all households, cell by cell and chunk by chunk."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook
from hhjax.engine.decision import BEST_VALUE, SEARCH_RESULT, recomputed
from hhjax.engine.devices import on_devices
from hhjax.engine.draws import draw_names, further_names, uniform_draws
from hhjax.engine.lives import live, needs_both
from hhjax.engine.memory import values_are_small
from hhjax.engine.policy import make_policy
from hhjax.engine.population import Seating, first_states
from hhjax.engine.problem import Period
from hhjax.engine.records import Record, blank_record
from hhjax.engine.standing import Lives, Standing, begin, entering, negotiate
from hhjax.engine.tables import Tables, tables_at
from hhjax.engine.twins import live_with_twins, with_blank_twin_record, with_blank_twins
from hhjax.numerics.interpolation import pick
from hhjax.numerics.staging import block_elements, when
from hhjax.smoothing import Smoothing

# Reverse mode keeps households' states, which take less room than their records and spare a simulation.
_STATES = "states"


def chunk_size(model: Model) -> int:
    """How many households to decide for at once."""
    main = Period(model, 0, 0).main
    # Larger than the solver's blocks: a chunk runs some thousand small kernels.
    return max(8, 10 * block_elements() // (max(len(main.savings), 32) * main.options))


class Leg(NamedTuple):
    """The periods from `first` up to `end`. One compiled program serves any."""

    first: Int[Array, ""]
    end: Int[Array, ""]
    lives: Lives
    """Every household as it enters `first`."""


class Simulated(NamedTuple):
    record: Record
    """In its seats, for `by_household`."""
    first_bad: dict[str, Array]
    lives: Lives | None
    """Every household after a leg."""
    wavering: Record | None = None
    """The same households, had they sometimes taken their runner-up. See `engine.wavering`."""


class _Common(NamedTuple):
    """What every cell's simulation reads."""

    model: Model
    tables: dict[str, Tables]
    smoothing: Smoothing | None
    lives: Lives
    span: tuple[Array, Array] | None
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
    nash_at_first: bool,
) -> tuple[Lives, Record]:
    """Write one cell's records into `results`, whose arrays are (places, periods, chunk)."""
    model, spare = common.model, len(results.likelihood) - 1

    def step(
        carry: tuple[Lives, Record], now: tuple[Array, Outlook, Array]
    ) -> tuple[tuple[Lives, Record], None]:
        t, ahead, bits = now
        period, tables = Period(model, t, cell), tables_at(common.tables, t)
        policies = {s: make_policy(p, tables[s], ahead.continuation[s]) for s, p in period.problems.items()}
        draws = lambda lives: uniform_draws(period, bits[:, lives.household])
        running = True if common.span is None else (common.span[0] <= t) & (t < common.span[1])
        seats = jnp.where(running, places, spare)

        @recomputed
        def bargain(chunk: tuple[Lives, Array]) -> Standing:
            lives, place = chunk
            return when(place < spare, lambda: negotiate(period, ahead, lives, draws(lives), nash_at_first))

        @recomputed
        def advance(standing: Standing | Lives, place: Array) -> tuple[Lives, Record]:
            lives, _ = entering(standing)
            work = live if lives.twin is None else partial(live_with_twins, ahead)
            act = lambda: work(
                period, policies, standing, draws(lives), common.smoothing, needs_both(standing)
            )
            return when(place < spare, act)

        def chunk(results: Record, seated: tuple[Standing | Lives, Array]) -> tuple[Record, Lives]:
            lives, record = advance(*seated)
            # Each place is written once. Overwriting it would make reverse mode copy all the results.
            write = lambda whole, part: whole.at[seated[1], t].add(part, mode="promise_in_bounds")
            return jax.tree.map(write, results, record), lives

        standing: Standing | Lives = carry[0]
        if ahead.surplus is not None:
            bargained = checkpoint_name(lax.map(bargain, (carry[0], seats)), _STATES)
            standing = _couples_first(bargained.together, bargained)
        results, lives = lax.scan(chunk, carry[1], (standing, seats))
        lives = checkpoint_name(lives, _STATES)
        if common.span is not None:
            lives = jax.tree.map(partial(jnp.where, running), lives, carry[0])
        return (lives, results), None

    lives = jax.tree.map(lambda x: x[members], common.lives)
    periods = jnp.arange(len(common.bits), dtype=jnp.int32)
    return lax.scan(step, (lives, results), (periods, outlook, common.bits))[0]


def first_lives(model: Model, seating: Seating, given: dict[str, Array], key: Array) -> tuple[Lives, bool]:
    """Every household in period 0, and whether Nash bargaining sets its first weight."""
    start = first_states(Period(model, 0, 0), jax.random.split(key)[0], len(seating.cells), given)
    return begin(model, start, seating.cells), start.mu is None


def simulate_all(
    model: Model,
    tables: dict[str, Tables],
    outlook_of: Callable[[Model, dict[str, Tables], Array, Smoothing | None, Any], Outlook],
    stored: Any,
    seating: Seating,
    given: dict[str, Array],
    key: Array,
    smoothing: Smoothing | None,
    leg: Leg | None = None,
    waver: bool = False,
    twins: bool = False,
) -> Simulated:
    """Whole lives, or one `leg` of them. With `waver`, a second record has the derivatives and any `twins`.

    `outlook_of` gives a cell's solution, from its part of `stored` or by solving it there
    and then, in which case only one cell's solution is ever in a device's memory.
    """
    first, n = Period(model, 0, 0), len(seating.cells)
    periods = first.economy.periods
    # Drawn by household, so that chunks and devices leave no mark on the panel.
    draw = lambda key, count: jax.random.bits(key, (periods, count, n), jnp.uint32)
    shocks, shock_key = len(draw_names(first)), jax.random.split(key)[1]
    bits = draw(shock_key, shocks)
    if waver:
        further = draw(jax.random.fold_in(key, 2), len(further_names(first, twins)))
        bits = jnp.concatenate([bits, further], axis=1)
    lives, nash_at_first = first_lives(model, seating, given, key)
    lives = lives if leg is None else leg.lives
    common = _Common(model, tables, smoothing, lives, None if leg is None else leg[:2], bits)

    def work(common: _Common, slots: tuple) -> tuple[list[Record], tuple]:
        def one_cell(results: list[Record], slot: tuple) -> tuple[list[Record], tuple]:
            cell, members, places, kept = slot
            outlook = outlook_of(common.model, common.tables, cell, common.smoothing, kept)
            paired = with_blank_twins(common.lives) if twins else common.lives
            runs = [(common._replace(lives=paired), outlook)]
            if waver:
                exact = common._replace(bits=common.bits[:, :shocks], smoothing=None)
                runs.insert(0, lax.stop_gradient((exact, outlook)))
            done = [
                _simulate_cell(shared, cell, ahead, members, places, record, nash_at_first)
                for (shared, ahead), record in zip(runs, results, strict=True)
            ]
            return [record for _, record in done], (outlook.first_bad, None if leg is None else done[0][0])

        blank = blank_record(first, (seating.spare + 1, periods, seating.members.shape[-1]))
        # Reverse mode holds one cell at a time, which is no saving where there is only one.
        keep = (SEARCH_RESULT, _STATES, *[BEST_VALUE] * values_are_small(model))
        step = recomputed(one_cell, keep) if len(slots[0]) > 1 else one_cell
        return lax.scan(step, [blank] * waver + [with_blank_twin_record(blank) if twins else blank], slots)

    slots = (seating.slot_cells, seating.members, seating.places, stored)
    (record, *wavering), (first_bad, last) = on_devices(work, seating.devices, common, slots)
    if leg is not None:
        owners = jnp.where(seating.places[..., None] < seating.spare, last.household, n)
        last = jax.tree.map(lambda before, x: before.at[owners].set(x, mode="drop"), lives, last)
    return Simulated(record, first_bad, last, *wavering)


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
