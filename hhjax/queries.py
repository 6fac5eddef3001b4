"""Evaluating a solution at the states a user asks for."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.declaration.economy import MARRIED
from hhjax.declaration.model import Model, as_arrays
from hhjax.engine.backward import Outlook
from hhjax.engine.devices import read_slot
from hhjax.engine.diagnosis import LARGER_UNITS, PAST_THE_CAP
from hhjax.engine.flatness import REMEDY, are_too_many, is_too_flat
from hhjax.engine.forward import chunk_size
from hhjax.engine.levels import people_in
from hhjax.engine.marriage import marriage_of, over_divorce, surplus_at, values_of_staying
from hhjax.engine.policy import describe, make_policy, weigh_all, worth_of
from hhjax.engine.problem import Period, Problem, States, cell_shape
from hhjax.engine.records import in_debt, too_rich
from hhjax.engine.shortlist import decide
from hhjax.engine.tables import Tables, tables_at
from hhjax.errors import InputError, NumericalError, unknown
from hhjax.given import Rule, check_given, whole
from hhjax.household.bargaining import bargain
from hhjax.household.choice import choose
from hhjax.numerics.curves import interpolate_curve
from hhjax.numerics.interpolation import take
from hhjax.numerics.tracing import is_traced, known

_Answers = tuple[dict[str, Array], Array, Array]


def problem_of(model: Model, status: str | None) -> Problem:
    problems = Period(model, 0, 0).problems
    if "" in problems and status is not None:
        raise InputError(f"{type(model).__name__} has one kind of household: leave out status.")
    if "" not in problems and status is None:
        raise InputError(f"Give a status: one of {', '.join(problems)}.")
    if (status or "") not in problems:
        raise unknown("status", status, problems)
    return problems[status or ""]


def _one_of(values: np.ndarray, when: str = "") -> Rule:
    return Rule(lambda x: np.isclose(x[..., None], values, 1e-6).any(-1), f"one of {values.tolist()}{when}")


def check_values(
    problem: Problem, values: Mapping[str, Any], needed: Sequence[str], optional: Sequence[str] = ()
) -> tuple[int, ...]:
    """Check a user's states, types and choices, and return the shape they broadcast to."""
    economy = problem.period.economy
    rules = dict.fromkeys(("mu", "married"), Rule(lambda x: (x >= 0) & (x <= 1), "between 0 and 1"))
    if not problem.period.varies:
        rules |= {name: _one_of(x) for name, x in (known(problem.listed) or {}).items()}
    rules |= {own: whole(0, len(economy.types[name]) - 1) for own, name in problem.type_names.items()}
    rules["t"] = whole(0, economy.periods - 1)
    shape = check_given(values, rules, needed, optional, problem.status)
    if problem.period.varies:
        _check_values_by_age(problem, values, shape)
    return shape


@partial(jax.jit, static_argnames="status")
def _listed_by_age(model: Model, status: str) -> dict[str, Array]:
    periods = jnp.arange(Period(model, 0, 0).economy.periods)
    return jax.vmap(lambda t: Period(model, t, 0).problems[status].listed)(periods)


def _check_values_by_age(problem: Problem, values: Mapping[str, Any], shape: tuple[int, ...]) -> None:
    """Those of a choice or a Markov state can differ by period."""
    given = {k: x for k, x in values.items() if k in problem.listed and not is_traced(x)}
    if (
        not given
        or (listed := known(_listed_by_age(as_arrays(problem.period.model), problem.status))) is None
    ):
        return
    if is_traced(periods := values.get("t", 0)):
        check_given(given, {name: _one_of(np.unique(listed[name])) for name in given}, list(given))
        return
    periods = np.broadcast_to(periods, shape).astype(int)
    for t in np.unique(periods):
        now = {name: np.broadcast_to(x, shape)[periods == t] for name, x in given.items()}
        check_given(now, {name: _one_of(listed[name][t], f" in period {t}") for name in now}, list(now))


def cell_number(problem: Problem, values: Mapping[str, Any]) -> Any:
    """The cell of the given types. A single is the same in every cell that has her type."""
    economy = problem.period.economy
    number: Any = 0
    given = {name: values[own] for own, name in problem.type_names.items()}
    for name, size in zip(economy.types, cell_shape(economy), strict=True):
        index = given.get(name, 0)
        number = number * size + (index if is_traced(index) else np.asarray(index)).astype(np.int32)
    return number


