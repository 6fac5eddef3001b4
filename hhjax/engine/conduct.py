"""What simulated households of one status choose in a period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hhjax.engine.draws import TWIN, Draws, draw_name, waver_names
from hhjax.engine.flatness import is_too_flat
from hhjax.engine.policy import Candidate, Policy, decide, describe, worth_of
from hhjax.engine.problem import States
from hhjax.engine.records import Row
from hhjax.numerics.interpolation import take
from hhjax.numerics.smoothing import drawn_switch, in_bandwidths, switch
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
    """What follows from the option that was not drawn, and the other's lead over it."""

    row: Row
    end_states: dict[str, Values | list[Values]]
    lead: Values


def _near_a_switch(
    consequences: Callable, held: Candidate, rival: Candidate, bandwidth: Values, chance: Values | None
) -> tuple[tuple, tuple, Values]:
    """What follows from the best option and from its rival, and its lead.

    Given a uniform `chance`, a household may waver, and the two change places.
    """
    lead = in_bandwidths(held.plan.value - rival.plan.value, bandwidth)
    if chance is not None:
        wavers = stage((bandwidth > 0) & (chance < jax.nn.sigmoid(-lead)))
        swap = lambda a, b: jnp.where(wavers, a, b)
        held, rival = stage(jax.tree.map(swap, (rival, held), (held, rival)))
        lead = swap(-lead, lead)
    return consequences(held), consequences(rival), lead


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
        chosen = {
            k: [(i == v).astype(float) for v in range(len(problem.choices[k]))] for k, i in indices.items()
        }
        ends = {
            k: list(problem.transition(k, held)) if k in problem.markov else problem.drift(k, held)
            for k in problem.nodes
        }
        return columns, chosen, jax.tree.map(lambda x: jnp.broadcast_to(x, mu.shape), ends)

    best, *runner_up = decide(policy, states, mu, tastes)
    scale, rival = worth_of(policy, states, mu, best), None
    if runner_up and bandwidth is not None:
        chance = draws.get(waver_names(problem.period)[problem.status])
        outcome, other, lead = _near_a_switch(consequences, best, runner_up[0], bandwidth * scale, chance)
        if TWIN in draws:
            rival = Rival(Row(*other[:2]), other[2], lead)
        else:
            mix = switch if chance is None else drawn_switch
            outcome = jax.tree.map(lambda a, b: mix(a, b, lead), outcome, other)
    else:
        outcome = consequences(best)
    columns, chosen, ends = outcome
    variables = problem.variables(states)
    columns = {name: variables[name] for name in problem.axes} | columns
    return Conduct(columns, chosen, ends, scale, is_too_flat(problem, best.plan, scale), rival)
