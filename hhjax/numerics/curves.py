"""Interpolation that keeps a curve monotone and concave where its nodes are."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.numerics.division import quotient
from hhjax.numerics.interpolation import as_column, locate, pick, takes
from hhjax.numerics.partials import by_partials
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]


def tiny(like: Array) -> float:
    """A positive number whose square, and the reciprocal of that, the dtype can hold."""
    return 1e-100 if like.dtype == jnp.float64 else 1e-17


def neighbour(index: Int[Array, "*points"], count: int) -> Int[Array, "*points"]:
    """Node `index`, or past either end the third node from it, which makes `slope` one-sided."""
    return jnp.where(index < 0, 2, jnp.where(index >= count, count - 3, index))


@by_partials
def slope(x: tuple[Values, Values, Values], y: tuple[Values, Values, Values]) -> Values:
    """The slope at the second of three points; zero where the curve turns.

    It interpolates the reciprocals of the two secants, which gives their product over the outer one.
    A value function's reciprocal slope is close to linear in wealth, so this beats the three-point rule.
    """
    before, after = x[1] - x[0], x[2] - x[1]
    rise, next_rise = y[1] - y[0], y[2] - y[1]
    # The secants times both widths. XLA gives a kernel of its own to any quotient that is read twice.
    left, right = rise * after, next_rise * before
    outer = jnp.where(left > 0, y[2] - y[0], y[0] - y[2]) * (before * after / (before + after))
    product = jnp.where(before > 0, rise, -rise) * jnp.abs(next_rise)
    # One-sided rules extrapolate, and must not reach a reciprocal of zero. But a first value may lie vastly
    # below the rest, as with nothing to eat, and at a bounded slope it would spread over its whole cell.
    least = 0.25 * jnp.minimum(jnp.abs(left), jnp.abs(right))
    least = jnp.where((before < 0) & (outer > 0), jnp.abs(product) * tiny(left), least)
    scale = jnp.maximum(outer, least + tiny(left))
    return quotient(jnp.where(left * right > 0, product, 0), scale)


@jax.jit
def slopes(nodes: Float[Array, "n *#batch"], values: Float[Array, "n *batch"]) -> Array:
    """`slope` at every node of a row of three or more."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    nodes = as_column(nodes, values) if nodes.ndim == 1 else nodes
    left, right = neighbour(index - 1, len(values)), neighbour(index + 1, len(values))
    x, y = ((pick(z, left), z, pick(z, right)) for z in (nodes, values))
    return slope(x, y)


def within(share: Values, y0: Values, y1: Values, rise0: Values, rise1: Values) -> Values:
    """The curve at `share` of a cell, from its end values and end slopes times its width.

    This is a rational Hermite form. It is as accurate as the cubic, but stays between the
    chord and the tangents however steep one end is.
    """
    chord = y1 - y0
    p, q = rise0 - chord, chord - rise1
    bends = p * q > tiny(p) ** 2
    bulge = quotient(jnp.where(bends, q * q, 0), jnp.where(bends, p * share + q * (1 - share), 1))
    # From the upper end, so that the rounding of a vast first value stays out of the cell.
    return y1 - (1 - share) * (jnp.where(bends, rise1, chord) + (1 - share) * bulge)


@by_partials
def curve(share: Values, y0: Values, y1: Values, rise0: Values, rise1: Values) -> Values:
    """`within`, continued by its tangent below the cell and with its curvature above."""
    inside = jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
    outside = share - inside
    flattening = jnp.clip((jnp.abs(rise0) - jnp.abs(rise1)) / (jnp.abs(rise0) + tiny(y0)), 0, 1)
    tail = jnp.where(share > 1, rise1, rise0) / (1 + 0.5 * flattening * jnp.maximum(outside, 0))
    return within(inside, y0, y1, rise0, rise1) + outside * tail


def open_curve(share: Values, y0: Values, y1: Values, rise0: Values, rise1: Values) -> Values:
    """`curve` for points that may lie below the first node.

    Its tangent there is bounded, or it would square a vast first value in every period.
    """
    most = 4 * jnp.abs(y1 - y0)
    return curve(share, y0, y1, jnp.where(share < 0, jnp.clip(rise0, -most, most), rise0), rise1)


@jax.jit
def interpolate_curve(
    nodes: Float[Array, " n"], values: Float[Array, "n *batch"], x: Float[Array, "k *#batch"]
) -> Float[Array, "k *batch"]:
    """Each row of `values` at the points `x`."""
    cell, rises = locate(nodes, x), stage(slopes(nodes, values))
    left = pick(nodes, cell)
    width = pick(nodes, cell + 1) - left
    (y0, y1), (s0, s1) = (takes(z, cell, 2) for z in (values, rises))
    return open_curve((x - left) / width, y0, y1, s0 * width, s1 * width)
