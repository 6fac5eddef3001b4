"""The engine behind the public verbs: the solver of every declared model."""

from collections.abc import Mapping
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from hhjax.agreement import check_same
from hhjax.declaration.model import Model, check_model, check_once
from hhjax.declared_moments import all_moments, code_of_moments, names_of_moments, solve_and_tick
from hhjax.declared_panel import checked_panel, unseated
from hhjax.edits import notice_edits
from hhjax.engine.backward import Outlook
from hhjax.engine.devices import (
    arrange,
    cell_of_slot,
    fit_slots,
    on_devices,
    slots_here,
    spans_processes,
    to_this_process,
    unpinned,
)
from hhjax.engine.diagnosis import all_sound, check_flags, check_tables, check_values_found
from hhjax.engine.fingerprint import declaration_text
from hhjax.engine.forward import (
    Leg,
    Simulated,
    by_household,
    chunk_size,
    find_seats,
    first_lives,
    simulate_all,
)
from hhjax.engine.memory import check_memory, columns_that_fit, devices_per_cell
from hhjax.engine.outline import outline
from hhjax.engine.population import seat, stratified_cells
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.ranges import warn_of_formulas_out_of_range
from hhjax.engine.records import Record
from hhjax.engine.standing import Lives
from hhjax.engine.steepness import warn_of_steep_states
from hhjax.engine.tables import Tables
from hhjax.engine.twins import has_twins
from hhjax.errors import InputError, unknown
from hhjax.method import METHODS, Method, as_method
from hhjax.numerics.compiler import warn_of_faulty_sums
from hhjax.numerics.precision import precision, precision_of
from hhjax.numerics.tracing import is_traced, tracing_quickly
from hhjax.panel import Panel
from hhjax.programs import run_on_tables
from hhjax.progress import progress_bar
from hhjax.queries import cell_number, check_values, evaluate_at
from hhjax.smoothing import Smoothing
from hhjax.solver import Moments, Population, Solver, Summary


class Solved(NamedTuple):
    tables: dict[str, Tables]
    outlook: Outlook


