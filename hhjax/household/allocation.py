"""The within-period problem: split given totals among their uses, for the highest utility."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hhjax.numerics.roots import find_root, tolerance

Scalar = Float[Array, ""]


class Allocation(NamedTuple):
    """The optimum of a within-period problem."""

    amounts: dict[str, Scalar]
    """How much goes to each use."""
    value: Scalar
    marginal: tuple[Scalar, ...]
    """The multiplier on each budget: the derivative of `value` in its total."""
    converged: Bool[Array, ""]


def allocate(
    objective: Callable[[dict[str, Scalar]], Scalar], budgets: Mapping[tuple[str, ...], ArrayLike]
) -> Allocation:
    """Maximise an increasing, concave objective of amounts that are not negative.

    The first-order conditions come from autodiff, and derivatives of the result, in the
    totals or in anything the objective closes over, from the implicit function theorem.
    A use at a corner gets about 1e-14 of its budget in float64.

    Args:
        objective: From a mapping of use to amount.
        budgets: For each tuple of uses, the positive total that they exhaust.
    """
    uses = [use for group in budgets for use in group]
    ends = np.cumsum([len(group) for group in budgets])[:-1]
    totals = [jnp.asarray(amount, float) for amount in budgets.values()]
    barrier = 64 * jnp.finfo(totals[0].dtype).eps

    def log_amounts(ratios: Array) -> Array:
        """The unknowns are the log ratios of each use to the last of its budget."""
        groups = jnp.split(ratios, ends - np.arange(1, len(ends) + 1))
        shares = [jax.nn.log_softmax(jnp.append(group, 0.0)) for group in groups]
        return jnp.concatenate([s + jnp.log(x) for s, x in zip(shares, totals, strict=True)])

    def value_at(logs: Array) -> Scalar:
        return objective(dict(zip(uses, jnp.exp(logs), strict=True)))

    def residual(ratios: Array) -> Array:
        # Marginal utilities are equal within a budget. In logs that condition is nearly linear
        # for power utility, and the barrier term takes over where a use is not worth having.
        logs = log_amounts(ratios)
        worth = jnp.maximum(jax.grad(value_at)(logs), 0)
        groups = zip(jnp.split(worth, ends), jnp.split(logs, ends), strict=True)
        marginal = [jnp.log(w + barrier * (w.sum() + barrier * worth.sum())) - x for w, x in groups]
        return jnp.concatenate([m[:-1] - m[-1] for m in marginal])

    ratios, error = jnp.zeros(len(uses) - len(budgets)), jnp.zeros(())
    if len(ratios):
        ratios, error = find_root(residual, ratios)
    logs = log_amounts(ratios)
    value, worth = jax.value_and_grad(value_at)(logs)
    marginal = tuple(w.sum() / x for w, x in zip(jnp.split(worth, ends), totals, strict=True))
    converged = (error <= tolerance(error)) & jnp.isfinite(value)
    return Allocation(dict(zip(uses, jnp.exp(logs), strict=True)), value, marginal, converged)
