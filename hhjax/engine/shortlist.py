"""Which two of a simulated household's options get a close look, and which of them it takes.

Those are the best two, unless it wavers among more. A kernel in their gap would then be cut off where a third
takes over, as among fine levels of hours, or beside a choice that hardly matters. So a logit draws both.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from hhjax.engine.chances import category
from hhjax.engine.decision import SEARCH_RESULT, finalists, labels_of, remember
from hhjax.engine.policy import ByOption, Candidate, Policy, Search, Values, look_closely, prepare_search
from hhjax.engine.problem import Problem, States
from hhjax.household.segments import Envelope
from hhjax.numerics.curves import tiny
from hhjax.numerics.interpolation import as_column, take
from hhjax.numerics.staging import stage

Finalists = TypeVar("Finalists")

_RULED_OUT = -1e30
# The fewest bandwidths between the best and the worst level of a fine choice, so that a logit keeps to about
# a twentieth of its range. And the most that its kernel narrows for that, as rounding would else fill it.
_SPAN, _MOST_NARROWING = 100, 1000


class Lot(NamedTuple):
    bandwidth: Array
    chance: Values
    """Uniform."""


class Drawn(NamedTuple):
    lead: Values
    """The log odds of the first option against all others."""
    scale: Values
    """The unit of the bandwidth in that logit."""
    is_on: Array
    """False at a bandwidth of zero."""


class Shortlist(NamedTuple):
    labels: Int[Array, "finalists households"]
    drawn: Drawn | None

    def ranked(self, finalists: Finalists, value: Float[Array, "finalists households"]) -> list[Finalists]:
        """The drawn one first, or else the best: the close look may overturn the search's order."""
        overturned = value[-1] > value[0]
        if self.drawn:
            overturned &= ~self.drawn.is_on
        in_place = lambda k: jax.tree.map(lambda x: jnp.where(overturned, x[-1 - k], x[k]), finalists)
        return stage([in_place(k) for k in range(len(value))])


def _draw_two(leads: ByOption, chance: Values) -> tuple[Int[Array, "2 households"], Values]:
    """By a logit, one option and one of the rest. Also the log odds of the first."""
    index, chances = as_column(jnp.arange(len(leads), dtype=jnp.int32), leads), jax.nn.softmax(leads, axis=0)
    first = stage(category(chances, chance))
    rest = jnp.where(index == first[None], -jnp.inf, leads)
    # Where the number fell within the first option's share is uniform again.
    below, own = jnp.sum(jnp.where(index < first[None], chances, 0), axis=0), take(chances, first[None])[0]
    second = stage(category(jax.nn.softmax(rest, axis=0), jnp.maximum(chance - below, 0) / own))
    return jnp.stack([first, second]), take(leads, first[None])[0] - jax.nn.logsumexp(rest, axis=0)


def _narrowing(problem: Problem, leads: ByOption) -> tuple[ByOption, dict[str, ByOption]]:
    """Set apart the levels of any fine choice that are all close in value, as shares in a portfolio are.

    Returns the new `leads`, and by choice how many times narrower its kernel then is at each option.
    """
    grid = leads.reshape(*(len(levels) for levels in problem.choices.values()), -1)
    narrowed, factors, is_open = grid, {}, grid > _RULED_OUT
    for axis, name in enumerate(problem.choices):
        if name in problem.fine_choices:
            losses = jnp.where(is_open, grid.max(axis, keepdims=True) - grid, 0)
            span = jnp.clip(losses.max(axis, keepdims=True), _SPAN / _MOST_NARROWING, _SPAN)
            # Between just two, the span is their gap, and would narrow the kernel as fast as that closes.
            span = jnp.where(is_open.sum(axis, keepdims=True) > 2, span, _SPAN)
            narrowed -= (_SPAN / span - 1) * losses
            factors[name] = jnp.broadcast_to(_SPAN / span, grid.shape).reshape(leads.shape)
    return narrowed.reshape(leads.shape), factors


def _between(problem: Problem, options: Int[Array, "2 households"], factors: dict[str, ByOption]) -> Values:
    """The factor for two options: that of the widest kernel among the choices in which they differ."""
    least = jnp.full(options.shape[1:], _MOST_NARROWING, float)
    for name, (first, second) in problem.choice_indices(options).items():
        own = take(factors[name], options).mean(axis=0) if name in factors else 1
        least = jnp.where(first == second, least, jnp.minimum(least, own))
    return least


def shortlist(problem: Problem, search: Search, found: Envelope, lot: Lot | None) -> Shortlist:
    extra = search.extra(found)
    if lot is None or problem.options <= 2:
        return Shortlist(jnp.concatenate(finalists(problem, found, extra)), None)
    values, bandwidth = lax.stop_gradient((found.value[0] + extra, lot.bandwidth))
    values = stage(jnp.where(values > _RULED_OUT, values, _RULED_OUT))
    scale = take(search.scale(found), lax.argmax(values, 0, jnp.int32)[None])[0]
    leads = (values - values.max(axis=0)[None]) / (bandwidth * scale + tiny(scale))[None]
    leads = jnp.where(values > _RULED_OUT, jnp.maximum(leads, _RULED_OUT), _RULED_OUT)
    leads, factors = _narrowing(problem, leads)
    options, lead = _draw_two(stage(leads), lot.chance)
    if factors:
        scale /= _between(problem, options, factors)
    labels = remember(take(labels_of(problem, found.segment[0]), options), problem)
    lead, scale = checkpoint_name((lead, scale), SEARCH_RESULT)
    return Shortlist(labels, Drawn(lead, scale, bandwidth > 0))


def decide(
    policy: Policy, states: States, mu: Values, tastes: Array | None = None, lot: Lot | None = None
) -> tuple[list[Candidate], Drawn | None]:
    """Each household's option and, if there is one, a rival."""
    if tastes is None:
        tastes = jnp.zeros((policy.problem.options, len(mu)))
    search = prepare_search(policy, states, mu, tastes)
    listed = shortlist(policy.problem, search, search.best_at(search.resources), lot)
    look = look_closely(policy, states, mu, tastes, listed.labels)
    both = look.candidates(look.best_savings())
    return listed.ranked(both, both.plan.value), listed.drawn
