"""A declared household as the engine sees it, in one period and for one cell of types."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hhjax.declaration.economy import MARRIED, Continuous, Economy, Household, Markov, households, type_names
from hhjax.declaration.formulas import arguments, call, evaluate, per_member
from hhjax.declaration.model import Model, declare_at, varying_by_age
from hhjax.engine.chances import one_for_each
from hhjax.numerics.interpolation import Stencil, at_node, cubic_stencil, pick
from hhjax.numerics.kinks import with_kinks

# States by name. A Markov state is held as the index of its value.
States = dict[str, Array]

# Among more, a third is often within a bandwidth of the best two, so derivatives weigh them all.
_FEW_LEVELS = 3


def cell_shape(economy: Economy) -> tuple[int, ...]:
    """A cell is one combination of types. Cells never interact, so each is solved alone."""
    return tuple(len(shares) for shares in economy.types.values())


def open_grid(axes: Mapping[str, Array]) -> dict[str, Array]:
    """Each vector along an axis of its own, to broadcast against the others."""
    return dict(zip(axes, jnp.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))


class Period:
    """All kinds of household in period `t`, for the cell of types numbered `cell`."""

    def __init__(self, model: Model, t: Array | int, cell: Array | int) -> None:
        self.model, self.t, self.cell = model, jnp.asarray(t, jnp.int32), jnp.asarray(cell, jnp.int32)
        self.economy = declare_at(model, t)
        shape = cell_shape(self.economy)
        # Outside a program, JAX would compile each step of this for itself.
        unravel: Any = np.unravel_index if isinstance(cell, int) else jnp.unravel_index
        indices = [jnp.asarray(k, jnp.int32) for k in unravel(cell, shape)] if shape else []
        self.types = dict(zip(self.economy.types, indices, strict=True))
        self.problems = {s: Problem(self, s, h) for s, h in households(self.economy).items()}

    @property
    def main(self) -> "Problem":
        """The couple, or the only kind of household."""
        return next(iter(self.problems.values()))

    @property
    def growing(self) -> list["Problem"]:
        """The kinds of household whose assets declare a `growth`."""
        return [problem for problem in self.problems.values() if problem.household.assets.growth is not None]

    # Not cached: one that was first asked for inside a loop would leak that loop's tracers.
    @property
    def previous(self) -> "Period":
        return Period(self.model, jnp.maximum(self.t - 1, 0), self.cell)

    @property
    def next(self) -> "Period":
        return Period(self.model, jnp.minimum(self.t + 1, self.economy.periods - 1), self.cell)

    @property
    def varies(self) -> bool:
        """Whether another period's declaration can differ from this one's."""
        return bool(varying_by_age(self.model))


class Problem:
    """One kind of household. Its tables have the axes (mu, *passive, assets, *active).

    A passive state matters only through the bonus and the value of the future, so the
    budget and the drift matrices are shared by all its nodes. Without bargaining, the
    axis of mu has one node.
    """

    def __init__(self, period: Period, status: str, household: Household) -> None:
        self.period, self.status, self.household = period, status, household
        self.asset = household.assets.name
        self.members = 2 if status == MARRIED else 1
        marriage = period.economy.marriage
        self.weights = jnp.asarray(marriage.mu if marriage and status == MARRIED else [1.0], float)
        nodes = jnp.asarray(household.assets.nodes, float) + household.assets.limit
        self.savings, self.kinks = with_kinks(nodes, self._kinks_ahead())
        self.type_names = type_names(period.economy, status)
        self.fixed = {"t": period.t, **{own: period.types[name] for own, name in self.type_names.items()}}
        self.choices = {name: jnp.asarray(values, float) for name, values in household.choices.items()}
        self.options = math.prod(len(values) for values in self.choices.values())
        self.fine_choices = [name for name, values in self.choices.items() if len(values) > _FEW_LEVELS]
        self.uses = [*household.spending, *(use for group in household.endowments for use in group)]
        self.utilities = ["u_w", "u_m"] if self.members == 2 else ["u"]
        self.markov = {k: s for k, s in household.states.items() if isinstance(s, Markov)}
        self.nodes = {
            name: jnp.asarray(state.values if isinstance(state, Markov) else state.nodes, float)
            for name, state in household.states.items()
        }
        self.listed = self.choices | {name: self.nodes[name] for name in self.markov}
        laws = {k: s.transition if isinstance(s, Markov) else s.drift for k, s in household.states.items()}
        self.laws = {name: law for name, law in laws.items() if law is not None}
        read = {
            x for formula in (household.assets.resources, *self.laws.values()) for x in arguments(formula)
        }
        # Whether a choice can decide a Markov move.
        self.steers = any(x in self.choices for name in self.markov for x in arguments(self.laws.get(name)))
        self.active = [name for name in household.states if name in read or name in self.laws]
        self.passive = [name for name in household.states if name not in self.active]
        self.axes = [*self.passive, self.asset, *self.active]
        self.sizes = {self.asset: len(self.savings), **{k: len(v) for k, v in self.nodes.items()}}
        self.shape = (len(self.weights), *(self.sizes[name] for name in self.axes))

    def _kinks_ahead(self) -> Sequence[ArrayLike]:
        """Savings meet the budget of the next period."""
        period, own = self.period, self.household.assets.kinks
        if not (len(own) and period.varies):
            return own
        ahead = declare_at(period.model, jnp.minimum(period.t + 1, period.economy.periods - 1))
        return households(ahead)[self.status].assets.kinks

    @property
    def asset_nodes(self) -> Float[Array, " nodes"]:
        """Assets are known on the nodes on which they were saved."""
        return self.before.savings

    @property
    def before(self) -> "Problem":
        """The problem whose grids last period's states lie on."""
        return self.period.previous.problems[self.status] if self.period.varies else self

    @property
    def columns(self) -> list[str]:
        """The variables that a simulation reports."""
        results = ["resources", "C", "savings", *self.uses, *self.household.outputs]
        return [self.asset, *self.nodes, *self.choices, *results, *self.utilities]

    def axis(self, name: str) -> Array:
        """The nodes of a state as `States` holds them."""
        if name in self.markov:
            return jnp.arange(self.sizes[name], dtype=jnp.int32)
        return self.asset_nodes if name == self.asset else self.nodes[name]

    def grid(self) -> States:
        return open_grid({name: self.axis(name) for name in self.axes})

    def flat_nodes(self, names: list[str]) -> States:
        """The states `names` at every combination of their nodes, the last varying fastest."""
        shape = [self.sizes[name] for name in names]
        return {
            k: jnp.broadcast_to(x, shape).ravel()
            for k, x in open_grid({k: self.axis(k) for k in names}).items()
        }

    def choice_indices(self, option: Int[Array, "*points"]) -> dict[str, Array]:
        """An option is one combination of the discrete choices; the last varies fastest."""
        shape = [len(values) for values in self.choices.values()]
        table = np.indices(shape, dtype=np.int32).reshape(len(shape), self.options)
        return {name: pick(jnp.asarray(row), option) for name, row in zip(self.choices, table, strict=True)}

    def variables(self, held: Mapping[str, Array]) -> dict[str, Any]:
        """What formulas read: `held`, with indices of choices and Markov states as values."""
        return self.fixed | {k: pick(self.listed[k], x) if k in self.listed else x for k, x in held.items()}

    def held(self, values: Mapping[str, Array]) -> States:
        """The reverse of `variables`: choices and Markov states become the index of their nearest value."""
        types = {name: x.astype(jnp.int32) for name, x in values.items() if name in self.type_names}
        nearest = lambda k: jnp.argmin(jnp.abs(values[k][..., None] - self.listed[k]), axis=-1).astype(
            jnp.int32
        )
        return {name: nearest(name) if name in self.listed else x for name, x in values.items()} | types

    def resources(self, held: Mapping[str, Array]) -> Array:
        return evaluate(self.household.assets.resources, self.variables(held))

    def bonus(self, held: Mapping[str, Array]) -> list[Array]:
        formula = self.household.bonus
        return per_member(0.0 if formula is None else formula, self.variables(held), self.members)

    def drift(self, name: str, held: Mapping[str, Array]) -> Array:
        """A continuous state at the end of the period."""
        return evaluate(self.laws[name], self.variables(held)) if name in self.laws else held[name]

    def transition(self, name: str, held: Mapping[str, Array]) -> Sequence[Array]:
        """The probability of each value of a Markov state next period."""
        law = self.laws[name]
        if callable(law):
            return one_for_each(
                f"The transition of {name}", call(law, self.variables(held)), self.sizes[name]
            )
        return [pick(column, held[name]) for column in jnp.asarray(law, float).T]

    def moved(self, name: str, held: Mapping[str, Array]) -> Stencil:
        """Where a state other than assets stands at the end of the period."""
        if name in self.markov:
            weights = jnp.broadcast_arrays(*self.transition(name, held), held[name])[:-1]
            return Stencil(jnp.zeros(weights[0].shape, jnp.int32), weights)
        return cubic_stencil(self.nodes[name], self.drift(name, held))

    def stencils(self, states: States, rule: Any = cubic_stencil) -> list[Stencil]:
        """Where `states` stand on the axes of a table of this period's values."""
        return [at_node(states[k]) if k in self.markov else rule(self.axis(k), states[k]) for k in self.axes]

    def shocked(self) -> dict[str, Continuous]:
        return {k: s for k, s in self.household.states.items() if isinstance(s, Continuous) and s.shock}


def weighted(mu: Array, each: Sequence[Array]) -> Array:
    """The household's objective from its members'."""
    return each[0] if len(each) == 1 else mu * each[0] + (1 - mu) * each[1]
