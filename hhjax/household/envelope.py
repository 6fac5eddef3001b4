"""The upper envelope: the best of the local optima that the EGM step found.

Rows run along axis 0. Any further axes are a batch, so `vmap` and broadcasting both work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.household.egm import EndogenousGrid, cell_of, egm_step, savings_in_cell
from hhjax.numerics.curves import within
from hhjax.numerics.interpolation import as_column, take
from hhjax.numerics.staging import stage

Queries = Float[Array, "queries *batch"]
Segments = Int[Array, "queries *batch"]


class Envelope(NamedTuple):
    """The highest value at each level of resources, and where it lies."""

    value: Queries
    segment: Segments
    """0 at the borrowing limit, k between nodes k - 1 and k, and their count past the last."""


def upper_envelope(grid: EndogenousGrid, resources: Queries, corner: Queries) -> Envelope:
    """Compare every local maximum at each level of `resources`. It has no derivative.

    The local maxima are the rising segments of the grid that cover the resources, and the
    corner wherever its Kuhn-Tucker condition holds, however the grid folds over it.
    Ties go to the lowest savings.

    Args:
        grid: From `egm_step`.
        resources: Where to evaluate, in any order.
        corner: The value there of saving no more than the borrowing limit.
    """
    grid, resources, corner = lax.stop_gradient((grid, resources, corner))
    last = len(grid.resources) - 1

    def value_on(segment: Segments) -> Queries:
        left = jnp.clip(segment - 1, 0, last - 1)
        (m0, m1), (v0, v1), (w0, w1) = ((take(row, left), take(row, left + 1)) for row in grid)
        width = m1 - m0
        between = within(jnp.clip((resources - m0) / width, 0, 1), v0, v1, w0 * width, w1 * width)
        beyond = v1 + w1 * (resources - m1)
        return jnp.where(
            segment == 0, corner, jnp.where(segment > last, beyond, jnp.where(width > 0, between, v0))
        )

    return best_segment(grid.resources, resources, value_on)


def best_segment(
    nodes: Float[Array, "nodes *batch"], resources: Queries, value_on: Callable[[Segments], Queries]
) -> Envelope:
    """`upper_envelope` for a caller that values a segment only when asked."""
    word = np.uint32 if len(nodes) < 32 else jax.dtypes.canonicalize_dtype(jnp.uint64).type
    if len(nodes) < jnp.iinfo(word).bits:
        return _by_crossings(nodes, resources, value_on, word)
    return _by_runs(nodes, resources, value_on)


def _improve(best: Envelope, segment: Segments, open_: Bool[Array, "..."], value_on: Callable) -> Envelope:
    value = stage(value_on(segment))
    better = open_ & (value > best.value)
    return Envelope(jnp.where(better, value, best.value), jnp.where(better, segment, best.segment))


def _by_crossings(nodes: Array, resources: Queries, value_on: Callable, word: type) -> Envelope:
    """For short rows: one pass of comparisons marks all of a query's candidates in a bit mask."""

    # Rounding keeps the order, and in float32 twice as many comparisons fit a vector.
    query, row = resources.astype(jnp.float32), nodes
    if nodes.dtype != jnp.float32:
        row = stage(nodes.astype(jnp.float32))
    passed = jnp.ones(jnp.broadcast_shapes(query.shape, row[:1].shape), word)
    for k in range(len(row)):
        passed |= jnp.where(query >= row[k : k + 1], word(2 << k), word(0))

    def lowest(mask: Array) -> Segments:
        return lax.population_count(~mask & (mask - 1)).astype(jnp.int32)

    def try_next(state: tuple[Envelope, Array]) -> tuple[Envelope, Array]:
        best, mask = state
        return _improve(best, lowest(mask), mask != 0, value_on), mask & (mask - 1)

    mask = stage(passed & ~(passed >> 1))
    first = stage(lowest(mask))
    start = Envelope(stage(value_on(first)), first), mask & (mask - 1)
    return lax.while_loop(lambda state: jnp.any(state[1] != 0), try_next, start)[0]


def _by_runs(nodes: Array, resources: Queries, value_on: Callable) -> Envelope:
    """For long rows: bisect each rising run of the grid in turn."""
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
    best = Envelope(jnp.full(shape, -jnp.inf), jnp.zeros(shape, jnp.int32))
    best = best._replace(value=jnp.where(at_corner, value_on(best.segment), best.value))
    start = first_from(jnp.zeros((), jnp.int32), rising)
    best = lax.while_loop(lambda state: jnp.any(state[1] < last), try_run, (best, start))[0]
    return _improve(best, jnp.full(shape, last + 1, jnp.int32), past_end, value_on)


def optimal_savings(
    savings: Float[Array, " nodes"],
    continuation: Float[Array, "nodes *batch"],
    resources: Queries,
    utility: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
) -> tuple[Queries, Queries]:
    """Solve max U(resources - a) + continuation(a) over a >= savings[0], differentiably.

    This chains the EGM step, the envelope and the evaluation of the winner.

    Args:
        savings: Rising nodes, the first being the borrowing limit; four or more.
        continuation: The discounted expected value of each.
        resources: Where to solve.
        utility: U(C).
        inverse: The inverse of U'.

    Returns:
        The best savings and their value.
    """
    grid = egm_step(savings, continuation, lambda W: (inverse(W), utility(inverse(W))))
    corner = utility(resources - savings[0]) + continuation[:1]
    cell = cell_of(savings, upper_envelope(grid, resources, corner).segment)
    window = jnp.stack([take(continuation, index) for index in cell.numbers])
    saved = savings_in_cell(cell, window, resources, savings[0], inverse)
    return saved, utility(resources - saved) + cell.value(window, saved)
