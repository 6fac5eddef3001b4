"""Which status each signal leads to. Queries, simulation and likelihood all decide here.

Signals run along axis 0. Between their nodes, and beyond them, values are linear in the signal.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hhjax.declaration.model import at_age
from hhjax.models.cohabitation import states
from hhjax.models.cohabitation.economics import COHABITING, MARRIED, SINGLE, separation_costs
from hhjax.models.cohabitation.learning import Forecast
from hhjax.numerics.interpolation import (
    Stencil,
    at_node,
    cubic_stencil,
    interpolate,
    linear_stencil,
    pick,
    take,
)
from hhjax.numerics.staging import stage

if TYPE_CHECKING:
    from hhjax.models.cohabitation.backward import Values

Points = Float[Array, " points"]
Cells = Float[Array, "cells points"]

_FAR = 1e6
# By Theorem 1 a couple's values rise at least one for one with the signal. Extrapolated ones may not.
_LEAST_SLOPE = 0.5


def normal_cdf(z: Array) -> Array:
    # ndtr evaluates both erf and erfc.
    return 0.5 * jax.lax.erfc(-z / math.sqrt(2))


def normal_quantile(share: Array) -> Array:
    # ndtri would be differentiated through its polynomials.
    least = jnp.finfo(share.dtype).eps
    return math.sqrt(2) * jax.lax.erf_inv(2 * jnp.clip(share, least, 1 - least) - 1)


class Situation(NamedTuple):
    """The discrete states in which people decide, after any birth."""

    t: Int[Array, "*#points"]
    mu_type: Int[Array, "*#points"]
    before: Int[Array, "*#points"]
    """Last period's status."""
    duration: Int[Array, "*#points"]
    """Of the relationship or of being single, if it goes on through this period."""
    children: Int[Array, "*#points"]
    youngest: Int[Array, "*#points"]

    def stage(self, model: Any) -> Array:
        return jnp.where(self.before == SINGLE, 0, jnp.minimum(self.duration - 1, model.max_duration))

    def _place(self, model: Any, values: "Values", traits: states.Traits, last: Array) -> list[Stencil]:
        t = jnp.minimum(self.t, values.finite.shape[-1] - 1)  # see Values.of_period
        family = states.family_index(model, self.children, self.youngest)
        return [*traits.stencils(model), *map(at_node, (self.mu_type, t, family, last))]

    def together(self, model: Any, values: "Values", traits: states.Traits, *further: Stencil) -> Array:
        """The table of cohabiting and marrying, interpolated along any `further` axes too."""
        return interpolate(
            values.together, [*self._place(model, values, traits, self.stage(model)), *further]
        )

    def apart(self, model: Any, values: "Values", traits: states.Traits) -> Array:
        """The value of being single, less any cost of becoming so."""
        spell = jnp.where(self.before == SINGLE, jnp.minimum(self.duration, model.max_duration) - 1, 0)
        costs = separation_costs(at_age(model, self.t), self.children, self.youngest, traits.x)
        paid = of_status(self.before, 0, costs[..., 0], costs[..., 1])
        return interpolate(values.single, self._place(model, values, traits, spell)) - paid


def of_status(status: Array, single: Any, cohabiting: Any, married: Any) -> Array:
    return jnp.where(status == SINGLE, single, jnp.where(status == COHABITING, cohabiting, married))


def anchor_stencil(model: Any, anchor: Array) -> Stencil:
    return cubic_stencil(states.anchor_nodes(model), anchor / model.sigma_theta)


