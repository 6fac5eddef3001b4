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


def _checked(name: str, value: Any, periods: int) -> Any:
    count = None if name.startswith("wage") else 2 if name.startswith("education") else periods
    if is_traced(value):
        return jnp.asarray(value, int if count else float)
    try:
        x = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {value!r}.") from None
    allowed = np.isin(x, np.arange(count)) if count else np.isfinite(x) & (x > 0)
    if not allowed.all():
        rule = f"a whole number from 0 to {count - 1}" if count else "finite and above 0"
        raise InputError(f"{name} is {x[~allowed].flat[0]:g}, but must be {rule}.")
    return x.astype(int) if count else x


def answer(model: "MarriageMarket", state: SteadyState, states: Mapping[str, Any]) -> dict[str, Array]:
    given = dict(states)
    if (status := given.pop("status", None)) is None:
        raise InputError(f"Give a status: one of {', '.join(_STATES)}.")
    if status not in _STATES:
        raise unknown("status", status, _STATES)
    for name in given.keys() - set(_STATES[status]):
        raise unknown("state", name, _STATES[status], f"of {status}")
    if missing := [name for name in _STATES[status] if name not in given and name != "t_m"]:
        raise InputError(f"Give a value for {', '.join(missing)}.")
    given = {name: _checked(name, x, model.T) for name, x in given.items()}
    try:
        shape = np.broadcast_shapes(*(x.shape for x in given.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in given.items())
        raise InputError(f"The shapes do not broadcast together: {shapes}.") from None
    person = lambda *names: Person(
        *((jnp if is_traced(given) else np).broadcast_to(given[k], shape) for k in names)
    )
    if status != "married":
        return _alone_compiled(state, SEXES.index(status[-1]), person(*_SINGLE))
    he = person("t_m" if "t_m" in given else "t", "education_m", "wage_m")
    return _together(model, state, he, person("t", "education_w", "wage_w"))
