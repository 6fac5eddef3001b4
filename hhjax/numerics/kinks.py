"""Nodes for a point at which a curve bends or jumps.

A node has one slope, which it takes from its neighbours. With two close neighbours on each side of the
point, every other node sees one side alone, and the whole bend falls within the two cells that touch it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hhjax.numerics.interpolation import locate

Scalar = Float[Array, ""]

# Cells this much narrower than the rest hold few households by chance, and 32 bits still see their slopes.
_NARROWER = 64


class Kink(NamedTuple):
    point: Scalar
    reach: Scalar
    """A little over one of its cells; zero if it lies outside the grid or on another kink."""


def _with_kink(nodes: Float[Array, " n"], point: Scalar, taken: Scalar) -> tuple[Float[Array, " n+4"], Kink]:
    """The nodes up to `taken` stay as they are."""
    is_inside = (taken < point) & (point < nodes[-1] - (nodes[-1] - nodes[-2]) / _NARROWER)
    # The count of nodes is fixed, so those that are not needed go where they matter least.
    point = jnp.where(is_inside, point, nodes[-2])
    cell = locate(nodes, point)
    takes_next = (2 * point > nodes[cell] + nodes[cell + 1]) | (nodes[cell] < taken)
    nearest = jnp.minimum(cell + takes_next, len(nodes) - 2)
    step = jnp.minimum(point - nodes[nearest - 1], nodes[nearest + 1] - point)
    step /= jnp.where(is_inside, _NARROWER, 3)
    index = jnp.arange(len(nodes) + 4, dtype=jnp.int32)
    offset = index - nearest - 2
    others = nodes[jnp.where(offset < 0, index, index - 4)]
    return jnp.where(jnp.abs(offset) <= 2, point + offset * step, others), Kink(point, 1.5 * step * is_inside)


def with_kinks(nodes: Float[Array, " n"], points: Sequence[ArrayLike]) -> tuple[Array, list[Kink]]:
    """`nodes`, of which the nearest moves onto each point, with four more for each."""
    if not len(points):
        return nodes, []
    kinks, taken = [], nodes[0] + (nodes[1] - nodes[0]) / _NARROWER
    for point in jnp.sort(jnp.stack([jnp.asarray(x, float).reshape(()) for x in points])):
        nodes, kink = _with_kink(nodes, point, taken)
        kinks.append(kink)
        taken = jnp.where(kink.reach > 0, point + 2 * kink.reach, taken)
    return nodes, kinks
