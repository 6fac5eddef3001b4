"""Sets of small numbers as bit masks, one for each point."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt

Mask = UInt[Array, "*points"]


def lowest_bit(mask: Mask) -> Int[Array, "*points"]:
    """The number of the lowest bit that is set, or the mask's width if none is."""
    return lax.population_count(~mask & (mask - 1)).astype(jnp.int32)


def but_lowest_bit(mask: Mask) -> Mask:
    return mask & (mask - 1)


def as_bits(flags: list[Bool[Array, "*points"]], word: type = np.uint32) -> Mask:
    """A mask whose bit k is flag k."""
    # A vector comparison gives all ones, which is minus one: this needs no constant for each bit.
    return reduce(lambda mask, flag: mask + mask - jnp.where(flag, ~word(0), word(0)), flags[::-1], word(0))
