"""Who is simulated: each household's types and first states, and its seat on a device."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hhjax.declaration.economy import Economy
from hhjax.engine.chances import category, weight_of
from hhjax.engine.devices import arrange, cell_of_slot
from hhjax.engine.problem import Period, cell_shape
from hhjax.errors import InputError, unknown
from hhjax.numerics.interpolation import take

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


class Draw:
    """Random numbers for a declaration's `initial`: every call gives one for each household."""

    def __init__(self, key: Array, n: int) -> None:
        self._key, self._n, self._calls = key, n, 0
        self._weights: list[Float[Array, " n"]] = []

    def _next_key(self) -> Array:
        self._calls += 1
        return jax.random.fold_in(self._key, self._calls)

    def normal(self) -> Float[Array, " n"]:
        """Standard normal draws."""
        return jax.random.normal(self._next_key(), (self._n,))

    def uniform(self) -> Float[Array, " n"]:
        """Draws that are uniform on [0, 1), and spread more evenly than independent ones."""
        start = jax.random.bits(self._next_key(), (), jnp.uint32)
        if self._calls > len(_PRIMES):
            return jax.random.uniform(self._next_key(), (self._n,))
        stride = np.uint32(math.sqrt(_PRIMES[self._calls - 1]) % 1 * 2**32)
        return ((start + stride * jnp.arange(self._n, dtype=jnp.uint32)) >> 8).astype(float) / 2**24

    def choice(self, values: Sequence[ArrayLike], probabilities: Sequence[ArrayLike]) -> Float[Array, " n"]:
        """One of `values`, by chances that derivatives count, as they cannot in `uniform() < chance`.

        Each value and each probability is a number, or an array with one for each household.
        """
        if len(values) != len(probabilities) or not len(values):
            raise InputError(
                f"draw.choice needs one probability for each of its {len(values)} values, "
                f"not {len(probabilities)}."
            )
        each = lambda part: jnp.stack([jnp.broadcast_to(jnp.asarray(x, float), (self._n,)) for x in part])
        chances = each(probabilities)
        fixed = jax.lax.stop_gradient(chances)
        drawn = category(fixed, self.uniform() * fixed.sum(axis=0))[None]
        self._weights.append(weight_of(list(chances), take(chances, drawn)[0]))
        return take(each(values), drawn)[0]


def stratified_cells(economy: Economy, n: int) -> Int[np.ndarray, " n"]:
    """Cells in their population shares as nearly as n allows, so that types add no noise."""
    shares = reduce(
        np.multiply.outer, (np.asarray(s, float) for s in economy.types.values()), np.ones(())
    ).ravel()
    cells = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(n) + 0.5) / n)
    return np.minimum(cells, len(shares) - 1).astype(np.int32)


class Seating(eqx.Module):
    """Households in chunks of one cell each, so that a device simulates the cells it has solved."""

    cells: Int[Array, " n"]
    slot_cells: Int[Array, " slots"]
    """The cell of each slot. Each device works through as many slots."""
    members: Int[Array, "slots chunks chunk"]
    """The households in each chunk. Spare seats repeat one."""
    places: Int[Array, "slots chunks"]
    """Where a chunk goes in its device's results. Empty ones go to the spare last place."""
    spare: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)


def seat(economy: Economy, cells: Int[np.ndarray, " n"], most_in_chunk: int, parts: int) -> Seating:
    """Each cell's households are dealt among `parts` devices."""
    count = math.prod(cell_shape(economy))
    devices, rounds = arrange(count * parts)
    slots = cells + count * (np.arange(len(cells)) % parts)
    counts = np.bincount(slots, minlength=devices * rounds)
    # Of the sizes near the limit, take the one that leaves the fewest spare seats.
    most = min(most_in_chunk, int(counts.max()))
    chunk = min(
        range(-(-most // 16) * 16, most // 2, -16),
        key=lambda size: (-(-counts // size) * (size + most // 8)).sum(),
    )
    filled = -(-counts // chunk)
    ends = np.cumsum(filled.reshape(devices, rounds), axis=1)
    spare, first_place, order = int(ends.max()), ends.ravel() - filled, np.arange(filled.max())
    places = np.where(order < filled[:, None], first_place[:, None] + order, spare)
    members = np.zeros((len(counts), len(order) * chunk), np.int32)
    for slot in np.flatnonzero(counts):
        own = np.flatnonzero(slots == slot)
        members[slot] = own[np.minimum(np.arange(members.shape[1]), len(own) - 1)]
    layout = (cells, cell_of_slot(count * parts) % count, members.reshape(len(counts), -1, chunk), places)
    arrays: Any = [x.astype(np.int32) for x in layout]
    return Seating(arrays[0], arrays[1], arrays[2], arrays[3], spare, devices)


class Start(NamedTuple):
    """Each household in period 0."""

    states: dict[str, Float[Array, " n"]]
    mu: Float[Array, " n"] | None
    """None leaves it to Nash bargaining."""
    married: Float[Array, " n"]
    weight: Float[Array, " n"]


def first_states(period: Period, key: Array, n: int, given: Mapping[str, Array]) -> Start:
    """The declaration's initial states, with the user's `given` columns in their place."""
    main, draw = period.main, Draw(key, n)
    chance = draw.uniform()
    declared = {**period.economy.initial(draw), **given}
    known = [*main.axes, *(["married", "mu"] if period.economy.marriage else [])]
    for name in declared.keys() - set(known):
        raise unknown("initial state", name, known)
    for name in set(main.axes) - declared.keys():
        raise InputError(f"The state {name!r} has no initial value: add it to the declaration's `initial`.")
    values = {name: jnp.asarray(x, float) for name, x in declared.items()}
    # The nearest value of a Markov state would hide a NaN. One in assets is reported.
    for name in main.markov:
        values[main.asset] = jnp.where(jnp.isnan(values[name]), jnp.nan, values[main.asset])
    # Indices come first: XLA would spend seconds on a constant's index for every household.
    values = {name: jnp.broadcast_to(x, (n,)) for name, x in main.held(values).items()}
    probability = values.get("married", jnp.ones(n))
    married = chance < probability
    weight = weight_of([probability, 1 - probability], jnp.where(married, probability, 1 - probability))
    states = {name: values[name] for name in main.axes}
    return Start(states, values.get("mu"), married.astype(float), math.prod(draw._weights, start=weight))
