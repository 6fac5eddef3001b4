"""Bayesian learning about a match from AR(1) signals.

Beliefs and signals are measured from the person's own mean match quality. A match is in stage 0
at its first signal, and from stage `max_duration` on the couple takes its belief for the truth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


class Forecast(NamedTuple):
    """What is known before a signal: it is normal, and the belief after it is linear in it."""

    mean: Array
    sd: Array
    anchor: Array
    """The part of the next belief that earlier signals have fixed."""
    gain: Array

    def belief(self, signal: ArrayLike) -> Array:
        return self.anchor + self.gain * signal


class Learning(NamedTuple):
    rho: Float[Array, ""]
    sd: Float[Array, " stages"]
    """Of each stage's signal, given the earlier ones."""
    gain: Float[Array, " stages"]

    def forecast(self, stage: ArrayLike, belief: Array, signal: Array) -> Forecast:
        """For the signal of `stage`, from the last belief and signal, which are 0 in a new match."""
        mean, gain = (1 - self.rho) * belief + self.rho * signal, self.gain[stage]
        return Forecast(mean, self.sd[stage], belief - gain * mean, gain)


def learning(model: Any) -> Learning:
    """(1.2) as a recursion. The signals' variance counts the doubt that is left about the match."""
    rho, noise, prior = model.rho, model.sigma_eta**2, model.sigma_theta**2
    stage = np.arange(model.max_duration + 1)
    first, frozen = stage == 0, stage == model.max_duration
    doubt = lambda k: prior / (1 + prior * (1 - rho**2 + k * (1 - rho) ** 2) / noise)
    later = noise + jnp.where(frozen, 0, (1 - rho) ** 2 * doubt(np.maximum(stage - 1, 0)))
    gain = doubt(stage) * jnp.where(first, 1 - rho**2, 1 - rho) / noise
    variance = jnp.where(first, prior + noise / (1 - rho**2), later)
    return Learning(rho, jnp.sqrt(variance), jnp.where(frozen, 0, gain))
