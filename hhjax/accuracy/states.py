"""The states at which a solution is judged: a user's, a panel's or a box inside the grids."""

from typing import Any

import numpy as np
import pandas as pd

from hhjax.declaration.economy import MARRIED, SEXES, in_couple
from hhjax.declaration.model import Model
from hhjax.engine.problem import Period, Problem
from hhjax.engine.records import column_name, column_of
from hhjax.errors import InputError
from hhjax.panel import Panel
from hhjax.queries import problem_of
from hhjax.solution import Solution

Columns = dict[str, np.ndarray]

_BLOCK = 4096
_BOX_POINTS = 100_000


def checked_solution(name: str, solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be the result of hhjax.solve(model), not {type(solution).__name__}.")
    return solution


def chosen_problem(model: Model, status: str | None) -> Problem:
    """The household that a user means: the couple unless they name a single."""
    if model._solver is not None:
        raise InputError(
            f"{type(model).__name__} has a solver of its own and no declaration to check against. "
            "Use refine, or policy_errors with states."
        )
    return Period(model, 0, 0).main if status is None else problem_of(model, status)


def as_columns(states: Any) -> Columns:
    """A user's mapping or frame, broadcast and flat."""
    if not hasattr(states, "keys"):
        raise InputError(f"states must be a DataFrame or a mapping of states, not {type(states).__name__}.")
    names = list(states.keys())
    try:
        arrays = np.broadcast_arrays(*(np.asarray(states[name], float) for name in names))
    except (TypeError, ValueError):
        shapes = ", ".join(f"{name} {np.shape(states[name])}" for name in names)
        raise InputError(f"states must be numbers that broadcast together, but are {shapes}.") from None
    if not arrays or arrays[0].size == 0:
        raise InputError("The states are empty: give at least one point.")
    for name, x in zip(names, arrays, strict=True):
        if not np.isfinite(x).all():
            raise InputError(
                f"{name} must be finite in every row of states: drop the rows of another status."
            )
    return {name: x.ravel() for name, x in zip(names, arrays, strict=True)}


def answers(solution: Solution, status: str | None, states: Columns) -> Columns:
    query: dict[str, Any] = {"status": status, **states} if status else states
    return {name: np.asarray(x) for name, x in solution.at(**query).items()}


def answers_in_blocks(solution: Solution, problem: Problem, states: Columns) -> Columns:
    """As `answers`, in blocks of one size, period and type, so that every query shares one program."""
    fixed = [name for name in ("t", *problem.type_names) if name in states]
    found: Columns = {}
    for rows in pd.DataFrame({name: states[name] for name in fixed}).groupby(fixed).indices.values():
        for block in np.split(rows, range(_BLOCK, len(rows), _BLOCK)):
            seats = np.resize(block, _BLOCK)
            query = {name: x[block[0]] if name in fixed else x[seats] for name, x in states.items()}
            for name, x in answers(solution, problem.status, query).items():
                if name not in found:
                    found[name] = np.empty((len(states["t"]), *x.shape[1:]), x.dtype)
                found[name][block] = x[: len(block)]
    return found


def states_lived(panel: Panel, problem: Problem) -> Columns:
    """The period, types and states of every row that is alive in the problem's status."""
    rows = np.asarray(panel["alive"])
    if problem.status:
        rows = rows & ((np.asarray(panel["married"]) > 0) == (problem.status == MARRIED))
    names = {"t": "t", **problem.type_names}
    for name in [*problem.axes, *["mu"] * (problem.members == 2)]:
        names[name] = column_of(problem, name)
    return {name: np.asarray(panel[column])[rows] for name, column in names.items()}


def states_entered(panel: Panel, couple: Problem) -> Columns:
    """The household's states in every row; once a couple has parted, those that the singles keep."""
    states = {name: np.asarray(panel[name]) for name in couple.axes}
    if couple.status != MARRIED:
        return states
    married = np.asarray(panel["married"]) > 0
    singles = {sex: couple.period.problems[f"single_{sex}"] for sex in SEXES}
    own = lambda name, sex: np.asarray(panel[column_name(name, sex, couple)])
    kept = {in_couple(k, sex, couple.nodes): own(k, sex) for sex, x in singles.items() for k in x.nodes}
    kept[couple.asset] = np.add(*(own(single.asset, sex) for sex, single in singles.items()))
    return {name: np.where(married, states[name], x) for name, x in kept.items()}


def inner_box(problem: Problem) -> Columns:
    """Period 0 at every type and Markov value, and evenly over the middle 60% of each grid's nodes."""
    types = problem.period.economy.types
    axes = {own: np.arange(len(types[name])) for own, name in problem.type_names.items()}
    axes |= {name: np.asarray(problem.nodes[name]) for name in problem.markov}
    grids = {name: np.asarray(problem.axis(name)) for name in problem.axes if name not in axes}
    if problem.members == 2:
        grids["mu"] = np.asarray(problem.weights)
    room = _BOX_POINTS / np.prod([len(values) for values in axes.values()])
    count = int(np.clip(room ** (1 / len(grids)), 3, 100))
    for name, nodes in grids.items():
        axes[name] = np.linspace(np.quantile(nodes, 0.2), np.quantile(nodes, 0.8), count)
    return as_columns({"t": 0, **dict(zip(axes, np.ix_(*axes.values()), strict=True))})
