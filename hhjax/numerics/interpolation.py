"""Interpolation that is linear in the values: stencils, their matrices and tensor look-ups."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

_MOST_NODES_TO_COMPARE = 64


class Stencil(NamedTuple):
    """Weights on the consecutive nodes from `start` on, for any array of points."""

    start: Int[Array, "*points"]
    weights: Sequence[Float[Array, "*points"]]


def total(terms: Sequence[Array]) -> Array:
    """An unrolled sum, which XLA fuses where it would not fuse a reduction."""
    return reduce(add, terms)


def pick(values: Shaped[Array, "n *rest"], index: Int[Array, "*points"]) -> Array:
    """`values[index]` for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(rows: Shaped[Array, "n *batch"], index: Int[Array, "k *batch"]) -> Array:
    """Entries of each row, for indices known to be in range."""
    # take_along_axis would write out an index for every axis of the batch.
    width = math.prod(rows.shape[1:])
    return pick(rows.ravel(), index * width + jnp.arange(width, dtype=jnp.int32).reshape(1, *rows.shape[1:]))


def as_column(row: Shaped[Array, " n"], like: Shaped[Array, "m *batch"]) -> Array:
    """`row` with axes of length one added, to broadcast along axis 0 of `like`."""
    return row.reshape(-1, *(1,) * (like.ndim - 1))


def locate(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Int[Array, "*points"]:
    """The cell that holds each point; the end cells reach outward without limit."""
    inner = nodes[1:-1]
    if len(inner) == 0:
        return jnp.zeros(jnp.shape(x), jnp.int32)
    if len(nodes) <= _MOST_NODES_TO_COMPARE:
        return jnp.sum(as_column(inner, x[None]) <= x[None], axis=0, dtype=jnp.int32)
    return jnp.searchsorted(inner, x, side="right").astype(jnp.int32)


def at_node(index: Int[Array, "*points"]) -> Stencil:
    return Stencil(index.astype(jnp.int32), [jnp.ones(index.shape)])


def linear_stencil(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Stencil:
    """Linear interpolation, continued beyond the end nodes."""
    cell = locate(nodes, x)
    if len(nodes) == 1:
        return at_node(cell)
    left = pick(nodes, cell)
    share = (x - left) / (pick(nodes, cell + 1) - left)
    return Stencil(cell, [1 - share, share])


def cubic_stencil(nodes: Float[Array, " n"], x: Float[Array, "*points"]) -> Stencil:
    """The cubic through the four nearest nodes, and the end chords beyond the end nodes."""
    width = min(4, len(nodes))
    line = linear_stencil(nodes, x)
    if width <= 2:
        return line
    start = jnp.clip(line.start - 1, 0, len(nodes) - width)
    knots = [pick(nodes, start + k) for k in range(width)]
    inside = (x >= nodes[0]) & (x <= nodes[-1])
    weights = []
    for k, knot in enumerate(knots):
        others = knots[:k] + knots[k + 1 :]
        cubic = math.prod(x - z for z in others) / math.prod(knot - z for z in others)
        chord = total([jnp.where(line.start + i == start + k, line.weights[i], 0) for i in (0, 1)])
        weights.append(jnp.where(inside, cubic, chord))
    return Stencil(start, weights)


def even_cubic_stencil(position: Float[Array, "*points"], count: int) -> Stencil:
    """`cubic_stencil` on the nodes 0..count-1, for positions among them. It needs no search."""
    start = jnp.clip(position.astype(jnp.int32) - 1, 0, count - 4)
    a = position - start
    b, c, d = a - 1, a - 2, a - 3
    return Stencil(start, [b * c * d * (-1 / 6), a * c * d * 0.5, a * b * d * -0.5, a * b * c * (1 / 6)])


def as_matrix(stencil: Stencil, count: int) -> Float[Array, "*points count"]:
    """The stencil's weights spread over all `count` nodes."""
    offset = jnp.arange(count).reshape(*(1,) * stencil.start.ndim, -1) - stencil.start[..., None]
    return total([jnp.where(offset == k, w[..., None], 0) for k, w in enumerate(stencil.weights)])


def _flatten(table: Array, stencils: Sequence[Stencil]) -> tuple[Array, list[int], Array]:
    """The table with its interpolated axes merged, their strides, and each first corner."""
    shape = table.shape[: len(stencils)]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first = total([s.start * stride for s, stride in zip(stencils, strides, strict=True)])
    return table.reshape(-1, *table.shape[len(stencils) :]), strides, first


def interpolate(table: Float[Array, "..."], stencils: Sequence[Stencil]) -> Float[Array, "..."]:
    """Interpolate the leading axes of `table`, one stencil an axis; further axes are kept."""
    rows, strides, first = _flatten(table, stencils)
    kept = (None,) * (rows.ndim - 1)
    # One gather for all corners: in reverse mode each gather costs a copy of the table.
    corners = np.indices([len(s.weights) for s in stencils])
    offsets = np.tensordot(strides, corners, 1).astype(np.int32)
    values = pick(rows, first + offsets[..., *(None,) * first.ndim]).astype(float)
    for stencil in stencils:
        terms = zip(stencil.weights, jnp.unstack(values), strict=True)
        values = total([weight[..., *kept] * value for weight, value in terms])
    return values


def interpolate_simplex(table: Float[Array, "..."], stencils: Sequence[Stencil]) -> Array:
    """`interpolate` for linear stencils, from k + 1 corners of the cell instead of 2^k."""
    rows, strides, first = _flatten(table, stencils)
    kept = (None,) * (rows.ndim - 1)
    moves = [(s.weights[1], n) for s, n in zip(stencils, strides, strict=True) if len(s.weights) == 2]
    # Walk from the first corner along the axes, the one with the largest share first.
    result = pick(rows, first)
    for i, (share, stride) in enumerate(moves):
        earlier = [
            jnp.where((other >= share) if k < i else (other > share), step, 0)
            for k, (other, step) in enumerate(moves)
            if k != i
        ]
        before = total([first, *earlier]).astype(jnp.int32)
        rise = pick(rows, before + stride) - pick(rows, before)
        result = result + share[..., *kept] * rise
    return result
