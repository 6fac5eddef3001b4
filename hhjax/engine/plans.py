"""Savings that jump between two plans under one option, as when a worker starts to save for early retirement.

The jump settles what follows. Nobody is then left near the switch of the later choice, so no kernel there
sees it. Instead, a wavering household takes the plan that would be best at slightly nudged resources, carried
back to its own, and its twin keeps to the best plan. The nudge has a Laplace distribution, whose density is a
fixed multiple of its tail. So all whom it carries over a jump count alike, wherever that lies.

A jump of about one cell of the grid shows as a steep stretch. Autodiff is right there, but its slopes
multiply from period to period until a handful of households carry the whole derivative. So a twin who saves
a little more or less takes over the steep part.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hhjax.engine.decision import remember
from hhjax.engine.policy import (
    ByOption,
    ByPlan,
    Candidate,
    CloseLook,
    Policy,
    Search,
    look_closely,
    prepare_search,
)
from hhjax.engine.problem import States
from hhjax.engine.shortlist import Drawn, Lot, shortlist
from hhjax.household.egm import cell_of
from hhjax.household.segments import Envelope
from hhjax.numerics.interpolation import take
from hhjax.numerics.smoothing import in_bandwidths, score, with_slope_of
from hhjax.numerics.staging import stage

Values = Float[Array, " households"]
Segments = Int[Array, "options households"]

# The nudge's mean size, as a share of consumption, in bandwidths of a choice.
_NUDGE = 3
# Slopes of savings in resources: the most that is left to autodiff, which a concave problem never reaches,
# and the least that counts as a jump. The policy caps its slope at 10, and makes up the rest by a step.
_STEEP, _SHEER = 1.1, 20


class Plans(NamedTuple):
    """Under one option."""

    value: Values
    """Of the best plan."""
    drawn: Candidate
    other: Candidate
    """What a twin would do instead."""
    odds: Values
    """Of that twin; zero where there is none."""
    stake: Values
    """Zero, with the derivative by which the lead of `drawn` over `other` counts."""


class _Margins(NamedTuple):
    """What counts for a plan near a jump."""

    value: ByPlan
    """With the derivative at fixed savings, as a nudged plan's are not optimal."""
    marginal: ByPlan
    scale: ByPlan
    """Roughly C U'(C), for its derivative. See `in_bandwidths`."""
    steep_share: ByPlan
    """Of the slope of savings, beyond `_STEEP`."""
    room: ByPlan
    """How far savings can move either way and still tell of that slope."""


def _search_twice(search: Search, savings: Array, nudge: Values) -> tuple[Envelope, Segments]:
    """The best segments, and those at resources that differ by the share `nudge` of consumption."""

    def look(resources: ByOption, _: None) -> tuple[ByOption, Envelope]:
        found = search.best_at(resources)
        C = resources - search.savings_in(cell_of(savings, found.segment[0]), resources)
        return resources + nudge * C, found

    # A loop, so that the search compiles once.
    both = lax.scan(look, search.resources, length=2)[1]
    return jax.tree.map(lambda x: x[0], both), both.segment[1, 0]


def _folds_between(
    search: Search, savings: Array, one: Segments, other: Segments
) -> Bool[Array, "options households"]:
    folds = _SHEER * jnp.diff(search.endogenous) < jnp.diff(savings).astype(jnp.float32)
    number = jnp.arange(1, len(savings), dtype=jnp.int32)
    low, high = jnp.minimum(one, other)[..., None], jnp.maximum(one, other)[..., None]
    return jnp.any(folds & (low < number) & (number < high), axis=-1)


def _margins(look: CloseLook, savings: ByPlan) -> _Margins:
    # Those at the limit or at a kink move with it, as the nodes there do.
    node = look.cell.nodes[1]
    found = look.candidates(node + lax.stop_gradient(savings - node)).plan
    tables, cell, window, rows, C = lax.stop_gradient(
        (look.saver.tables, look.cell, look.window, look.rows, found.C)
    )
    marginal = jax.jvp(lambda C: tables.utility(C, rows), (C,), (jnp.ones_like(C),))[1]
    low, high = jnp.unstack(tables.consumption(cell.slopes(window), rows))
    width = cell.nodes[2] - cell.nodes[1]
    steep_share = 1 - jnp.clip(_STEEP * (1 + (high - low) / width), _STEEP / 10, 1)
    scale, room = look.saver.tables.scale(C, look.rows), jnp.minimum(width, C) / 2
    return stage(_Margins(found.value, marginal, scale, steep_share, room))


