"""Singles who meet a partner, and whether they marry."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hhjax.declaration.economy import SEXES, Formula, Meeting, in_couple
from hhjax.declaration.formulas import arguments, call, evaluate
from hhjax.engine.chances import one_for_each
from hhjax.engine.continuation import Members, rule
from hhjax.engine.marriage import carried_over, gains_over, marriage_of, singles_of, value_at
from hhjax.engine.problem import Period, Problem, States
from hhjax.household.bargaining import Bargain, nash_bargain, windfalls
from hhjax.numerics.interpolation import take, total
from hhjax.numerics.quadrature import dense_normal, product_rule
from hhjax.numerics.smoothing import indicator, share_above_zero
from hhjax.numerics.staging import stage

_KINKED_NODES = 41


class Courtship(NamedTuple):
    states: States
    """Of the couple that the two would be."""
    gains: tuple[Float[Array, "mu points"], Float[Array, "mu points"]]
    """Hers and his, over staying single this period."""
    outcome: Bargain
    chances: list[tuple[list[Array], Array]]
    """For each of the `lotteries`: those of all values, and that of the one which came up."""


def meeting_of(period: Period) -> Meeting | None:
    return period.economy.marriage.meeting if period.economy.marriage else None


def chance_of_meeting(period: Period, sex: str, own: States) -> Array:
    meeting = meeting_of(period)
    assert meeting is not None
    return evaluate(meeting.probability, singles_of(period)[sex].variables(own))


def _drawn_states(period: Period, sex: str) -> dict[str, tuple[Problem, str, Formula]]:
    """What a meeting sets for a single of `sex`, by label: whose state, its name and its formula."""
    meeting, partner = meeting_of(period), singles_of(period)[SEXES[sex == "w"]]
    assert meeting is not None
    his = {f"partner's {k}": (partner, k, x) for k, x in meeting.partner.items() if k in partner.axes}
    return his | {f"couple's {k}": (period.main, k, x) for k, x in meeting.couple.items()}


def lotteries(period: Period, sex: str) -> dict[str, int]:
    """By label, the Markov states for which a meeting lists probabilities, and their counts of values."""
    meeting, single = meeting_of(period), singles_of(period)[sex]
    assert meeting is not None
    anywhere = single.variables({name: single.axis(name)[0] for name in single.axes})
    anywhere |= dict.fromkeys(meeting.shocks, jnp.zeros(()))
    return {
        label: problem.sizes[name]
        for label, (problem, name, formula) in _drawn_states(period, sex).items()
        if name in problem.markov and isinstance(call(formula, anywhere), list)
    }


def court(
    period: Period,
    surplus: Float[Array, "*states 2 mu"],
    single_values: Mapping[str, Array],
    sex: str,
    own: States,
    shocks: Mapping[str, Array],
    lot: Callable[[str, Float[Array, "values points"]], Int[Array, " points"]],
) -> Courtship:
    """A single of `sex` meets the partner that `shocks` draw, and they bargain by Nash.

    From the label and the chances of each of the `lotteries`, `lot` gives the index that comes up.
    """
    couple, singles = period.main, singles_of(period)
    other, known = SEXES[sex == "w"], singles[sex].variables(own)
    each = partial(jnp.broadcast_to, shape=own[singles[sex].asset].shape)
    partner = singles[other].held({name: known[name] for name in singles[other].axes if name in own})
    by_chance, chances = lotteries(period, sex), []
    of_couple: States = {}
    for label, (problem, name, formula) in _drawn_states(period, sex).items():
        if label in by_chance:
            listed = one_for_each(f"The new {label}", call(formula, {**known, **shocks}), by_chance[label])
            table = jnp.stack([each(x) for x in listed])
            state = lot(label, table)
            chances.append((listed, take(table, state[None])[0]))
        else:
            state = problem.held({name: each(evaluate(formula, {**known, **shocks}))})[name]
        (of_couple if problem is couple else partner)[name] = state
    people = {sex: own, other: partner}
    states = {couple.asset: people["w"][singles["w"].asset] + people["m"][singles["m"].asset]}
    # Hers come last, so that a state which both have, such as children, is hers.
    for spouse in SEXES[::-1]:
        for name in singles[spouse].nodes:
            joint = in_couple(name, spouse, couple.nodes)
            states[joint] = carried_over(people[spouse][name], singles[spouse], name, couple, joint)
    states |= of_couple

    alone = jnp.stack([value_at(singles[s], single_values[singles[s].status], people[s]) for s in SEXES])
    S_w, S_m = stage(jnp.unstack(gains_over(stage(alone), period, surplus, single_values, states)))
    outcome = nash_bargain(couple.weights, S_w, S_m, marriage_of(period).nash_power)
    return Courtship(states, (S_w, S_m), outcome, chances)


def _warn_of_thresholds(period: Period, sex: str, shocks: Sequence[str]) -> None:
    by_chance = lotteries(period, sex)
    for label, (problem, name, formula) in _drawn_states(period, sex).items():
        if name in problem.markov and label not in by_chance and {*shocks} & {*arguments(formula)}:
            warnings.warn(
                f"The new {label} is a Markov state that jumps with a shock. The solver's few nodes misjudge "
                "its chances, and derivatives miss them. Return a list of its values' probabilities instead.",
                stacklevel=1,
            )


def _share_willing(
    S: Float[Array, " points"], sizes: list[int], shocks: int, bandwidth: Array | None
) -> Array:
    """The share around each draw in which a gain is positive. Of the `sizes`, the shocks' come first."""
    S = S.reshape(*sizes, -1)
    rises = [jnp.abs(jnp.asarray(jnp.gradient(S, axis=k))) for k in range(shocks) if sizes[k] > 1]
    return (share_above_zero(S, total(rises)) if rises else indicator(S >= 0, S, bandwidth)).ravel()


