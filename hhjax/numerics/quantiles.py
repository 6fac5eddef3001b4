"""Exact weighted quantiles and shares, with the derivatives of smooth ones."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.numerics.interpolation import total
from hhjax.numerics.smoothing import with_slope_of
from hhjax.numerics.staging import stage

Sample = Float[Array, " observations"]
Scalar = Float[Array, ""]

_SLABS = 16
# Under an even density, a quarter of the quantile's kernel lies beyond its window.
_MOST_BEYOND_WINDOW = 1 / 3
# Neighbouring values of a discrete column differ less than this in weight.
_MOST_UNEVEN_ENDS = 10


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


def _narrowed(window: Scalar, share: Scalar) -> Scalar:
    """`window`, shrinking to nothing over the outer tenths of the weight.

    The density changes fast there. A full window at the 99th percentile would end at the largest
    value, and in a column as skewed as wealth its kernel would take in the whole sample.
    """
    return window * jnp.clip(10 * jnp.minimum(share, 1 - share), 0, 1)


def _window_ends(x: Sample, weight: Sample, share: Scalar, window: Scalar) -> Float[Array, "2"]:
    """The quantiles `window` below and above `share`, each to within half a window of the weight."""
    shares = jnp.clip(share + jnp.array([-1, 1]) * window, 0, 1)
    stride = len(x) // 100_000 * 2 + 1
    rough = jax.vmap(_select, (None, None, 0))(x[::stride], weight[::stride], shares)
    if stride == 1:
        return rough

    # A thinned sample is quick, but it holds little of a rare group, and a stride that shares
    # a factor with the number of periods skips whole ages. The whole sample decides if it will do.
    def is_near(end: Scalar, wanted: Scalar) -> Bool[Array, ""]:
        below, through = (jnp.average(rows, weights=weight) for rows in (x < end, x <= end))
        return (below <= wanted + window / 2) & (through >= wanted - window / 2)

    will_do = (window == 0) | (is_near(rough[0], shares[0]) & is_near(rough[1], shares[1]))
    return lax.cond(will_do, lambda: rough, lambda: lax.map(partial(_select, x, weight), shares))


@jax.custom_jvp
def quantile(x: Sample, weight: Sample, share: Scalar, window: Scalar) -> Scalar:
    """The `share` quantile of x. Its derivative averages over `window` of the weight on each side."""
    return _select(x, weight, share)


@quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    x, weight, share, window = primals
    value = quantile(*primals)
    low, high = _window_ends(*lax.stop_gradient((x, weight, share, _narrowed(window, share))))
    smooth = high > low
    width = jnp.where(smooth, (high - low) / 4, 1)
    step = lambda at: jax.nn.sigmoid((value - at) / width)
    below, inside = step(x), (low < x) & (x < high)
    density = weight * jnp.where(smooth, below * (1 - below) / width, x == value)
    # A mass nearby, as at a borrowing limit, would outweigh the quantile's neighbours. The kernel
    # then ends with the window, unless the quantile lies in that mass and moves with it.
    crowded = jnp.sum(jnp.where(inside, 0, density)) > _MOST_BEYOND_WINDOW * jnp.sum(density)
    cut = crowded & (low < value) & (value < high)
    least, most = jnp.where(cut, step(high), 0), jnp.where(cut, step(low), 1)
    below, density = jnp.clip(below, least, most), jnp.where(cut & ~inside, 0, density)
    # The share of the weight that lies below stays the same.
    excess = jnp.where(smooth, below - jnp.average(below, weights=weight), 0)
    shifted = smooth * (most - least) * jnp.sum(weight) * tangents[2]
    return value, (jnp.sum(density * tangents[0] - excess * tangents[1]) + shifted) / jnp.sum(density)


def share_up_to_zero(x: Sample, weight: Sample, window: Scalar) -> Scalar:
    """The share of the weight with x <= 0. Its derivative sees `window` of the weight on each side."""
    counted = (x <= 0).astype(x.dtype)
    share = jnp.average(counted, weights=weight)
    low, high = _window_ends(*lax.stop_gradient((x, weight, share, _narrowed(window, share))))
    low, high = jnp.minimum(low, 0), jnp.maximum(high, 0)
    # The kernel is flat between those ends, so a mass at zero leaves all of it to the rows above.
    # A row on an end counts half, which suits a column of few values too. But a lone mass there, as of
    # those on one benefit, is no density: it stays on its side, however far it outweighs the window.
    at_low, at_high = (jnp.sum(jnp.where(x == end, lax.stop_gradient(weight), 0)) for end in (low, high))
    on_end = lambda own, other: jnp.where(own > _MOST_UNEVEN_ENDS * other, 0, 0.5)
    part = ((low < x) & (x < high)).astype(x.dtype)
    part = jnp.where(x == low, on_end(at_low, at_high), jnp.where(x == high, on_end(at_high, at_low), part))
    part *= x != 0
    kernel = lax.stop_gradient(jnp.where((window > 0) & (part > 0), part / (high - low), 0))
    return jnp.average(with_slope_of(counted, -kernel * x), weights=weight)
