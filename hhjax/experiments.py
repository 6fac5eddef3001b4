"""Counterfactuals under common random numbers: surprises, reforms and commitment regimes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

from hhjax.declaration.formulas import arguments, evaluate
from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, entering_lives, simulate_leg, solver_of
from hhjax.declared_panel import checked_panel
from hhjax.engine.draws import draw_names
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import column_name, column_names
from hhjax.engine.standing import Lives
from hhjax.errors import InputError, check_count, unknown
from hhjax.numerics.tracing import known
from hhjax.panel import Panel
from hhjax.simulation import as_key, simulate
from hhjax.solution import Solution, solve

__all__ = ["compare_commitment", "impulse_response", "profiles", "surprise"]

Column = str | Callable[[Panel], ArrayLike]
Outcomes = str | Sequence[str] | Mapping[str, Column]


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
    lives = _shocked(Period(as_arrays(after.model), t, 0), lives, population.seating.cells, shock or {})
    record, _ = follow(after, t, periods, lives)
    if before is not None:
        record = jax.tree.map(lambda a, b: jnp.where(np.arange(periods) < t, a, b), before, record)
    panel = checked_panel(as_arrays(after.model), record, population, smoothing)
    return replace(panel, model=after.model, _seed=jnp.asarray(seed, jnp.uint32))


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


def _check_rounding(name: str, asked: Array, nearest: Array, counts: Array) -> None:
    if (seen := known((asked, nearest, counts))) is None:
        return
    asked, nearest = (x[seen[2]] for x in seen[:2])
    if np.isnan(asked).any():
        raise InputError(f"The shock to {name} is NaN.")
    for k in np.flatnonzero(~np.isclose(asked, nearest))[:1]:
        warnings.warn(
            f"{name} is a Markov state, so the shock moves it to the nearest of its values: "
            f"{nearest[k]:g} in place of {asked[k]:g}. To change the values themselves, use a reform.",
            stacklevel=4,
        )


def _shocked(period: Period, lives: Lives, cells: Array, shock: Mapping[str, Any]) -> Lives:
    """A column that both a couple and a single have moves in whichever status holds."""
    main, economy, married = period.main, period.economy, lives.married > 0
    named = lambda name, status: name if status == main.status else column_name(name, status[-1], main)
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
        new[name] = jnp.broadcast_to(evaluate(formula, readable), married.shape)
    moved = {}
    for status, held in lives.states.items():
        problem, asked = period.problems[status], {k: new[x] for k in held if (x := named(k, status)) in new}
        moved[status] = held | problem.held(asked)
        counts = lives.alive & (married == (status == main.status))
        for name in asked.keys() & problem.markov.keys():
            _check_rounding(named(name, status), asked[name], problem.variables(moved[status])[name], counts)
    return lives._replace(states=moved, mu=new.get("mu", lives.mu))


def _values(panel: Panel, column: Column) -> np.ndarray:
    """A column by household and period, NaN where it does not hold."""
    if not (isinstance(column, str) or callable(column)):
        raise InputError(f"Give a column's name or a function of the panel, not {type(column).__name__}.")
    found = panel[column] if isinstance(column, str) else column(panel)
    try:
        values = np.broadcast_to(found, panel.shape)
    except ValueError:
        raise InputError(
            f"A function of the panel must give households by periods, {panel.shape}, not {np.shape(found)}. "
            "For one value a household, keep the axis of periods, as in panel[name][:, :1]."
        ) from None
    for name, condition, holds in panel._only_where:
        if name == column:
            values = np.where((np.asarray(panel[condition]) > 0) == holds, values, np.nan)
    return values


def _means(panel: Panel, outcomes: Outcomes, groups: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    outcomes = [outcomes] if isinstance(outcomes, str) else outcomes
    columns = outcomes if isinstance(outcomes, Mapping) else {name: name for name in outcomes}
    alive, ages = np.asarray(panel["alive"]), np.asarray(panel["age"])
    values = {label: _values(panel, column) for label, column in columns.items()}
    tables = {}
    for group, members in groups.items():
        rows = alive & members
        table = pd.DataFrame({label: x[rows].astype(float) for label, x in values.items()})
        tables[group] = table.groupby(ages[rows]).mean()
    return pd.concat(tables, names=["group", "age"])


def _groups(panel: Panel, by: Column | Mapping[str, Column] | None) -> dict[Any, np.ndarray]:
    if by is None:
        return {"all": np.ones(panel.shape, bool)}
    if isinstance(by, Mapping):
        return {label: _values(panel, condition) > 0 for label, condition in by.items()}
    labels = _values(panel, by)
    distinct = pd.Series(labels.ravel()).dropna().drop_duplicates().sort_values().tolist()
    if not 0 < len(distinct) <= 100:
        raise InputError(f"by has {len(distinct):,} values: give a discrete column, or conditions by label.")
    return {label: labels == label for label in distinct}


def profiles(
    panel: Panel, outcomes: Outcomes, *, by: Column | Mapping[str, Column] | None = None
) -> pd.DataFrame:
    """Means over the living, with a row for each group and age.

    Rows that are NaN are left out, as are those of the other marital status for a column given by name.

    Args:
        panel: From `hhjax.simulate` or `surprise`.
        outcomes: Names of columns, or by label a name or a function of the panel.
        by: A discrete column or function of the panel, or by label a condition on it.
    """
    return _means(panel, outcomes, _groups(panel, by))


def impulse_response(
    baseline: Panel,
    treated: Panel,
    outcomes: Outcomes,
    *,
    by: Column | Mapping[str, Column] | None = None,
    relative: bool = False,
) -> pd.DataFrame:
    """The change in `profiles` from one panel to another with the same households.

    Groups are formed in the baseline, so that the treatment does not move anyone between
    them. With `relative`, the change is a share of the baseline's mean.
    """
    if baseline.shape != treated.shape:
        raise InputError(f"The panels have shapes {baseline.shape} and {treated.shape}: use the same n.")
    if baseline._seed != treated._seed:
        raise InputError(
            "The panels have different seeds, so their difference is mostly noise: use the same."
        )
    groups = _groups(baseline, by)
    before, after = _means(baseline, outcomes, groups), _means(treated, outcomes, groups)
    return (after - before) / before.where(before != 0) if relative else after - before


def compare_commitment(
    model: Model,
    outcomes: Outcomes,
    regimes: Sequence[str] = ("limited", "full"),
    *,
    n: int | None = None,
    seed: ArrayLike = 0,
) -> pd.DataFrame:
    """`profiles` with a group for each value of the model's setting `commitment`."""
    variants = {regime: model.replace(commitment=regime) for regime in regimes}
    means = {
        k: profiles(simulate(solve(x), n=n, seed=seed), outcomes).loc["all"] for k, x in variants.items()
    }
    return pd.concat(means, names=["group"])
