"""Section 5: the probability of each history, by GHK simulation with the logit mixture (5.8).

Each signal is drawn among those that lead to the observed choice, and the draw is weighted by
that choice's probability. The mixture's distribution function is inverted whole, in place of
the switch (5.16), so that the likelihood does not jump as parameters move.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from hhjax.declaration.model import at_age
from hhjax.engine.devices import arrange, on_devices
from hhjax.models.cohabitation import economics, states
from hhjax.models.cohabitation.backward import Values, contract
from hhjax.models.cohabitation.decisions import (
    Gaps,
    Region,
    Situation,
    anchor_stencil,
    normal_quantile,
    of_status,
)
from hhjax.models.cohabitation.economics import MARRIED, SINGLE
from hhjax.models.cohabitation.histories import Histories
from hhjax.models.cohabitation.learning import learning
from hhjax.numerics.interpolation import as_matrix, take
from hhjax.numerics.quadrature import gauss_hermite
from hhjax.numerics.staging import block_elements, stage

Draws = Float[Array, " draws"]


def draw_within(region: Region, logit: Array, mixture: Array, uniform: Draws) -> tuple[Draws, Draws, Draws]:
    """A choice's probability under (5.8), the model's own part (5.9), and the rank of a signal behind it.

    In ranks, the density (5.11) is flat on each of a cell's three pieces.
    """
    # The floor keeps the square of a quotient, and so its derivative, finite.
    base = stage(lambda: jnp.maximum(mixture * logit, jnp.finfo(logit.dtype).tiny ** 0.4))
    mass = stage(lambda: (1 - mixture) * (region.high - region.low) + base * (region.end - region.start))
    below = contract("ec,cd->ed", jnp.tri(len(mass) + 1, len(mass), -1, mass.dtype), mass)
    target = uniform * below[-1]
    cell = jnp.sum(below[1:-1] < target, axis=0, dtype=jnp.int32)[None]
    start, low, high, end, base, passed = (take(x, cell)[0] for x in (*region, base, below))
    left, full = target - passed - base * (low - start), base + 1 - mixture
    beyond = left - full * (high - low)
    rank = jnp.where(
        left < 0, low + left / base, jnp.where(beyond > 0, high + beyond / base, low + left / full)
    )
    return below[-1], jnp.sum(region.high - region.low, axis=0), jnp.clip(rank, start, end)


def _one_block(
    model: Any, values: Values, lattice: Array, mixture: Array, lives: Histories, shifts: Array
) -> tuple[Array, Array]:
    """The draws of several people run along one axis, by person, type and draw."""
    law, shape = learning(model), (len(shifts), *lattice.shape[1:])
    nodes, periods = law.sd[0] * states.signal_nodes(model), jnp.arange(1, model.T)
    last, now = (
        jax.tree.map(lambda x, part=part: x.T[part], lives._replace(traits=None))
        for part in (slice(-1), slice(1, None))
    )
    each_draw = lambda x: jnp.repeat(x, shape[1] * shape[2])

    def observed(t: Array, last: Histories, now: Histories) -> tuple[Array, Array, Array, Array]:
        """What the data settle for all draws: the tables, the stage of learning, and the birth."""
        x = lives.traits.x
        here = Situation(
            t, jnp.arange(shape[1])[:, None], last.status, last.duration + 1, now.children, now.youngest
        )
        odds = economics.conception_odds(
            at_age(model, t - 1), t - 1, last.children, last.youngest, last.duration, x
        )
        birth = jax.nn.log_sigmoid((2 * now.birth - 1) * of_status(last.status, *odds.T))
        together, apart = here.together(model, values, lives.traits), here.apart(model, values, lives.traits)
        return together, apart.T, here.stage(model), jnp.where(now.counted, birth, 0)

    def period(carry: tuple[Array, Array, Array], seen: tuple) -> tuple[tuple[Array, Array, Array], Array]:
        (belief, signal, log_weight), (together, apart, uniform, *facts) = carry, seen
        phase, before, status, counted = stage(lambda: [each_draw(x) for x in facts])
        forecast = law.forecast(phase, belief, signal)
        weights = as_matrix(anchor_stencil(model, forecast.anchor), together.shape[2]).reshape(*shape, -1)
        rows = contract("upamk,puda->mkpud", together, weights) - apart[..., None]
        cohabit, marry = stage(lambda: [row.reshape(len(nodes), -1) for row in rows])
        gaps = Gaps(nodes, cohabit, marry, before != MARRIED)
        chance, own, rank = draw_within(gaps.region(status, forecast), gaps.logit(status), mixture, uniform)
        signal = forecast.mean + forecast.sd * normal_quantile(rank)
        log_weight += jnp.where(counted, jnp.log(chance), 0).reshape(shape)
        # Matches are independent given the type, so each is averaged over the draws by itself.
        pooled = logsumexp(log_weight, axis=2, keepdims=True) - math.log(shape[2])
        going_on = counted & (status != SINGLE)
        log_weight = jnp.where(going_on.reshape(shape), log_weight, pooled)
        ruled_out = (counted & (own <= jnp.finfo(own.dtype).eps)).reshape(len(shifts), -1).all(axis=1)
        return (going_on * forecast.belief(signal), going_on * signal, log_weight), ruled_out

    # A match's first signals matter most, and so they take the lattice's first dimensions.
    dimension = jnp.where(last.status == SINGLE, 0, jnp.minimum(last.duration, len(lattice) - 1))
    uniforms = ((lattice[dimension] + shifts.T[..., None, None]) % 1).reshape(len(periods), -1)
    # Looked up before the scan, so that reverse mode adds to the whole table once and not in each period.
    together, apart, phase, births = jax.vmap(observed)(periods, last, now)
    seen = (together, apart, uniforms, phase, last.status, now.status, now.counted)
    start = (jnp.zeros_like(uniforms[0]), jnp.zeros_like(uniforms[0]), jnp.zeros(shape))
    (_, _, log_weight), ruled_out = jax.lax.scan(period, start, seen)
    log_shares = jnp.asarray(np.log(gauss_hermite(shape[1])[1] / shape[2]), float)[:, None]
    return logsumexp(log_weight + log_shares, axis=(1, 2)) + births.sum(axis=0), ruled_out.sum(axis=0)


def random_numbers(model: Any, people: int, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Sobol lattice of periods by types by draws, and its shift for each person and period."""
    from scipy.stats import qmc  # slow to import, and only a likelihood needs it

    count = model.grids["quadrature"] * draws
    lattice = qmc.Sobol(model.T - 1, scramble=False).random_base2((count - 1).bit_length())[:count]
    shifts = np.random.default_rng(seed).random((people, model.T - 1))
    return lattice.T.reshape(model.T - 1, -1, draws), shifts


@jax.jit
def log_probabilities(
    model: Any, values: Values, histories: Histories, numbers: tuple[Array, Array], mixture: Array
) -> tuple[Float[Array, " people"], Int[Array, " people"]]:
    """Each history's log probability, and how many of its choices rest on the mixture alone."""
    lattice, shifts = numbers
    people, each = len(shifts), 2 * lattice[0].size * len(states.signal_nodes(model))
    devices, rounds = arrange(-(-people // max(block_elements() // each, 1)))
    size = -(-people // (devices * rounds))
    seats = np.minimum(np.arange(devices * rounds * size), people - 1).reshape(-1, size)

    def work(shared: tuple, blocks: tuple[Histories, Array]) -> tuple[Array, Array]:
        return jax.lax.map(jax.checkpoint(lambda block: _one_block(*shared, *block)), blocks)

    blocks = jax.tree.map(lambda x: x[seats], (histories, shifts))
    found = on_devices(work, devices, (model, values, lattice, mixture), blocks)
    return jax.tree.map(lambda x: x.ravel()[:people], found)
