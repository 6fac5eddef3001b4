"""Random events with a list of chances: reading the list, drawing from it, and the draw's weight."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hhjax.errors import InputError
from hhjax.numerics.interpolation import as_column
from hhjax.numerics.smoothing import score

Values = Float[Array, "*points"]


def one_for_each(label: str, returned: Any, size: int) -> list[Array]:
    """What a formula returned, as a chance for each value of a state."""
    needs = f"{label} must return a list of {size} probabilities, one for each value."
    chances = list(returned) if np.iterable(returned) else []
    if not 0 < len(chances) <= size or any(isinstance(p, list | tuple) for p in chances):
        raise InputError(f"{needs} For the rows of a matrix, give the matrix in place of a function.")
    if len(chances) < size:
        warnings.warn(f"{needs} It has {len(chances)}, so the last values are never reached.", stacklevel=1)
    return [jnp.asarray(p, float) for p in [*chances, *[0.0] * (size - len(chances))]]


def not_probabilities(chances: Sequence[Array]) -> Array:
    """Whether any is negative or their sum is not one, beyond what rounding a table to 3 decimals leaves."""
    each = jnp.stack(jnp.broadcast_arrays(*chances))
    return ~((each.min(axis=0) > -1e-6) & (jnp.abs(each.sum(axis=0) - 1) <= 5e-4 * len(each) + 1e-6))


def category(chances: Float[Array, "values *points"], uniform: Values) -> Int[Array, "*points"]:
    """The index that a uniform number draws. It has a chance, even if their sum is rounded down."""
    index = as_column(jnp.arange(len(chances), dtype=jnp.int32), chances)
    passed = jnp.sum(jnp.cumsum(chances, axis=0)[:-1] <= uniform[None], axis=0, dtype=jnp.int32)
    return jnp.max(jnp.where((chances > 0) & (index <= passed[None]), index, 0), axis=0)


def weight_of(chances: Sequence[Array], drawn: Values) -> Values:
    """The `score` of what was drawn. It is NaN, which the simulation reports, unless `chances` are sound."""
    return jnp.where(not_probabilities(chances), jnp.nan, score(drawn))
