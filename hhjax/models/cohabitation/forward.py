"""Simulated histories.

Their derivatives need no bandwidth. A person keeps her history and is weighted by its
likelihood, while each signal keeps its rank among those that lead to the status she chose.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hhjax.declaration.model import at_age
from hhjax.models.cohabitation import economics, states
from hhjax.models.cohabitation.backward import Values, mean_qualities
from hhjax.models.cohabitation.decisions import (
    Gaps,
    Situation,
    anchor_stencil,
    normal_cdf,
    normal_quantile,
    of_status,
)
from hhjax.models.cohabitation.economics import COHABITING, MARRIED, SINGLE
from hhjax.models.cohabitation.learning import Forecast, learning
from hhjax.numerics.quadrature import gauss_hermite
from hhjax.numerics.staging import block_elements, map_blocks, stage
from hhjax.panel import Panel, make_panel
from hhjax.smoothing import Smoothing
from hhjax.solver import Population

FLAGS = ("cohabiting", "married", "separation", "divorce", "cohabited", "birth")
COLUMNS = ("mu_type", "mu", *FLAGS, "duration", "children", "youngest", "theta_hat", "epsilon")


class _Row(NamedTuple):
    """People at the end of a period."""

    status: Int[Array, " people"]
    duration: Int[Array, " people"]
    birth: Int[Array, " people"]
    children: Int[Array, " people"]
    youngest: Int[Array, " people"]
    cohabited: Array
    belief: Float[Array, " people"]
    signal: Float[Array, " people"]
    log_weight: Float[Array, " people"]


@jax.custom_jvp
def _derivative_only(x: Array) -> Array:
    """Zero, with the derivative of `x`. Without a derivative, XLA drops the work behind `x`."""
    return jnp.zeros_like(x)


_derivative_only.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


def _keep_choice(gaps: Gaps, status: Array, forecast: Forecast, shock: Array) -> tuple[Array, Array]:
    """The log probability of a choice, and the move of its shock, for their derivatives."""
    region, rank = gaps.region(status, forecast), normal_cdf(shock)
    chance = jnp.sum(region.high - region.low, axis=0)
    below = jnp.sum(jnp.clip(rank, region.low, region.high) - region.low, axis=0)
    chance = jnp.maximum(chance, jnp.finfo(chance.dtype).eps)
    density = jnp.exp(-(shock**2) / 2) / math.sqrt(2 * math.pi)
    return jnp.log(chance), (jax.lax.stop_gradient(below / chance) * chance - below) / density


def _advance(
    model: Any, values: Values, traits: states.Traits, mu_type: Array, smooth: Array, last: _Row, now: tuple
) -> _Row:
    (t, uniform, shock), law = now, learning(model)
    odds = economics.conception_odds(
        at_age(model, t - 1), t - 1, last.children, last.youngest, last.duration, traits.x
    )
    odds = of_status(last.status, *odds.T)
    birth = (uniform < jax.nn.sigmoid(odds)).astype(jnp.int32)
    family = economics.next_family(model, last.children, last.youngest, birth)
    here, together = Situation(t, mu_type, last.status, last.duration + 1, *family), last.status != SINGLE
    forecast = law.forecast(here.stage(model), together * last.belief, together * last.signal)
    anchor, apart = anchor_stencil(model, forecast.anchor), here.apart(model, values, traits)
    rows = stage(here.together(model, values, traits, anchor).transpose(1, 2, 0) - apart)
    gaps = Gaps(law.sd[0] * states.signal_nodes(model), rows[0], rows[1], last.status != MARRIED)
    status = gaps.choose(forecast.mean + forecast.sd * shock)

    log_chance, move = _keep_choice(gaps, status, forecast, shock)
    log_chance += jax.nn.log_sigmoid((2 * birth - 1) * odds)
    signal = forecast.mean + forecast.sd * (shock + smooth * _derivative_only(move))
    return _Row(
        status,
        economics.next_duration(last.duration, last.status, status),
        birth,
        *family,
        (status == COHABITING) | (together & last.cohabited),
        forecast.belief(signal),
        signal,
        last.log_weight + smooth * _derivative_only(log_chance),
    )


def _first_row(model: Any, given: dict[str, Any], mu: Array) -> _Row:
    """By default everyone is newly single and childless."""
    given = dict.fromkeys(("cohabiting", "married", "children", "youngest"), 0) | {"duration": 1} | given
    whole = lambda name: jnp.broadcast_to(given[name], mu.shape).astype(jnp.int32)
    status = COHABITING * whole("cohabiting") + MARRIED * whole("married")
    return _Row(
        status,
        whole("duration"),
        jnp.zeros_like(status),
        jnp.minimum(whole("children"), model.max_children),
        jnp.minimum(whole("youngest"), model.max_child_age),
        status == COHABITING,
        given.get("theta_hat", mu) - mu,
        given.get("epsilon", mu) - mu,
        jnp.zeros_like(mu),
    )


@jax.jit
def simulate_panel(model: Any, values: Values, people: Population, key: Array, smoothing: Smoothing) -> Panel:
    n, traits, signals = people.size, people.seating, states.signal_nodes(model)
    # One call, since the generator compiles slowly. Period 0 has no shocks, and lends its draw to the type.
    uniforms = jax.random.uniform(key, (2, model.T, n), float)
    shocks = normal_quantile(uniforms[1])
    shares = jnp.asarray(gauss_hermite(model.grids["quadrature"])[1].cumsum()[:-1], float)
    drawn = jnp.sum(uniforms[0, 0] > shares[:, None], axis=0)
    mu_type = jnp.broadcast_to(people.given.get("mu_type", drawn), (n,)).astype(jnp.int32)
    mu = mean_qualities(model)[mu_type]
    first, smooth = _first_row(model, people.given, mu), smoothing.divorce > 0

    def lives(block: Array) -> _Row:
        @jax.checkpoint
        def period(last: _Row, now: tuple) -> tuple[_Row, _Row]:
            return (_advance(model, values, traits.select(block), mu_type[block], smooth, last, now),) * 2

        start = jax.tree.map(lambda x: x[block], first)
        later = (jnp.arange(1, model.T), uniforms[0, 1:][:, block], shocks[1:, block])
        rows = jax.lax.scan(period, start, later)[1]
        return jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest]).T, start, rows)

    rows = map_blocks(lives, n, block_elements() // len(signals))
    before, single = jnp.pad(rows.status[:, :-1], ((0, 0), (1, 0))), rows.status == SINGLE
    flags = (
        rows.status == COHABITING,
        rows.status == MARRIED,
        single & (before == COHABITING),
        single & (before == MARRIED),
        rows.cohabited,
        rows.birth,
    )
    mu = mu[:, None]
    own = (mu_type[:, None], mu, *(flag.astype(float) for flag in flags))
    own += (rows.duration, rows.children, rows.youngest, mu + rows.belief, mu + rows.signal)
    columns = {name: traits.x[:, k, None] for k, name in enumerate(states.covariate_names(model))}
    outside = lambda x, nodes: (x < nodes[0]) | (x > nodes[-1])
    likelihood = 1 + rows.log_weight
    return make_panel(
        model,
        columns | dict(zip(COLUMNS, own, strict=True)),
        smoothing,
        weight=likelihood,
        first_age=model.first_age,
        off_grid=outside(rows.signal / learning(model).sd[0], signals)
        | outside(rows.belief / model.sigma_theta, states.anchor_nodes(model)),
        flags=FLAGS,
        likelihood=likelihood,
    )
