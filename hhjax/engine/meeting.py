"""Singles who meet a partner, and whether they marry."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.declaration.economy import SEXES, Meeting, in_couple
from hhjax.declaration.formulas import arguments, evaluate
from hhjax.engine.continuation import Members, rule
from hhjax.engine.marriage import carried_over, marriage_of, singles_of, surplus_at, value_at, values_apart
from hhjax.engine.problem import Period, States
from hhjax.household.bargaining import Bargain, nash_bargain
from hhjax.numerics.quadrature import dense_normal, product_rule
from hhjax.numerics.staging import stage

_KINKED_NODES = 41


class Courtship(NamedTuple):
    states: States
    """Of the couple that the two would be."""
    outcome: Bargain
    """Its surpluses are the gains over staying single this period."""


def meeting_of(period: Period) -> Meeting | None:
    return period.economy.marriage.meeting if period.economy.marriage else None


def chance_of_meeting(period: Period, sex: str, own: States) -> Array:
    meeting = meeting_of(period)
    assert meeting is not None
    return evaluate(meeting.probability, singles_of(period)[sex].variables(own))


def court(
    period: Period,
    surplus: Float[Array, "*states 2 mu"],
    single_values: Mapping[str, Array],
    sex: str,
    own: States,
    shocks: Mapping[str, Array],
) -> Courtship:
    """A single of `sex` meets the partner that `shocks` draw, and they bargain by Nash."""
    couple, singles, meeting = period.main, singles_of(period), meeting_of(period)
    assert meeting is not None
    other, known = SEXES[sex == "w"], singles[sex].variables(own)
    like = next(iter(own.values()))
    draw = lambda formula: jnp.broadcast_to(evaluate(formula, {**known, **shocks}), like.shape)
    partner = {k: draw(meeting.partner[k]) if k in meeting.partner else known[k] for k in singles[other].axes}
    people = {sex: own, other: singles[other].held(partner)}
    states = {couple.asset: people["w"][singles["w"].asset] + people["m"][singles["m"].asset]}
    # Hers come last, so that a state which both have, such as children, is hers.
    for spouse in SEXES[::-1]:
        for name in singles[spouse].nodes:
            joint = in_couple(name, spouse, couple.nodes)
            states[joint] = carried_over(people[spouse][name], singles[spouse], name, couple, joint)
    states |= couple.held({name: draw(formula) for name, formula in meeting.couple.items()})

    # A stored surplus is over living apart with the split of assets that a divorce makes.
    over_split = surplus_at(couple, surplus, states)
    alone = [value_at(singles[s], single_values[singles[s].status], people[s]) for s in SEXES]
    shifts = stage(jnp.stack(values_apart(period, single_values, states)) - jnp.stack(alone))
    S_w, S_m = stage(jnp.unstack(over_split + shifts[:, None]))
    return Courtship(states, nash_bargain(couple.weights, S_w, S_m, marriage_of(period).nash_power))


def gain_from_meetings(
    period: Period, surplus: Float[Array, "*states 2 mu"], single_values: Mapping[str, Array], sex: str
) -> Members:
    """What the chance of a meeting adds to the value of entering the period single."""
    single, meeting = singles_of(period)[sex], meeting_of(period)
    assert meeting is not None
    # Match quality decides whether they marry, which puts a kink in the gain.
    kinked = {name for formula in meeting.couple.values() for name in arguments(formula)}
    rules = [dense_normal(_KINKED_NODES) if name in kinked else rule(period) for name in meeting.shocks]
    draws, probabilities = product_rule(rules)
    nodes = single.flat_nodes(single.axes)
    count = len(nodes[single.asset])
    own = {name: jnp.tile(x, len(probabilities)) for name, x in nodes.items()}
    shocks = {k: jnp.asarray(z.repeat(count), float) for k, z in zip(meeting.shocks, draws, strict=True)}
    outcome = court(period, surplus, single_values, sex, own, shocks).outcome
    gain = jnp.where(outcome.together, outcome.surplus_w if sex == "w" else outcome.surplus_m, 0)
    expected = jnp.sum(jnp.asarray(probabilities, float)[:, None] * gain.reshape(-1, count), axis=0)
    return (chance_of_meeting(period, sex, nodes) * expected).reshape(1, *single.shape)
