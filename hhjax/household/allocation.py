"""The within-period problem: split given totals among their uses, for the highest utility."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from hhjax.numerics.roots import Search, Vector, as_root, climb

Scalar = Float[Array, ""]

# A start below a level of subsistence takes one step, and one that leads nowhere some hundreds.
_ATTEMPTS, _STEPS_IN_ALL = 256, 1000


class Allocation(NamedTuple):
    """The optimum of a within-period problem."""

    amounts: dict[str, Scalar]
    """How much goes to each use."""
    value: Scalar
    marginal: tuple[Scalar, ...]
    """The multiplier on each budget: the derivative of `value` in its total."""
    converged: Bool[Array, ""]


def allocate(
    objective: Callable[[dict[str, Scalar]], Scalar],
    budgets: Mapping[tuple[str, ...], ArrayLike],
    *,
    thorough: bool = True,
) -> Allocation:
    """Maximise a concave objective of amounts that are not negative.

    The first-order conditions come from autodiff, and derivatives of the result, in the
    totals or in anything the objective closes over, from the implicit function theorem.
    A use at a corner gets about 1e-14 of its budget in float64.

    Args:
        objective: From a mapping of use to amount. It may be NaN below a level of subsistence.
        budgets: For each tuple of uses, the positive total that they exhaust.
        thorough: False only climbs from the equal split, and compiles faster. It does not
            converge if that is below subsistence, or if a budget is worth nothing at the margin.
    """
    uses = [use for group in budgets for use in group]
    totals = [jnp.asarray(amount, float) for amount in budgets.values()]
    value_at = lambda logs: objective(dict(zip(uses, jnp.exp(logs), strict=True)))
    # Traced once, and with all that it reads in plain sight of the derivative's rule.
    with_worth = eqx.filter_closure_convert(jax.value_and_grad(value_at), jnp.zeros(len(uses)))
    conditions = _Conditions(with_worth, totals, [jnp.zeros(())] * len(totals), tuple(map(len, budgets)))
    ratios, is_peak = jnp.zeros(len(uses) - len(budgets)), jnp.array(True)
    if len(ratios):
        moving, rest = eqx.partition(conditions, eqx.is_inexact_array)
        fixed = eqx.combine(lax.stop_gradient(moving), rest)
        (ratios, is_peak, _), lifts = _search(fixed) if thorough else (climb(fixed, ratios), fixed.lifts)
        ratios = as_root(replace(conditions, lifts=lifts), ratios)
    logs = conditions.log_amounts(ratios)
    value, worth = with_worth(logs)
    marginal = tuple(w.sum() / x for w, x in zip(conditions.by_budget(worth), totals, strict=True))
    amounts = dict(zip(uses, jnp.exp(logs), strict=True))
    return Allocation(amounts, value, marginal, is_peak & jnp.isfinite(value))


class _Conditions(eqx.Module):
    """The first-order conditions. The unknowns are the log ratios of each use to the last of its budget."""

    with_worth: Callable[[Vector], tuple[Scalar, Vector]]
    """From log amounts to the objective and its slopes in them."""
    totals: list[Scalar]
    lifts: list[Scalar]
    """What adds to each marginal utility in a budget. It moves no optimum, and can make them positive."""
    sizes: tuple[int, ...] = eqx.field(static=True)

    def by_budget(self, x: Array) -> list[Array]:
        return jnp.split(x, np.cumsum(self.sizes)[:-1], axis=-1)

    def log_amounts(self, ratios: Vector) -> Vector:
        groups = jnp.split(ratios, np.cumsum(np.subtract(self.sizes, 1))[:-1])
        shares = [jax.nn.log_softmax(jnp.append(group, 0.0)) for group in groups]
        return jnp.concatenate([s + jnp.log(x) for s, x in zip(shares, self.totals, strict=True)])

    def __call__(self, ratios: Vector) -> Vector:
        # Marginal utilities are equal within a budget. In logs that condition is nearly linear
        # for power utility, and the barrier term takes over where a use is not worth having.
        logs = self.log_amounts(ratios)
        (value, worth), barrier, gaps = self.with_worth(logs), 64 * jnp.finfo(logs.dtype).eps, []
        for w, x, lift in zip(self.by_budget(worth), self.by_budget(logs), self.lifts, strict=True):
            if len(w) > 1:
                w = jnp.maximum(w + lift * jnp.exp(x), 0)
                marginal = jnp.log(w + barrier * w.sum()) - x
                gaps.append(marginal[:-1] - marginal[-1])
        return jnp.where(jnp.isfinite(value), jnp.concatenate(gaps), jnp.nan)


def _starts(sizes: tuple[int, ...]) -> Float[np.ndarray, "attempts unknowns"]:
    """The equal split twice, and then splits from all over the budgets, the most even first."""
    logs = [np.log(np.random.default_rng(k).exponential(size=(_ATTEMPTS, n))) for k, n in enumerate(sizes)]
    ratios = np.concatenate([x[:, :-1] - x[:, -1:] for x in logs], axis=1)
    return ratios[np.argsort(np.abs(ratios).max(axis=1))] * (np.arange(_ATTEMPTS) > 1)[:, None]


def _lifts(conditions: _Conditions, start: Vector, is_first: Bool[Array, ""]) -> list[Scalar]:
    """For the budgets in which no use is wanted at the `start` or, after a failure, some use is not.

    A lift costs accuracy where it dwarfs the marginal utility at the optimum, so no other budget gets one.
    A second point gives it a size even if the start is the optimum.
    """
    logs = jax.vmap(conditions.log_amounts)(jnp.stack([start, start + 0.1]))
    value, worth = jax.vmap(conditions.with_worth)(logs)
    marginal = jnp.where(jnp.isfinite(value)[:, None], worth * jnp.exp(-logs), jnp.nan)
    lifts = []
    for own, total in zip(conditions.by_budget(marginal), conditions.totals, strict=True):
        size, unwanted = jnp.nanmax(jnp.abs(own)), own[0] <= 0
        lift = jnp.where(size > 0, 2 * size, jnp.abs(worth[0]).sum() / total)
        lifts.append(jnp.where(jnp.where(is_first, unwanted.all(), unwanted.any()), lift, 0))
    return lifts


def _search(conditions: _Conditions) -> tuple[Search, list[Scalar]]:
    """The first maximum that is found, if any, and its lifts. Most problems take one attempt."""
    starts = jnp.asarray(_starts(conditions.sizes), float)

    def try_next(state: tuple) -> tuple:
        before, _, attempt = state
        lifts = _lifts(conditions, starts[attempt], attempt == 0)
        found = climb(replace(conditions, lifts=lifts), starts[attempt])
        return found._replace(steps=before.steps + found.steps), lifts, attempt + 1

    def unfinished(state: tuple) -> Array:
        found, _, attempt = state
        return ~found.is_peak & (found.steps < _STEPS_IN_ALL) & (attempt < _ATTEMPTS)

    nothing = Search(starts[0], jnp.array(False), jnp.int32(0))
    return lax.while_loop(unfinished, try_next, (nothing, conditions.lifts, jnp.int32(0)))[:2]
