"""The moments of section 6.2, from the exact stocks or from a simulated panel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.hand_pooling import with_weights
from hhjax.models.marriage_market.people import FIRST_AGE, SEXES, YEARS_IN_PERIOD
from hhjax.models.marriage_market.stocks import Equilibrium
from hhjax.panel import Panel

PAIRS = ("no_college", "wife_college", "husband_college", "both_college")


class _Census(NamedTuple):
    people: Float[Array, "2 t education wage"]
    singles: Float[Array, "2 t education wage"]
    couples: Float[Array, " pairs"]
    divorces: Float[Array, " pairs"]
    marriages: Float[Array, ""]
    work: dict[str, Float[Array, ""]]
    """Totals over couples."""


def _share(part: Array, whole: Array) -> Array:
    """Zero in a group with no one in it."""
    return part / jnp.where(whole > 0, whole, 1)


def _groups(ages: int, bins: int) -> dict[str, Float[np.ndarray, "t education wage"]]:
    """How much of each type a group holds. A bin may straddle two quartiles."""
    t, education, bin = np.indices((ages, 2, bins))
    below = lambda quartile: np.clip(quartile * bins / 4 - bin, 0, 1)
    return {
        "": np.ones(t.shape),
        **{f"_age_{FIRST_AGE + YEARS_IN_PERIOD * k}": t == k for k in range(ages)},
        **{"_no_college": education == 0, "_college": education == 1},
        **{f"_quartile_{k}": below(k) - below(k - 1) for k in range(1, 5)},
    }


def _moments(census: _Census) -> dict[str, Array]:
    couples, groups = census.couples.sum(), _groups(*census.people.shape[1::2])
    members = jnp.asarray(np.stack(list(groups.values())), float)
    single = _share(*(jnp.sum(x[:, None] * members, axis=(2, 3, 4)) for x in (census.singles, census.people)))
    named = lambda prefix, names, values: {prefix + k: x for k, x in zip(names, values, strict=True)}
    return {
        "marriage_rate": 2 * census.marriages / census.people.sum(),
        "divorce_rate": _share(census.divorces.sum(), couples),
        **named("couples_", PAIRS, _share(census.couples, couples)),
        **named("divorce_rate_", PAIRS, _share(census.divorces, census.couples)),
        **named("single_", [sex + group for sex in SEXES for group in groups], single.ravel()),
        **{name: _share(total, couples) for name, total in census.work.items()},
    }


def exact_moments(market: Equilibrium) -> dict[str, Array]:
    by_pair = lambda x: x.sum(axis=(0, 2, 3, 5)).ravel()
    work = {}
    if len(market.hours) > 1:
        chosen = jnp.sum(market.couples[..., None] * market.probabilities, axis=range(6))
        work = {
            "hours_w": jnp.sum(chosen * market.hours),
            "employment_w": jnp.sum(chosen * (market.hours > 0)),
        }
    people, singles = (
        jnp.stack([market.people_m, market.people_w]),
        jnp.stack([market.singles_m, market.singles_w]),
    )
    flows = by_pair(market.divorces), market.marriages.sum()
    return _moments(_Census(people, singles, by_pair(market.couples), *flows, work))


def panel_moments(panel: Panel, bins: int, with_hours: bool) -> dict[str, Array]:
    female, education, married, weight = panel["female"], panel["education"], panel["married"], panel._weight
    types = jnp.zeros((2, panel.shape[1], 2, bins)).at[female, panel["t"], education, panel["wage_bin"]]
    spouse = panel["education_spouse"]
    pair = jnp.where(female, 2 * spouse + education, 2 * education + spouse)
    # Men's rows and women's both tell of couples, so each counts for half of one.
    half = weight / 2
    couples = jnp.zeros(len(PAIRS)).at[pair].add(half * married)
    divorces = jnp.zeros(len(PAIRS)).at[pair[:, :-1]].add((half * panel["divorce"])[:, 1:])
    work = {"hours_w": panel["l_w"], "employment_w": panel["l_w"] > 0} if with_hours else {}
    totals = {name: jnp.sum(half * married * x) for name, x in work.items()}
    marriages = jnp.sum(half * panel["marriage"])
    people, singles = types.add(weight), types.add(weight * (1 - married))
    return with_weights(panel, _moments(_Census(people, singles, couples, divorces, marriages, totals)))
