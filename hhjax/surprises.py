"""Lives in which a shock or a reform comes unforeseen."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hhjax.declaration.formulas import arguments, evaluate
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, entering_lives, simulate_leg, solver_of
from hhjax.declared_panel import checked_panel, values_of_choices
from hhjax.engine.draws import draw_names
from hhjax.engine.population import first_states
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import Record, column_names, column_of
from hhjax.engine.standing import Lives
from hhjax.errors import InputError, check_count, unknown
from hhjax.numerics.tracing import known
from hhjax.panel import Panel
from hhjax.simulation import as_key
from hhjax.solution import Solution
from hhjax.solver import Population


def surprise(
    solution: Solution,
    t: int,
    *,
    shock: Mapping[str, Any] | None = None,
    reform: Solution | None = None,
    n: int | None = None,
    seed: ArrayLike = 0,
    initial: Any = None,
) -> Panel:
    """Simulate lives in which something that nobody foresaw happens in period `t`.

    It comes after that period's own shocks and before bargaining. With the same `n`, `seed`
    and `initial`, the panel equals that of `hhjax.simulate(solution)` until then, and has the
    same random numbers afterwards.

    Args:
        solution: What households expect, and follow before `t`.
        t: The period, from 0.
        shock: New values of states, under their names in the panel. Each is a number, or a
            formula of states, types, `t` and `married`, such as `lambda K_w: 0.75 * K_w`.
            `mu` is a state too. A Markov state takes the nearest of its values, with a warning.
        reform: The solution that households follow from `t` on. Its model may have other
            parameters, grids and commitment, but needs the same states and choices.
        n: As in `hhjax.simulate`, like `seed` and `initial`.
    """
    after = solution if reform is None else reform
    for given in (solution, after):
        if not isinstance(given, Solution) or not isinstance(solver_of(given.model), Engine):
            raise InputError("surprise needs the result of hhjax.solve for a model that declares an Economy.")
        Engine().diagnose(given.model, given._arrays)
    if shock is None and reform is None:
        raise InputError("Nothing happens: give a shock, a reform or both.")
    _check_comparable(solution.model, after.model)
    periods = Engine().periods(solution.model)
    if check_count("t", t, 0) >= periods:
        raise InputError(f"t is {t}, but the last period is {periods - 1}.")
    population, key = Engine().population(solution.model, n, initial), as_key(seed)
    smoothing = as_arrays(solution._smoothing)

    def follow(rules: Solution, first: int, end: int, lives: Lives | None) -> tuple:
        return simulate_leg(
            as_arrays(rules.model), rules._arrays, population, key, smoothing, first, end, lives
        )

    if t == 0:
        before, lives = None, entering_lives(as_arrays(solution.model), population, key)
    else:
        before, lives = follow(solution, 0, t, None)
    period, shock = Period(as_arrays(after.model), t, 0), shock or {}
    sets_weight = t == 0 and _replaces_nash_weight(period, population, key, shock)
    lives = _shocked(period, lives, population.seating.cells, shock)
    if sets_weight:
        population = replace(population, given=population.given | {"mu": lives.mu})
    record, _ = follow(after, t, periods, lives)
    if before is not None:
        before, record = _with_like_choices(before, record), _with_like_choices(record, before)
        record = jax.tree.map(lambda a, b: jnp.where(np.arange(periods) < t, a, b), before, record)
    panel = checked_panel(as_arrays(after.model), record, population, smoothing)
    panel = replace(panel, model=after.model, _seed=jnp.asarray(seed, jnp.uint32))
    return panel if reform is None or t == 0 else _reformed_in(t, solution.model, panel)


def _replaces_nash_weight(
    period: Period, population: Population, key: Array, shock: Mapping[str, Any]
) -> bool:
    """Whether a shock in period 0 sets a weight that Nash bargaining would have."""
    reads_weight = any("mu" in arguments(formula) for formula in shock.values())
    if not period.economy.marriage or not (reads_weight or "mu" in shock):
        return False
    if first_states(period, key, population.size, population.given).mu is not None:
        return False
    if reads_weight:
        raise InputError(
            "The shock reads mu, which in period 0 Nash bargaining is yet to set. "
            "Give mu in `initial`, or shock period 1."
        )
    return True


def _with_like_choices(record: Record, other: Record) -> Record:
    """A reform can give singles values of their own. `Panel.indicator` then compares the column itself."""
    alike = {k: x for k, x in record.chosen.items() if len(x) == len(other.chosen.get(k, ()))}
    return record._replace(chosen=alike)


def _reformed_in(t: int, before: Model, panel: Panel) -> Panel:
    """The panel's earlier periods keep their own rules, among them the values of each choice."""
    earlier = values_of_choices(as_arrays(before))
    choices = {
        name: (jnp.concatenate([earlier[name][:t], values[t:]]), chosen)
        for name, (values, chosen) in panel._choices.items()
    }
    return replace(panel, _choices=choices, _reform_period=t, _model_before=before)


