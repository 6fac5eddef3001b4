"""Euler errors, from the declaration and `Solution.at` alone.

Marginal utility comes from the exact within-period problem and the marginal value of assets
from the envelope theorem, so the check shares neither the solver's tables nor its slopes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from hhjax.accuracy.states import (
    Columns,
    answers_in_blocks,
    as_columns,
    checked_solution,
    chosen_problem,
    states_lived,
)
from hhjax.declaration.formulas import evaluate, per_member
from hhjax.declaration.model import Model, as_arrays
from hhjax.engine.continuation import rule
from hhjax.engine.marriage import after_divorce, divorce_costs, marriage_of, singles_of
from hhjax.engine.problem import Period, Problem, weighted
from hhjax.engine.tables import solve_within_period
from hhjax.errors import InputError, NumericalError
from hhjax.numerics.quadrature import Rule, product_rule
from hhjax.panel import Panel
from hhjax.queries import cell_number
from hhjax.simulation import simulate
from hhjax.solution import Solution

Row = dict[str, Array]

_CHUNK = 512
_MOST_ROWS = 10_000
_MOST_OUTCOMES = 300_000
_INVERSE_STEPS = 6


@partial(jax.jit, static_argnames=("formula", "status"))
def _on_chunk(formula: Callable, status: str, model: Model, cells: Array, rows: Row) -> Any:
    return jax.vmap(lambda cell, row: formula(Period(model, row["t"], cell).problems[status], row))(
        cells, rows
    )


def _by_row(formula: Callable[[Problem, Row], Any], problem: Problem, rows: Columns) -> Any:
    """`formula` for each row in its own period and cell, in chunks of one size so that it compiles once."""
    size, model = len(rows["t"]), as_arrays(problem.period.model)
    cells = np.broadcast_to(cell_number(problem, rows), size)
    read = ["C", "mu", "savings", *problem.axes, *problem.choices]
    columns = {k: rows[k].astype(float) for k in read if k in rows} | {"t": rows["t"].astype(np.int32)}
    parts = [
        _on_chunk(formula, problem.status, model, cells[seats], {k: x[seats] for k, x in columns.items()})
        for seats in np.resize(np.arange(size), (-(-size // _CHUNK), _CHUNK))
    ]
    return jax.tree.map(lambda *x: np.concatenate(x)[:size], *parts)


def _with_slope(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def _held(problem: Problem, row: Row) -> Row:
    return problem.held({name: row[name] for name in (*problem.axes, *problem.choices) if name in row})


def _margins(problem: Problem, row: Row) -> tuple[Array, Array]:
    """U'(C), and the resources that one more unit of assets brings."""
    held, C = _held(problem, row), jnp.maximum(row["C"], problem.household.consumption_range[0])
    found = solve_within_period(problem, problem.variables(held), row.get("mu", jnp.ones(())), C)[0]
    gross = _with_slope(lambda assets: problem.resources(held | {problem.asset: assets}), held[problem.asset])
    return jnp.where(found.converged, found.marginal[0], jnp.nan), gross[1]


def _bunches(problem: Problem, row: Row) -> Array:
    """At a kink the equation holds only as an inequality."""
    near = [jnp.abs(row["savings"] - kink.point) < 2 * kink.reach for kink in problem.kinks]
    return jnp.any(jnp.array(near, bool))


def _limit(problem: Problem, _: Row) -> Array:
    return problem.savings[0]


def _rules(problem: Problem) -> list[Rule]:
    """For the shocks to assets, the shocked states and the Markov states, in that order."""
    rules = [rule(problem.period)] * len(problem.household.assets.shocks)
    rules += [rule(problem.period, state.resolution) for state in problem.shocked().values()]
    return rules + [(np.arange(problem.sizes[k]), np.ones(problem.sizes[k])) for k in problem.markov]


