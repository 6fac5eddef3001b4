"""One period in the lives of a chunk of simulated households.

Shapes are fixed, so every household is carried as a couple and as two singles, and `married`
says which is real. Derivatives need the other side of each divorce too, so they work out both.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from hhjax.declaration.economy import in_couple
from hhjax.declaration.formulas import evaluate
from hhjax.engine.marriage import after_divorce, divorce_costs, marriage_of, singles_of, surplus_at
from hhjax.engine.policy import Candidate, Policy, decide, describe, rows_of
from hhjax.engine.population import Start
from hhjax.engine.problem import Period, Problem, States
from hhjax.engine.records import IN_DEBT, NOT_FINITE, OFF_GRID, Record, column_name, in_debt
from hhjax.household.bargaining import Bargain, bargain, nash_bargain
from hhjax.numerics.interpolation import take
from hhjax.numerics.smoothing import in_bandwidths, indicator, is_differentiated, score, switch
from hhjax.numerics.staging import stage, when
from hhjax.smoothing import Smoothing

Values = Float[Array, " households"]


class Lives(NamedTuple):
    """Households as they enter a period."""

    states: dict[str, States]
    """By status."""
    mu: Values
    married: Values
    weight: Values
    """One while alive, with the derivative of the likelihood of its random events."""
    household: Int[Array, " households"]


def begin(period: Period, start: Start, household: Array) -> Lives:
    states = {period.main.status: start.states}
    if period.economy.marriage:
        states |= {f"single_{sex}": x for sex, x in after_divorce(period, start.states).items()}
    mu = jnp.ones_like(start.weight) if start.mu is None else start.mu
    return Lives(states, mu, start.married, start.weight, household)


def _draw_name(problem: Problem, name: str) -> str:
    """A person's own state has the same shock married or single."""
    main = problem.period.main
    own = in_couple(name, problem.status[-1:], main.nodes)
    return own if problem is main or own != name else f"{name} {problem.status}"


def draw_names(period: Period) -> list[str]:
    """The random numbers that a household needs in each period."""
    names = ["survival"]
    for problem in period.problems.values():
        random = [*problem.shocked(), *problem.markov, *problem.household.assets.shocks]
        if problem.household.taste_shock is not None:
            random += [f"taste {k}" for k in range(problem.options)]
        names += [_draw_name(problem, name) for name in random]
    return list(dict.fromkeys(names))


class _Conduct(NamedTuple):
    """What one kind of household does, with derivatives that see it switch option."""

    columns: dict[str, Values]
    chosen: dict[str, list[Values]]
    end_states: dict[str, Values | list[Values]]
    """A Markov state stands as the probability of each value."""
    scale: Values


class _Turn(NamedTuple):
    columns: dict[str, Values]
    chosen: dict[str, list[Values]]
    scale: Values
    flags: Int[Array, " households"]
    next_states: States
    likelihood: Values


def _act(
    policy: Policy, states: States, mu: Values, draws: Mapping[str, Values], bandwidth: Array
) -> _Conduct:
    problem, tastes = policy.problem, None
    if problem.household.taste_shock is not None:
        uniform = jnp.stack([draws[_draw_name(problem, f"taste {k}")] for k in range(problem.options)])
        tastes = (-jnp.log(-jnp.log(uniform)) - np.euler_gamma) * problem.household.taste_shock

    def consequences(candidate: Candidate) -> tuple:
        indices = problem.choice_indices(candidate.option)
        held = states | indices
        columns = describe(policy, states, mu, candidate)
        if tastes is not None:
            columns |= {k: columns[k] + take(tastes, candidate.option[None])[0] for k in problem.utilities}
        chosen = {
            k: [(i == v).astype(float) for v in range(len(problem.choices[k]))] for k, i in indices.items()
        }
        ends = {
            k: list(problem.transition(k, held)) if k in problem.markov else problem.drift(k, held)
            for k in problem.nodes
        }
        return columns, chosen, jax.tree.map(lambda x: jnp.broadcast_to(x, mu.shape), ends)

    best, *runner_up = decide(policy, states, mu, tastes)
    scale = policy.tables.scale(
        best.plan.C, rows_of(problem, states | problem.choice_indices(best.option), mu)
    )
    columns, chosen, ends = consequences(best)
    if runner_up:
        lead = in_bandwidths(best.plan.value - runner_up[0].plan.value, bandwidth * scale)
        mix = lambda held, rival: switch(held, rival, lead)
        columns, chosen, ends = jax.tree.map(mix, (columns, chosen, ends), consequences(runner_up[0]))
    variables = problem.variables(states)
    return _Conduct({name: variables[name] for name in problem.axes} | columns, chosen, ends, scale)


def _move_on(problem: Problem, conduct: _Conduct, draws: Mapping[str, Values]) -> tuple[States, Values]:
    """Next period's states, and the probability of the Markov moves that were drawn."""
    ahead = problem.period.next.problems[problem.status]
    uniform = lambda name: draws[_draw_name(problem, name)]
    assets, savings = ahead.household.assets, conduct.columns["savings"]
    shocks = ahead.fixed | {"savings": savings} | {name: ndtri(uniform(name)) for name in assets.shocks}
    states = {problem.asset: savings if assets.arrival is None else evaluate(assets.arrival, shocks)}
    likelihood = jnp.ones_like(savings)
    for name, end in conduct.end_states.items():
        if isinstance(end, list):
            chances = jnp.stack(end)
            states[name] = jnp.sum(jnp.cumsum(chances, axis=0)[:-1] <= uniform(name), axis=0, dtype=jnp.int32)
            likelihood *= take(chances, states[name][None])[0]
        else:
            shock = getattr(ahead.household.states[name], "shock", None)
            states[name] = end if shock is None else shock(end, ndtri(uniform(name)))
    return {name: jnp.broadcast_to(x, savings.shape) for name, x in states.items()}, likelihood


