"""The inverse marginal utility, tabulated once by flipping the axes: the "i" of iEGM."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.errors import unknown
from hhjax.numerics.curves import interpolate_curve, tiny
from hhjax.numerics.interpolation import even_cubic
from hhjax.numerics.logarithm import log
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]
Row = Int[Array, "#*points"] | int

INTERPOLATIONS = ("cubic", "log", "linear", "reciprocal")

_LOOKUP_NODES = 512
# Where saving is worth nothing, consumption is unbounded; this stands in for infinity.
_LARGEST_LOG_C = 35.0
# Consumption above this is drawn toward that stand-in.
LARGEST_SOUND_C = 1e15


class InverseMarginalUtility(eqx.Module):
    """Consumption as a function of marginal utility W, for one or more utility functions.

    The table is even in log W, so a look-up needs no search. It is continued linearly in
    logs, in which CRRA utility is exact.
    """

    first: Float[Array, ""]
    step: Float[Array, ""]
    log_C: Float[Array, "rows nodes"]

    @jax.jit
    def __call__(self, W: Values, row: Row = 0) -> Values:
        """The C at which utility function number `row` has slope W, capped a little above 1e15."""
        position = stage(self.position(W))
        return bounded_exp(stage(even_cubic(self.log_C, jnp.asarray(row, jnp.int32), position)))

    def position(self, W: Values) -> Values:
        """Where W lies in the table, counted in nodes."""
        W = jnp.asarray(W, float)
        return (log(jnp.maximum(W, tiny(W))) - self.first) * (1 / self.step)


def bounded_exp(log_C: Values) -> Values:
    return jnp.exp(jnp.minimum(log_C, _LARGEST_LOG_C))


def bounded_inverse(inverse: Callable[[Values], Values], W: Values) -> Values:
    """`inverse(W)`, with finite values and derivatives also where saving is worth nothing or less."""
    worthless, largest = W <= 0, jnp.exp(_LARGEST_LOG_C)
    return jnp.where(worthless, largest, jnp.minimum(inverse(jnp.where(worthless, 1, W)), largest))


def invert_marginal_utility(
    C: Float[Array, "*#rows nodes"], marginal: Float[Array, "*rows nodes"], interpolation: str = "cubic"
) -> InverseMarginalUtility:
    """Flip a table of marginal utility.

    Args:
        C: Rising, positive levels of consumption; three or more.
        marginal: U'(C), positive and falling, with one row for each utility function.
        interpolation: Between the nodes: a shape-preserving "cubic" or a line in "log"s,
            "linear" in levels, or a line in the "reciprocal" of C.
    """
    if interpolation not in INTERPOLATIONS:
        raise unknown("interpolation", interpolation, INTERPOLATIONS)
    log_W = jnp.log(jnp.atleast_2d(marginal))[:, ::-1]
    # Lines have kinks, which the even table must resolve.
    count = max(_LOOKUP_NODES if interpolation == "cubic" else 16 * _LOOKUP_NODES, 2 * log_W.shape[1])
    # Two steps of margin keep the end cells, which set the extrapolation, straight.
    step = (log_W.max() - log_W.min()) / (count - 5)
    first = log_W.min() - 2 * step
    even = first + step * jnp.arange(count)

    def between(known: Array, log_C: Array, log_W: Array) -> Array:
        if interpolation == "cubic":
            return interpolate_curve(known, log_C, log_W)
        if interpolation == "log":
            return jnp.interp(log_W, known, log_C)
        power = 1 if interpolation == "linear" else -1
        return power * jnp.log(jnp.interp(jnp.exp(log_W), jnp.exp(known), jnp.exp(power * log_C)))

    def flip(known: Array, log_C: Array) -> Array:
        inside = jnp.clip(even, known[0], known[-1])
        end_slope = jnp.where(
            even < known[0],
            (log_C[1] - log_C[0]) / (known[1] - known[0]),
            (log_C[-1] - log_C[-2]) / (known[-1] - known[-2]),
        )
        return between(known, log_C, inside) + (even - inside) * end_slope

    log_C = jnp.broadcast_to(jnp.log(C)[..., ::-1], log_W.shape)
    return InverseMarginalUtility(first, step, jax.vmap(flip)(log_W, log_C))