def _outcomes(problem: Problem, row: Row) -> tuple[Row, Array, Array]:
    """Next period's states, the weight of each one's marginal value, and the bequest's marginal value."""
    ahead, economy = problem.period.next.problems[problem.status], problem.period.economy
    held, assets = _held(problem, row), ahead.household.assets
    nodes, weights = product_rule(_rules(problem))
    draws = map(jnp.asarray, nodes)
    shocks = ahead.fixed | {name: next(draws) for name in assets.shocks}
    arrive = lambda x: x if assets.arrival is None else evaluate(assets.arrival, shocks | {"savings": x})
    arrived, passed_on = _with_slope(arrive, row["savings"])
    weights = weights * passed_on * evaluate(1.0 if assets.growth is None else assets.growth, shocks)
    states = {k: problem.drift(k, held) for k in problem.nodes if k not in problem.markov}
    for name, state in ahead.shocked().items():
        assert state.shock is not None
        states[name] = state.shock(states[name], next(draws))
    for name in problem.markov:
        index = next(draws)
        states[name] = ahead.nodes[name][index]
        weights *= jnp.stack(problem.transition(name, held))[index]
    states = {k: jnp.broadcast_to(x, weights.shape) for k, x in (states | {problem.asset: arrived}).items()}

    def bequest(savings: Array) -> Array:
        formula = 0.0 if problem.household.bequest is None else problem.household.bequest
        each = per_member(formula, problem.fixed | {"savings": savings}, problem.members)
        return weighted(row.get("mu", jnp.ones(())), each)

    beta, survival = jnp.asarray(economy.discount), jnp.asarray(economy.survival)
    on_death = jnp.where(survival < 1, _with_slope(bequest, row["savings"])[1], 0)
    return states, beta * survival * weights, beta * (1 - survival) * on_death


def _divorce_terms(couple: Problem, row: Row) -> dict[str, tuple[Row, Array, Array]]:
    """For each spouse: the states as a single, and how own assets and the cost move with theirs."""
    held, singles = _held(couple, row), singles_of(couple.period)

    def part(assets: Array) -> tuple[list[Array], list[Array]]:
        states = held | {couple.asset: assets}
        apart = after_divorce(couple.period, states)
        return [apart[sex][x.asset] for sex, x in singles.items()], divorce_costs(couple.period, states)

    shares, costs = _with_slope(part, held[couple.asset])[1]
    apart = after_divorce(couple.period, held)
    return {
        sex: (single.variables(apart[sex]), share, cost)
        for (sex, single), share, cost in zip(singles.items(), shares, costs, strict=True)
    }


def _value_of_assets(solution: Solution, problem: Problem, states: Columns) -> np.ndarray:
    """The slope of the value of staying in this status."""
    if problem.household.taste_shock is None:
        marginal, gross = _by_row(_margins, problem, states | answers_in_blocks(solution, problem, states))
        return marginal * gross
    # `at` has only the likeliest option's consumption, but its value covers them all.
    assets = states[problem.asset]
    step = np.finfo(assets.dtype).eps ** (1 / 3) * (np.abs(assets) + np.abs(assets).mean())
    value = lambda k: answers_in_blocks(solution, problem, states | {problem.asset: assets + k * step})["V"]
    return (4 * value(1) - 3 * value(0) - value(2)) / (2 * step)


