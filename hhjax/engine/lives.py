"""One period in the lives of a chunk of simulated households.

Shapes are fixed, so every household is carried as a couple and as two singles, and `married`
says which is real. Derivatives need the other side of each divorce too, so they work out both.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.formulas import evaluate
from hhjax.engine.chances import category, not_probabilities
from hhjax.engine.conduct import Conduct, Rival, act
from hhjax.engine.draws import SURVIVAL, Draws, asset_draws, draw_name, with_normals
from hhjax.engine.marriage import after_divorce, marriage_of, singles_of
from hhjax.engine.meeting import chance_of_meeting, meeting_of
from hhjax.engine.policy import Policy
from hhjax.engine.problem import Period, Problem, States
from hhjax.engine.records import (
    BAD_CHANCE,
    DEAD,
    IN_DEBT,
    NOT_FINITE,
    OFF_GRID,
    TOO_FLAT,
    TOO_RICH,
    Record,
    Row,
    column_name,
    growth_columns,
    in_debt,
    too_rich,
)
from hhjax.engine.standing import Lives, Standing, entering
from hhjax.numerics.interpolation import take
from hhjax.numerics.smoothing import is_differentiated, score
from hhjax.numerics.staging import when
from hhjax.smoothing import Smoothing

Values = Float[Array, " households"]


class Fork(NamedTuple):
    """Where a `Rival` leads, with the `odds` and `stake` of a twin who would start there."""

    states: States
    odds: Values
    stake: Values
    row: Row
    """What the rival changes in this period's record."""


class Turn(NamedTuple):
    """One status's period."""

    columns: dict[str, Values]
    chosen: dict[str, list[Values]]
    scale: Values
    flags: Int[Array, " households"]
    next_states: States
    likelihood: Values
    growth: Values
    fork: Fork | None


def _move_on(
    problem: Problem, savings: Values, end_states: dict, draws: Draws
) -> tuple[States, Values, Values]:
    """Next period's states, the probability of the Markov moves that were drawn, and the growth."""
    ahead = problem.period.next.problems[problem.status]
    uniform = lambda name: draws[draw_name(problem, name)]
    normal = lambda name: draws[f"normal {draw_name(problem, name)}"]
    assets = ahead.household.assets
    shocks = ahead.fixed | {"savings": savings}
    shocks |= {name: draws[f"normal {drawn}"] for name, drawn in asset_draws(problem).items()}
    states = {problem.asset: savings if assets.arrival is None else evaluate(assets.arrival, shocks)}
    likelihood = jnp.ones_like(savings)
    for name, end in end_states.items():
        if isinstance(end, list):
            chances = jnp.stack(end)
            states[name] = category(chances, uniform(name))
            likelihood *= take(chances, states[name][None])[0]
        else:
            shock = getattr(ahead.household.states[name], "shock", None)
            states[name] = end if shock is None else shock(end, normal(name))
    growth = evaluate(1.0 if assets.growth is None else assets.growth, shocks)
    each = lambda x: jnp.broadcast_to(x, savings.shape)
    return jax.tree.map(each, states), likelihood, each(growth)


def _fork(problem: Problem, rival: Rival, draws: Draws) -> Fork:
    states = _move_on(problem, rival.row.columns["savings"], rival.end_states, draws)[0]
    return Fork(states, rival.odds, rival.stake, lax.stop_gradient(rival.row))


def _has_future(period: Period) -> Bool[Array, ""]:
    return period.t < period.economy.periods - 1


def _off_grid(problem: Problem, states: States) -> Bool[Array, " households"]:
    off_grid = jnp.array(False)
    for name in problem.axes:
        if name not in problem.markov:
            nodes = problem.axis(name)
            slack = 1e-6 * (nodes[-1] - nodes[0])
            off_grid |= (states[name] < nodes[0] - slack) | (states[name] > nodes[-1] + slack)
    return off_grid


def _flags(policy: Policy, conduct: Conduct) -> Array:
    problem, columns = policy.problem, conduct.columns
    off_tables = (columns["C"] < policy.tables.lowest) | (columns["C"] > policy.tables.highest)
    off_grid = off_tables | _off_grid(problem, columns)
    faults = NOT_FINITE * ~jnp.isfinite(columns["C"]) + IN_DEBT * in_debt(columns)
    for name in problem.markov:
        faults |= BAD_CHANCE * (not_probabilities([*conduct.end_states[name]]) & _has_future(problem.period))
    return faults + TOO_FLAT * conduct.too_flat + TOO_RICH * too_rich(columns) + OFF_GRID * off_grid


def _take_turn(
    policy: Policy, states: States, mu: Values, draws: Draws, bandwidth: Array | None, needed: Array
) -> Turn:
    """It is all zeros for the households that do not need it."""

    def work() -> Turn:
        conduct = act(policy, states, mu, draws, bandwidth)
        flags = _flags(policy, conduct)
        moved = _move_on(policy.problem, conduct.columns["savings"], conduct.end_states, draws)
        fork = None if conduct.rival is None else _fork(policy.problem, conduct.rival, draws)
        return Turn(conduct.columns, conduct.chosen, conduct.scale, flags, *moved, fork)

    return jax.tree.map(lambda x: jnp.where(needed, x, 0), when(jnp.any(needed), work))