def first_root(
    nodes: Float[Array, " signals"], gap: Float[Array, "signals points"], least_slope: float = 0.0
) -> Points:
    """Where `gap` first rises through zero, or an infinity if it stays on one side."""
    index = jnp.arange(len(nodes), dtype=jnp.int32)[:, None]
    cell = jnp.clip(jnp.min(jnp.where(gap > 0, index, len(nodes)), axis=0) - 1, 0, len(nodes) - 2)
    low, high = take(gap, jnp.stack([cell, cell + 1]))
    slope = jnp.maximum((high - low) / pick(nodes[1:] - nodes[:-1], cell), least_slope)
    root = pick(nodes, cell) - low / jnp.where(slope > 0, slope, 1)
    return jnp.where(slope > 0, root, jnp.where(low > 0, -jnp.inf, jnp.inf))


class Region(NamedTuple):
    """In each cell between nodes, the interval in which a status is chosen.

    All are in ranks: the chance of a lower signal. The end cells reach outward without limit.
    """

    start: Cells
    low: Cells
    high: Cells
    end: Cells


class Gaps(NamedTuple):
    """What cohabiting and marrying gain over being single, at the nodes of the signal."""

    nodes: Float[Array, " signals"]
    cohabit: Float[Array, "signals points"]
    marry: Float[Array, "signals points"]
    may_cohabit: Bool[Array, "*#points"]

    def reservation(self) -> Points:
        """The signal below which being single is best."""
        cohabit, marry = (first_root(self.nodes, gap, _LEAST_SLOPE) for gap in (self.cohabit, self.marry))
        return jnp.minimum(jnp.where(self.may_cohabit, cohabit, jnp.inf), marry)

    def lead(self) -> Float[Array, "signals points"]:
        """Of marriage over cohabitation. It may change sign many times, and a tie goes to cohabiting."""
        return jnp.where(self.may_cohabit, self.marry - self.cohabit, 1)

    def choose(self, signal: Points) -> Int[Array, " points"]:
        cell, (_, share) = linear_stencil(self.nodes, signal)
        low, high = take(self.lead(), jnp.stack([cell, cell + 1]))
        partnered = jnp.where(low + share * (high - low) > 0, MARRIED, COHABITING)
        return jnp.where(signal > self.reservation(), partnered, SINGLE).astype(jnp.int32)

    def region(self, status: Array, forecast: Forecast) -> Region:
        rank = lambda signal: normal_cdf((jnp.clip(signal, -_FAR, _FAR) - forecast.mean) / forecast.sd)
        nodes, lead = self.nodes[:, None], stage(self.lead())
        outward = stage(nodes.at[0].set(-_FAR).at[-1].set(_FAR))
        rise = lead[1:] - lead[:-1]
        root = nodes[:-1] - lead[:-1] * (nodes[1:] - nodes[:-1]) / jnp.where(rise == 0, 1, rise)
        root = jnp.where(rise == 0, jnp.where(lead[:-1] > 0, -_FAR, _FAR), root)
        edges, turn, parting = stage((rank(outward), rank(root), rank(self.reservation())))
        start, end, above = edges[:-1], edges[1:], (rise >= 0) == (status == MARRIED)
        low = jnp.where(status == SINGLE, 0, jnp.maximum(parting, jnp.where(above, turn, 0)))
        high = jnp.where(status == SINGLE, parting, jnp.where(above, 1, turn))
        low = _clamp(low, start, end)
        return Region(start, *stage((low, _clamp(high, low, end))), end)

    def logit(self, status: Array) -> Cells:
        """The integrand of (5.10) at the middle of each cell."""
        cohabit, marry = ((gap[1:] + gap[:-1]) / 2 for gap in (self.cohabit, self.marry))
        cohabit = jnp.where(self.may_cohabit, cohabit, -_FAR)
        top = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(cohabit, marry), 0))
        odds = [jnp.exp(gap - top) for gap in (0, cohabit, marry)]
        return of_status(status, *odds) / (odds[0] + odds[1] + odds[2])


def _clamp(x: Array, least: Array, most: Array) -> Array:
    """`jnp.clip`, whose derivative selects where that of `clip` multiplies and splits ties."""
    return jnp.where(x <= least, least, jnp.where(x >= most, most, x))
