"""Find the segments of a folded grid that cover each query, and keep the best.

Rows run along axis 0. Each of the three searches is the fastest for some length of row. They differ only
for a query within float32 rounding of a node, as the two for shorter rows compare in float32.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.numerics.bits import as_bits, but_lowest_bit, lowest_bit
from hhjax.numerics.interpolation import as_column, take, takes
from hhjax.numerics.staging import stage

Queries = Float[Array, "queries *batch"]
Segments = Int[Array, "queries *batch"]
ValueOn = Callable[[Segments], Queries]
ValueAt = Callable[[Queries, Segments], Queries]

# The groups fit one 32-bit mask. A group is read node by node, so bisection beats larger ones.
_GROUPS, _LARGEST_GROUP = 32, 16
# With fewer, a pass over all of them costs less than compiling a way to pick some out.
_MANY_QUERIES = 2**14


class Envelope(NamedTuple):
    """The highest value at each level of resources, and where it lies."""

    value: Queries
    segment: Segments
    """0 at the borrowing limit, k between nodes k - 1 and k, and their count past the last."""


class _Progress(NamedTuple):
    """Where the search stands for each query."""

    best: Envelope
    left: Array
    """A bit mask of the groups to search or, without groups, of the last segment tried and those after it."""
    within: Any = None
    """In a search by groups, the segments of the present one that are untried."""

    @property
    def unfinished(self) -> Bool[Array, "queries *batch"]:
        return (but_lowest_bit(self.left) if self.within is None else self.left) != 0


_Step = Callable[[Queries, ValueOn, _Progress], _Progress]


def best_segment(
    nodes: Float[Array, "nodes *batch"],
    resources: Queries,
    value_on: ValueOn,
    value_at: ValueAt | None = None,
) -> Envelope:
    """`upper_envelope` for a caller that values a segment only when asked.

    `value_at(resources, segment)` is `value_on` for any queries. It need not know the value at the
    borrowing limit, which is the first candidate wherever it is one. Without it, `value_on` is
    taken to be long, and is compiled only once.
    """
    word = np.uint32 if len(nodes) < 32 else jax.dtypes.canonicalize_dtype(jnp.uint64).type
    if len(nodes) < jnp.iinfo(word).bits:
        candidates = _crossings(nodes, resources, word)
        if value_at is None:
            return _try_in_turn(candidates, value_on)
        step: _Step = _try_next
        progress = _try_first(candidates, value_on)
    elif len(nodes) < _GROUPS * _LARGEST_GROUP:
        # This search and the next compare a query in several kernels, which must all see one rounding of it.
        resources = stage(resources)
        progress, step = _by_groups(nodes, resources)
        progress = progress if value_at is None else step(resources, value_on, progress)
    else:
        return _by_runs(nodes, stage(resources), value_on)
    if value_at is None or len(progress.left) < 32 or progress.left.size < _MANY_QUERIES:
        return _finish(step, resources, value_on, progress)
    return _finish_contested(step, resources, value_at, progress)


def _finish(step: _Step, resources: Queries, value_on: ValueOn, progress: _Progress) -> Envelope:
    return lax.while_loop(lambda now: now.unfinished.any(), partial(step, resources, value_on), progress).best


def _finish_contested(step: _Step, resources: Queries, value_at: ValueAt, progress: _Progress) -> Envelope:
    """Few queries have a second candidate, so go back to those alone, a few in each row at a time."""
    count, shape = len(progress.left), progress.left.shape
    lanes, width = -(-count // 32), math.prod(shape[1:])
    # A fold covers neighbouring queries, which this deals to different lanes.
    padded = jnp.pad(progress.unfinished, [(0, -count % lanes), *[(0, 0)] * (len(shape) - 1)])
    contested = as_bits(jnp.split(padded, len(padded) // lanes))
    lane, column = (jnp.arange(k, dtype=jnp.int32) for k in (lanes, width))

    def revisit(state: tuple[Envelope, Array]) -> tuple[Envelope, Array]:
        best, waiting = state
        # A lane with none left settles some query again.
        index = stage(jnp.minimum(lowest_bit(waiting) * lanes + as_column(lane, waiting), count - 1))
        select = lambda x: stage(take(x, index)) if len(x) > 1 else x
        queries, few = jax.tree.map(select, (resources, progress._replace(best=best)))
        found = _finish(step, queries, partial(value_at, queries), few)
        flat = index * width + column.reshape(1, *shape[1:])
        put = lambda old, new: old.ravel().at[flat].set(new, mode="promise_in_bounds").reshape(shape)
        return jax.tree.map(put, best, found), but_lowest_bit(waiting)

    return lax.while_loop(lambda state: jnp.any(state[1] != 0), revisit, (progress.best, contested))[0]


def _improve(best: Envelope, segment: Segments, open_: Bool[Array, "..."], value_on: Callable) -> Envelope:
    value = stage(value_on(segment))
    better = open_ & (value > best.value)
    return Envelope(jnp.where(better, value, best.value), jnp.where(better, segment, best.segment))


def _none_yet(shape: tuple[int, ...]) -> Envelope:
    return Envelope(jnp.full(shape, -jnp.inf), jnp.zeros(shape, jnp.int32))


def _crossings(nodes: Array, resources: Queries, word: type) -> Array:
    """For short rows: one pass of comparisons marks all of a query's candidates in a bit mask."""
    # Rounding keeps the order, and in float32 twice as many comparisons fit a vector.
    query, row = resources.astype(jnp.float32), nodes
    if nodes.dtype != jnp.float32:
        # XLA's kernel for a conversion alone is four times slower than with this bound.
        row = stage(jnp.minimum(nodes.astype(jnp.float32), jnp.finfo(jnp.float32).max))
    passed = 2 * as_bits([query >= node for node in jnp.split(row, len(row))], word) + 1
    return stage(passed & ~(passed >> 1))


