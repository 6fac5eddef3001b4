"""Twins, who live out the option that a wavering household did not take.

A twin meets the same shocks, and each later difference between the two counts as part of the jump.

Without twins, a jump goes on as a derivative of the states. A discrete state has none, and the likelihood
of its move is blind to a value that the household could not have reached, as retirement is for one who
works on. A large jump in assets also sets off further switches, whose derivatives can compound into noise.

Models with marriage have twins only if a choice decides a Markov move. In those that were measured, twins
were no less biased, and a twin must bargain too.
"""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.engine.backward import Outlook
from hhjax.engine.draws import TWIN, Draws
from hhjax.engine.lives import Fork, live
from hhjax.engine.policy import Policy
from hhjax.engine.problem import Period
from hhjax.engine.records import Record
from hhjax.engine.standing import Lives, Standing, Twin, negotiate
from hhjax.numerics.smoothing import with_slope_of
from hhjax.numerics.tracing import without_derivative
from hhjax.smoothing import Smoothing

Values = Float[Array, " households"]


def with_blank_twins(lives: Lives) -> Lives:
    zeros = jnp.zeros_like(lives.weight)
    return lives._replace(twin=Twin(lax.stop_gradient(lives), zeros, zeros))


def _with_jumps(record: Record, of_twin: Record, twin: Twin) -> Record:
    """`record`, with the derivative of its moving to the twin's."""

    def jump(own: Values, other: Values) -> Values:
        gap = lax.stop_gradient(jnp.where(twin.odds > 0, own - other, 0))
        return with_slope_of(own, own + twin.stake.astype(own.dtype) * gap)

    columns, chosen = jax.tree.map(jump, (record.columns, record.chosen), (of_twin.columns, of_twin.chosen))
    return record._replace(columns=columns, chosen=chosen)


def _keep_one(twin: Twin, lives: Lives, forks: Mapping[str, Fork], chance: Values) -> Twin:
    """A household has room for one twin. It is drawn by its odds, and its stake stands for all."""
    total = twin.odds + sum(fork.odds for fork in forks.values())
    kept, passed = twin, twin.odds
    for status, fork in forks.items():
        new = Twin(lives._replace(states=lives.states | {status: fork.states}), fork.odds, fork.stake)
        taken = (chance * total >= passed) & (fork.odds > 0)
        kept, passed = jax.tree.map(partial(jnp.where, taken), new, kept), passed + fork.odds
    share = jnp.where(kept.odds > 0, kept.odds, 1) / jnp.where(kept.odds > 0, total, 1)
    return Twin(lax.stop_gradient(kept.lives), total, kept.stake / share)


def live_with_twins(
    outlook: Outlook,
    period: Period,
    policies: Mapping[str, Policy],
    standing: Standing | Lives,
    draws: Draws,
    smoothing: Smoothing | None,
) -> tuple[Lives, Record]:
    """`live`, for households and their twins."""
    twin = (standing if isinstance(standing, Lives) else standing.lives).twin
    assert twin is not None

    def live_as_twin() -> tuple[Lives, Record]:
        # No twin counts in period 0, so it needs no first weight.
        bargained = negotiate(period, outlook, twin.lives, draws, False) if period.economy.marriage else None
        return live(period, policies, bargained or twin.lives, draws, smoothing)[:2]

    lives, record, forks = live(period, policies, standing, draws, smoothing)
    later, of_twin = without_derivative(live_as_twin)
    kept = _keep_one(twin._replace(lives=later), lives, forks, draws[TWIN])
    return lives._replace(twin=kept), _with_jumps(record, of_twin, twin)
