"""Backward induction for one cell of types."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from hhjax.declaration.economy import MARRIED, SEXES
from hhjax.declaration.model import Model
from hhjax.engine.continuation import (
    chance_of_surviving,
    discounted,
    expected_growth,
    expected_value,
    value_of_entering_married,
)
from hhjax.engine.decision import BEST_VALUE, SEARCH_RESULT, recomputed
from hhjax.engine.flatness import warn_of_narrow_cells
from hhjax.engine.levels import Level, common_part, has_level, people_in, without_common_utility
from hhjax.engine.marriage import outside_options
from hhjax.engine.meeting import gain_from_meetings, meeting_of
from hhjax.engine.problem import Period, Problem
from hhjax.engine.tables import Tables, tables_at
from hhjax.engine.values import as_channels, as_members, solve_values
from hhjax.numerics.interpolation import as_column
from hhjax.smoothing import Smoothing


class Outlook(NamedTuple):
    """All that is kept of a solve, by period. Policies follow from it by one step of EGM."""

    continuation: dict[str, Float[Array, "periods mu *states assets"]]
    """By status: the discounted expected value of savings and end-of-period states, less `level`."""
    level: Float[Array, "periods people"] | None
    """See `engine.levels`."""
    single_values: dict[str, Float[Array, "periods 1 *states"]]
    """Less `outside_level`."""
    outside_level: Float[Array, "periods people"] | None
    surplus: Float[Array, "periods *states 2 mu"] | None
    """Each spouse's gain from staying married, in float32: it decides where it is small, and is two thirds
    of all the numbers. It leaves out the cost of divorce, which can be prohibitive and would drown it."""
    first_bad: dict[str, Int[Array, " periods"]]
    """By status: the first node whose value is not finite, or -1."""


class _Expected(NamedTuple):
    """The values of entering a period, before its shocks."""

    values: dict[str, Float[Array, "members mu *states"]]
    level: Level | None
    """What adds to all of a person's."""


def _first_bad(values: Array) -> Array:
    finite = jnp.isfinite(values).all(axis=0).ravel()
    return lax.cond(finite.all(), lambda: jnp.int32(-1), lambda: jnp.argmin(finite).astype(jnp.int32))


def _typical_worth(couple: Problem, outside: Array) -> Array:
    """Roughly C U'(C): the slope of the outside options in log wealth, in mid-grid."""
    nodes, middle = couple.asset_nodes - couple.asset_nodes[0], len(couple.asset_nodes) // 2
    rise = jnp.diff(jnp.moveaxis(outside, 2 + len(couple.passive), 0), axis=0)[middle]
    return jnp.mean(jnp.abs(rise)) / jnp.log(nodes[middle + 1] / nodes[middle])


def solve_cell(
    model: Model, all_tables: dict[str, Tables], cell: Array, smoothing: Smoothing | None
) -> Outlook:
    """With no `smoothing`, the work that only derivatives need is not even traced."""
    start = Period(model, 0, cell)
    if has_level(start):
        all_tables, of_utility = without_common_utility(start, all_tables)

    @partial(recomputed, keep=(SEARCH_RESULT, BEST_VALUE))
    def step(later: _Expected, t: Array) -> tuple[_Expected, Outlook]:
        period, tables = Period(model, t, cell), tables_at(all_tables, t)
        futures = {status: discounted(p, later.values[status]) for status, p in period.problems.items()}
        level = of_values = earlier_level = None
        if later.level is not None:
            part = common_part(futures)
            futures = {
                s: [x - part[k] for x, k in zip(xs, people_in(s), strict=True)] for s, xs in futures.items()
            }
            level = period.economy.discount * chance_of_surviving(period) * later.level + part
            of_values = level + of_utility
            earlier_level = of_values * expected_growth(period.main)
        continuation, values = {}, {}
        for status, problem in period.problems.items():
            mu = as_column(problem.weights, futures[status][0])
            future = as_channels(mu, futures[status])
            channels = solve_values(
                problem, tables[status], future, None if smoothing is None else smoothing.choice
            )
            channels = checkpoint_name(channels, BEST_VALUE)
            continuation[status] = jnp.moveaxis(future[0], 1 + len(problem.passive), -1)
            values[status] = jnp.stack(as_members(mu, channels))
        first_bad = {status: _first_bad(x) for status, x in values.items()}
        singles, surplus = {}, None
        if MARRIED in values:
            couple = period.main
            singles = {status: x[0] for status, x in values.items() if status != MARRIED}
            apart, outside = outside_options(period, singles)
            surplus = jnp.moveaxis(values[MARRIED] - apart, (0, 1), (-2, -1))
            bandwidth = None if smoothing is None else smoothing.divorce * _typical_worth(couple, outside)
            values[MARRIED] = value_of_entering_married(couple, values[MARRIED], outside, bandwidth)
            for sex in SEXES if meeting_of(period) else ():
                values[f"single_{sex}"] += gain_from_meetings(period, surplus, singles, sex, bandwidth)
            surplus = surplus.astype(jnp.float32)
        earlier = {status: expected_value(period.problems[status], x) for status, x in values.items()}
        outlook = Outlook(continuation, level, singles, of_values if singles else None, surplus, first_bad)
        return _Expected(earlier, earlier_level), outlook

    nothing = {s: jnp.zeros((p.members, *p.shape)) for s, p in start.problems.items()}
    after_death = _Expected(nothing, jnp.zeros(start.main.members) if has_level(start) else None)
    periods = jnp.arange(start.economy.periods, dtype=jnp.int32)
    outlook = lax.scan(step, after_death, periods, reverse=True)[1]
    warn_of_narrow_cells(start, outlook.continuation[start.main.status])
    return outlook