def _try_first(candidates: Array, value_on: ValueOn) -> _Progress:
    first = stage(lowest_bit(candidates))
    return _Progress(Envelope(stage(value_on(first)), first), candidates)


def _try_next(_: Queries, value_on: ValueOn, progress: _Progress) -> _Progress:
    mask = but_lowest_bit(progress.left)
    return _Progress(_improve(progress.best, lowest_bit(mask), mask != 0, value_on), mask)


def _try_in_turn(candidates: Array, value_on: ValueOn) -> Envelope:
    def try_lowest(state: tuple[Envelope, Array]) -> tuple[Envelope, Array]:
        best, mask = state
        return _improve(best, stage(lowest_bit(mask)), mask != 0, value_on), but_lowest_bit(mask)

    start = _none_yet(candidates.shape), candidates
    return lax.while_loop(lambda state: jnp.any(state[1] != 0), try_lowest, start)[0]


def _by_groups(nodes: Array, resources: Queries) -> tuple[_Progress, _Step]:
    """For longer rows: mark the groups of segments that span a query, and look for crossings only there.

    Fine grids fold in many places. Here a query pays for the folds over it and for no others.
    """
    size = -(-(len(nodes) + 1) // _GROUPS)
    count = -(-(len(nodes) + 1) // size)
    # With infinite ends, segment k lies between entries k and k + 1, and the open ends are like any other.
    ends = [(1, count * size - len(nodes)), *[(0, 0)] * (nodes.ndim - 1)]
    row = stage(jnp.pad(nodes.astype(jnp.float32), ends, constant_values=(-jnp.inf, jnp.inf)))
    query, shape = resources.astype(jnp.float32), jnp.broadcast_shapes(resources.shape, row[:1].shape)
    left, right = (x.reshape(count, size, *row.shape[1:]) for x in (row[:-1], row[1:]))
    low = stage(jnp.where(right > left, left, jnp.inf).min(axis=1))
    high = stage(jnp.where(right > left, right, -jnp.inf).max(axis=1))

    whole = np.uint32(2**size - 1)

    def try_next(resources: Queries, value_on: ValueOn, progress: _Progress) -> _Progress:
        (best, groups, untried), query = progress, resources.astype(jnp.float32)
        first = stage(jnp.minimum(lowest_bit(groups), count - 1) * size)
        passed = as_bits([node <= query for node in takes(row, first, size + 1)])
        mask = stage(passed & ~(passed >> 1) & untried)
        segment = stage(jnp.minimum(first + lowest_bit(mask), len(nodes)))
        best, rest = _improve(best, segment, (groups != 0) & (mask != 0), value_on), but_lowest_bit(mask)
        return _Progress(
            best, jnp.where(rest == 0, but_lowest_bit(groups), groups), jnp.where(rest == 0, whole, rest)
        )

    groups = as_bits([(low[k : k + 1] <= query) & (query < high[k : k + 1]) for k in range(count)])
    return _Progress(_none_yet(shape), stage(groups), jnp.full(shape, whole)), try_next


def _by_runs(nodes: Array, resources: Queries, value_on: Callable) -> Envelope:
    """For the longest rows: bisect each rising run of the grid in turn."""
    last = len(nodes) - 1
    index = as_column(jnp.arange(last, dtype=jnp.int32), nodes)
    rising = nodes[1:] > nodes[:-1]
    shape = jnp.broadcast_shapes(resources.shape, nodes[:1].shape)

    def first_from(start: Array, holds: Array) -> Array:
        return jnp.min(jnp.where(holds & (index >= start), index, last), axis=0, keepdims=True)

    def try_run(state: tuple[Envelope, Array]) -> tuple[Envelope, Array]:
        best, start = state
        end = first_from(start, ~rising)

        def halve(k: Array, left: Segments) -> Segments:
            probe = jnp.minimum(left + (1 << (last.bit_length() - 1) >> k).astype(jnp.int32), end)
            return jnp.where(take(nodes, probe) <= resources, probe, left)

        left = lax.fori_loop(0, last.bit_length(), halve, jnp.broadcast_to(start, shape))
        covers = (take(nodes, start) <= resources) & ((left < end) | (end == last))
        return _improve(best, left + 1, covers, value_on), first_from(end, rising)

    # The two open ends. Where neither is a candidate, some rising segment is.
    at_corner, past_end = resources < nodes[:1], resources >= nodes[-1:]
    best = _none_yet(shape)
    best = best._replace(value=jnp.where(at_corner, value_on(best.segment), best.value))
    start = first_from(jnp.zeros((), jnp.int32), rising)
    best = lax.while_loop(lambda state: jnp.any(state[1] < last), try_run, (best, start))[0]
    return _improve(best, jnp.full(shape, last + 1, jnp.int32), past_end, value_on)
