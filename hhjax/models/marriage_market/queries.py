"""Values and choices at the states a user asks for.

This period's part is exact at any wage. The part that looks ahead is linear in the log wage
between the nodes and flat beyond them, as the end bins are.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.errors import InputError, unknown
from hhjax.given import POSITIVE, check_given, whole
from hhjax.models.marriage_market.people import SEXES, Person
from hhjax.models.marriage_market.sharing import agree
from hhjax.models.marriage_market.steady_state import SteadyState
from hhjax.numerics.interpolation import total
from hhjax.numerics.tracing import is_traced

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket

_SINGLE = ("t", "education", "wage")
_STATES = {
    "married": ("t", "t_m", "education_w", "education_m", "wage_w", "wage_m"),
    "single_w": _SINGLE,
    "single_m": _SINGLE,
}


def _neighbours(state: SteadyState, sex: int | Array, person: Person) -> list[tuple[Array, Array]]:
    """The two kinds whose wages enclose a person's, with their weights."""
    log_wage = state.market.people.log_wage
    nodes = log_wage.reshape(2, log_wage.shape[1], 2, -1)[sex, person.t, person.education]
    bins = nodes.shape[-1]
    position = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")(
        jnp.log(person.wage), nodes, jnp.arange(bins, dtype=float)
    )
    below = jnp.minimum(position.astype(int), bins - 2)
    kind = person.education * bins + below
    return [(kind, 1 - (position - below)), (kind + 1, position - below)]


def _alone(state: SteadyState, sex: int | Array, person: Person) -> dict[str, Array]:
    market, around, u = state.market, _neighbours(state, sex, person), jnp.log(person.wage)
    read = lambda x: total([weight * x[sex, person.t, kind] for kind, weight in around])
    return {
        "V": u + read(state.single_value - market.people.log_wage),
        "u": u,
        "C": person.wage,
        "prospects": read(market.prospects),
        "share_single": read(market.single),
        "meeting_probability": read(state.meeting_probability),
        "marriage_probability": read(state.marriage_probability),
    }


@jax.jit
def _together(model: "MarriageMarket", state: SteadyState, he: Person, she: Person) -> dict[str, Array]:
    man, woman = _alone(state, 0, he), _alone(state, 1, she)
    gains = [
        u - x["u"] - x["prospects"] for u, x in zip(model._utilities(he, she), (man, woman), strict=True)
    ]
    now = agree(gains[0], gains[1], model.theta, model.sigma_l)
    ahead = state.market.surplus - state.market.agreement.surplus
    surplus = now.surplus + sum(
        his_weight * her_weight * ahead[he.t, she.t, his_kind, her_kind]
        for his_kind, his_weight in _neighbours(state, 0, he)
        for her_kind, her_weight in _neighbours(state, 1, she)
    )
    likeliest = jnp.argmax(now.probabilities, axis=0)
    hours = jnp.asarray(model._hours, float)[likeliest]
    her_share = jnp.take_along_axis(now.her_share, likeliest[None], axis=0)[0]
    income = he.wage + she.wage * hours
    private = income / (1 + model._public_weight(he, she))
    return {
        "V_w": woman["V"] + model.theta * surplus,
        "V_m": man["V"] + (1 - model.theta) * surplus,
        "surplus": surplus,
        "marriage": jax.nn.sigmoid(model._appeal(surplus)),
        "divorce": jax.nn.sigmoid(-surplus / model.sigma),
        "l_w": hours,
        "probabilities": jnp.moveaxis(now.probabilities, 0, -1),
        **{"C": income, "C_w": her_share * private, "C_m": (1 - her_share) * private, "Q": income - private},
    }


_alone_compiled = jax.jit(_alone)


def answer(model: "MarriageMarket", state: SteadyState, states: Mapping[str, Any]) -> dict[str, Array]:
    given = dict(states)
    if (status := given.pop("status", None)) is None:
        raise InputError(f"Give a status: one of {', '.join(_STATES)}.")
    if status not in _STATES:
        raise unknown("status", status, _STATES)
    names, wages = _STATES[status], [name for name in _STATES[status] if name.startswith("wage")]
    rules = {name: whole(0, 1 if name.startswith("education") else model.T - 1) for name in names}
    rules |= dict.fromkeys(wages, POSITIVE)
    needed = [name for name in names if name != "t_m"]
    shape = check_given(given, rules, needed, ["t_m"] if "t_m" in names else [], status)
    given = {
        name: (jnp if is_traced(x) else np).asarray(x, float).astype(float if name in wages else int)
        for name, x in given.items()
    }
    person = lambda *names: Person(
        *((jnp if is_traced(given) else np).broadcast_to(given[k], shape) for k in names)
    )
    if status != "married":
        return _alone_compiled(state, SEXES.index(status[-1]), person(*_SINGLE))
    he = person("t_m" if "t_m" in given else "t", "education_m", "wage_m")
    return _together(model, state, he, person("t", "education_w", "wage_w"))
