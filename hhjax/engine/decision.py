"""Choosing among options: a search over all without derivatives, then a close look at the best.

The solver, `Solution.at` and the simulation all decide this way. Only the close look is
differentiated, which is why a derivative costs less than a solve.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from hhjax.declaration.formulas import arguments
from hhjax.engine.methods import Saver
from hhjax.engine.problem import Problem, open_grid
from hhjax.engine.tables import Rows
from hhjax.household.choice import best_two
from hhjax.household.egm import Cell, cell_of
from hhjax.household.expectation import PRECISION
from hhjax.household.segments import Envelope
from hhjax.numerics.interpolation import as_column, as_matrix
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]

# Reverse mode keeps what carries this name and recomputes the rest.
SEARCH_RESULT, BEST_VALUE = "search", "value"


def recomputed(step: Callable, keep: tuple[str, ...] = (SEARCH_RESULT,)) -> Callable:
    """In reverse mode, keep what the searches found in `step` and work out the rest again."""
    policy = jax.checkpoint_policies.save_only_these_names(*keep)
    return jax.checkpoint(step, policy=policy, prevent_cse=False)


class Drift(eqx.Module):
    """Weights on a state's end-of-period nodes, which are the last axis."""

    matrix: Array
    reads: tuple[str, ...] = eqx.field(static=True)
    """The choices and states along the other axes."""


def drift_matrices(problem: Problem) -> dict[str, Drift]:
    axes = {name: jnp.arange(len(values), dtype=jnp.int32) for name, values in problem.choices.items()}
    axes |= {name: problem.axis(name) for name in problem.active}
    matrices = {}
    for name, law in problem.laws.items():
        read = {k: nodes for k, nodes in axes.items() if k == name or k in arguments(law)}
        matrix = as_matrix(problem.moved(name, open_grid(read)), problem.sizes[name])
        shape = (*(len(nodes) for nodes in read.values()), problem.sizes[name])
        matrices[name] = Drift(jnp.broadcast_to(matrix, shape), tuple(read))
    return matrices


def by_option(
    problem: Problem, matrices: Mapping[str, Drift], values: Float[Array, "assets block *active"]
) -> tuple[Float[Array, "assets columns"], Int[np.ndarray, "options points"]]:
    """Values at end-of-period states as values at today's states, and the column for each option and point.

    The columns stay in the order that the products leave them in, as few of some tables' entries are read.
    """
    number = {
        name: k for k, name in enumerate(["?block", "?assets", "?next", *problem.choices, *problem.active])
    }
    labels = [number[name] for name in ("?assets", "?block", *problem.active)]
    # In the declared order, so that a law reads today's value of the states before it.
    for name in problem.laws:
        matrix, own = matrices[name].matrix, [number[k] for k in matrices[name].reads]
        before = [number["?next"] if k == number[name] else k for k in labels]
        after = [k for k in labels if k not in own] + own
        values = jnp.einsum(values, before, matrix, [*own, number["?next"]], after, precision=PRECISION)
        labels = after
    wanted = [number[name] for name in (*problem.choices, "?block", *problem.active)]
    sizes = dict(zip(labels[1:], values.shape[1:], strict=True))
    columns = np.arange(math.prod(sizes.values()), dtype=np.int32).reshape(values.shape[1:])
    columns = columns.transpose([labels.index(k) - 1 for k in wanted if k in sizes])
    columns = columns.reshape([sizes.get(k, 1) for k in wanted])
    sizes |= {number[name]: len(options) for name, options in problem.choices.items()}
    columns = np.broadcast_to(columns, [sizes[k] for k in wanted]).reshape(problem.options, -1)
    return stage(values.reshape(len(values), -1)), columns


def labels_of(problem: Problem, segments: Int[Array, "options *points"]) -> Array:
    """A label holds an option and its best segment in one number."""
    return segments + as_column(
        jnp.arange(problem.options, dtype=jnp.int32) * (len(problem.savings) + 1), segments
    )


def remember(labels: Array, problem: Problem) -> Array:
    """Mark labels as worth keeping for reverse mode, in the smallest type that holds them."""
    small = np.min_scalar_type(problem.options * (len(problem.savings) + 1))
    return checkpoint_name(labels.astype(small), SEARCH_RESULT).astype(jnp.int32)


def finalists(problem: Problem, found: Envelope, extra: Float[Array, "options points"]) -> list[Array]:
    """The labels of the best option and, if there is one, the runner-up.

    `found` has the axes (queries, options, points), and `extra` adds to its values.
    """
    stride = len(problem.savings) + 1
    extra = lax.stop_gradient(extra)
    options = [
        (found.value[:, k] + extra[k][None], found.segment[:, k] + k * stride) for k in range(problem.options)
    ]
    best = best_two(options) if problem.options > 1 else [found.segment[:, 0]]
    return [remember(label, problem) for label in best]


def unpack(problem: Problem, label: Int[Array, "*points"]) -> tuple[Array, Cell]:
    """The option and the cell of the savings grid that a label holds."""
    stride = jnp.int32(len(problem.savings) + 1)
    return lax.div(label, stride), cell_of(problem.savings, lax.rem(label, stride))


class Plan(NamedTuple):
    """How much to save under one option, and the household's value of that without its bonus."""

    savings: Values
    C: Values
    value: Values


def plan(
    saver: Saver, rows: Rows, cell: Cell, continuation: Array, resources: Values, savings: Values
) -> Plan:
    C = resources - savings
    return Plan(savings, C, stage(saver.utility(C, rows) + cell.value(continuation, savings)))
