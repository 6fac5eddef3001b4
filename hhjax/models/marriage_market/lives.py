"""People who live through the steady state, one to a row. Their partners come from its stocks."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.models.marriage_market.people import FIRST_AGE, YEARS_IN_PERIOD, Person, hers, his
from hhjax.models.marriage_market.steady_state import SteadyState
from hhjax.numerics.smoothing import score
from hhjax.panel import Panel, make_panel
from hhjax.smoothing import Smoothing

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket

_OF_MARRIED = ("age_spouse", "education_spouse", "wage_spouse", "l_w", "Q")


class _Life(NamedTuple):
    kind: Int[Array, " n"]
    married: Bool[Array, " n"]
    spouse_t: Int[Array, " n"]
    spouse_kind: Int[Array, " n"]
    alive: Bool[Array, " n"]
    likelihood: Float[Array, " n"]


def _draw(probabilities: Array, row: tuple[Array, ...], u: Array) -> tuple[Array, Array]:
    """An option from the last axis for each row, and its `score`. Bisection reads no row whole."""
    cumulative, last = jnp.cumsum(lax.stop_gradient(probabilities), axis=-1), probabilities.shape[-1] - 1
    level = u * cumulative[(*row, last)]

    def halve(k: Array, option: Array) -> Array:
        further = jnp.minimum(option + (1 << (last.bit_length() - 1 - k)), last)
        return jnp.where(cumulative[(*row, further - 1)] <= level, further, option)

    option = lax.fori_loop(0, last.bit_length(), halve, jnp.zeros(u.shape, int))
    return option, score(probabilities[(*row, option)])


def _toss(probability: Array, u: Array) -> tuple[Array, Array]:
    happens = u < probability
    return happens, score(jnp.where(happens, probability, 1 - probability))


def _match_probabilities(model: "MarriageMarket", state: SteadyState) -> Float[Array, "2 t kinds options"]:
    """A searcher's chance to marry each type. The last option is to stay single."""
    market, people = state.market, state.market.people
    searchers = people.searching(market.single) * people.mass
    rate = market.meeting_rate * jax.nn.sigmoid(model._appeal(market.surplus))
    sides = (rate * hers(searchers)).transpose(0, 2, 1, 3), (rate * his(searchers)).transpose(1, 3, 0, 2)
    partners = jnp.stack(sides).reshape(*people.mass.shape, -1)
    return jnp.concatenate([partners, 1 - state.marriage_probability[..., None]], axis=-1)


@partial(jax.jit, static_argnames="n")
def simulate_lives(
    model: "MarriageMarket", state: SteadyState, n: int, key: Array, smoothing: Smoothing
) -> Panel:
    market, people = state.market, state.market.people
    matches, (_, ages, kinds) = _match_probabilities(model, state), people.mass.shape
    uniform = lambda t, count: jax.random.uniform(jax.random.fold_in(key, t), (count, n), people.mass.dtype)
    entrant, drawn = _draw(people.mass[:, 0].ravel() / people.mass[:, 0].sum(), (), uniform(ages, 1)[0])
    sex, first_kind = jnp.divmod(entrant, kinds)
    order = lambda own, other: (jnp.where(sex, other, own), jnp.where(sex, own, other))

    def live(life: _Life, t: Array) -> tuple[_Life, dict[str, Array]]:
        u = uniform(t, 7)
        option, found = _draw(matches, (sex, t, life.kind), u[0])
        searched = ~life.married
        marriage = searched & (option < ages * kinds)
        # A spouse comes into this period from the last one, or leaves a widow.
        spouse_kind, moved = _draw(people.transition, (1 - sex, life.spouse_t, life.spouse_kind), u[1])
        at_risk, survived = _toss(people.survival[1 - sex, life.spouse_t], u[2])
        at_risk &= life.married
        spouse_t = jnp.where(marriage, option // kinds, jnp.where(at_risk, life.spouse_t + 1, 0))
        spouse_kind = jnp.where(marriage, option % kinds, spouse_kind)
        couple = (*order(t, spouse_t), *order(life.kind, spouse_kind))
        stays, stayed = _toss(jax.nn.sigmoid(market.surplus[couple] / model.sigma), u[3])
        married = marriage | (at_risk & stays)
        level, worked = _draw(jnp.moveaxis(market.agreement.probabilities, 0, -1), couple, u[4])
        news = jnp.where(searched, found, survived * jnp.where(at_risk, moved * stayed, 1))
        likelihood = life.likelihood * news * jnp.where(married, worked, 1)

        own = Person(*(x[sex, t, life.kind] for x in people.traits))
        spouse = Person(*(x[1 - sex, spouse_t, spouse_kind] for x in people.traits))
        he, she = (Person(*traits) for traits in zip(*map(order, own, spouse), strict=True))
        hours, her_share = (
            jnp.asarray(model._hours, float)[level],
            market.agreement.her_share[(level, *couple)],
        )
        private = (he.wage + she.wage * hours) / (1 + model._public_weight(he, she))
        of_married = {
            "age_spouse": FIRST_AGE + YEARS_IN_PERIOD * spouse_t,
            "education_spouse": spouse.education,
            "wage_spouse": spouse.wage,
            "l_w": hours,
            "Q": private * model._public_weight(he, she),
        }
        events = {"married": married, "marriage": marriage, "divorce": at_risk & ~stays}
        row = {
            **{"education": own.education, "wage": own.wage, "wage_bin": life.kind % model._bins},
            **{name: x.astype(float) for name, x in events.items()},
            "C": jnp.where(married, private * jnp.where(sex, her_share, 1 - her_share), own.wage),
            **{name: jnp.where(married, x, 0) for name, x in of_married.items()},
            "weight": likelihood * life.alive,
            "likelihood": likelihood,
        }
        kind, moved = _draw(people.transition, (sex, t, life.kind), u[5])
        alive, survived = _toss(people.survival[sex, t], u[6])
        likelihood *= moved * jnp.where(life.alive, survived, 1)
        return _Life(kind, married, spouse_t, spouse_kind, life.alive & alive, likelihood), row

    nobody = jnp.zeros(n, int)
    first = _Life(first_kind, nobody > 0, nobody, nobody, nobody == 0, drawn)
    rows = lax.scan(live, first, jnp.arange(ages))[1]
    names = ("education", "wage", "wage_bin", "married", "marriage", "divorce", "C", *_OF_MARRIED)
    columns = {"age": FIRST_AGE + YEARS_IN_PERIOD * jnp.arange(ages)[None], "female": sex[:, None]}
    return make_panel(
        model,
        columns | {name: rows[name].T for name in names},
        smoothing,
        weight=rows["weight"].T,
        only_where=dict.fromkeys(_OF_MARRIED, ("married", True)),
        flags=("female", "married", "marriage", "divorce"),
        likelihood=rows["likelihood"].T,
    )
