"""Section 4: from stocks and flows back to the surplus and the meeting rates."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hhjax.declaration.model import as_arrays
from hhjax.errors import InputError
from hhjax.models.marriage_market.model import MarriageMarket
from hhjax.models.marriage_market.people import hers, his, move_couples, over_partners, people_of
from hhjax.models.marriage_market.stocks import unfold
from hhjax.numerics.roots import tolerance

Couples = Float[np.ndarray, "t_m education_m wage_m t_w education_w wage_w"]

_BISECTIONS = 64
_WIDEST_LOG_ODDS = 700


@dataclass(frozen=True)
class Inversion:
    """What the data say of each type of couple, on the axes of `Equilibrium.couples`."""

    surplus: Couples
    """Inclusive of the shocks to hours. Infinite where, within rounding, no couple or every couple parts."""
    meeting_rate: Couples
    least_meeting_rate: Couples
    """The bound (4.2): any lower rate gives too few meetings to explain the stock of couples."""
    identified: Bool[np.ndarray, "t_m education_m wage_m t_w education_w wage_w"]
    """Elsewhere what was to be found is NaN."""


@jax.jit
def _exposure(model: MarriageMarket, singles: Array, couples: Array) -> tuple[Array, Array, Array]:
    """The pairs of searchers, the couples at risk of divorce, and the model's meeting rate."""
    people = people_of(model)
    singles = singles.reshape(people.mass.shape)
    couples = couples.reshape(*singles.shape[1:], *singles.shape[1:]).swapaxes(1, 2)
    survival = people.survival[..., None]
    entrants = singles + over_partners(couples, jnp.ones_like(singles))
    searchers = people.searching(survival * singles).at[:, 0].set(entrants[:, 0])
    moved = move_couples(people.transition[0][:, None], couples * his(survival) * hers(survival), people)
    at_risk = jnp.concatenate([jnp.zeros_like(moved[:1]), moved[:-1]])
    rate = jnp.broadcast_to(model._meeting_rate(searchers), couples.shape)
    return unfold(his(searchers) * hers(searchers)), unfold(at_risk), unfold(rate)


def _masses(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        x = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {type(given).__name__}.") from None
    if x.shape != shape:
        raise InputError(f"{name} has shape {x.shape}, but the model's types give {shape}.")
    if not np.all(np.isfinite(x) & (x >= 0)):
        raise InputError(f"{name} must be finite and at least 0 for every type.")
    return x


def _count_and_worst(where: np.ndarray, size: np.ndarray) -> str:
    worst = np.unravel_index(np.argmax(np.where(where, size, -np.inf)), where.shape)
    return f"{where.sum():,} of {where.size:,} types of couple, most at {tuple(map(int, worst))}"


def _surplus_from_stocks(
    model: MarriageMarket, couples: Couples, meetings: Couples, at_risk: Couples, rounding: float
) -> Couples:
    """The root of the law of motion, which rises with the surplus from 0 to meetings + at_risk."""
    from scipy.special import expit

    width = _WIDEST_LOG_ODDS * max(model.sigma, model.sigma_0) + abs(model.kappa) * model.sigma_0
    surplus = np.zeros_like(couples)
    for _ in range(_BISECTIONS):
        width /= 2
        implied = meetings * expit(model._appeal(surplus)) + at_risk * expit(surplus / model.sigma)  # type: ignore[arg-type]
        surplus += np.where(implied < couples, width, -width)
    # Near the top the root would follow the rounding of the stocks.
    return np.select([couples == 0, couples * rounding >= meetings + at_risk], [-np.inf, np.inf], surplus)


def invert(
    model: MarriageMarket,
    *,
    singles_m: ArrayLike,
    singles_w: ArrayLike,
    couples: ArrayLike,
    marriages: ArrayLike | None = None,
    divorces: ArrayLike | None = None,
    meeting_rate: ArrayLike | None = None,
    strict: bool = True,
) -> Inversion:
    """The surplus, and with flows the meeting rate, of each type of couple in a steady state.

    With flows, divorces give the surplus and marriages then the meeting rate. That fails where
    no couple is at risk of divorce, as when a spouse has just entered. With stocks alone the
    meeting rate must be known, and the law of motion gives the surplus of every type.

    Args:
        model: Gives the wage process, survival, `kappa`, `sigma` and `sigma_0`.
        singles_m: The mass of single men, on the axes and in the units of `Equilibrium`.
        singles_w: Of single women.
        couples: Of couples.
        marriages: Of new couples. Give both flows or neither.
        divorces: Of those that have just parted.
        meeting_rate: Without flows, a number or one for each type of couple. By default the model's.
        strict: Whether to raise where the bound (4.2) fails, or more couples divorce than were
            at risk. If False those types are marked as not identified.
    """
    from scipy.special import expit

    if not isinstance(model, MarriageMarket):
        raise InputError(f"invert needs a MarriageMarket, not {type(model).__name__}.")
    if (marriages is None) != (divorces is None) or not (marriages is None or meeting_rate is None):
        raise InputError("Give both marriages and divorces, or a meeting_rate, or none of the three.")
    shape = (model.T, 2, model._bins)
    singles = np.stack([_masses("singles_m", singles_m, shape), _masses("singles_w", singles_w, shape)])
    stock = _masses("couples", couples, shape * 2)
    pairs, at_risk, rate = (np.array(x, float) for x in _exposure(*as_arrays((model, singles, stock))))
    # Even the model's own stocks obey the law of motion only to the tolerance of its search.
    rounding = 1 + 1.2 * tolerance(jnp.zeros(()))

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        least = np.where(stock > at_risk, (stock - at_risk) / pairs, 0)
        if marriages is None:
            if meeting_rate is not None:
                rate[...] = _masses("meeting_rate", meeting_rate, shape * 2 if np.ndim(meeting_rate) else ())
            identified, too_many = rate * pairs + at_risk > 0, np.zeros(stock.shape, bool)
            surplus = _surplus_from_stocks(model, stock, rate * pairs, at_risk, rounding)
        else:
            formed = _masses("marriages", marriages, shape * 2)
            parted = _masses("divorces", divorces, shape * 2)
            too_many = parted > at_risk * rounding
            if strict and too_many.any():
                raise InputError(
                    "More couples divorce than were at risk for "
                    f"{_count_and_worst(too_many, parted - at_risk)}."
                )
            surplus = model.sigma * np.log(np.maximum(at_risk - parted, 0) / parted)
            rate = formed / (pairs * expit(model._appeal(surplus)))
            identified = np.isfinite(rate)
        too_few = stock > (rate * pairs + at_risk) * rounding
        if strict and too_few.any():
            raise InputError(
                f"The bound (4.2) fails for {_count_and_worst(too_few, least / rate)}: there are too few "
                "meetings to explain the couples. Rates would have to be "
                f"{np.max((least / rate)[too_few]):.3g} times as high. "
                "strict=False marks these types and goes on."
            )
    identified &= ~too_few & ~too_many
    rate = rate if marriages is None else np.where(identified, rate, np.nan)
    return Inversion(np.where(identified, surplus, np.nan), rate, least, identified)