def _over_a_jump(
    best: Candidate, drawn: Candidate, of_best: _Margins, of_drawn: _Margins, size: Array, side: Values
) -> Plans:
    # Richer households take the plan that saves more, and this is how fast its lead grows with resources.
    slope = (of_drawn.marginal - of_best.marginal) * side
    # A fold spans a cell at least. The limit can squeeze its plans closer, and their slope then nears zero.
    apart = side * (drawn.plan.savings - best.plan.savings) > jnp.minimum(of_best.room, of_drawn.room)
    counts = (slope > 0) & (drawn.plan.C > 0) & apart
    width = jnp.where(counts, slope * size * lax.stop_gradient(best.plan.C), 0) * score(of_best.scale)
    lead = in_bandwidths(of_drawn.value - of_best.value, width)
    return Plans(best.plan.value, drawn, best, counts.astype(slope.dtype), lead)


def _along_a_stretch(best: Candidate, margins: _Margins, size: Array, side: Values, limit: Array) -> Plans:
    saving = lambda amount: best._replace(plan=best.plan._replace(savings=amount, C=best.resources - amount))
    savings, C = best.plan.savings, lax.stop_gradient(best.plan.C)
    step = jnp.minimum(margins.room, 2 * size * C)
    # A smaller step would be lost to rounding.
    share = jnp.where((step > 1e-4 * jnp.abs(C)) & (savings > limit), margins.steep_share, 0)
    step = jnp.where(share > 0, step, 1)
    # Within a step of the limit, a twin who saves less lands on it. It counts double, as nobody on the
    # limit has a twin who leaves it. The twin who saves more makes up what is then missing of the slope.
    near = lax.stop_gradient(savings - limit) / step
    weight = jnp.where(near < 1, jnp.where(side < 0, 2, 2 * (1 - near)), 1)
    drawn = saving(with_slope_of(savings, (1 - share) * savings))
    other = saving(jnp.maximum(savings + side * step * (share > 0), limit))
    return Plans(best.plan.value, drawn, other, share, -side * weight * share * savings / step)


def _halves(tree: Any) -> list[Any]:
    return [jax.tree.map(lambda x, k=k: jnp.split(x, 2)[k], tree) for k in (0, 1)]


def decide_with_nudge(
    policy: Policy,
    states: States,
    mu: Values,
    tastes: Array | None,
    bandwidth: Array,
    chance: Values,
    lot: Lot | None,
) -> tuple[list[Plans], Drawn | None]:
    """As `decide`, with each finalist's plans. `chance` is uniform."""
    problem, size, side = policy.problem, lax.stop_gradient(_NUDGE * bandwidth), jnp.sign(chance - 0.5)
    tastes = jnp.zeros((problem.options, len(mu))) if tastes is None else tastes
    nudge = jnp.expm1(-size * side * jnp.log1p(-2 * jnp.abs(chance - 0.5)))
    search, savings = prepare_search(policy, states, mu, tastes), lax.stop_gradient(problem.savings)
    found, nudged = _search_twice(search, savings, nudge)
    steps = jnp.where(_folds_between(search, savings, found.segment[0], nudged), nudged - found.segment[0], 0)
    listed = shortlist(problem, search, found, lot)
    labels = listed.labels
    drawn_labels = remember(labels + take(steps, labels // (len(savings) + 1)), problem)

    look = look_closely(policy, states, mu, tastes, jnp.concatenate([labels, drawn_labels]))
    saved = look.best_savings()
    (best, of_best), (drawn, of_drawn) = _halves((look.candidates(saved), _margins(look, saved)))
    jumped = _over_a_jump(best, drawn, of_best, of_drawn, size, side)
    choose = partial(jnp.where, (drawn_labels != labels) & (jumped.odds > 0))
    plans = jax.tree.map(choose, jumped, _along_a_stretch(best, of_best, size, side, savings[0]))
    plans = plans._replace(stake=with_slope_of(jnp.zeros_like(plans.stake), plans.stake))
    return listed.ranked(plans, plans.value), listed.drawn