def _spouses(
    period: Period, outlook: Outlook, states: States, mu: Array, worth: Array
) -> tuple[dict[str, Array], Array]:
    """Each spouse's value and surplus, how they bargain, and where rounding spoils the values."""
    assert outlook.surplus is not None
    marriage, weights = marriage_of(period), period.main.weights
    inside = jnp.clip(mu, weights[0], weights[-1])[None]
    at_mu = lambda rows: jnp.stack([interpolate_curve(weights, x, inside)[0] for x in rows])
    stored = surplus_at(period.main, outlook.surplus, states)
    surplus = over_divorce(period, stored, states)
    outcome = bargain(marriage.commitment, weights, surplus[0], surplus[1], mu, marriage.nash_power)
    values = at_mu(values_of_staying(period, outlook.surplus, outlook.single_values, states))
    # Of a surplus that was stored in float32 and interpolated in the working precision.
    rounding = (1e-7 + 8 * jnp.finfo(values.dtype).eps) * jnp.abs(at_mu(stored))
    is_rounded = jnp.any(rounding > 0.01 * worth[None] + 1e-3 * jnp.abs(values), axis=0)
    V_w, V_m = values if outlook.outside_level is None else values + outlook.outside_level[:, None]
    found = dict(zip(("S_w", "S_m"), at_mu(surplus), strict=True))
    found |= {"V_w": V_w, "V_m": V_m, "V": mu * V_w + (1 - mu) * V_m}
    found |= {"mu_post": jnp.where(outcome.together, outcome.mu, mu), "divorce": 1.0 - outcome.together}
    return found, is_rounded


@partial(jax.jit, static_argnames="status")
def _evaluate(
    model: Model,
    tables: dict[str, Tables],
    outlook: Outlook,
    t: Array,
    cell: Array,
    chunks: dict[str, Array],
    status: str,
) -> _Answers:
    """The answers, where marginal utility is too small for them, and where rounding spoils the values."""
    period = Period(model, t, cell)
    problem = period.problems[status]
    policy = make_policy(problem, tables_at(tables, t)[status], outlook.continuation[status])

    def one_chunk(values: dict[str, Array]) -> _Answers:
        states = problem.held({name: values[name] for name in problem.axes})
        mu = values.get("mu", jnp.ones_like(states[problem.asset]))
        if problem.household.taste_shock is None:
            (best, *_), _ = decide(policy, states, mu)
            result = {"V": best.plan.value}
        else:
            every = weigh_all(policy, states, mu)
            choice = choose(every.plan.value, problem.household.taste_shock)
            best = jax.tree.map(lambda x: take(x, jnp.argmax(every.plan.value, axis=0)[None])[0], every)
            result = {"V": choice.value, "probabilities": choice.probabilities.T}
        result |= describe(policy, states, mu, best)
        worth, is_rounded = worth_of(policy, states, mu, best), jnp.zeros(mu.shape, bool)
        if status == MARRIED:
            of_spouses, is_rounded = _spouses(period, outlook, states, mu, worth)
            result |= of_spouses
        elif outlook.level is not None:
            result["V"] += outlook.level[people_in(status)[0]]
        return result, is_too_flat(problem, best.plan, worth), is_rounded

    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(one_chunk, chunks))