def _check_comparable(model: Model, reformed: Model) -> None:
    def outline(model: Model) -> dict[str, Any]:
        period = Period(model, 0, 0)
        sizes = [{name: len(x) for name, x in p.listed.items()} for p in period.problems.values()]
        return {
            "periods": period.economy.periods,
            "types": cell_shape(period.economy),
            "variables": column_names(period),
            "discrete values": sizes,
            "shocks": draw_names(period),
        }

    for (what, old), new in zip(outline(model).items(), outline(reformed).values(), strict=True):
        if old != new:
            raise InputError(f"A reform must keep the {what}, but has {new} in place of {old}.")


def _check_range(name: str, asked: Array, counts: Array) -> None:
    if (seen := known((asked, counts))) is None:
        return
    asked = seen[0][seen[1]]
    for value in asked[~np.isfinite(asked)][:1]:
        raise InputError(f"The shock to {name} is {'NaN' if np.isnan(value) else value} for some households.")
    for value in asked[(asked < 0) | (asked > 1)][:1] if name == "mu" else ():
        warnings.warn(f"The shock takes mu to {value:g}, but it should be from 0 to 1.", stacklevel=4)


def _check_rounding(name: str, asked: Array, nearest: Array, counts: Array) -> None:
    if (seen := known((asked, nearest, counts))) is None:
        return
    asked, nearest = (x[seen[2]] for x in seen[:2])
    for k in np.flatnonzero(~np.isclose(asked, nearest))[:1]:
        warnings.warn(
            f"{name} is a Markov state, so the shock moves it to the nearest of its values: "
            f"{nearest[k]:g} in place of {asked[k]:g}. To change the values themselves, use a reform.",
            stacklevel=4,
        )


def _shocked(period: Period, lives: Lives, cells: Array, shock: Mapping[str, Any]) -> Lives:
    """A column that both a couple and a single have moves in whichever status holds."""
    main, economy, married = period.main, period.economy, lives.married > 0
    named = lambda name, status: column_of(period.problems[status], name)
    states: dict[str, Any] = {"mu": lives.mu} if economy.marriage else {}
    for status, held in lives.states.items():
        problem, own = period.problems[status], married if status == main.status else ~married
        for name in held:
            value = problem.variables(held)[name]
            states[named(name, status)] = jnp.where(own, value, states.get(named(name, status), value))
    types = jnp.unravel_index(cells, cell_shape(economy)) if economy.types else ()
    readable = states | dict(zip(economy.types, types, strict=True)) | {"t": period.t, "married": married}
    new = {}
    for name, formula in shock.items():
        if name not in states:
            raise unknown("state", name, states, "in the shock")
        for argument in set(arguments(formula)) - readable.keys():
            raise unknown("argument", argument, readable, f"of the shock to {name}")
        value = evaluate(formula, readable)
        if value.shape not in ((), (1,), married.shape):
            raise InputError(
                f"The shock to {name} has shape {value.shape}: give one number, or one for each of "
                f"the {len(married):,} households."
            )
        new[name] = jnp.broadcast_to(value, married.shape)
    if "mu" in new:
        _check_range("mu", new["mu"], lives.alive & married)
    moved = {}
    for status, held in lives.states.items():
        problem, asked = period.problems[status], {k: new[x] for k in held if (x := named(k, status)) in new}
        moved[status] = held | problem.held(asked)
        counts = lives.alive & (married == (status == main.status))
        for name, value in asked.items():
            _check_range(named(name, status), value, counts)
        for name in asked.keys() & problem.markov.keys():
            _check_rounding(named(name, status), asked[name], problem.variables(moved[status])[name], counts)
    return lives._replace(states=moved, mu=new.get("mu", lives.mu))
