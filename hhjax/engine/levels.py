"""Keeping a constant apart from the values, where it would crowd out their differences.

Marginal values are differences of values, and a derivative passes through differences of those. A life's
utility can be millions of times larger than these, which in 32 bits leaves only rounding.
"""

from collections.abc import Mapping
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.declaration.economy import MARRIED
from hhjax.engine.problem import Period
from hhjax.engine.tables import Tables
from hhjax.engine.values import as_channels, as_members
from hhjax.numerics.precision import precision

Level = Float[Array, " people"]
"""A person's statuses are compared, so they share one. With a marriage, hers comes before his."""


def people_in(status: str) -> tuple[int, ...]:
    """Where a status's members stand in a `Level`."""
    return {MARRIED: (0, 1), "single_m": (1,)}.get(status, (0,))


def has_level(period: Period) -> bool:
    """A growth could pull the statuses' levels apart.

    Finding a level also takes passes over a couple's many states, and 64 bits can do without.
    """
    return period.economy.marriage is None or (precision() == 32 and not period.growing)


def common_part(values: Mapping[str, list[Array]]) -> Level:
    """For each person, the largest constant that brings every value nearer to zero, so none loses precision.

    `values` has each member's, by status.
    """
    own: dict[int, list[Array]] = {}
    for status, each in values.items():
        for person, x in zip(people_in(status), each, strict=True):
            own.setdefault(person, []).append(x)
    # A NaN stays where it is, for the error to name that state.
    ends = lambda xs: (reduce(jnp.fmin, map(jnp.nanmin, xs)), reduce(jnp.fmax, map(jnp.nanmax, xs)))
    return jnp.stack([jnp.clip(0, *ends(own[person])) for person in sorted(own)])


def without_common_utility(start: Period, tables: dict[str, Tables]) -> tuple[dict[str, Tables], Level]:
    """Each status's tables, in which each person's utility lacks a constant, and those constants."""
    if any(x.method.allocation != "table" for x in tables.values()):
        return tables, jnp.zeros(start.main.members)  # the solver then evaluates the declared utility too

    def mu_of_rows(status: str) -> Float[Array, "periods rows 1"]:
        periods, rows, _ = tables[status].level.shape
        nodes = jax.vmap(lambda t: Period(start.model, t, 0).problems[status].weights)(jnp.arange(periods))
        return jnp.tile(nodes, (1, rows // nodes.shape[1]))[..., None]

    mu = {status: mu_of_rows(status) for status in tables}
    part = common_part(
        {s: as_members(mu[s], [x.level, x.gap][: len(people_in(s))]) for s, x in tables.items()}
    )

    def lowered(status: str, own: Tables) -> Tables:
        level, *gap = as_channels(mu[status], [part[person] for person in people_in(status)])
        new = (own.level - level, own.respond.level - level, own.gap - sum(gap))
        return eqx.tree_at(lambda x: (x.level, x.respond.level, x.gap), own, new)

    return {status: lowered(status, own) for status, own in tables.items()}, part