class Engine(Solver):
    methods = METHODS

    def periods(self, model: Model) -> int:
        return outline(model).periods

    def check(self, model: Model) -> None:
        check_model(model)

    def solve(self, model: Model, method: Method, smoothing: Smoothing, progress: bool) -> Solved:
        if spans_processes(outline(model).cells):
            _check_same(model, smoothing, method=astuple(method))
        check_memory(model, keep_all_cells=True)
        warn_of_formulas_out_of_range(model)
        warn_of_steep_states(model)
        with progress_bar(progress, "Solving", slots_here(len(cell_of_slot(outline(model).cells))), "type"):
            code = partial(declaration_text, model)
            tables, ahead = run_on_tables(
                _solve, unpinned(model), method, smoothing, users_code=code, progress=progress
            )
            return Solved(tables, jax.tree.map(to_this_process, ahead))

    def is_sound(self, arrays: Solved) -> Bool[Array, ""]:
        return all_sound(arrays.tables, arrays.outlook.first_bad)

    def diagnose(self, model: Model, arrays: Solved) -> None:
        if precision_of(arrays) > precision():
            raise InputError(
                "The solution is in 64 bits and JAX is now in 32. Solve again, or call hhjax.setup()."
            )
        check_tables(model, arrays.tables)
        check_values_found(model, arrays.outlook.first_bad)

    def at(self, model: Model, arrays: Solved, states: Mapping[str, Any]) -> dict[str, Array]:
        return unpinned(evaluate_at(model, arrays.tables, arrays.outlook, states))

    def check_initial(self, model: Model, given: Mapping[str, ArrayLike]) -> tuple[int, ...]:
        period = Period(model, 0, 0)
        types = period.economy.types
        allowed = [*types, *period.main.axes, *(["married", "mu"] if period.economy.marriage else [])]
        shape = check_values(period.main, given, [], allowed)
        if 0 < len(types.keys() & given.keys()) < len(types):
            raise InputError(f"initial must have all of the types {', '.join(types)}, or none.")
        return shape

    def population(self, model: Model, n: int | None, initial: Any) -> Population:
        plain, period = super().population(model, n, initial), Period(model, 0, 0)
        economy, n = period.economy, plain.size
        check_memory(model, keep_all_cells=False, households=n)
        if economy.types.keys() & plain.given.keys():
            cells = np.broadcast_to(cell_number(period.main, plain.given), (n,))
        elif initial is None:
            cells = stratified_cells(economy, n)
        else:
            # The user's rows may be sorted, and types must not follow that order.
            cells = np.random.default_rng(0).permutation(stratified_cells(economy, n))
        states = {name: unpinned(x) for name, x in plain.given.items() if name not in economy.types}
        return Population(n, states, seat(economy, cells, chunk_size(model), devices_per_cell(model, n)))

    def redeal(self, model: Model, n: int | None, initial: Any, seed: int) -> Any:
        economy = Period(model, 0, 0).economy
        if initial is None or not economy.types or economy.types.keys() & set(initial.keys()):
            return initial
        cells, rng = np.array(self.population(model, n, initial).seating.cells), np.random.default_rng(seed)
        # Each device keeps its count of every type, so that nothing compiles anew.
        parts = devices_per_cell(model, len(cells))
        for part in range(parts):
            cells[part::parts] = rng.permutation(cells[part::parts])
        return {
            **initial,
            **dict(zip(economy.types, np.unravel_index(cells, cell_shape(economy)), strict=True)),
        }

    def simulate(
        self, model: Model, arrays: Solved, population: Population, key: Array, smoothing: Smoothing
    ) -> Panel:
        record, _ = simulate_leg(model, arrays, population, key, smoothing, 0, self.periods(model), None)
        return checked_panel(model, record, population, smoothing)

    def moments(
        self,
        model: Model,
        method: Method,
        population: Population,
        key: Array,
        smoothing: Smoothing,
        summary: Summary | None,
        progress: bool,
    ) -> Moments:
        try:
            hash(summary)
        except TypeError:
            raise InputError(
                f"As with jit, a summary must be hashable, and {type(summary).__name__} is not. "
                "Pass a function, a functools.partial or a frozen dataclass without arrays."
            ) from None
        if spans_processes(population.seating.devices):
            _check_same(model, smoothing, method=astuple(method), **_sampled(population, key))
        warn_of_formulas_out_of_range(model)
        warn_of_steep_states(model)
        slots = slots_here(len(population.seating.members))
        with progress_bar(progress, "Solving and simulating", slots, "type"):
            rest, code = (
                (population, key, smoothing),
                partial(code_of_moments, model, population, smoothing, summary),
            )
            _, (found, first_bad, flags) = run_on_tables(
                all_moments,
                unpinned(model),
                method,
                *rest,
                users_code=code,
                summary=summary,
                progress=progress,
            )
            check_values_found(model, first_bad)
            check_flags(flags, {})
        return unpinned(found)

    def names_of_moments(self, model: Model, population: Population, summary: Summary | None) -> list[str]:
        return names_of_moments(model, population, summary)

    def columns_that_fit(self, model: Model, households: int) -> int:
        return columns_that_fit(model, households)

    def has_twins(self, model: Model, smoothing: Smoothing, summary: Summary | None) -> bool:
        return has_twins(model, smoothing, summary)

    def fingerprint_of_slopes(
        self, model: Model, population: Population, smoothing: Smoothing, summary: Summary | None
    ) -> str:
        code = code_of_moments(model, population, smoothing, summary, slopes=True)
        return f"{outline(model)} {has_twins(model, smoothing, summary)} {code}"


