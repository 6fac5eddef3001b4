"""Exact weighted quantiles with the derivatives of smooth ones."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.numerics.interpolation import total
from hhjax.numerics.staging import stage

Sample = Float[Array, " observations"]
Scalar = Float[Array, ""]

_SLABS = 16


def _in_order(bits: Array) -> Array:
    """Between the bits of floats and integers that sort as the floats do; its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _select(x: Sample, weight: Sample, share: Scalar) -> Scalar:
    """The least x with at least `share` of the weight at or below it.

    Bisection needs a few dozen passes over the data, many times faster than XLA's sort.
    """
    whole = jnp.int64 if x.dtype == jnp.float64 else jnp.int32
    to_key = lambda value: _in_order(lax.bitcast_convert_type(value, whole))
    to_value = lambda key: lax.bitcast_convert_type(_in_order(key), x.dtype)
    target = share * jnp.sum(weight) * (1 - 4 * jnp.finfo(x.dtype).eps)
    counted = jnp.where(weight > 0, x, jnp.inf)

    # XLA writes out the terms of a sum before it adds them, so add slabs of them first.
    padded = stage([jnp.pad(a, (0, -len(a) % _SLABS)) for a in (x, weight)])

    def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = to_value((low >> 1) + (high >> 1) + (low & high & 1))
        pairs = zip(*(jnp.split(a, _SLABS) for a in padded), strict=True)
        below = stage(total([jnp.where(a <= middle, w, 0) for a, w in pairs]))
        enough = jnp.sum(below) >= target
        return jnp.where(enough, low, to_key(middle) + 1), jnp.where(enough, to_key(middle), high)

    bounds = to_key(jnp.min(counted)), to_key(jnp.max(jnp.where(weight > 0, x, -jnp.inf)))
    return to_value(lax.while_loop(lambda bounds: bounds[0] < bounds[1], narrow, bounds)[0])


@jax.custom_jvp
def quantile(x: Sample, weight: Sample, share: Scalar, window: Scalar) -> Scalar:
    """The `share` quantile of x. Its derivative averages over `window` of the weight on each side."""
    return _select(x, weight, share)


@quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    x, weight, share, window = primals
    value = quantile(*primals)
    # A thinned sample is enough to set the bandwidth.
    thin = slice(None, None, len(x) // 100_000 * 2 + 1)
    ends = jnp.clip(share + jnp.array([-1, 1]) * window, 0, 1)
    low, high = jax.vmap(_select, (None, None, 0))(*lax.stop_gradient((x[thin], weight[thin], ends)))
    smooth = high > low
    width = jnp.where(smooth, (high - low) / 4, 1)
    below = jax.nn.sigmoid((value - x) / width)
    density = weight * jnp.where(smooth, below * (1 - below) / width, x == value)
    # The share of the weight that lies below stays the same.
    excess = jnp.where(smooth, below - jnp.sum(weight * below) / jnp.sum(weight), 0)
    moved = jnp.sum(density * tangents[0] - excess * tangents[1]) + smooth * jnp.sum(weight) * tangents[2]
    return value, moved / jnp.sum(density)
