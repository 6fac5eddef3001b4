"""Interpolation that is linear in the values: stencils, their matrices and tensor look-ups."""

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, Shaped

from hhjax.numerics.partials import by_partials
from hhjax.numerics.staging import stage

_MOST_CELLS_TO_COMPARE = 16
# Up to so many comparisons take less time to run than a faster search takes to compile.
_FEW_COMPARISONS = 2**13


class Stencil(NamedTuple):
    """Weights on the consecutive nodes from `start` on, for any array of points."""

    start: Int[Array, "*points"]
    weights: Sequence[Float[Array, "*points"]] | Float[Array, "width *points"]


def total(terms: Sequence[Array]) -> Array:
    """An unrolled sum, which XLA fuses where it would not fuse a reduction."""
    return reduce(add, terms)


def picks(
    values: Shaped[Array, "n *rest"], first: Int[Array, "*points"], steps: Sequence[int]
) -> list[Array]:
    """`values[first + step]` for each step of zero or more, for indices known to be in range."""
    # XLA clamps every index it reads, one at a time. After this one bound, LLVM sees that it need not.
    first = lax.min(lax.convert_element_type(first, np.uint32), np.uint32(len(values) - 1 - max(steps)))
    first = lax.expand_dims(first, [first.ndim])
    rest = tuple(range(first.ndim - 1, first.ndim + values.ndim - 2))
    read = partial(
        lax.gather,
        dimension_numbers=lax.GatherDimensionNumbers(rest, (0,), (0,)),
        slice_sizes=(1, *values.shape[1:]),
        mode="promise_in_bounds",
    )
    return [read(values, lax.add(first, np.uint32(step)) if step else first) for step in steps]


def pick(values: Shaped[Array, "n *rest"], index: Int[Array, "*points"]) -> Array:
    """`values[index]` for indices known to be in range."""
    return picks(values, index, [0])[0]


def takes(rows: Shaped[Array, "n *batch"], first: Int[Array, "k *batch"], count: int) -> list[Array]:
    """`count` consecutive entries of each row, for indices known to be in range."""
    # take_along_axis would write out an index for every axis of the batch.
    width = math.prod(rows.shape[1:])
    column = jnp.arange(width, dtype=jnp.int32).reshape(1, *rows.shape[1:])
    return picks(rows.ravel(), first * width + column, range(0, count * width, width))


def take(rows: Shaped[Array, "n *batch"], index: Int[Array, "k *batch"]) -> Array:
    """Entries of each row, for indices known to be in range."""
    return takes(rows, index, 1)[0]


def split_position(position: Float[Array, "*points"], last: int) -> tuple[Int[Array, "*points"], Array]:
    """The whole part of `position`, held to 0..last, and what is left of it."""
    whole, kind = jnp.floor(lax.stop_gradient(position)), jnp.finfo(position.dtype)
    whole = jnp.where(whole > 0, whole, 0)
    whole = jnp.where(whole < last, whole, last)
    # A CPU converts floats to integers one at a time, with branches. This sum leaves them in its low bits.
    bits = lax.bitcast_convert_type(whole + 2.0**kind.nmant, np.dtype(f"int{kind.bits}"))
    return bits.astype(jnp.int32) & (2 ** min(kind.nmant, 31) - 1), position - whole


def as_column(row: Shaped[Array, " n"], like: Shaped[Array, "m *batch"]) -> Array:
    """`row` with axes of length one added, to broadcast along axis 0 of `like`."""
    return row.reshape(-1, *(1,) * (like.ndim - 1))


