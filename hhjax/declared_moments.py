"""The one program that solves a declared model, simulates it and summarises the panel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hhjax.declaration.model import Model, as_arrays
from hhjax.declared_panel import panel_from, unseated
from hhjax.engine.backward import Outlook, solve_cell
from hhjax.engine.diagnosis import all_sound
from hhjax.engine.draws import has_chances, waver_names
from hhjax.engine.fingerprint import declaration_text, trace_text
from hhjax.engine.flatness import are_too_many
from hhjax.engine.forward import Simulated, simulate_all
from hhjax.engine.outline import outline
from hhjax.engine.problem import Period
from hhjax.engine.records import FATAL, TOO_FLAT, Record, blank_record, unsafe_to_compare
from hhjax.engine.tables import Tables
from hhjax.engine.twins import as_lived, has_twins, last_twins
from hhjax.engine.wavering import simulate_for_moments
from hhjax.hand_pooling import pooled_by_hand, warn_if_chances_move
from hhjax.numerics.jumps import versions_with_twins
from hhjax.numerics.smoothing import with_slope_of
from hhjax.panel_versions import on_versions, with_rows
from hhjax.progress import tick
from hhjax.raw_comparisons import (
    compared_by_hand,
    outputs_that_step,
    warn_if_columns_move,
    warn_if_first_states_step,
    warn_if_formulas_step,
)
from hhjax.smoothing import Smoothing
from hhjax.solver import Moments, Population, Summary, summarise


def solve_and_tick(
    progress: bool,
    model: Model,
    tables: dict[str, Tables],
    cell: Array,
    smoothing: Smoothing | None,
    _: None = None,
) -> Outlook:
    outlook = solve_cell(model, tables, cell, smoothing)
    if progress:
        tick(jax.tree.leaves(outlook.first_bad)[0][0])
    return outlook


def _solve_and_simulate(
    progress: bool,
    warn: Callable[[Model, Record], None],
    inputs: tuple,
    smoothing: Smoothing | None,
    **how: Any,
) -> Simulated:
    model, tables, population, key = inputs
    solve_now, seating, given = partial(solve_and_tick, progress), population.seating, population.given
    simulated = simulate_all(model, tables, solve_now, None, seating, given, key, smoothing, **how)
    # Here, as every result of `simulate_for_moments` has a derivative, if only one of zero.
    warn(model, simulated.wavering or simulated.record)
    return simulated


def _blank_record(model: Model, population: Population) -> Record:
    return blank_record(Period(model, 0, 0), (population.size, outline(model).periods))


def _warnings(
    model: Model, population: Population, smoothing: Smoothing, summary: Summary | None, twins: bool
) -> Callable[[Model, Record], None]:
    """What warns, while a model and its record are differentiated, of slopes that will be lost."""
    period, of_panel = Period(model, 0, 0), partial(summarise, summary=summary, sound=jnp.array(True))
    blank = lambda **how: panel_from(model, _blank_record(model, population), population, smoothing, **how)
    pooled = pooled_by_hand(of_panel, partial(blank, with_likelihood=True)) if has_chances(period) else ()
    steps = outputs_that_step(period)
    compared = compared_by_hand(of_panel, blank, unsafe_to_compare(period, twins), steps)

    def warn(moving: Model, record: Record) -> None:
        warn_if_first_states_step(moving, population.size, population.given)
        warn_if_chances_move(pooled, record.likelihood)
        columns = (record.twin.without_jumps if record.twin else record).columns
        warn_if_columns_move(compared, columns, steps)
        warn_if_formulas_step(moving, columns)

    return warn


@partial(jax.jit, static_argnames=("summary", "progress", "differentiable"))
def all_moments(
    model: Model,
    tables: dict[str, Tables],
    population: Population,
    key: Array,
    smoothing: Smoothing,
    summary: Summary | None,
    progress: bool,
    differentiable: bool,
) -> tuple[Moments, dict[str, Array], Array]:
    period = Period(model, 0, 0)
    with_likelihood = differentiable and has_chances(period)
    twins = differentiable and has_twins(model, smoothing, summary)
    warn = _warnings(model, population, smoothing, summary, twins) if differentiable else lambda *_: None
    inputs, run = (model, tables, population, key), partial(_solve_and_simulate, progress, warn)
    # With marriage, the record of a derivative also holds the other status, so values need their own.
    if differentiable and (period.economy.marriage or waver_names(period) or twins):
        simulated = simulate_for_moments(inputs, smoothing, simulate=run, twins=twins)
    else:
        simulated = run(inputs, smoothing if differentiable else None)
    record, first_bad = unseated(simulated.record, population), simulated.first_bad
    sound = all_sound(tables, first_bad) & ~jnp.any(record.flags & FATAL)
    sound &= ~are_too_many(record.flags & TOO_FLAT > 0)

    @jax.jit
    def moments_of(rows: Record) -> Moments:
        panel = panel_from(model, rows, population, smoothing, with_likelihood)
        of_version = partial(summarise, summary=summary, sound=sound)
        if rows.twin is None:
            return on_versions(of_version, [panel])
        lived = partial(as_lived, period)
        versions, stake = versions_with_twins(rows.row, rows.twin.without_jumps, last_twins(rows), lived)
        return on_versions(of_version, [with_rows(panel, *row) for row in versions], stake)

    found = moments_of(record)
    if simulated.wavering is not None:
        stand_ins = moments_of(unseated(simulated.wavering, population))
        found = {name: with_slope_of(x, stand_ins[name]) for name, x in found.items()}
    return found, first_bad, record.flags


def _summary_alone(
    model: Model, population: Population, smoothing: Smoothing, summary: Summary | None
) -> tuple:
    """A function that summarises a record, and arguments with which to trace it."""

    def summarised(model: Model, record: Record, population: Population, smoothing: Smoothing) -> Moments:
        return summarise(panel_from(model, record, population, smoothing), summary, jnp.array(True))

    record = jax.eval_shape(lambda model: _blank_record(model, population), model)
    return summarised, model, record, population, smoothing


def names_of_moments(model: Model, population: Population, summary: Summary | None) -> list[str]:
    return list(jax.eval_shape(*_summary_alone(model, population, as_arrays(Smoothing()), summary)))


def code_of_moments(
    model: Model, population: Population, smoothing: Smoothing, summary: Summary | None, slopes: bool = False
) -> str:
    """The fingerprint of the user's code in `all_moments`."""
    of_summary = trace_text(*_summary_alone(model, population, smoothing, summary), slopes=slopes)
    return declaration_text(model, population.size, slopes) + of_summary