def evaluate_at(
    model: Model,
    tables: dict[str, Tables],
    outlook: Outlook,
    states: Mapping[str, Any],
) -> dict[str, Array]:
    """Answer `Solution.at`, one period and cell of types at a time."""
    problem = problem_of(model, states.get("status"))
    states = {name: x for name, x in states.items() if name != "status"}
    continuous = [*problem.axes, *["mu"] * (problem.members == 2)]
    shape = check_values(problem, states, ["t", *problem.type_names, *continuous])
    size = math.prod(shape)
    if size == 0:
        raise InputError("The states are empty: give at least one point.")
    # Each eager JAX operation would compile anew for every size of query.
    xp: Any = jnp if is_traced(states) else np
    real = jnp.result_type(float)
    flat = {name: xp.broadcast_to(xp.asarray(states[name], real), shape).ravel() for name in continuous}
    groups = _groups(states["t"], cell_number(problem, states), shape)
    longest = max(len(members) for _, _, members in groups)
    # Sizes come in powers of two, so that few queries compile anew.
    chunk = min(1 << chunk_size(model).bit_length() - 1, 256)
    padded = chunk << (-(-longest // chunk) - 1).bit_length()
    positions = np.zeros(size, np.int32)
    answers: list[_Answers] = []
    if not is_traced(tables):
        tables = jax.device_get(tables)
    for period, cell, members in groups:
        seats = np.resize(members, padded).reshape(-1, chunk)
        part = jax.tree.map(partial(read_slot, slot=cell, t=period), outlook)
        positions[members] = padded * len(answers) + np.arange(len(members))
        answers.append(
            _evaluate(
                model, tables, part, period, cell, {k: x[seats] for k, x in flat.items()}, problem.status
            )
        )
    xp = jnp if is_traced(answers) else np
    in_order = lambda *x: xp.concatenate(x)[positions].reshape(shape + x[0].shape[1:])
    result, too_flat, is_rounded = jax.tree.map(in_order, *answers)
    result = _nan_unless_in_range(problem, states, result)
    _check_answers(result, too_flat, states, shape)
    _warn_if_above_the_tables(result["C"], tables[problem.status], states["t"])
    if np.any(known(is_rounded)):
        warnings.warn(
            "At some of these states a spouse would be so much worse off single that V, V_w and V_m are "
            "spoilt by rounding. The other results hold. Give singles a floor on their income.",
            RuntimeWarning,
            stacklevel=1,
        )
    return jax.device_put(result) if xp is np else result


def _warn_if_above_the_tables(C: Array, tables: Tables, t: Any) -> None:
    if (facts := known((C, tables.first + tables.step * (tables.level.shape[-1] - 1), t))) is not None:
        C, log_highest, t = facts
        if np.any((1 + 1e-5) * np.exp(log_highest.take(np.asarray(t, int), mode="clip")) < C):
            warnings.warn(
                "At some of these states C is above the consumption_range, where results can be far off. "
                "Raise the top of that range.",
                RuntimeWarning,
                stacklevel=1,
            )


def _nan_unless_in_range(problem: Problem, states: Mapping[str, Any], result: dict[str, Array]) -> dict:
    """A traced period or type cannot be refused, and would get another one's answers."""
    economy = problem.period.economy
    counts = {"t": economy.periods} | {own: len(economy.types[k]) for own, k in problem.type_names.items()}
    for name, count in counts.items():
        if is_traced(x := states[name]):
            exists = (x >= 0) & (x < count) & (x == jnp.round(x))
            result = {answer: jnp.where(exists, values, jnp.nan) for answer, values in result.items()}
    return result


def _groups(t: Any, cell: Any, shape: tuple[int, ...]) -> list[tuple[Any, Any, np.ndarray]]:
    """Each period and cell that is asked for, with the flat indices of its points."""
    if is_traced((t, cell)):
        if np.ndim(t) or np.ndim(cell):
            raise InputError("A traced t or type must be one number: pass NumPy arrays, or use jax.vmap.")
        return [(jnp.asarray(t).astype(jnp.int32), cell, np.arange(math.prod(shape)))]
    pairs = np.stack([np.broadcast_to(np.asarray(x, np.int64), shape).ravel() for x in (t, cell)], axis=1)
    distinct, which = np.unique(pairs, axis=0, return_inverse=True)
    return [(int(t), int(cell), np.flatnonzero(which.ravel() == k)) for k, (t, cell) in enumerate(distinct)]


def _check_answers(
    result: Mapping[str, Array], too_flat: Array, states: Mapping[str, Any], shape: tuple[int, ...]
) -> None:
    facts = known((dict(result), too_flat, dict(states)))
    if facts is None:
        return
    answers, too_flat, asked = facts
    faults = [(~np.isfinite(x), f"{name} is not finite", "") for name, x in answers.items()]
    faults.append((in_debt(answers), "Resources are below the borrowing limit", ""))
    faults.append((too_rich(answers), f"Consumption is {PAST_THE_CAP},", f" {LARGER_UNITS}."))
    if are_too_many(too_flat):
        faults.append((too_flat, "Marginal utility is too small for this precision", f" {REMEDY}."))
    for wrong, fault, remedy in faults:
        for index in np.argwhere(wrong)[:1]:
            where = ", ".join(
                f"{k}={np.broadcast_to(x, shape)[tuple(index[: len(shape)])]:g}" for k, x in asked.items()
            )
            raise NumericalError(f"{fault} at {where}.{remedy}")
