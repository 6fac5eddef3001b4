"""A grid that is even in the bits of a float, so that a look-up needs neither a search nor a logarithm.

Each doubling has the same number of evenly spaced nodes, which makes the grid nearly even in logs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]


def _leading_bits(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """32 bits that rise with a positive number, and hold it to six digits or more."""
    if x.dtype == jnp.float64:
        return (lax.bitcast_convert_type(x, jnp.int64) >> 32).astype(jnp.int32)
    return lax.bitcast_convert_type(x, jnp.int32)


class Octaves(NamedTuple):
    """A grid in terms of leading bits: where it starts and ends, and that a cell spans 2^shift."""

    first: Int[Array, ""]
    last: Int[Array, ""]
    shift: Int[Array, ""]

    def locate(self, x: Float[Array, "*points"]) -> tuple[Int[Array, "*points"], Float[Array, "*points"]]:
        """The cell of each point and its share of that cell, held to the grid. There is no derivative."""
        offset, width = jnp.clip(_leading_bits(x), self.first, self.last) - self.first, 1 << self.shift
        return offset >> self.shift, (offset & (width - 1)).astype(x.dtype) * (1 / width.astype(x.dtype))


def octaves(low: Scalar, high: Scalar, count: int) -> tuple[Octaves, Float[Array, " count"]]:
    """A grid from `low` to `high` and its nodes. At least half of them differ; the rest repeat the last."""
    kind = jnp.finfo(low.dtype)
    first, last = (_leading_bits(jnp.clip(x, kind.tiny * 2**8, kind.max / 2**8)) for x in (low, high))
    shift = 32 - lax.clz((last - first) // (count - 3))
    first = first >> shift << shift
    bits = first + (jnp.minimum(jnp.arange(count, dtype=jnp.int32), ((last - first) >> shift) + 1) << shift)
    nodes = lax.bitcast_convert_type(bits.astype(jnp.int64) << 32 if kind.bits == 64 else bits, low.dtype)
    return Octaves(first, last, shift), nodes
