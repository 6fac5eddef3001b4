"""What simulated households of one status choose in a period."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.engine.draws import NUDGE, RIVAL, TWIN, Draws, draw_name, waver_names
from hhjax.engine.flatness import is_too_flat
from hhjax.engine.plans import Plans, decide_with_nudge
from hhjax.engine.policy import Candidate, Policy, describe, worth_of
from hhjax.engine.problem import States
from hhjax.engine.records import Row, choice_indicators
from hhjax.engine.shortlist import Drawn, Finalists, Lot, decide
from hhjax.numerics.interpolation import take
from hhjax.numerics.smoothing import drawn_switch, in_bandwidths, score, switch, with_slope_of
from hhjax.numerics.staging import stage

Values = Float[Array, " households"]


class Conduct(NamedTuple):
    """What one kind of household does, with derivatives that see it switch option unless it has a `rival`."""

    columns: dict[str, Values]
    chosen: dict[str, list[Values]]
    end_states: dict[str, Values | list[Values]]
    """A Markov state stands as the probability of each value."""
    scale: Values
    too_flat: Bool[Array, " households"]
    rival: "Rival | None"
    """Where the jump is left to a twin."""


class Rival(NamedTuple):
    """What follows from an option or a plan that was not drawn, and the `odds` and `stake` of that twin."""

    row: Row
    end_states: dict[str, Values | list[Values]]
    odds: Values
    stake: Values


def _wavering(
    finalists: list[Finalists],
    gap: Values,
    bandwidth: Array,
    scale: Values,
    chance: Values | None,
    drawn: Drawn | None,
) -> tuple[Finalists, Finalists, Values]:
    """The first option, its rival and its lead. Given a uniform `chance`, the two may change places."""
    held, rival = finalists
    if drawn:
        lead = in_bandwidths(gap, bandwidth * drawn.scale * score(scale))
        return held, rival, with_slope_of(drawn.lead, lead)
    bandwidth = bandwidth * scale
    lead = in_bandwidths(gap, bandwidth)
    if chance is None:
        return held, rival, lead
    wavers = stage((bandwidth > 0) & (chance < jax.nn.sigmoid(-lead)))
    swap = lambda a, b: jnp.where(wavers, a, b)
    held, rival = stage(jax.tree.map(swap, (rival, held), (held, rival)))
    return held, rival, swap(-lead, lead)


def _with_one_rival(
    finalists: list[Plans], waver: Callable[[list[Plans], Values], tuple[Plans, Plans, Values]], pick: Values
) -> tuple[Candidate, Candidate, Values, Values]:
    """What a household does, and a rival with its odds and stake.

    That is another plan or another option. It is drawn by its odds, and its stake stands for both.
    """
    if len(finalists) == 1:
        (held,) = finalists
        return held.drawn, held.other, held.odds, held.stake
    held, other, lead = waver(finalists, finalists[0].value - finalists[1].value)
    odds, zeros = lax.stop_gradient(jax.nn.sigmoid(-lead)), jnp.zeros_like(lead)
    of_plan = (held.other, held.odds, held.stake)
    of_option = (other.drawn, odds, drawn_switch(zeros, zeros - 1, lead))
    total = held.odds + odds
    rival, own_odds, stake = jax.tree.map(partial(jnp.where, pick * total < held.odds), of_plan, of_option)
    return held.drawn, stage(rival), total, stake * jnp.where(held.odds > 0, total / own_odds, 1)


def act(policy: Policy, states: States, mu: Values, draws: Draws, bandwidth: Array | None) -> Conduct:
    problem, tastes = policy.problem, None
    if problem.household.taste_shock is not None:
        uniform = jnp.stack([draws[draw_name(problem, f"taste {k}")] for k in range(problem.options)])
        tastes = (-jnp.log(-jnp.log(uniform)) - np.euler_gamma) * problem.household.taste_shock

    def consequences(candidate: Candidate) -> tuple:
        indices = problem.choice_indices(candidate.option)
        held = states | indices
        columns = describe(policy, states, mu, candidate)
        if tastes is not None:
            columns |= {k: columns[k] + take(tastes, candidate.option[None])[0] for k in problem.utilities}
        chosen = choice_indicators(problem, indices)
        ends = {
            k: list(problem.transition(k, held)) if k in problem.markov else problem.drift(k, held)
            for k in problem.nodes
        }
        return columns, chosen, jax.tree.map(lambda x: jnp.broadcast_to(x, mu.shape), ends)

    chance, rival = draws.get(waver_names(problem.period).get(problem.status, "")), None
    lot = None if chance is None or bandwidth is None else Lot(bandwidth, chance)
    if TWIN in draws:
        assert bandwidth is not None
        nudge = draws[NUDGE + problem.status]
        plans, drawn = decide_with_nudge(policy, states, mu, tastes, bandwidth, nudge, lot)
        best = plans[0].drawn
        scale = worth_of(policy, states, mu, best)
        waver = partial(_wavering, bandwidth=bandwidth, scale=scale, chance=chance, drawn=drawn)
        held, other, odds, stake = _with_one_rival(plans, waver, draws[RIVAL])
        outcome, (*row, ends) = consequences(held), consequences(other)
        rival = Rival(Row(*row), ends, odds, stake)
    else:
        finalists, drawn = decide(policy, states, mu, tastes, lot)
        best, *runner_up = finalists
        scale = worth_of(policy, states, mu, best)
        if runner_up and bandwidth is not None:
            gap, mix = best.plan.value - runner_up[0].plan.value, switch if chance is None else drawn_switch
            held, other, lead = _wavering(finalists, gap, bandwidth, scale, chance, drawn)
            outcome = jax.tree.map(lambda a, b: mix(a, b, lead), consequences(held), consequences(other))
        else:
            outcome = consequences(best)
    columns, chosen, ends = outcome
    variables = problem.variables(states)
    columns = {name: variables[name] for name in problem.axes} | columns
    return Conduct(columns, chosen, ends, scale, is_too_flat(problem, best.plan, scale), rival)
