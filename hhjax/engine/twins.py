"""Twins, who live out the option or plan that a wavering household did not take, or the other marital status.

A twin meets the same shocks, and each later difference between the two counts as part of the jump.
Its rows are recorded too, for summaries that bend over the jump. See `numerics.jumps`.

Without twins, a jump goes on as a derivative of the states. A discrete state has none, and the likelihood
of its move is blind to a value that the household could not have reached, as retirement is for one who
works on. A large jump in assets also sets off further switches, whose derivatives can compound into noise.

A model with marriage may go without twins, unless a choice decides a Markov move. A twin must bargain
too, and in those that were measured, means over all households or over couples gained little from twins.
A model with neither marriage nor options has them if its budget bends, as savings may then jump.

Households do not waver over a wedding or divorce, and their rows get no lines for one. Such a line is far
from what most summaries make of the jump, so it would only add noise. The last twin stands for them all.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.declaration.formulas import evaluate
from hhjax.declaration.model import Model
from hhjax.engine.backward import Outlook
from hhjax.engine.draws import TWIN, Draws
from hhjax.engine.lives import Fork, live, settle, take_turns
from hhjax.engine.outline import outline
from hhjax.engine.policy import Policy
from hhjax.engine.problem import Period, Problem
from hhjax.engine.records import Record, Row, TwinRecord, column_name, status_columns
from hhjax.engine.standing import Lives, Standing, Twin, entering, negotiate
from hhjax.numerics.affinity import is_affine
from hhjax.numerics.jumps import Twins, is_nearly_linear, with_line
from hhjax.numerics.smoothing import in_bandwidths, switch
from hhjax.numerics.tracing import without_derivative
from hhjax.smoothing import Smoothing

Values = Float[Array, " households"]

# Below these odds a twin is as good as ruled out, and a summary need not make sense of its rows.
_LEAST_ODDS = 1e-4


def _budget_bends(problem: Problem) -> bool:
    """As under a consumption floor or an asset test."""
    assets, anywhere = problem.household.assets, {name: problem.axis(name)[0] for name in problem.axes}
    shocks = problem.fixed | dict.fromkeys(assets.shocks, jnp.zeros(()))
    resources = lambda wealth: problem.resources(anywhere | {problem.asset: wealth})
    arrival = lambda savings: evaluate(assets.arrival, shocks | {"savings": savings})
    return not (is_affine(resources) and (assets.arrival is None or is_affine(arrival)))


def has_twins(model: Model, smoothing: Smoothing, summary: Callable | None) -> bool:
    """Whether twins carry the jumps."""
    sizes = outline(model)
    if sizes.needs_twins or smoothing.twins is not None:
        return sizes.needs_twins or bool(smoothing.twins)
    if len(sizes.statuses) > 1:
        return not is_nearly_linear(summary or model.moments)
    return _budget_bends(Period(model, 0, 0).main)


def with_blank_twins(lives: Lives) -> Lives:
    zeros = jnp.zeros_like(lives.mu)
    return lives._replace(twin=Twin(lax.stop_gradient(lives), zeros, zeros, zeros > 0))


def with_blank_twin_record(blank: Record) -> Record:
    row, zeros, flags = blank.row, blank.likelihood, blank.flags
    return blank._replace(twin=TwinRecord(row, zeros, zeros, flags, flags, row))


def _with_jump(row: Row, to: Row, twin: Twin) -> Row:
    """`row`, with the derivative of its moving along a line to that of a twin by choice."""
    counts = (twin.odds > 0) & twin.by_choice
    return jax.tree.map(
        lambda own, other: with_line(own, twin.stake, jnp.where(counts, own - other, 0)), row, to
    )


def _born_by_choice(
    problem: Problem, fork: Fork, together: Bool[Array, " households"], lives: Lives, own: Row
) -> tuple[Twin, Row]:
    main, changes, in_status = problem.period.main, fork.row, together
    if problem is not main:
        named = lambda part: {column_name(name, problem.status[-1], main): x for name, x in part.items()}
        changes, in_status = Row(*map(named, changes)), ~together
    row = Row(own.columns | changes.columns, own.chosen | changes.chosen)
    later = lives._replace(states=lives.states | {problem.status: fork.states})
    twin = Twin(later, fork.odds * in_status, fork.stake * in_status, jnp.ones_like(together))
    return twin, jax.tree.map(lambda x, like: x.astype(like.dtype), row, own)


def _born_by_verdict(standing: Standing, bandwidth: Values, later: Lives, row: Row) -> tuple[Twin, Row]:
    """`later` and `row` follow from the other verdict."""
    lead = in_bandwidths(jnp.where(standing.together, standing.margin, -standing.margin), bandwidth)
    odds = lax.stop_gradient(jnp.where(bandwidth > 0, jax.nn.sigmoid(-jnp.abs(lead)), 0))
    zeros = jnp.zeros_like(lead)
    return Twin(later, odds, switch(zeros, zeros - 1, lead), jnp.zeros(lead.shape, bool)), row


def _keep_one(twins: list[tuple[Twin, Row]], chance: Values) -> tuple[Twin, Row, Array]:
    """A household has room for one twin. It is drawn by its odds, and its stake stands for all.

    The last result says where that is not the first of `twins`.
    """
    (kept, row), total = twins[0], sum(twin.odds for twin, _ in twins)
    passed, is_new = kept.odds, jnp.zeros(chance.shape, jnp.uint8)
    for new, new_row in twins[1:]:
        taken = (chance * total >= passed) & (new.odds > 0)
        kept, row = jax.tree.map(partial(jnp.where, taken), (new, new_row), (kept, row))
        passed, is_new = passed + new.odds, is_new | taken
    share = jnp.where(kept.odds > 0, kept.odds, 1) / jnp.where(kept.odds > 0, total, 1)
    kept = kept._replace(lives=lax.stop_gradient(kept.lives), odds=passed, stake=kept.stake / share)
    return kept, lax.stop_gradient(row), is_new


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
    entered, together = entering(standing)
    twin = entered.twin
    assert twin is not None and smoothing is not None

    def live_as_twin() -> tuple[Lives, Record]:
        # No twin counts in period 0, so it needs no first weight.
        bargained = negotiate(period, outlook, twin.lives, draws, False) if period.economy.marriage else None
        return live(period, policies, bargained or twin.lives, draws, smoothing, both)

    turns = take_turns(period, policies, standing, draws, smoothing, both)
    lives, record = settle(period, turns, standing, draws, None, both)
    later, of_twin = without_derivative(live_as_twin)
    twins = [(twin._replace(lives=later), of_twin.row)]
    for status, turn in turns.items():
        if turn.fork is not None:
            twins.append(_born_by_choice(period.problems[status], turn.fork, together, lives, record.row))
    own = record.row
    for each, row in twins:
        own = _with_jump(own, row, each)
    if isinstance(standing, Standing):
        later, other = settle(period, turns, standing.overturned(), draws, None, both)
        bandwidth = smoothing.divorce * turns[period.main.status].scale
        twins.append(_born_by_verdict(standing, bandwidth, later, other.row))
    kept, row, is_new = _keep_one(twins, draws[TWIN])
    noted = TwinRecord(row, kept.odds, kept.stake, kept.by_choice.astype(jnp.uint8), is_new, record.row)
    return lives._replace(twin=kept), record._replace(columns=own.columns, chosen=own.chosen, twin=noted)


def last_twins(record: Record) -> Twins:
    """From a record by household: the whole life of the twin that each ends with."""
    twin = record.twin
    assert twin is not None
    t = jnp.arange(twin.is_new.shape[1])
    parted = (t >= jnp.max(t * twin.is_new, axis=1, keepdims=True)) & (twin.odds[:, -1:] > _LEAST_ODDS)
    rows = jax.tree.map(partial(jnp.where, parted), twin.row, record.row)
    return Twins(rows, twin.stake[:, -1:], twin.by_choice[:, -1:] > 0)


def as_lived(period: Period, row: Row) -> Row:
    """Without what a household would do in the other status, as in the exact panel.

    A trace stays in the columns. At zero, a ratio such as c_w / C would make a reverse-mode gradient NaN.
    """
    columns, chosen = dict(row.columns), dict(row.chosen)
    for name, of_couple in status_columns(period).items():
        holds, x = (columns["married"] > 0) == of_couple, columns[name]
        columns[name] = jnp.where(holds, x, x * float(jnp.finfo(x.dtype).eps) ** 0.5)
        if name in chosen:
            chosen[name] = [jnp.where(holds, indicator, 0) for indicator in chosen[name]]
    return Row(columns, chosen)
