"""Warnings for moments, formulas and first states that rest on a comparison, where that spoils derivatives.

`panel["A"] < 1` has no derivative, so households that drift across the threshold go uncounted.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hhjax.declaration.model import Model
from hhjax.engine.population import Draw
from hhjax.engine.probes import POINTS, Probe, output_probes, probes
from hhjax.engine.problem import Period, Problem
from hhjax.engine.records import column_of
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
    summarise: Callable[[Panel], Mapping[str, Array]],
    panel: Callable[[], Panel],
    unsafe: Mapping[str, bool],
    steps: Collection[str] = (),
) -> Compared:
    """`unsafe` names the columns to look at, and whether a comparison with zero counts.

    The columns in `steps` are comparisons themselves.
    """
    unsafe = {**unsafe, **dict.fromkeys(steps, True)}

    def of_columns(*columns: Array) -> Mapping[str, Array]:
        blank = panel()
        probe = _Probe(*(getattr(blank, field.name) for field in fields(blank)))
        watched = {k: jnp.floor(x) if k in steps else x for k, x in zip(unsafe, columns, strict=True)}
        return summarise(replace(probe, _columns=blank._columns | watched))

    shapes = jax.eval_shape(lambda: [panel()._columns[name] for name in unsafe])
    program, found = jax.make_jaxpr(of_columns, return_shape=True)(*shapes)
    compared = {}
    for position, (name, at_zero) in enumerate(unsafe.items()):
        if moments := list(compress(sorted(found), steps_in(program.jaxpr, position, at_zero))):
            compared[name] = moments
    return compared


def warn_if_columns_move(
    compared: Compared, columns: Mapping[str, Array], steps: Collection[str] = ()
) -> None:
    for name, moments in compared.items():
        # A step has no derivative to watch for, and nearly any parameter moves consumption.
        warn_if_differentiated(
            columns["C" if name in steps else name],
            f"The derivatives of {', '.join(map(repr, moments))} miss the households that cross a threshold "
            f"in {name!r}, as a comparison has no derivative. Use panel.share_below for a continuous column, "
            "panel.indicator for a choice, and panel['married'] as it is.",
        )


def outputs_that_step(period: Period) -> list[str]:
    """The columns of outputs such as `C < 0.5`."""

    def results(probe: Probe, x: Array) -> list[Array]:
        # A comparison of one number does not count, which suits the variables that have few values.
        return probe.results(lambda name: jnp.ones(()) if name in probe.problem.listed else x)

    steps = lambda probe: any(steps_in(jax.make_jaxpr(partial(results, probe))(POINTS).jaxpr, 0))
    return [column_of(probe.problem, probe.name) for probe in output_probes(period) if steps(probe)]


def _shocked(problem: Problem) -> list[str]:
    return [*problem.shocked(), *[problem.asset] * bool(problem.household.assets.shocks)]


def warn_if_formulas_step(model: Model, columns: Mapping[str, Array]) -> None:
    """As in `jnp.where(y < self.threshold, benefit, 0)`, if the threshold moves, or the shocks to `y` do."""
    problems = Period(model, 0, 0).problems.values()
    shocked = sorted({column_of(problem, name) for problem in problems for name in _shocked(problem)})

    def results(model: Model, states: dict[str, Array], other: Array) -> dict[str, Array]:
        def value_of(problem: Problem, name: str) -> Array:
            if name in _shocked(problem):
                return states[column_of(problem, name)]
            follows_kinks = len(problem.kinks) and name in (problem.asset, "savings")
            return jnp.ones(()) if name in problem.listed or follows_kinks else other

        return {
            probe.label: sum(map(jnp.sum, probe.results(partial(value_of, probe.problem))), jnp.zeros(()))
            for probe in probes(Period(model, 0, 0))
        }

    inputs = model, dict.fromkeys(shocked, POINTS), POINTS
    program, found = jax.make_jaxpr(results, return_shape=True)(*inputs)
    causes = [(path[0].name, x) for path, x in jax.tree.leaves_with_path(model)]
    for position, (name, x) in enumerate(causes + [(name, columns[name]) for name in shocked]):
        for label in compress(sorted(found), steps_in(program.jaxpr, position)):
            warn_if_differentiated(
                x,
                f"Derivatives miss any jump where {name!r} takes households across a threshold in {label}, "
                "as a comparison has no derivative. Write a mere bend with jnp.maximum. Spread a jump over a "
                "few cells with jax.nn.sigmoid or, if it is in savings that meet no shock, list it among the "
                "kinks.",
            )


def warn_if_first_states_step(model: Model, n: int, given: Collection[str]) -> None:
    """As in `draw.uniform() < self.share`. States that the user has `given` do not count."""

    def first_states(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
        problem = Period(model, 0, 0).main
        declared = problem.period.economy.initial(Draw(jax.random.key(0), n))
        first = {name: jnp.asarray(x, float) for name, x in declared.items() if name not in given}
        # A Markov state's draw becomes the nearest value. That loses nothing if the values move with it.
        chains = [name for name, x in first.items() if name in problem.markov and x.ndim]
        values = {name: jnp.round(problem.nodes[name]) if name in chains else jnp.zeros(()) for name in first}
        return first | {name: jnp.round(first[name]) for name in chains}, values

    program, (found, _) = jax.make_jaxpr(first_states, return_shape=True)(model)
    for position, (path, parameter) in enumerate(jax.tree.leaves_with_path(model)):
        steps, values_move = np.array(steps_in(program.jaxpr, position), bool).reshape(2, len(found))
        for state in compress(sorted(found), steps & ~values_move):
            warn_if_differentiated(
                parameter,
                f"The derivatives in {path[0].name!r} miss the households whose first state {state!r} it "
                "changes, as a comparison has no derivative. Use draw.choice in the declaration's `initial`.",
            )
