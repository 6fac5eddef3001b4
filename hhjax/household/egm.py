"""The EGM step: from the value of saving to consumption, without root finding.

Rows run along axis 0. Any further axes are a batch, so `vmap` and broadcasting both work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.numerics.curves import curve, neighbour, slope, slopes
from hhjax.numerics.interpolation import as_column, pick, picks
from hhjax.numerics.kinks import Kink
from hhjax.numerics.partials import by_partials
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]
Row = Float[Array, "nodes *batch"]
Window = Float[Array, "4 *points"]

# A cell is a cliff if the value of saving rises so many times faster in it than on either side.
_CLIFF = 4


class EndogenousGrid(NamedTuple):
    """For each savings node, the point at which the first-order condition holds."""

    resources: Row
    value: Row
    marginal: Row
    """The marginal value of wealth, W."""


@jax.jit
def marginal_values(savings: Float[Array, " nodes"], continuation: Row) -> Row:
    """W at each node: the slope of `continuation`, or at the top of a cliff that of the cliff.

    A jump up, as with a grant above a threshold, hardly shows in the slopes at its ends. This way the
    segment that starts at its top reaches down to all who would cut their consumption to get there.
    """
    index = jnp.arange(len(savings), dtype=jnp.int32)

    def secant(step: int) -> Row:
        cell = jnp.clip(index + step, 0, len(savings) - 2)
        low, high = picks(continuation, cell, [0, 1])
        return (high - low) * as_column(pick(1 / jnp.diff(savings), cell), continuation)

    # Interpolation can spread a jump over two cells, so the foot is looked for below both.
    foot, climb, beyond = secant(-3), secant(-1), secant(0)
    is_top = climb > _CLIFF * jnp.maximum(foot, beyond)
    return jnp.maximum(jnp.where(is_top, climb, slopes(savings, continuation)), 0)


def egm_step(
    savings: Float[Array, " nodes"], continuation: Row, respond: Callable[[Row], tuple[Row, Row]]
) -> EndogenousGrid:
    """Find the resources from which each level of savings is a local optimum.

    W is the slope of `continuation` itself. The envelope theorem would miss the effect of
    wealth on future bargaining (Hallengreen, Jørgensen and Olesen 2026, equation 36).

    Args:
        savings: Rising nodes, the first being the borrowing limit; four or more.
        continuation: The discounted expected value of each.
        respond: From W to the consumption C with U'(C) = W, and U(C). W is zero where
            `continuation` does not rise, so cap C, as `invert_marginal_utility` does.
    """

    def locate_points(marginal: Row) -> tuple[Row, Row]:
        consumption, utility = respond(marginal)
        return as_column(savings, marginal) + consumption, utility + continuation

    marginal = stage(marginal_values(savings, continuation))
    resources, value = stage(locate_points(marginal))
    return EndogenousGrid(resources, value, marginal)


class Cell(NamedTuple):
    """A cell of the savings grid with the node on either side, which its slopes need."""

    numbers: Int[Array, "4 *points"]
    nodes: Window

    def slopes(self, values: Window) -> Float[Array, "2 *points"]:
        """At both ends of the cell."""
        x, y = ((z[:2], z[1:3], z[2:]) for z in (self.nodes, values))
        return stage(slope(x, y))

    def curve(self, values: Window) -> Callable[[Values], Values]:
        """The curve through `values`, as a function of savings."""
        width = self.nodes[2] - self.nodes[1]
        rises = [width * s for s in jnp.unstack(self.slopes(values))]
        return lambda savings: curve((savings - self.nodes[1]) / width, values[1], values[2], *rises)

    def value(self, values: Window, savings: Values) -> Values:
        return self.curve(values)(savings)

    def floor(self, values: Window) -> Values:
        """The least that a plan here saves. It may run on into the cell below, unless that is a cliff."""
        x, y = self.nodes, values
        is_top = (y[1] - y[0]) * (x[2] - x[1]) > _CLIFF * jnp.maximum(y[2] - y[1], 0) * (x[1] - x[0])
        return jnp.where(is_top, x[1], -jnp.inf)

    def onto(self, kink: Kink, values: Window, savings: Values) -> Values:
        """Savings that are next to a kink, moved onto it unless the value jumps down on the way."""
        is_kink = jnp.abs(self.nodes[2:] - kink.point) < kink.reach / 3
        is_lower = jnp.any(is_kink & (values[2:] < values[1:2]), axis=0) | (kink.point < self.floor(values))
        return jnp.where((jnp.abs(savings - kink.point) < kink.reach) & ~is_lower, kink.point, savings)


@jax.jit
def cell_of(savings: Float[Array, " nodes"], segment: Int[Array, "*points"]) -> Cell:
    """The cell behind a segment as `upper_envelope` numbers them."""
    left = jnp.clip(segment - 1, 0, len(savings) - 2)
    steps = as_column(jnp.arange(-1, 3, dtype=jnp.int32), left[None])
    index = stage(neighbour(stage(left)[None] + steps, len(savings)))
    return Cell(index, pick(savings, index))


def savings_in_cell(
    cell: Cell, continuation: Window, resources: Values, limit: Array, inverse: Callable[[Array], Array]
) -> Values:
    """Savings at `resources`, linear between the cell's two endogenous points.

    This redoes the EGM step for one cell only, so derivatives need not pass through the rest.
    """
    low, high = jnp.unstack(inverse(cell.slopes(continuation)))
    least = jnp.maximum(jnp.minimum(cell.floor(continuation), resources), limit)
    return _along_segment(resources, cell.nodes[1], cell.nodes[2] - cell.nodes[1], low, high, least)


@by_partials
def _along_segment(
    resources: Values, left: Values, width: Values, low: Values, high: Values, limit: Array
) -> Values:
    """Savings, given the consumption `low` and `high` at the ends of the cell."""
    # On the way into a fold the endogenous points bunch, and their gap is no guide to the slope.
    span = jnp.maximum(width + high - low, 0.1 * width)
    ahead = resources - left - low
    inside = jnp.clip(ahead, 0, span)
    saved = left + inside * width / span + (ahead - inside) * jnp.minimum(width / span, 1)
    return jnp.maximum(jnp.minimum(saved, resources), limit)
