"""Warnings for moments and first states that rest on a comparison, where that spoils derivatives.

`panel["A"] < 1` has no derivative, so households that drift across the threshold go uncounted.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from itertools import compress

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from hhjax.declaration.model import Model, declare_at
from hhjax.engine.population import Draw
from hhjax.numerics.jumps import Statistic
from hhjax.numerics.steps import steps_in
from hhjax.numerics.tracing import warn_if_differentiated
from hhjax.panel import Panel, Scalar

# For each column that is compared, the moments that rest on it.
Compared = Mapping[str, list[str]]


class _Probe(Panel):
    """Its helpers hide their own comparisons, which are sound, and show those in their arguments."""

    def _summarise(self, statistic: Statistic, x: ArrayLike, where: ArrayLike, keep_lines: bool) -> Scalar:
        found = jax.lax.stop_gradient(super()._summarise(statistic, x, where, keep_lines))
        return found + jnp.sum(jnp.asarray(x, float)) + jnp.sum(jnp.asarray(where, float))


def compared_by_hand(
    summarise: Callable[[Panel], Mapping[str, Array]], panel: Callable[[], Panel], unsafe: Mapping[str, bool]
) -> Compared:
    """`unsafe` names the columns to look at, and whether a comparison with zero counts."""

    def of_columns(*columns: Array) -> Mapping[str, Array]:
        blank = panel()
        probe = _Probe(*(getattr(blank, field.name) for field in fields(blank)))
        watched = dict(zip(unsafe, columns, strict=True))
        return summarise(replace(probe, _columns=blank._columns | watched))

    shapes = jax.eval_shape(lambda: [panel()._columns[name] for name in unsafe])
    program, found = jax.make_jaxpr(of_columns, return_shape=True)(*shapes)
    compared = {}
    for position, (name, at_zero) in enumerate(unsafe.items()):
        if moments := list(compress(sorted(found), steps_in(program.jaxpr, position, at_zero))):
            compared[name] = moments
    return compared


def warn_if_columns_move(compared: Compared, columns: Mapping[str, Array]) -> None:
    for name, moments in compared.items():
        warn_if_differentiated(
            columns[name],
            f"The derivatives of {', '.join(map(repr, moments))} miss the households that cross a threshold "
            f"in {name!r}, as a comparison has no derivative. Use panel.share_below for a continuous column, "
            "panel.indicator for a choice, and panel['married'] as it is.",
        )


def warn_if_first_states_step(model: Model, n: int, given: Collection[str]) -> None:
    """As in `draw.uniform() < self.share`. States that the user has `given` do not count."""

    def first_states(model: Model) -> dict[str, Array]:
        declared = declare_at(model, 0).initial(Draw(jax.random.key(0), n))
        return {name: jnp.asarray(x, float) for name, x in declared.items() if name not in given}

    program, found = jax.make_jaxpr(first_states, return_shape=True)(model)
    for position, (path, parameter) in enumerate(jax.tree.leaves_with_path(model)):
        for state in compress(sorted(found), steps_in(program.jaxpr, position)):
            warn_if_differentiated(
                parameter,
                f"The derivatives in {path[0].name!r} miss the households whose first state {state!r} it "
                "changes, as a comparison has no derivative. Use draw.choice in the declaration's `initial`.",
            )