def needs_both(standing: Standing | Lives) -> Bool[Array, ""]:
    return is_differentiated(standing.stay.margin) if isinstance(standing, Standing) else jnp.array(False)


def take_turns(
    period: Period,
    policies: Mapping[str, Policy],
    standing: Standing | Lives,
    draws: Draws,
    smoothing: Smoothing | None,
    both: Bool[Array, ""],
) -> dict[str, Turn]:
    """By status: choose, given the outcome of any bargaining, and draw the shocks that begin the next period.

    With `both`, each household also works out what it would do in the other status.
    """
    main, (lives, together) = period.main.status, entering(standing)
    choice, draws = None if smoothing is None else smoothing.choice, with_normals(period, draws)
    turns = {main: _take_turn(policies[main], lives.states[main], lives.mu, draws, choice, together | both)}
    if isinstance(standing, Standing):
        apart, ones = after_divorce(period, lives.states[main]), jnp.ones_like(lives.mu)
        for sex, single in singles_of(period).items():
            own = {k: _as_single(x, apart[sex][k], standing) for k, x in lives.states[single.status].items()}
            turns[single.status] = _take_turn(
                policies[single.status], own, ones, draws, choice, ~together | both
            )
    return turns


def settle(
    period: Period,
    turns: Mapping[str, Turn],
    standing: Standing | Lives,
    draws: Draws,
    smoothing: Smoothing | None,
    both: Bool[Array, ""],
) -> tuple[Lives, Record]:
    """The turns of the status that holds. Given `smoothing`, that status has a derivative."""
    main, (lives, together) = period.main, entering(standing)
    turn, married = turns[main.status], lives.married
    columns, chosen = turn.columns | lives.growth, dict(turn.chosen)
    factors = dict.fromkeys("wm", turn.growth)
    flags, moves = jnp.where(together, turn.flags, 0), jnp.where(together, score(turn.likelihood), 1)

    if isinstance(standing, Standing):
        columns |= standing.events(None if smoothing is None else smoothing.divorce * turn.scale)
        columns["mu"], married = jnp.where(together | both, lives.mu, 0), columns["married"]
        apart = after_divorce(period, lives.states[main.status])
        flags |= standing.flags
        may_part = marriage_of(period).commitment != "full"
        for sex, single in singles_of(period).items():
            turn = turns[single.status]
            # A couple's outside options are read on the singles' grids.
            flags |= jnp.where(together, OFF_GRID * may_part * _off_grid(single, apart[sex]), turn.flags)
            moves *= jnp.where(together, 1, score(turn.likelihood))
            factors[sex] = jnp.where(together, factors[sex], turn.growth)
            _merge(columns, turn.columns, sex, married, main)
            _merge(chosen, turn.chosen, sex, married, main)

    flags |= BAD_CHANCE * jnp.isnan(lives.likelihood)
    for sex in singles_of(period) if meeting_of(period) else ():
        meets = chance_of_meeting(period, sex, lives.states[f"single_{sex}"])
        flags |= BAD_CHANCE * (not_probabilities([meets, 1 - meets]) & (lives.married <= 0))
    survival = jnp.asarray(period.economy.survival, float)
    flags |= BAD_CHANCE * (not_probabilities([survival, 1 - survival]) & _has_future(period))
    alive = lives.alive & (draws[SURVIVAL] < survival)
    fate = jnp.where(alive, score(survival), jnp.where(lives.alive, score(1 - survival), 1))
    chosen = jax.tree.map(lambda x: x.astype(jnp.float32), chosen)
    flags = jnp.where(lives.alive, flags, DEAD).astype(jnp.uint8)
    record = Record(columns, chosen, lives.likelihood, flags, lives.household + 1)
    states = {status: turn.next_states for status, turn in turns.items()}
    likelihood = lives.likelihood * moves * fate
    growth = {name: lives.growth[name] * factors[sex] for name, sex in growth_columns(period).items()}
    return Lives(states, lives.mu, married, alive, likelihood, growth, lives.household), record


def live(
    period: Period,
    policies: Mapping[str, Policy],
    standing: Standing | Lives,
    draws: Draws,
    smoothing: Smoothing | None,
    both: Bool[Array, ""],
) -> tuple[Lives, Record]:
    turns = take_turns(period, policies, standing, draws, smoothing, both)
    return settle(period, turns, standing, draws, smoothing, both)


def _as_single(own: Array, on_divorce: Array, standing: Standing) -> Array:
    """A single's state: what a divorce would leave for as long as the marriage lasts."""
    came_married = standing.lives.married
    if jnp.issubdtype(own.dtype, jnp.integer):
        return jnp.where(came_married > 0, on_divorce, own)
    # Those who came single hold zeros for a couple's states, of which `share_w` need make no sense.
    on_divorce = jnp.where((came_married > 0) | jnp.isfinite(on_divorce), on_divorce, 0)
    parting = came_married * ~standing.stay.together
    stays = (came_married > 0) & standing.stay.together
    return jnp.where(stays, on_divorce, parting * on_divorce + (1 - parting) * own)


def _merge(merged: dict, single: Mapping[str, object], sex: str, married: Values, couple: Problem) -> None:
    for name, values in single.items():
        column = column_name(name, sex, couple)
        if column in merged:
            values = jax.tree.map(lambda a, b: married * a + (1 - married) * b, merged[column], values)
        merged[column] = values
