"""Keeping a constant apart from the values, where it would crowd out their differences.

Marginal values are differences of values, and a derivative passes through differences of those. A life's
utility can be millions of times larger than these, which in 32 bits leaves only rounding.
"""

from collections.abc import Iterable
from functools import reduce

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.engine.problem import Period
from hhjax.engine.tables import Tables
from hhjax.numerics.precision import precision

Scalar = Float[Array, ""]


def has_level(period: Period) -> bool:
    """Statuses are compared, so they share one level, which a growth of their own would pull apart.

    Finding it takes passes over a couple's many states, and 64 bits can do without.
    """
    grows = any(problem.household.assets.growth is not None for problem in period.problems.values())
    return period.economy.marriage is None or (precision() == 32 and not grows)


def common_part(arrays: Iterable[Float[Array, "..."]]) -> Scalar:
    """The largest constant that brings every value nearer to zero, so that none loses precision."""
    # A NaN stays where it is, for the error to name that state.
    least, most = zip(*((jnp.nanmin(x), jnp.nanmax(x)) for x in arrays), strict=True)
    return jnp.clip(0, reduce(jnp.fmin, least), reduce(jnp.fmax, most))


def without_common_utility(tables: dict[str, Tables]) -> tuple[dict[str, Tables], Scalar]:
    """Each status's tables, whose utility lacks one constant, and that constant."""
    if any(x.method.allocation != "table" for x in tables.values()):
        return tables, jnp.zeros(())  # the solver then evaluates the declared utility too
    part = common_part(x.level for x in tables.values())
    lower = lambda own: eqx.tree_at(lambda x: (x.level, x.respond.level), own, replace_fn=lambda x: x - part)
    return {status: lower(own) for status, own in tables.items()}, part
