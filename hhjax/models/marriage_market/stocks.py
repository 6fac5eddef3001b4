"""The steady state as its user sees it: masses, by period of life, education and wage bin."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.declaration.model import as_arrays
from hhjax.errors import InputError
from hhjax.models.marriage_market.people import SEXES, hers, his
from hhjax.models.marriage_market.steady_state import SteadyState
from hhjax.solution import Solution

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket

Singles = Float[Array, "t education wage"]
Couples = Float[Array, "t_m education_m wage_m t_w education_w wage_w"]


class Equilibrium(eqx.Module):
    """Stocks and flows of the steady state, in which 1 / T women enter each period.

    An array over people has the axes (t, education, wage bin). One over couples has the
    husband's three and then the wife's.
    """

    wages_m: Singles
    wages_w: Singles
    transition_m: Float[Array, "t education wage next_wage"]
    transition_w: Float[Array, "t education wage next_wage"]
    people_m: Singles
    people_w: Singles
    singles_m: Singles
    singles_w: Singles
    V_single_m: Singles
    V_single_w: Singles
    couples: Couples
    marriages: Couples
    """The couples that have just formed."""
    divorces: Couples
    """Those that have just parted, by the types that they parted with."""
    surplus: Couples
    """Inclusive of the shocks to the wife's hours."""
    meeting_rate: Couples
    hours: Float[Array, " levels"]
    probabilities: Float[Array, "t_m education_m wage_m t_w education_w wage_w levels"]
    """Of each level of the wife's `hours`."""
    residual: Float[Array, ""]
    steps: Int[Array, ""]

    def __repr__(self) -> str:
        return f"Equilibrium over {self.couples.shape} types of couple: {', '.join(vars(self))}"


def unfold(x: Any) -> Any:
    """From the solver's axes for couples, his and her age and his and her kind, to the user's."""
    ages, bins = len(x), x.shape[2] // 2
    return x.swapaxes(1, 2).reshape(ages, 2, bins, ages, 2, bins, *x.shape[4:])


@jax.jit
def lay_out(model: "MarriageMarket", state: SteadyState) -> Equilibrium:
    market, people, shape = state.market, state.market.people, (2, model.T, 2, model._bins)
    pairs = his(people.mass) * hers(people.mass)
    by_type = {
        "wages": jnp.exp(people.log_wage).reshape(shape),
        "transition": people.transition.reshape(*shape, 2, -1).sum(axis=-2),
        "people": people.mass.reshape(shape),
        "singles": (people.mass * market.single).reshape(shape),
        "V_single": state.single_value.reshape(shape),
    }
    return Equilibrium(
        **{f"{name}_{sex}": x[k] for name, x in by_type.items() for k, sex in enumerate(SEXES)},
        couples=unfold(pairs * market.couples),
        marriages=unfold(pairs * market.marriages),
        divorces=unfold(pairs * market.divorces),
        surplus=unfold(market.surplus),
        meeting_rate=unfold(jnp.broadcast_to(market.meeting_rate, pairs.shape)),
        hours=jnp.asarray(model._hours, float),
        probabilities=unfold(jnp.moveaxis(market.agreement.probabilities, 0, -1)),
        residual=state.residual,
        steps=state.steps,
    )


def equilibrium(solution: Solution) -> Equilibrium:
    """The stocks, flows and values of a solved MarriageMarket. It works under jit, vmap and grad."""
    if not (isinstance(solution, Solution) and isinstance(solution._arrays, SteadyState)):
        given = solution.model if isinstance(solution, Solution) else solution
        raise InputError(f"equilibrium needs hhjax.solve(MarriageMarket()), not a {type(given).__name__}.")
    return lay_out(as_arrays(solution.model), solution._arrays)