def _value_before_bargaining(solution: Solution, couple: Problem, states: Columns) -> np.ndarray:
    """The slope of mu V_w + (1 - mu) V_m under limited commitment, at the weight that a couple brings.

    A spouse who is held to the outside option gains what that option gains. The other gets
    the rest of what the couple gains at its new weight.
    """
    outcome = answers_in_blocks(solution, couple, states)
    mu, new = states["mu"], outcome["mu_post"]
    inside = _value_of_assets(solution, couple, states | {"mu": new})
    hers, his = (
        share * _value_of_assets(solution, couple.period.problems[f"single_{sex}"], own) - cost
        for sex, (own, share, cost) in sorted(_by_row(_divorce_terms, couple, states).items(), reverse=True)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        she_binds = mu * hers + (1 - mu) * (inside - new * hers) / (1 - new)
        he_binds = (1 - mu) * his + mu * (inside - (1 - new) * his) / new
    moved = ~np.isclose(new, mu)
    cases = [outcome["divorce"] > 0, moved & (new > mu), moved & (new < mu)]
    return np.select(cases, [mu * hers + (1 - mu) * his, she_binds, he_binds], inside)


def _value_of_saving(solution: Solution, problem: Problem, today: Columns) -> np.ndarray:
    reached, weights, on_death = _by_row(_outcomes, problem, today)
    carried = {name: today[name] for name in (*problem.type_names, *["mu"] * (problem.members == 2))}
    carried["t"] = today["t"] + 1
    states = {k: np.broadcast_to(x[:, None], weights.shape) for k, x in carried.items()} | reached
    possible = weights != 0
    if possible.any():
        bargains = problem.members == 2 and marriage_of(problem.period).commitment == "limited"
        slope = _value_before_bargaining if bargains else _value_of_assets
        weights[possible] *= slope(solution, problem, {k: x[possible] for k, x in states.items()})
    return weights.sum(axis=1) + on_death


def _consumption_at(problem: Problem, today: Columns, W: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The C up to `most` with U'(C) = W. In logs U' is nearly a line, so one slope serves every step."""
    log_marginal = lambda C: np.log(_by_row(_margins, problem, today | {"C": C})[0])
    C, log_W = today["C"], np.log(np.maximum(W, np.finfo(W.dtype).tiny))
    slope = (log_marginal(1.01 * C) - log_marginal(C)) / math.log(1.01)
    for _ in range(_INVERSE_STEPS):
        C = np.minimum(C * np.exp(np.clip((log_W - log_marginal(C)) / slope, -1, 1)), most)
    return C


def _sample(panel: Panel, problem: Problem) -> Columns:
    rows = states_lived(panel, problem)
    most = min(_MOST_ROWS, max(_MOST_OUTCOMES // math.prod(len(nodes) for nodes, _ in _rules(problem)), 10))
    early = np.flatnonzero(rows["t"] < panel.shape[1] - 1)
    chosen = np.sort(np.random.default_rng(0).permutation(early)[:most])
    return {name: x[chosen] for name, x in rows.items()}


def _check_has_equation(problem: Problem) -> None:
    """Where assets move a Nash bargain or a jump in value, the envelope theorem does not give their value."""
    marriage, instead = problem.period.economy.marriage, "Try another status, policy_errors or refine."
    if marriage and problem.members == 2 and marriage.commitment not in ("limited", "full"):
        raise InputError(f"A couple has an Euler equation only under limited or full commitment. {instead}")
    if marriage and problem.members == 1 and marriage.meeting:
        raise InputError(f"A single who may meet a partner has no Euler equation. {instead}")


def euler_errors(solution: Solution, states: Any = None, *, status: str | None = None) -> pd.DataFrame:
    """How far consumption is from what the Euler equation asks for, given next period's policy.

    Args:
        solution: Of a declared model.
        states: A DataFrame or mapping with `t` and the states, as for `Solution.at`; or a
            `Panel`, of which up to 10,000 rows are drawn, fewer if the shocks have many
            outcomes. By default a simulation of 1,000 households.
        status: Whose equation, in a model with marriage. By default the couple's.

    Returns:
        The states, `C`, `C_euler` and `log10_error`, which is log10 |C_euler / C - 1| and at
        least -16. It leaves out the last period, states where the borrowing limit rightly
        binds or savings are at a declared kink, and those with `C` below the model's `consumption_range`.
    """
    problem = chosen_problem(checked_solution("solution", solution).model, status)
    _check_has_equation(problem)
    states = simulate(solution, n=1000) if states is None else states
    points = _sample(states, problem) if isinstance(states, Panel) else as_columns(states)
    if "t" not in points or not np.any(points["t"] < problem.period.economy.periods - 1):
        raise InputError("Euler errors need states in this status, with a period t before the last.")
    today = points | answers_in_blocks(solution, problem, points)
    inner = today["t"] < problem.period.economy.periods - 1
    inner &= today["C"] >= problem.household.consumption_range[0]
    if problem.kinks:
        inner &= ~_by_row(_bunches, problem, today)
    table = pd.DataFrame({name: today[name][inner] for name in (*points, "C")}, np.flatnonzero(inner))
    if table.empty:
        return table.assign(C_euler=[], log10_error=[])
    today = {name: x[inner] for name, x in today.items()}
    limit = _by_row(_limit, problem, today)
    most = today["resources"] - limit
    C_euler = _consumption_at(problem, today, _value_of_saving(solution, problem, today), most)
    for row in table[~np.isfinite(C_euler)].head(1).to_dict("records"):
        where = ", ".join(f"{name}={x:g}" for name, x in row.items())
        raise NumericalError(f"The Euler equation is not finite at {where}. Check that utility is concave.")
    table = table.assign(C_euler=C_euler, log10_error=np.log10(np.abs(C_euler / today["C"] - 1) + 1e-16))
    return table[(today["savings"] > limit) | (C_euler < most)]
