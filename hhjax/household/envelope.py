"""The upper envelope: the best of the local optima that the EGM step found.

Rows run along axis 0. Any further axes are a batch, so `vmap` and broadcasting both work.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hhjax.household.egm import EndogenousGrid, Row, cell_of, egm_step, savings_in_cell
from hhjax.household.inverse import bounded_inverse
from hhjax.household.segments import Envelope, Queries, Segments, best_segment
from hhjax.numerics.curves import within
from hhjax.numerics.interpolation import as_column, pick, take, takes
from hhjax.numerics.staging import stage

# A segment is long if marginal utility's fall times consumption's rise exceeds this factor. With log
# utility, the curve through its ends is then over 0.003 too high.
_LONG = 9


@jax.jit
def upper_envelope(grid: EndogenousGrid, resources: Queries, corner: Queries) -> Envelope:
    """Compare every local maximum at each level of `resources`. It has no derivative.

    The local maxima are the rising segments of the grid that cover the resources, and the
    corner wherever its Kuhn-Tucker condition holds, however the grid folds over it.
    Ties go to the lowest savings. A segment is valued from its ends, which is rough if consumption
    rises severalfold along it. `optimal_savings` knows the utility function, and has no such limit.

    Args:
        grid: From `egm_step`.
        resources: Where to evaluate, in any order.
        corner: The value there of saving no more than the borrowing limit.
    """
    grid, resources, corner = lax.stop_gradient((grid, resources, corner))
    return _best(grid, resources, corner, partial(_from_the_ends, grid))


def _best(grid: EndogenousGrid, resources: Queries, corner: Queries, value_on: Callable) -> Envelope:
    rival = lambda resources, segment: value_on(resources, -jnp.inf, segment)
    return best_segment(grid.resources, resources, partial(value_on, resources, corner), rival)


def _from_the_ends(
    grid: EndogenousGrid, resources: Queries, corner: Queries | float, segment: Segments
) -> Queries:
    last = len(grid.resources) - 1
    left = jnp.clip(segment - 1, 0, last - 1)
    (m0, m1), (v0, v1), (w0, w1) = (takes(row, left, 2) for row in grid)
    width = m1 - m0
    between = within(jnp.clip((resources - m0) / width, 0, 1), v0, v1, w0 * width, w1 * width)
    beyond = v1 + w1 * (resources - m1)
    return jnp.where(
        segment == 0, corner, jnp.where(segment > last, beyond, jnp.where(width > 0, between, v0))
    )


def envelope_with_kinks(
    grid: EndogenousGrid,
    resources: Queries,
    corner: Queries,
    savings: Float[Array, " nodes"],
    continuation: Row,
    utility: Callable[[Array], Array],
) -> Envelope:
    """`upper_envelope`, with long segments valued by the objective itself.

    Where the value of saving turns flat or falls, as under an asset test, one segment spans a severalfold
    rise in consumption, however fine the grid. Its ends then say little of the value between them.
    """
    grid, resources, corner, savings, continuation = lax.stop_gradient(
        (grid, resources, corner, savings, continuation)
    )
    last, C, W = len(savings) - 1, grid.resources - as_column(savings, grid.resources), grid.marginal
    is_long = lambda: W[:-1] * C[1:] > _LONG * W[1:] * C[:-1]
    # Most blocks have none, and so skip the look-ups of utility.
    any_long = is_long().any()

    def corrected(value: Queries, resources: Queries, segment: Segments) -> Queries:
        left = jnp.clip(segment - 1, 0, last - 1)
        (m0, m1), (v0, v1), (w0, w1) = (takes(row, left, 2) for row in (grid.resources, continuation, W))
        share, width = jnp.clip((resources - m0) / (m1 - m0), 0, 1), pick(jnp.diff(savings), left)
        spent = stage(resources - pick(savings, left) - share * width)
        exact = lax.stop_gradient(utility(spent)) + within(share, v0, v1, w0 * width, w1 * width)
        return jnp.where((segment == left + 1) & take(is_long(), left), exact, value)

    def value_on(resources: Queries, corner: Queries | float, segment: Segments) -> Queries:
        value = lambda: _from_the_ends(grid, resources, corner, segment)
        return lax.cond(any_long, lambda: corrected(value(), resources, segment), value)

    return _best(grid, resources, corner, value_on)


@jax.jit
def envelope_policy(
    grid: EndogenousGrid, policy: Row, resources: Queries, corner: Queries, segment: Segments
) -> Queries:
    """A choice, such as consumption, along the segments that `upper_envelope` picked.

    It is linear on each segment, so it jumps where the winner changes branch. Past the last node
    it goes on along the last segment, or stays level if that does not rise.

    Args:
        grid: From `egm_step`.
        policy: The choice at each of its nodes.
        resources: As given to `upper_envelope`.
        corner: The choice there when saving no more than the borrowing limit.
        segment: From its result.
    """
    width = jnp.diff(grid.resources, axis=0)
    slope = jnp.where(width > 0, jnp.diff(policy, axis=0), 0) / jnp.where(width > 0, width, 1)
    # A line is anchored at its left end. The right one is vast where saving is worth nothing.
    intercept = jnp.where(width > 0, policy[:-1] - slope * grid.resources[:-1], policy[1:])
    # XLA keeps `slope` by itself. To stage it too would send even one short row through the thread pool.
    lines = stage(intercept), slope
    intercept, slope = (take(x, jnp.clip(segment - 1, 0, len(width) - 1)) for x in lines)
    return jnp.where(segment == 0, corner, intercept + slope * resources)


def optimal_savings(
    savings: Float[Array, " nodes"],
    continuation: Float[Array, "nodes *batch"],
    resources: Queries,
    utility: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
) -> tuple[Queries, Queries]:
    """Solve max U(resources - a) + continuation(a) over a >= savings[0], differentiably.

    This chains the EGM step, the envelope and the evaluation of the winner.

    Args:
        savings: Rising nodes, the first being the borrowing limit; four or more.
        continuation: The discounted expected value of each. It may be flat or fall, but must be finite.
        resources: Where to solve. Consumption is capped a little above 1e15, so keep them below that.
        utility: U(C).
        inverse: The inverse of U'.

    Returns:
        The best savings and their value.
    """
    if jnp.ndim(resources) == 0 and continuation.ndim == 1:
        saved, value = optimal_savings(savings, continuation, jnp.asarray(resources)[None], utility, inverse)
        return saved[0], value[0]
    inverse = partial(bounded_inverse, inverse)
    grid = egm_step(savings, continuation, lambda W: (inverse(W), utility(inverse(W))))
    corner = utility(resources - savings[0]) + continuation[:1]
    cell = cell_of(
        savings, envelope_with_kinks(grid, resources, corner, savings, continuation, utility).segment
    )
    window = jnp.stack([take(continuation, index) for index in cell.numbers])
    saved = savings_in_cell(cell, window, resources, savings[0], inverse)
    return saved, utility(resources - saved) + cell.value(window, saved)
