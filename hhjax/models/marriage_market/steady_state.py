"""The search equilibrium of appendix A.

Couples and flows are held as densities: their mass divided by the masses of both spouses' types.
Survival cancels from the law of motion then, and a type of no mass needs no special care.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.models.marriage_market.people import (
    ByCouple,
    ByType,
    People,
    Person,
    hers,
    his,
    move_couples,
    over_partners,
    people_of,
    sandwich,
)
from hhjax.models.marriage_market.sharing import Agreement, agree, softplus
from hhjax.numerics.fixed_point import fixed_point

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket


class Market(NamedTuple):
    """The market that follows from a guess of each type's `prospects` and share married."""

    people: People
    prospects: ByType
    """The discounted worth of a single's next search."""
    single: ByType
    """The share of each type."""
    meeting_rate: Float[Array, "his_ages her_ages 1 1"]
    agreement: Agreement
    surplus: ByCouple
    couples: ByCouple
    marriages: ByCouple
    divorces: ByCouple


class SteadyState(NamedTuple):
    market: Market
    single_value: ByType
    meeting_probability: ByType
    marriage_probability: ByType
    """Both are for someone who searches."""
    residual: Float[Array, ""]
    steps: Int[Array, ""]


def _surplus(model: "MarriageMarket", people: People, flow: ByCouple) -> ByCouple:
    """(5.12), backward over the husband's age."""

    def earlier(option: Array, now: tuple) -> tuple[Array, Array]:
        flow, transition, survival = now
        ahead = sandwich(transition, jnp.pad(option[1:], ((0, 1), (0, 0), (0, 0))), people.transition[1])
        surplus = flow + model.beta * survival * people.survival[1][:, None, None] * ahead
        return model.sigma * softplus(surplus / model.sigma), surplus

    by_age = (flow, people.transition[0], people.survival[0])
    return lax.scan(earlier, jnp.zeros_like(flow[0]), by_age, reverse=True)[1]


def _at_risk(people: People, marriages: ByCouple, stay: ByCouple) -> ByCouple:
    """Last period's couples by their new types, from (3.28), forward over the husband's age."""

    def later(at_risk: Array, now: tuple) -> tuple[Array, Array]:
        marriages, stay, transition = now
        return move_couples(transition, marriages + stay * at_risk, people), at_risk

    return lax.scan(later, jnp.zeros_like(stay[0]), (marriages, stay, people.transition[0]))[1]


def _market(model: "MarriageMarket", people: People, utilities: tuple[Array, Array], guess: Array) -> Market:
    # A guess on the way may marry off more people than there are.
    prospects, single = guess[0], jnp.where(guess[1] > 1, 0, 1 - guess[1])
    alone = people.log_wage + prospects
    agreement = agree(utilities[0] - his(alone), utilities[1] - hers(alone), model.theta, model.sigma_l)
    surplus = _surplus(model, people, agreement.surplus)

    searching = people.searching(single)
    rate = model._meeting_rate(searching * people.mass)
    marriages = rate * his(searching) * hers(searching) * jax.nn.sigmoid(model._appeal(surplus))
    stay = jax.nn.sigmoid(surplus / model.sigma)
    at_risk = _at_risk(people, marriages, stay)
    couples, divorces = marriages + stay * at_risk, jax.nn.sigmoid(-surplus / model.sigma) * at_risk
    return Market(people, prospects, single, rate, agreement, surplus, couples, marriages, divorces)


def _over_meetings(market: Market, x: ByCouple) -> ByType:
    """For a searcher of each type, the sum of `x` over partners, weighted by the chance to meet."""
    people = market.people
    return over_partners(market.meeting_rate * x, people.searching(market.single) * people.mass)


def _next_guess(model: "MarriageMarket", market: Market) -> Array:
    """Prospects by (3.26) and (3.27), and the shares married by (3.5) and (3.6)."""
    found = _over_meetings(market, model.sigma_0 * softplus(model._appeal(market.surplus)))
    own_share = jnp.stack([1 - model.theta, model.theta])[:, None, None]
    prospects = model.beta * own_share * market.people.expect(found)
    return jnp.stack([prospects, over_partners(market.couples, market.people.mass)])


@jax.jit
def steady_state(model: "MarriageMarket") -> SteadyState:
    """Values and stocks move together from a market of singles, where the paper nests two loops."""
    people = people_of(model)
    utilities = model._utilities(*(Person(*map(side, people.traits)) for side in (his, hers)))
    market_at = partial(_market, model, people, utilities)
    start = jnp.zeros((2, *people.mass.shape), people.mass.dtype)
    guess, residual, steps = fixed_point(
        lambda z: _next_guess(model, market_at(z)) - z, start, model.max_steps
    )

    market = market_at(guess)
    alone = people.log_wage + market.prospects
    value = lax.fori_loop(1, model.T, lambda _, V: alone + model.beta * people.expect(V), alone)
    meets = _over_meetings(market, jnp.ones_like(market.surplus))
    marries = _over_meetings(market, jax.nn.sigmoid(model._appeal(market.surplus)))
    return SteadyState(market, value, meets, marries, residual, steps)
