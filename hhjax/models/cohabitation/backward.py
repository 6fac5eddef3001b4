"""Backward induction on (2.1), one representative type at a time.

A couple's values are tabulated on the signal and on the belief's anchor, not on the belief.
The anchor is known before the signal, so a period's uncertainty runs along one axis of the
table: expectations are a matrix product, and thresholds are roots along a row.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hhjax.declaration.model import at_age
from hhjax.models.cohabitation import economics, states
from hhjax.models.cohabitation.decisions import normal_cdf
from hhjax.models.cohabitation.learning import Learning, learning
from hhjax.numerics.interpolation import Stencil, at_node, cubic_stencil, interpolate
from hhjax.numerics.quadrature import gauss_hermite
from hhjax.numerics.staging import stage
from hhjax.progress import tick

_CELLS_PER_NODE, _FEWEST_CELLS = 3, 48

# Within a period, families come last, so that every look-up moves whole rows.
Together = Float[Array, "stages anchors signals 2 families"]
Alone = Float[Array, "durations families"]

contract = partial(jnp.einsum, precision="highest")


class Values(NamedTuple):
    """The value of each status once chosen, before any separation cost."""

    together: Float[Array, "*types periods families stages anchors 2 signals"]
    single: Float[Array, "*types periods families durations"]
    finite: Bool[Array, "*types periods"]

    def of_period(self, t: Array) -> "Values":
        """Period `t` alone, on an axis of length one, where any look-up finds it."""
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, t, 1, self.finite.ndim - 1), self)


class _Operators(NamedTuple):
    """What all types and periods share, since a type's mean match quality only shifts its flows."""

    signal: Float[Array, "1 1 signals"]
    belief: Float[Array, "stages anchors signals"]
    to_edges: Float[Array, "edges signals"]
    new_match: Float[Array, " anchors"]
    first_weights: Float[Array, " cells"]
    weights: Float[Array, "stages signals cells"]
    """Of the cells, for a signal whose mean is at each node."""
    onward: list[Stencil]
    """From each node to the next stage, the next anchor and the next signal's mean."""


