"""The within-period problem, solved once on a grid of total consumption and looked up after."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.formulas import arguments, evaluate, per_member
from hhjax.engine.problem import Problem, weighted
from hhjax.household.allocation import Allocation, allocate
from hhjax.household.inverse import InverseMarginalUtility
from hhjax.method import Method
from hhjax.numerics.interpolation import (
    Stencil,
    as_column,
    at_node,
    even_cubic,
    even_cubic_stencil,
    interpolate,
    pick,
    picks,
    split_position,
)
from hhjax.numerics.logarithm import log
from hhjax.numerics.octaves import Octaves
from hhjax.numerics.partials import by_partials
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]

FINER = 16


class Rows(NamedTuple):
    """Which utility function applies: a row of the tables, moved `share` of the way to the next."""

    row: Int[Array, "*points"]
    share: Values | None = None

    def blend(self, look_up: Callable[[Array], Values]) -> Values:
        here = look_up(self.row)
        return here if self.share is None else here + self.share * (look_up(self.row + 1) - here)

    @property
    def stencil(self) -> Stencil:
        return at_node(self.row) if self.share is None else Stencil(self.row, [1 - self.share, self.share])


def conditions(problem: Problem) -> dict[str, int]:
    """The discrete variables that the within-period problem reads, and how many values each has."""
    household, economy = problem.household, problem.period.economy
    read = {x for formula in (household.utility, *household.endowments.values()) for x in arguments(formula)}
    sizes = {own: len(economy.types[name]) for own, name in problem.type_names.items()}
    sizes |= {name: problem.sizes[name] for name in problem.markov}
    sizes |= {name: len(values) for name, values in problem.choices.items()}
    return {name: size for name, size in sizes.items() if name in read}


def row_of(problem: Problem, held: Mapping[str, Array], mu_node: Array) -> Int[Array, "..."]:
    """Rows run over the conditions, and within each over the nodes of mu."""
    index = jnp.zeros((), jnp.int32)
    for name, size in conditions(problem).items():
        index = index * size + {**problem.fixed, **held}[name]
    return (index * len(problem.weights) + mu_node).astype(jnp.int32)


def budgets_of(problem: Problem, variables: Mapping[str, Array], C: Array) -> dict[tuple[str, ...], Array]:
    """The total for each tuple of uses, with money first."""
    household = problem.household
    endowments = {group: evaluate(amount, variables) for group, amount in household.endowments.items()}
    return {tuple(household.spending) or ("C",): C} | endowments


def solve_within_period(
    problem: Problem, variables: Mapping[str, Array], mu: Array, C: Array, thorough: bool = True
) -> tuple[Allocation, list[Array]]:
    """The exact allocation at one point, with the money budget first, and each member's utility."""
    household = problem.household
    each = lambda amounts: per_member(household.utility, {**variables, **amounts}, problem.members)
    budgets = budgets_of(problem, variables, C)
    allocation = allocate(lambda amounts: weighted(mu, each(amounts)), budgets, thorough=thorough)
    return allocation, each(allocation.amounts)


class Responses(NamedTuple):
    """C and U(C) by marginal utility W. Lines between the nodes are enough to find the best segment."""

    grid: Octaves
    C: Float[Array, "rows lookup"]
    level: Float[Array, "rows lookup"]

    def __call__(self, W: Values, row: Array) -> tuple[Values, Values]:
        cell, share = self.grid.locate(W)
        first = row * self.C.shape[1] + cell
        ends = (picks(table.ravel(), first, [0, 1]) for table in (self.C, self.level))
        C, level = (left + share * (right - left) for left, right in ends)
        return C, level


@by_partials
def _hermite(past: Values, below: Values, step: Array, level: list[Values], worth: list[Values]) -> Values:
    """The cubic with these levels and slopes in log C, and its tangents beyond the cell."""
    share, chord = jnp.minimum(past, 1), level[1] - level[0]
    rest, rises = 1 - share, [step * w for w in worth]
    bulge = rest * (rises[0] - chord) + share * (chord - rises[1])
    return level[0] + share * (chord + rest * bulge) + (past - share) * rises[1] + below * worth[0]


class Doubts(NamedTuple):
    """What `engine.doubts` warns of. Each is an index, or -1."""

    last_node_missed: Int[Array, ""]
    use_with_pole: Int[Array, ""]


