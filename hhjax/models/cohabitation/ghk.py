"""Section 5: the probability of each history, by GHK simulation with the logit mixture (5.8).

Each signal is drawn among those that lead to the observed choice, and the draw is weighted by
that choice's probability. The mixture's distribution function is inverted whole, in place of
the switch (5.16), so that the likelihood does not jump as parameters move.
"""

import math
from functools import partial
from typing import Any, NamedTuple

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
    base = stage(jnp.maximum(mixture * logit, jnp.finfo(logit.dtype).tiny ** 0.4))
    mass = stage((1 - mixture) * (region.high - region.low) + base * (region.end - region.start))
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


class _Particles(NamedTuple):
    """What each person's draws carry from one period to the next."""

    belief: Float[Array, "*people types draws"]
    signal: Float[Array, "*people types draws"]
    log_weight: Float[Array, "*people types draws"]
    mixture_only: Int[Array, "*people"]


def _advance(
    model: Any, values: Values, lattice: Array, mixture: Array, t: Array, block: tuple[Any, ...]
) -> _Particles:
    """One period of a few people. Within it their draws run along one axis."""
    (past, last, now, traits, shift), law = block, learning(model)
    shape, nodes = past.signal.shape, law.sd[0] * states.signal_nodes(model)
    here = Situation(
        t, jnp.arange(shape[1])[:, None], last.status, last.duration + 1, now.children, now.youngest
    )
    facts = jnp.stack([here.stage(model), last.status, now.status])
    phase, before, status = stage(jnp.repeat(facts, shape[1] * shape[2], axis=1))
    forecast = law.forecast(phase, past.belief.ravel(), past.signal.ravel())

    # All of a person's draws read one table, so the look-up is a matrix product.
    together, apart = here.together(model, values, traits), here.apart(model, values, traits)
    weights = as_matrix(anchor_stencil(model, forecast.anchor), together.shape[2]).reshape(*shape, -1)
    rows = contract("upamk,puda->mkpud", together, weights) - apart.T[..., None]
    cohabit, marry = stage([row.reshape(len(nodes), -1) for row in rows])
    gaps = Gaps(nodes, cohabit, marry, before != MARRIED)

    # A match's first signals matter most, and so they take the lattice's first dimensions.
    dimension = jnp.where(last.status == SINGLE, 0, jnp.minimum(last.duration, len(lattice) - 1))
    uniform = ((lattice[dimension] + shift[:, None, None]) % 1).ravel()
    chance, own, rank = draw_within(gaps.region(status, forecast), gaps.logit(status), mixture, uniform)
    signal = forecast.mean + forecast.sd * normal_quantile(rank)

    family = last.children, last.youngest
    odds = economics.conception_odds(at_age(model, t - 1), t - 1, *family, last.duration, traits.x)
    birth = jax.nn.log_sigmoid((2 * now.birth - 1) * of_status(last.status, *odds.T))
    counted = now.counted[:, None, None]
    log_weight = past.log_weight + jnp.where(
        counted, jnp.log(chance).reshape(shape) + birth[:, None, None], 0
    )
    # Matches are independent given the type, so each is averaged over the draws by itself.
    pooled = logsumexp(log_weight, axis=2, keepdims=True) - math.log(shape[2])
    going_on = counted & (now.status != SINGLE)[:, None, None]
    ruled_out = jnp.all(own.reshape(len(shift), -1) <= jnp.finfo(own.dtype).eps, axis=1)
    return _Particles(
        going_on * forecast.belief(signal).reshape(shape),
        going_on * signal.reshape(shape),
        jnp.where(going_on, log_weight, pooled),
        past.mixture_only + (now.counted & ruled_out),
    )


def _follow(shared: tuple[Any, ...], blocks: tuple[Histories, Array]) -> tuple[Array, Array]:
    """Periods are the outer loop and blocks of people the inner, so that a period's tables stay in cache."""
    (model, values, lattice, mixture), (lives, shifts) = shared, blocks

    def period(past: _Particles, t: Array) -> tuple[_Particles, None]:
        last, now = (jax.tree.map(lambda x, k=k: x[..., k], lives._replace(traits=None)) for k in (t - 1, t))
        advance = jax.checkpoint(partial(_advance, model, values.of_period(t), lattice, mixture, t))
        return jax.lax.map(advance, (past, last, now, lives.traits, shifts[..., t - 1])), None

    people, (_, types, draws) = shifts.shape[:2], lattice.shape
    zeros = jnp.zeros((*people, types, draws))
    start = _Particles(zeros, zeros, zeros, jnp.zeros(people, int))
    end = jax.lax.scan(period, start, jnp.arange(1, model.T))[0]
    log_shares = jnp.asarray(np.log(gauss_hermite(types)[1] / draws), float)[:, None]
    return logsumexp(end.log_weight + log_shares, axis=(2, 3)), end.mixture_only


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

    blocks = jax.tree.map(lambda x: x[seats], (histories, shifts))
    found = on_devices(_follow, devices, (model, values, lattice, mixture), blocks)
    return jax.tree.map(lambda x: x.ravel()[:people], found)