def gain_from_meetings(
    period: Period,
    surplus: Float[Array, "*states 2 mu"],
    single_values: Mapping[str, Array],
    sex: str,
    bandwidth: Array | None,
) -> Members:
    """What the chance of a meeting adds to the value of entering the period single."""
    single, meeting = singles_of(period)[sex], meeting_of(period)
    assert meeting is not None
    _warn_of_thresholds(period, sex, meeting.shocks)
    # Match quality decides whether they marry, which puts a kink in the gain.
    kinked = {name for formula in meeting.couple.values() for name in arguments(formula)}
    rules = {name: dense_normal(_KINKED_NODES) if name in kinked else rule(period) for name in meeting.shocks}
    rules |= {label: (np.arange(size), np.ones(size)) for label, size in lotteries(period, sex).items()}
    draws, probabilities = product_rule(list(rules.values()))
    nodes = single.flat_nodes(single.axes)
    count = len(nodes[single.asset])
    own = {name: jnp.tile(x, len(probabilities)) for name, x in nodes.items()}
    drawn = {name: z.repeat(count) for name, z in zip(rules, draws, strict=True)}
    shocks = {name: jnp.asarray(drawn[name], float) for name in meeting.shocks}
    lot = lambda label, _: jnp.asarray(drawn[label], jnp.int32)
    _, gains, outcome, chances = court(period, surplus, single_values, sex, own, shocks, lot)
    gain = jnp.where(outcome.together, outcome.surplus_w if sex == "w" else outcome.surplus_m, 0)
    sizes = [len(z) for z, _ in rules.values()]
    gain += windfalls(*gains, lambda S: _share_willing(S, sizes, len(shocks), bandwidth))[SEXES.index(sex)]
    gain = math.prod((chance for _, chance in chances), start=gain)
    expected = jnp.sum(jnp.asarray(probabilities, float)[:, None] * gain.reshape(-1, count), axis=0)
    return (chance_of_meeting(period, sex, nodes) * expected).reshape(1, *single.shape)
