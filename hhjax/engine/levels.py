"""Keeping a constant apart from the values, where it would crowd out their differences.

Marginal values are differences of values, and a derivative passes through differences of those. A life's
utility can be millions of times larger than these, which in 32 bits leaves only rounding.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.engine.tables import Tables

Scalar = Float[Array, ""]


def common_part(values: Float[Array, "..."]) -> Scalar:
    """The largest constant that brings every value nearer to zero, so that none loses precision."""
    # A NaN stays where it is, for the error to name that state.
    return jnp.clip(0, jnp.nanmin(values), jnp.nanmax(values))


def without_common_utility(tables: Tables) -> tuple[Tables, Scalar]:
    """Tables whose utility lacks a constant, and that constant."""
    if tables.method.allocation != "table":  # the solver then evaluates the declared utility too
        return tables, jnp.zeros(())
    part = common_part(tables.level)
    return eqx.tree_at(lambda x: (x.level, x.respond.level), tables, replace_fn=lambda x: x - part), part