def _cell_weights(edges: Array, mean: Array, sd: Array) -> Array:
    """Weights that take a normal expectation from a function's means over even cells."""
    width, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    # Averaging over cells and joining their centres by lines already spread a signal this much.
    sd = jnp.sqrt(jnp.maximum(sd**2 - width**2 / 4, sd**2 / 4))[..., None]
    mean = mean[..., None]
    z = (mean - centres[1:-1]) / sd
    excess = sd * (z * normal_cdf(z) + jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
    # The end values continue the first and last lines outward, so a linear function is exact.
    none = jnp.zeros_like(excess[..., :1])
    below = [none + mean - centres[0] + width, none + mean - centres[0]]
    return jnp.diff(jnp.concatenate([*below, excess, none, none], axis=-1), n=2) / width


def _spline(nodes: np.ndarray, points: np.ndarray | float) -> Array:
    """The nodes' weights at fixed points, which are worked out before compiling."""
    from scipy.interpolate import CubicSpline  # slow to import, and other models do without it

    return jnp.asarray(CubicSpline(nodes, np.eye(len(nodes)))(points), float)


def _operators(model: Any, law: Learning) -> _Operators:
    signals, anchors, unit = states.signal_nodes(model), states.anchor_nodes(model), law.sd[0]
    cells = max(_CELLS_PER_NODE * (len(signals) - 1), _FEWEST_CELLS)
    fixed = states.nodes_of(model, "epsilon")
    edges = np.linspace(fixed[0], fixed[-1], cells + 1)
    signal = unit * signals[None, None]
    belief = model.sigma_theta * anchors[None, :, None] + law.gain[:, None, None] * signal
    following = np.minimum(np.arange(len(law.sd)) + 1, model.max_duration)[:, None, None]
    forecast = law.forecast(following, belief, signal)
    weights = _cell_weights(jnp.asarray(edges, float), jnp.append(signals, 0)[None], law.sd[:, None] / unit)
    return _Operators(
        signal,
        belief,
        _spline(fixed, edges),
        _spline(states.nodes_of(model, "theta_hat"), 0.0),
        weights[0, -1],
        weights[:, :-1],
        [
            at_node(jnp.asarray(following)),
            cubic_stencil(anchors, forecast.anchor / model.sigma_theta),
            cubic_stencil(signals, forecast.mean / unit),
        ],
    )


def _mean_best(inside: Array, outside: Array, axis: int) -> Array:
    """The mean over each cell of the better of two values, from `inside` at the cells' edges.

    It finds the kink within its cell, so values are smooth in the parameters.
    """
    low, high = (jax.lax.slice_in_dim(inside, a, b, axis=axis) - outside for a, b in ((0, -1), (1, None)))
    gain, span = jnp.maximum(low, 0) + jnp.maximum(high, 0), jnp.abs(low) + jnp.abs(high)
    return outside + gain**2 / (2 * jnp.where(span > 0, span, 1))


def _by_duration(model: Any, formula: Any, t: Array, x: Array) -> Float[Array, "stages 3 families"]:
    duration = np.arange(1, model.max_duration + 2)[:, None]
    return formula(at_age(model, t), t, *states.families(model), duration, x).swapaxes(1, 2)


def _terminal(model: Any, shared: _Operators, x: Array, mu: Array) -> tuple[Together, Alone]:
    """(2.6): nobody changes status or has children again."""
    (children, youngest), duration = states.families(model), np.arange(1, model.max_duration + 2)[:, None]

    def flow(wait: Array) -> Array:
        aged = jnp.minimum(youngest + wait * (children > 0), model.max_child_age)
        last = at_age(model, model.T - 1)
        return economics.flows(last, model.T - 1 + wait, children, aged, duration + wait, x).swapaxes(1, 2)

    waits = jnp.arange(model.T_after + 1)
    discount = model.beta**waits
    fixed = contract("w,wsmf->smf", discount, jax.vmap(flow)(waits))
    fading = jnp.sum(discount * model.rho**waits)
    match = jnp.sum(discount) * (mu + shared.belief) + fading * (shared.signal - shared.belief)
    return fixed[:, None, None, 1:] + match[..., None, None], fixed[:-1, 0]


def _step(
    model: Any, shared: _Operators, x: Array, mu: Array, later: tuple[Together, Alone], t: Array
) -> tuple[Together, Alone]:
    (together, single), family = later, states.families(model)
    at_edges = contract("ek,sakmf->saemf", shared.to_edges, together)
    # Those who cohabit may marry, and the married may not go back.
    inside = jnp.maximum(at_edges, at_edges[..., 1:, :])
    apart = single[0] - economics.separation_costs(at_age(model, t + 1), *family, x).T
    by_mean = stage(contract("skc,sacmf->sakmf", shared.weights, _mean_best(inside, apart, 2)))
    staying = stage(interpolate(by_mean, shared.onward))

    met = contract("a,aef->ef", shared.new_match, inside[0, :, :, 0])
    longer = single[np.minimum(np.arange(len(single)) + 1, len(single) - 1)]
    searching = contract("c,cdf->df", shared.first_weights, _mean_best(met[:, None], longer, 0))

    flow = _by_duration(model, economics.flows, t, x)
    chance = jax.nn.sigmoid(_by_duration(model, economics.conception_odds, t, x))
    older, larger = (states.family_index(model, *economics.next_family(model, *family, b)) for b in (0, 1))
    expect = lambda values, p: model.beta * ((1 - p) * values[..., older] + p * values[..., larger])
    match = mu + shared.signal[..., None, None]
    return (
        flow[:, None, None, 1:] + match + expect(staying, chance[:, None, None, 1:]),
        flow[:-1, 0] + expect(searching, chance[:-1, 0]),
    )


def mean_qualities(model: Any) -> Float[Array, " mu_types"]:
    return model.mu + model.sigma_mu * jnp.asarray(gauss_hermite(model.grids["quadrature"])[0], float)


@partial(jax.jit, static_argnames="progress")
def solve_values(model: Any, progress: bool = False) -> Values:
    shared, shape = _operators(model, learning(model)), states.type_shape(model)
    *cells, mu_types = np.indices(shape).reshape(len(shape), -1)
    covariates = [nodes[k] for nodes, k in zip(states.covariate_nodes(model), cells, strict=True)]

    def one_type(own: tuple[Array, Array]) -> Values:
        @jax.checkpoint
        def period(later: tuple[Together, Alone], t: Array) -> tuple[tuple[Together, Alone], Values]:
            # Each pass stores the values that it is handed. The last one's own are not used.
            together, single = later
            finite = jnp.isfinite(jnp.sum(together) + jnp.sum(single))
            stored = Values(together.transpose(4, 0, 1, 3, 2), single.T, finite)
            return _step(model, shared, *own, later, jnp.maximum(t - 1, 0)), stored

        values = jax.lax.scan(period, _terminal(model, shared, *own), jnp.arange(model.T), reverse=True)[1]
        if progress:
            tick(values.finite[0])
        return values

    x = jnp.asarray(np.reshape(covariates, (len(cells), len(mu_types))).T, float)
    values = jax.lax.map(one_type, (x, mean_qualities(model)[mu_types]))
    return jax.tree.map(lambda table: table.reshape(*shape, *table.shape[1:]), values)