def _flags(policy: Policy, columns: Mapping[str, Values]) -> Array:
    problem = policy.problem
    off_grid = columns["C"] > policy.tables.highest
    for name in problem.axes:
        if name not in problem.markov:
            nodes = problem.axis(name)
            slack = 1e-6 * (nodes[-1] - nodes[0])
            off_grid |= (columns[name] < nodes[0] - slack) | (columns[name] > nodes[-1] + slack)
    return NOT_FINITE * ~jnp.isfinite(columns["C"]) + IN_DEBT * in_debt(columns) + OFF_GRID * off_grid


def negotiate(period: Period, surplus: Array, lives: Lives, nash_at_first: bool) -> Bargain:
    """Bargaining from the weight that a couple brings, or in period 0 over whether it forms."""
    couple, marriage = period.main, marriage_of(period)
    states = lives.states[couple.status]
    S_w, S_m = surplus_at(couple, surplus, states)
    outcome = stage(
        lambda: bargain(marriage.commitment, couple.weights, S_w, S_m, lives.mu, marriage.nash_power)
    )
    if not nash_at_first:
        return outcome
    # A couple that fails to form pays no cost of divorce.
    gains = [S - cost for S, cost in zip((S_w, S_m), divorce_costs(period, states), strict=True)]
    first = when(period.t == 0, lambda: nash_bargain(couple.weights, gains[0], gains[1], marriage.nash_power))
    return jax.tree.map(lambda a, b: jnp.where(period.t == 0, a, b), first, outcome)


def _take_turn(
    policy: Policy, states: States, mu: Values, draws: Mapping[str, Values], bandwidth: Array, needed: Array
) -> _Turn:
    """One status's period. It is all zeros for the households that do not need it."""

    def work() -> _Turn:
        conduct = _act(policy, states, mu, draws, bandwidth)
        flags = _flags(policy, conduct.columns)
        return _Turn(
            conduct.columns, conduct.chosen, conduct.scale, flags, *_move_on(policy.problem, conduct, draws)
        )

    return jax.tree.map(lambda x: jnp.where(needed, x, 0), when(jnp.any(needed), work))


def live(
    period: Period,
    policies: Mapping[str, Policy],
    lives: Lives,
    outcome: Bargain | None,
    bits: Int[Array, "draws households"],
    smoothing: Smoothing,
) -> tuple[Lives, Record]:
    """Choose, given the outcome of any bargaining, and draw the shocks that begin the next period."""
    main = period.main
    # 23 bits, so that float32 and float64 get the same numbers, and never 0 or 1.
    draws = dict(zip(draw_names(period), ((bits >> 9).astype(float) + 0.5) / 2**23, strict=True))
    mu, married, together, both = lives.mu, lives.married, lives.married > 0, jnp.array(False)
    if outcome is not None:
        mu, together, both = outcome.mu, together & outcome.together, is_differentiated(outcome.margin)
    turn = _take_turn(
        policies[main.status], lives.states[main.status], mu, draws, smoothing.choice, together | both
    )
    columns, chosen, states = dict(turn.columns), dict(turn.chosen), {main.status: turn.next_states}
    flags, weight = jnp.where(together, turn.flags, 0), jnp.where(together, score(turn.likelihood), 1)

    if outcome is not None:
        married = lives.married * indicator(outcome.together, outcome.margin, smoothing.divorce * turn.scale)
        columns |= {
            "mu": jnp.where(together | both, mu, 0),
            "married": married,
            "divorce": lives.married - married,
        }
        parting, apart = lives.married * ~outcome.together, after_divorce(period, lives.states[main.status])
        for sex, single in singles_of(period).items():
            own = {
                k: _as_single(x, apart[sex][k], married, parting)
                for k, x in lives.states[single.status].items()
            }
            turn = _take_turn(
                policies[single.status], own, jnp.ones_like(mu), draws, smoothing.choice, ~together | both
            )
            states[single.status] = turn.next_states
            flags |= jnp.where(together, 0, turn.flags)
            weight *= jnp.where(together, 1, score(turn.likelihood))
            _merge(columns, turn.columns, sex, married, main)
            _merge(chosen, turn.chosen, sex, married, main)

    survival = jnp.asarray(period.economy.survival, float)
    weight *= lives.weight * (draws["survival"] < survival) * score(survival)
    chosen = jax.tree.map(lambda x: x.astype(jnp.float32), chosen)
    flags = jnp.where(lives.weight > 0, flags, 0).astype(jnp.int8)
    record = Record(columns, chosen, lives.weight, flags, lives.household + 1)
    return Lives(states, mu, married, weight, lives.household), record


def _as_single(own: Array, on_divorce: Array, married: Values, parting: Values) -> Array:
    """A single's state: what a divorce would leave for as long as the marriage lasts."""
    if jnp.issubdtype(own.dtype, jnp.integer):
        return jnp.where(married + parting > 0, on_divorce, own)
    return jnp.where(married > 0, on_divorce, parting * on_divorce + (1 - parting) * own)


def _merge(merged: dict, single: Mapping[str, object], sex: str, married: Values, couple: Problem) -> None:
    for name, values in single.items():
        column = column_name(name, sex, couple)
        if column in merged:
            values = jax.tree.map(lambda a, b: married * a + (1 - married) * b, merged[column], values)
        merged[column] = values
