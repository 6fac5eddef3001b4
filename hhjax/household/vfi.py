"""Value function iteration: a scan over the savings nodes, then a search within the best cell.

Rows run along axis 0, as in the EGM step, whose numbering of segments this shares.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.household.egm import Cell, Row, Values, Window
from hhjax.household.segments import Envelope, Queries
from hhjax.numerics.curves import slopes, within
from hhjax.numerics.interpolation import pick, take
from hhjax.numerics.scalar import maximise
from hhjax.numerics.staging import stage


def best_cell(
    savings: Float[Array, " nodes"],
    continuation: Row,
    resources: Queries,
    utility: Callable[[Array], Array],
    marginal: Callable[[Array], Array],
) -> Envelope:
    """Compare every affordable node, so that a value which is not concave does no harm."""

    def compare(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        value = stage(utility(resources - savings[k]) + continuation[k][None])
        better = (value > best[0]) & (resources > savings[k])
        return jnp.where(better, value, best[0]), jnp.where(better, k, best[1])

    corner = utility(resources - savings[0]) + continuation[:1]
    affordable = jnp.sum(savings < resources.max(), dtype=jnp.int32)
    _, node = lax.fori_loop(jnp.int32(1), affordable, compare, (corner, jnp.zeros(corner.shape, jnp.int32)))
    rises = stage(slopes(savings, continuation))
    segment = stage(node + (take(rises, node) > marginal(resources - pick(savings, node))))

    # Options are ranked by their optimum, which on a coarse grid is far above the best node.
    left = jnp.clip(segment - 1, 0, len(savings) - 2)
    start, end = pick(savings, left), pick(savings, left + 1)
    ends = stage([take(row, left + k) for row in (continuation, rises) for k in (0, 1)])
    width = end - start

    def objective(a: Array) -> Array:
        share = jnp.minimum((a - start) / width, 1)
        future = within(share, ends[0], ends[1], width * ends[2], width * ends[3])
        return utility(resources - a) + future + ends[3] * jnp.maximum(a - end, 0)

    top = jnp.maximum(jnp.where(segment == len(savings), resources, jnp.minimum(end, resources)), start)
    return Envelope(stage(objective(maximise(objective, start, top, sections=8))), segment)


def savings_by_search(
    cell: Cell, continuation: Window, resources: Values, nodes: Float[Array, " nodes"], utility: Callable
) -> Values:
    """The best savings in and just around a cell, which may have been picked roughly."""
    left, right = cell.nodes[1], cell.nodes[2]
    margin = 0.5 * (right - left) + 0.01 * jnp.abs(resources - left)
    high = jnp.maximum(
        jnp.where(right == nodes[-1], resources, jnp.minimum(right + margin, resources)), nodes[0]
    )
    low = jnp.clip(jnp.maximum(left - margin, cell.floor(continuation)), nodes[0], high)
    future = cell.curve(continuation)
    return maximise(lambda a: utility(resources - a) + future(a), low, high)
