"""Twins, who carry a jump forward where a choice decides a Markov move.

A jump in a continuous state goes on as a derivative. A discrete state has none, and the likelihood
of its move cannot stand in: it is blind to the value that a household could not have reached, as
retirement is for one who works on. So where its runner-up would have led to another Markov state, a
household gets a twin who took that option. The twin meets the same shocks, and each later difference
between the two counts as part of the jump.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.engine.problem import States
from hhjax.engine.records import Record
from hhjax.engine.standing import Lives, Twin
from hhjax.numerics.smoothing import with_slope_of

Values = Float[Array, " households"]


class Fork(NamedTuple):
    """Where the runner-up leads. `odds` and `stake` are as for a `Twin`, and zero if it needs none."""

    states: States
    odds: Values
    stake: Values


def with_blank_twins(lives: Lives) -> Lives:
    zeros = jnp.zeros_like(lives.weight)
    return lives._replace(twin=Twin(lax.stop_gradient(lives), zeros, zeros))


def with_jumps(record: Record, of_twin: Record, twin: Twin) -> Record:
    """`record`, with the derivative of its moving to the twin's."""

    def jump(own: Values, other: Values) -> Values:
        gap = lax.stop_gradient(jnp.where(twin.odds > 0, own - other, 0))
        return with_slope_of(own, own + twin.stake.astype(own.dtype) * gap)

    columns, chosen = jax.tree.map(jump, (record.columns, record.chosen), (of_twin.columns, of_twin.chosen))
    return record._replace(columns=columns, chosen=chosen)


def keep_one(twin: Twin, lives: Lives, forks: Mapping[str, Fork], chance: Values) -> Twin:
    """A household has room for one twin. It is drawn by its odds, and its stake stands for all."""
    total = twin.odds + sum(fork.odds for fork in forks.values())
    kept, passed = twin, twin.odds
    for status, fork in forks.items():
        new = Twin(lives._replace(states=lives.states | {status: fork.states}), fork.odds, fork.stake)
        taken = (chance * total >= passed) & (fork.odds > 0)
        kept, passed = jax.tree.map(partial(jnp.where, taken), new, kept), passed + fork.odds
    share = jnp.where(kept.odds > 0, kept.odds, 1) / jnp.where(kept.odds > 0, total, 1)
    return Twin(lax.stop_gradient(kept.lives), total, kept.stake / share)
