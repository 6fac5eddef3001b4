"""From the record of the engine's simulation to a `Panel`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.declaration.model import Model, declare_at
from hhjax.engine.devices import on_every_device
from hhjax.engine.diagnosis import check_columns, check_flags
from hhjax.engine.forward import by_household, find_seats
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import (
    DEAD,
    OFF_GRID,
    Record,
    choice_columns,
    column_names,
    marital_events,
    status_columns,
)
from hhjax.panel import Panel, make_panel
from hhjax.smoothing import Smoothing
from hhjax.solver import Population


def unseated(record: Record, population: Population) -> Record:
    """The record by household, within a program that may span devices."""
    record = on_every_device(record, population.seating.devices)
    seats = find_seats(record.number, population.size)
    return jax.tree.map(lambda x: by_household(x, seats), record)


@jax.jit
def values_of_choices(model: Model) -> dict[str, Float[Array, "periods values"]]:
    periods = jnp.arange(declare_at(model, 0).periods)
    return jax.vmap(lambda t: choice_columns(Period(model, t, 0)))(periods)


@jax.jit
def _labels(model: Model, cells: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each household's types, and each choice's values by period."""
    economy = declare_at(model, 0)
    types = jnp.unravel_index(cells[:, None], cell_shape(economy)) if economy.types else ()
    return dict(zip(economy.types, types, strict=True)), values_of_choices(model)


@jax.jit
def _weight_and_off_grid(likelihood: Array, flags: Array) -> tuple[Array, Array]:
    return jnp.where(flags & DEAD, 0, likelihood), (flags & OFF_GRID) > 0


def panel_from(
    model: Model, record: Record, population: Population, smoothing: Smoothing, with_likelihood: bool = False
) -> Panel:
    period = Period(model, 0, 0)
    types, values = _labels(model, population.seating.cells)
    weight, off_grid = _weight_and_off_grid(record.likelihood, record.flags)
    columns = {name: types[name] for name in period.types}
    columns |= {name: record.columns[name] for name in column_names(period)}
    return make_panel(
        model,
        columns,
        smoothing,
        weight=weight,
        first_age=period.economy.first_age,
        choices={name: (values[name], chosen) for name, chosen in record.chosen.items()},
        off_grid=off_grid,
        only_where={name: ("married", married) for name, married in status_columns(period).items()},
        flags=marital_events(period),
        likelihood=record.likelihood if with_likelihood else None,
    )


def checked_panel(model: Model, record: Record, population: Population, smoothing: Smoothing) -> Panel:
    check_flags(record.flags, {name: record.columns[name] for name in Period(model, 0, 0).main.axes})
    check_columns(record.columns)
    return panel_from(model, record, population, smoothing)