def _count_passed(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Int[Array, "*points"]:
    cell, cells = jnp.zeros(jnp.shape(x), jnp.int32), len(nodes) - 1
    if cell.size * cells <= _FEW_COMPARISONS:
        return jnp.sum(nodes[1:-1, None] <= jnp.ravel(x)[None], axis=0, dtype=jnp.int32).reshape(cell.shape)
    if cells <= _MOST_CELLS_TO_COMPARE:
        return total([cell, *((nodes[k] <= x).astype(jnp.int32) for k in range(1, cells))])
    # The steps may fall in different kernels. If each rounded `x` in its own way, one could
    # choose a probe for another that went the other way, and end many cells from the point.
    x = stage(lax.stop_gradient(jnp.asarray(x)))
    while cells > 1:
        half = cells // 2
        cell = jnp.where(pick(nodes, cell + half) <= x, cell + half, cell)
        cells -= half
    return cell


@jax.jit
def locate(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Int[Array, "*points"]:
    """The cell that holds each point; the end cells reach outward without limit."""
    # Else each kernel that reads the cell would work out `x` anew, with or without a fused
    # multiply-add, and a point on a node could get one cell's values and the next one's share.
    return stage(_count_passed(nodes, x))


def at_node(index: Int[Array, "*points"]) -> Stencil:
    return Stencil(index.astype(jnp.int32), [jnp.ones(())])


@jax.jit
def linear_stencil(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Stencil:
    """Linear interpolation, continued beyond the end nodes."""
    cell = locate(nodes, x)
    if len(nodes) == 1:
        return at_node(cell)
    share = (x - pick(nodes, cell)) / pick(nodes[1:] - nodes[:-1], cell)
    return Stencil(cell, [1 - share, share])


@jax.jit
def _cubic_pieces(nodes: Float[Array, " n"]) -> Float[Array, "4 pieces 4"]:
    """Each piece's four weights, as polynomials in the distance from the first of its nodes.

    The pieces are the line below the nodes, the cells, and the line above.
    """
    count = len(nodes)
    starts = np.clip(np.arange(-2, count - 1), 0, count - 4)
    # For piece p and weight k: the node's own distance, then that of the other three.
    order = (np.arange(4)[:, None] + np.arange(4)) % 4
    around = pick(nodes, jnp.asarray(starts[None, :, None] + order[:, None], jnp.int32))
    own, a, b, c = jnp.unstack(around - around[:1, :, :1])
    cubic = jnp.stack([-a * b * c, a * b + a * c + b * c, -(a + b + c), jnp.ones_like(a)])
    # At an end, weight k is the line from one at its own node to zero at its partner's.
    piece, k = np.indices((count + 1, 4))
    low, high = (piece == 0) & (k < 2), (piece == count) & (k >= 2)
    partner = jnp.where(k % 2 == 0, a, c)
    line = jnp.stack([-partner, jnp.ones_like(a), 0 * a, 0 * a])
    is_line = (piece == 0) | (piece == count)
    at_own = jnp.where(is_line, own - partner, (own - a) * (own - b) * (own - c))
    return jnp.where(is_line, jnp.where(low | high, line, 0), cubic) / at_own


@jax.jit
def cubic_stencil(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Stencil:
    """The cubic through the four nearest nodes, and the end chords beyond the end nodes.

    With fewer than four nodes it is linear.
    """
    if len(nodes) < 4:
        return linear_stencil(nodes, x)
    coefficients = stage(_cubic_pieces(nodes))
    piece = stage(_count_passed(nodes, x) + (x >= nodes[0]) + (x > nodes[-1]))
    start = jnp.clip(piece - 2, 0, len(nodes) - 4)

    def weights() -> Array:
        entry = 4 * piece[None] + as_column(jnp.arange(4, dtype=jnp.int32), piece[None])
        distance = (x - pick(nodes, start))[None]
        return reduce(
            lambda sum_, power: sum_ * distance + power, [pick(c.ravel(), entry) for c in coefficients[::-1]]
        )

    return Stencil(start, stage(weights()))


def _even_cubic_weights(past: Float[Array, "*points"]) -> list[Array]:
    a, b, c, d = past + 1, past, past - 1, past - 2
    return [b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6)]


def even_cubic_stencil(position: Float[Array, "*points"], count: int) -> Stencil:
    """`cubic_stencil` on the nodes 0..count-1, for positions among them. It needs no search."""
    start, past = split_position(position - 1, count - 4)
    return Stencil(start, _even_cubic_weights(past))


@by_partials
def _even_cubic(past: Float[Array, "*points"], y: list[Array]) -> Float[Array, "*points"]:
    """The cubic through `y` at -1, 0, 1 and 2, and the end chords beyond them."""
    inside = jnp.where(past < -1, -1, jnp.where(past > 2, 2, past))
    beyond = (past - inside) * jnp.where(past > 0, y[3] - y[2], y[1] - y[0])
    return total([w * x for w, x in zip(_even_cubic_weights(inside), y, strict=True)]) + beyond


def even_cubic(
    table: Float[Array, "rows count"], row: Int[Array, "*#points"], position: Float[Array, "*points"]
) -> Float[Array, "*points"]:
    """A row's value at any position, as `cubic_stencil` would find it on the nodes 0..count-1."""
    start, past = split_position(position - 1, table.shape[1] - 4)
    return _even_cubic(past, picks(table.ravel(), row * table.shape[1] + start, range(4)))


def as_matrix(stencil: Stencil, count: int) -> Float[Array, "*points count"]:
    """The stencil's weights spread over all `count` nodes."""
    offset = jnp.arange(count).reshape(*(1,) * stencil.start.ndim, -1) - stencil.start[..., None]
    return total([jnp.where(offset == k, w[..., None], 0) for k, w in enumerate(stencil.weights)])


def _sum_of_corners(table: Float[Array, "..."], stencils: Sequence[Stencil]) -> Float[Array, "..."]:
    strides = [math.prod(table.shape[axis + 1 : len(stencils)]) for axis in range(len(stencils))]
    first = total([s.start * stride for s, stride in zip(stencils, strides, strict=True)])
    rows = table.reshape(-1, *table.shape[len(stencils) :])
    kept = (None,) * (rows.ndim - 1)

    # A gather for each corner fuses into one loop, which one large gather does not.
    moves = [range(0, len(s.weights) * n, n) for s, n in zip(stencils, strides, strict=True)]
    corners = iter(picks(rows, first, [sum(move) for move in itertools.product(*moves)]))

    def along(axis: int) -> Array:
        if axis == len(stencils):
            return next(corners).astype(float)
        weights = stencils[axis].weights
        return (
            along(axis + 1)
            if len(weights) == 1
            else total([w[..., *kept] * along(axis + 1) for w in weights])
        )

    return along(0)


@jax.custom_jvp
def interpolate(table: Float[Array, "..."], stencils: Sequence[Stencil]) -> Float[Array, "..."]:
    """Interpolate the leading axes of `table`, one stencil an axis; further axes are kept."""
    return _sum_of_corners(table, stencils)


@partial(interpolate.defjvp, symbolic_zeros=True)
def _interpolate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Plain autodiff would keep each corner, by a kernel of its own, and read all of them for each column."""
    (table, stencils), (table_change, changes) = primals, tangents
    value, kept = _sum_of_corners(table, stencils), (None,) * (table.ndim - len(stencils))
    moves = lambda change: not all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(change))
    terms = [_sum_of_corners(table_change, stencils)] if moves(table_change) else []
    for axis, (stencil, change) in enumerate(zip(stencils, changes, strict=True)):
        if len(stencil.weights) > 1 and moves(change.weights):
            start = jnp.broadcast_to(stencil.start, value.shape[: value.ndim - len(kept)])[None]
            nodes = at_node(start + as_column(jnp.arange(len(stencil.weights), dtype=jnp.int32), start))
            at_nodes = stage(_sum_of_corners(table, [*stencils[:axis], nodes, *stencils[axis + 1 :]]))
            terms += [w[..., *kept] * x for w, x in zip(change.weights, at_nodes, strict=True) if moves(w)]
    return value, total(terms) if terms else jnp.zeros_like(value)


def simplex(stencils: Sequence[Stencil], strides: Sequence[int]) -> list[tuple[Array, Array]]:
    """Flat indices and weights that interpolate linearly from k + 1 corners of a cell, not 2^k.

    The corners lie on the walk along the axes that takes the largest share first.
    """
    corner = total([s.start * stride for s, stride in zip(stencils, strides, strict=True)])
    moves = [(stage(s.weights[1]), n) for s, n in zip(stencils, strides, strict=True) if len(s.weights) == 2]
    ranks = [
        total([((x >= share) if k < i else (x > share)).astype(jnp.int32) for k, (x, _) in enumerate(moves)])
        for i, (share, _) in enumerate(moves)
    ]
    corners, left, ranks = [], jnp.ones(corner.shape), stage(ranks)
    for place in range(len(moves)):
        now = [rank == place for rank in ranks]
        share = total([jnp.where(here, x, 0) for here, (x, _) in zip(now, moves, strict=True)])
        corners.append((corner, left - share))
        corner, left = (
            corner + total([here * jnp.int32(n) for here, (_, n) in zip(now, moves, strict=True)]),
            share,
        )
    return [*corners, (corner, left)]