def solver_of(model: Any) -> Solver:
    """Whatever solves a user's `model`, once it has been checked."""
    warn_of_faulty_sums()
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model and not its class: write {model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(f"Expected a hhjax.Model, not {type(model).__name__}.")
    check_once(model)
    notice_edits(type(model))
    return solver_of_checked(model)


def solver_of_checked(model: Model) -> Solver:
    return model._solver or Engine()


def method_for(solver: Solver, method: Method | str) -> Method:
    method = as_method(method)
    if method.name not in solver.methods:
        raise unknown("method", method.name, solver.methods, "for this model")
    return method


def _check_same(model: Model, smoothing: Smoothing, **others: Any) -> None:
    """Each process does its share of the work on its own inputs, so different ones would blend."""
    named = {f"parameter {name}": x for name, x in model.parameters.items()}
    check_same(
        {"model": type(model).__name__, **named, "grids": model.grids, "smoothing": smoothing, **others}
    )


def _sampled(population: Population, key: Array) -> dict[str, Any]:
    given = (population.given, population.seating.cells)
    return {"n": population.size, "initial states": given, "seed": jax.random.key_data(key)}


@partial(jax.jit, static_argnames=("progress", "differentiable"))
def _solve(
    model: Model, tables: dict[str, Tables], smoothing: Smoothing, progress: bool, differentiable: bool
) -> Outlook:
    def work(shared: tuple, cells: Array) -> Outlook:
        return jax.lax.map(lambda k: solve_and_tick(progress, shared[0], shared[1], k, shared[2]), cells)

    cells, shared = outline(model).cells, (model, tables, smoothing if differentiable else None)
    return on_devices(work, arrange(cells)[0], shared, jnp.asarray(cell_of_slot(cells)))


@jax.jit
def _simulate(
    model: Model, arrays: Solved, population: Population, key: Array, smoothing: Smoothing | None, leg: Leg
) -> Simulated:
    seating, given = population.seating, population.given
    stored, kept = fit_slots(arrays.outlook, seating.slot_cells), lambda *arguments: arguments[-1]
    return simulate_all(model, arrays.tables, kept, stored, seating, given, key, smoothing, leg)


@jax.jit
def entering_lives(model: Model, population: Population, key: Array) -> Lives:
    return first_lives(model, population.seating, population.given, key)[0]


def _beside_the_solution(model: Model, population: Population) -> Population:
    """A solution with types is tied to the devices that solved it, so its households stay on those."""
    cells, seating = outline(model).cells, population.seating
    if cells == 1 or np.array_equal(seating.slot_cells, cell_of_slot(cells)):
        return population
    seating = seat(Period(model, 0, 0).economy, np.asarray(seating.cells), chunk_size(model), 1)
    return Population(population.size, population.given, seating)


def simulate_leg(
    model: Model,
    arrays: Solved,
    population: Population,
    key: Array,
    smoothing: Smoothing,
    first: int,
    end: int,
    lives: Lives | None,
) -> tuple[Record, Lives]:
    """The record by household, which holds only from `first` up to `end`, and the households then."""
    check_memory(model, keep_all_cells=True, households=population.size)
    population = _beside_the_solution(model, population)
    if spans_processes(population.seating.devices):
        _check_same(model, smoothing, **_sampled(population, key), surprise=(first, end, lives))
    lives = entering_lives(model, population, key) if lives is None else lives
    leg: Any = (np.int32(first), np.int32(end), lives)
    for_slopes = smoothing if is_traced((model, arrays, population, lives)) else None
    with tracing_quickly():
        record, _, lives, _ = _simulate(unpinned(model), arrays, population, key, for_slopes, Leg(*leg))
    lives = jax.tree.map(to_this_process, lives)
    assert lives is not None
    if is_traced(record):
        return unpinned(unseated(record, population)), lives
    seats = find_seats(unpinned(record.number), population.size)
    # Column by column, so that the panel is never in memory twice.
    seated, structure = jax.tree.flatten(record)
    del record
    unseat = lambda: jax.block_until_ready(by_household(unpinned(seated.pop(0)), seats))
    return jax.tree.unflatten(structure, [unseat() for _ in range(len(seated))]), lives