class Tables(eqx.Module):
    """The household's utility U and what goes with it, on nodes that are even in log C."""

    first: Float[Array, ""]
    step: Float[Array, ""]
    level: Float[Array, "rows nodes"]
    worth: Float[Array, "rows nodes"]
    """C U'(C): the slope of U in log C."""
    gap: Float[Array, "rows nodes"]
    """Her utility less his."""
    shares: Float[Array, "rows nodes uses"]
    inverse: InverseMarginalUtility
    respond: Responses
    fine_C: Float[Array, "rows finer"]
    valid: Bool[Array, "rows nodes"]
    inverse_holds: Bool[Array, "rows nodes"]
    """Whether the method's own inverse, if it has one, is sound."""
    doubts: Doubts
    method: Method = eqx.field(static=True)

    @property
    def lowest(self) -> Float[Array, ""]:
        return jnp.exp(self.first)

    @property
    def highest(self) -> Float[Array, ""]:
        return jnp.exp(self.first + self.step * (self.level.shape[1] - 1))

    @jax.jit
    def _position(self, C: Values) -> Values:
        return jnp.maximum((log(jnp.maximum(C, self.lowest)) - self.first) * (1 / self.step), 0)

    def _stencil(self, C: Values) -> Stencil:
        count = self.level.shape[1]
        return even_cubic_stencil(jnp.minimum(stage(self._position(C)), count - 1), count)

    @jax.jit
    def utility(self, C: Values, rows: Rows) -> Values:
        """U(C). Below the table it follows the tangent, so that no budget gives NaN."""
        count = self.level.shape[1]
        position = stage(self._position(C))
        cell, past = split_position(position, count - 2)
        below = jnp.minimum(C / self.lowest - 1, 0)
        ends = lambda row: (picks(x.ravel(), row * count + cell, [0, 1]) for x in (self.level, self.worth))
        return rows.blend(lambda row: _hermite(past, below, self.step, *ends(row)))

    def shortfall(self, C: Values, rows: Rows) -> Values:
        """What the tangent takes from the utility of the lowest node."""
        return jnp.minimum(C / self.lowest - 1, 0) * rows.blend(lambda row: pick(self.worth[:, 0], row))

    def utility_gap(self, C: Values, rows: Rows) -> Values:
        position = jnp.minimum(stage(self._position(C)), self.gap.shape[1] - 1)
        return rows.blend(lambda row: even_cubic(self.gap, row, position))

    @jax.jit
    def scale(self, C: Values, rows: Rows) -> Values:
        """Roughly C U'(C), the unit in which smoothing bandwidths are given."""
        count = self.level.shape[1]
        node, _ = split_position(stage(self._position(C)) + 0.5, count - 1)
        return pick(self.worth.ravel(), rows.row * count + node)

    def marginal(self, C: Values, rows: Rows) -> Values:
        return jnp.exp(interpolate(jnp.log(self.worth), [rows.stencil, self._stencil(C)])) / C

    def consumption(self, W: Values, rows: Rows) -> Values:
        if rows.share is None:
            return self.inverse(W, rows.row)
        both = jnp.stack([rows.row, rows.row + 1]).reshape(
            2, *(1,) * (W.ndim - rows.row.ndim), *rows.row.shape
        )
        here, beside = jnp.unstack(self.inverse(W[None], both))
        return here + rows.share * (beside - here)

    def search_position(self, W: Values) -> Values:
        return jnp.clip(self.inverse.position(W), 0, self.inverse.log_C.shape[1] - 1)

    def rough_consumption(self, position: Values, rows: Rows) -> Values:
        """C at the nearest of many positions, in float32: one look-up a row is all a search can afford."""
        nearest = stage(split_position(position * FINER + 0.5, self.fine_C.shape[1] - 1)[0])
        rows = jax.tree.map(
            lambda x: x.astype(jnp.float32) if jnp.issubdtype(x.dtype, jnp.floating) else x, rows
        )
        return rows.blend(lambda row: pick(self.fine_C.ravel(), row * self.fine_C.shape[1] + nearest))

    def allocation(
        self, problem: Problem, variables: Mapping[str, Array], C: Values, rows: Rows
    ) -> dict[str, Array]:
        """The amount of each use. Every budget is met exactly."""
        if not problem.uses:
            return {}
        use = at_node(as_column(jnp.arange(len(problem.uses)), C[None]))
        # A cubic can dip below zero beside a corner.
        shares = interpolate(self.shares, stage([rows.stencil, self._stencil(C), use]))
        shares = stage(jnp.maximum(shares, jnp.finfo(C.dtype).eps))
        by_use = dict(zip(problem.uses, jnp.unstack(shares), strict=True))
        return {
            use: amount * by_use[use] / sum(by_use[other] for other in group)
            for group, amount in budgets_of(problem, variables, C).items()
            for use in group
            if use in by_use
        }


def row_conditions(problem: Problem) -> tuple[dict[str, Any], np.ndarray]:
    """For each row, the index of each condition and the node of mu."""
    sizes = conditions(problem)
    shape = (*sizes.values(), len(problem.weights))
    *indices, mu_node = np.indices(shape, dtype=np.int32).reshape(len(shape), math.prod(shape))
    return dict(zip(sizes, indices, strict=True)), mu_node


def tables_at(tables: dict[str, Tables], t: Array) -> dict[str, Tables]:
    return jax.tree.map(lambda x: x[t] if len(x) > 1 else x[0], tables)
