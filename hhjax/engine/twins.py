"""Twins, who live out the option that a wavering household did not take.

A twin meets the same shocks, and each later difference between the two counts as part of the jump.
Its rows are recorded too, for summaries that bend over the jump. See `numerics.jumps`.

Without twins, a jump goes on as a derivative of the states. A discrete state has none, and the likelihood
of its move is blind to a value that the household could not have reached, as retirement is for one who
works on. A large jump in assets also sets off further switches, whose derivatives can compound into noise.

A model with marriage may go without twins, unless a choice decides a Markov move. A twin must bargain
too, and in those that were measured, means were no less biased with twins.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook
from hhjax.engine.draws import TWIN, Draws
from hhjax.engine.lives import Fork, live
from hhjax.engine.outline import outline
from hhjax.engine.policy import Policy
from hhjax.engine.problem import Period
from hhjax.engine.records import Record, Row, TwinRecord
from hhjax.engine.standing import Lives, Standing, Twin, negotiate
from hhjax.numerics.jumps import is_nearly_linear
from hhjax.numerics.smoothing import with_slope_of
from hhjax.numerics.tracing import without_derivative
from hhjax.smoothing import Smoothing

Values = Float[Array, " households"]

# Below these odds a runner-up is as good as ruled out, and a summary need not make sense of its rows.
_LEAST_ODDS = 1e-4


def has_twins(model: Model, smoothing: Smoothing, summary: Callable | None) -> bool:
    """Whether twins carry the jumps of wavering households."""
    sizes = outline(model)
    wanted = not is_nearly_linear(summary or model.moments) if smoothing.twins is None else smoothing.twins
    return sizes.needs_twins or (wanted and any(options > 1 for *_, options in sizes.statuses))


def with_blank_twins(lives: Lives) -> Lives:
    zeros = jnp.zeros_like(lives.weight)
    return lives._replace(twin=Twin(lax.stop_gradient(lives), zeros, zeros))


def with_blank_twin_record(blank: Record) -> Record:
    return blank._replace(twin=TwinRecord(blank.row, blank.weight, blank.weight, blank.flags, blank.row))


def _with_jump(row: Row, to: Row, twin: Twin) -> Row:
    """`row`, with the derivative of its moving to a twin's along a line."""

    def jump(own: Values, other: Values) -> Values:
        gap = lax.stop_gradient(jnp.where(twin.odds > 0, own - other, 0))
        return with_slope_of(own, own + twin.stake.astype(own.dtype) * gap)

    return jax.tree.map(jump, row, to)


def _born_at(fork: Fork, status: str, lives: Lives, own: Row) -> tuple[Twin, Row]:
    row = Row(own.columns | fork.row.columns, own.chosen | fork.row.chosen)
    twin = Twin(lives._replace(states=lives.states | {status: fork.states}), fork.odds, fork.stake)
    return twin, jax.tree.map(lambda x, like: x.astype(like.dtype), row, own)


def _keep_one(twins: list[tuple[Twin, Row]], chance: Values) -> tuple[Twin, Row, Array]:
    """A household has room for one twin. It is drawn by its odds, and its stake stands for all.

    The last result says where that is not the first of `twins`.
    """
    (kept, row), total = twins[0], sum(twin.odds for twin, _ in twins)
    passed, is_new = kept.odds, jnp.zeros(chance.shape, jnp.int8)
    for new, new_row in twins[1:]:
        taken = (chance * total >= passed) & (new.odds > 0)
        kept, row = jax.tree.map(partial(jnp.where, taken), (new, new_row), (kept, row))
        passed, is_new = passed + new.odds, is_new | taken
    share = jnp.where(kept.odds > 0, kept.odds, 1) / jnp.where(kept.odds > 0, total, 1)
    return Twin(lax.stop_gradient(kept.lives), passed, kept.stake / share), lax.stop_gradient(row), is_new


def live_with_twins(
    outlook: Outlook,
    period: Period,
    policies: Mapping[str, Policy],
    standing: Standing | Lives,
    draws: Draws,
    smoothing: Smoothing | None,
    both: Bool[Array, ""],
) -> tuple[Lives, Record]:
    """`live`, for households and their twins.

    They share `both`, or a product such as married * C would count a divorce between them twice.
    """
    twin = (standing if isinstance(standing, Lives) else standing.lives).twin
    assert twin is not None

    def live_as_twin() -> tuple[Lives, Record]:
        # No twin counts in period 0, so it needs no first weight.
        bargained = negotiate(period, outlook, twin.lives, draws, False) if period.economy.marriage else None
        return live(period, policies, bargained or twin.lives, draws, smoothing, both)[:2]

    lives, record, forks = live(period, policies, standing, draws, smoothing, both)
    later, of_twin = without_derivative(live_as_twin)
    twins = [(twin._replace(lives=later), of_twin.row)]
    twins += [_born_at(fork, status, lives, record.row) for status, fork in forks.items()]
    own = record.row
    for each, row in twins:
        own = _with_jump(own, row, each)
    kept, row, is_new = _keep_one(twins, draws[TWIN])
    noted = TwinRecord(row, kept.odds, kept.stake, is_new, record.row)
    return lives._replace(twin=kept), record._replace(columns=own.columns, chosen=own.chosen, twin=noted)


def last_twins(record: Record) -> tuple[Row, Float[Array, "households 1"]]:
    """From a record by household: the whole life of the twin that each ends with, and its stake."""
    twin = record.twin
    assert twin is not None
    t = jnp.arange(twin.is_new.shape[1])
    parted = (t >= jnp.max(t * twin.is_new, axis=1, keepdims=True)) & (twin.odds[:, -1:] > _LEAST_ODDS)
    return jax.tree.map(partial(jnp.where, parted), twin.row, record.row), twin.stake[:, -1:]
