"""Functional forms that declarations share, safe at their limiting cases."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_NEAR_LOG = 1e-3


def crra(x: ArrayLike, rho: ArrayLike) -> Float[Array, "..."]:
    """x^(1 - rho) / (1 - rho).

    Within 0.001 of rho = 1 it leaves out the diverging constant 1 / (1 - rho), so that it
    is log x at 1, and values and derivatives keep their precision around it.
    """
    power, log_x = 1 - jnp.asarray(rho, float), jnp.log(x)
    near = jnp.abs(power) < _NEAR_LOG
    y, safe = power * log_x, jnp.where(near, 1, power)
    series = 1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5)))
    return jnp.where(near, log_x * series, jnp.exp(y) / safe)


def lognormal(z: ArrayLike, sigma: ArrayLike) -> Float[Array, "..."]:
    """A shock of mean one whose log has standard deviation `sigma`, from a standard normal z."""
    return jnp.exp(sigma * z - sigma**2 / 2)
