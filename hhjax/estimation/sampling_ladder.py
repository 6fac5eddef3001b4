"""Parallel tempering: random-walk moves at each temperature, swaps between neighbours, and tuning.

Arrays run over independent chains and then over the rungs of each chain's ladder, coldest first.
Only the moves are compiled, so that one program serves every length of run.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Points = Float[np.ndarray, "chains rungs free"]
ByWalker = Float[np.ndarray, "chains rungs"]

_FIRST_STEP = 0.05
_SWEEPS_BETWEEN_SHAPES = 20
_NEAR_PAIRS = 0.4


class Walk(NamedTuple):
    """Each has the sweeps on its first axis."""

    points: np.ndarray
    objectives: np.ndarray
    acceptance: np.ndarray
    unsolved: np.ndarray
    swap: np.ndarray
    """The probability of a swap with the next hotter rung."""
    replicas: np.ndarray
    """The rung on which each point's line of descent began."""


@partial(jax.jit, static_argnames="batch")
def _move(objective: Any, walkers: tuple, key: Array, sweep: int, batch: int) -> tuple[Array, ...]:
    """One Metropolis step of each walker: a point, its objective, its temperature and its proposal."""
    from blackjax.mcmc import random_walk

    def step(walker: tuple) -> tuple[Array, ...]:
        key, point, value, temperature, root = walker
        # The kernel does not return a refused trial's objective, so it is noted on the way.
        tried = []

        def log_density(trial: Array) -> Array:
            inside = jnp.all((trial >= 0) & (trial <= 1))
            # In a batch both branches run, so the model must never see a point outside.
            evaluate = lambda: objective(trial.clip(0, 1))
            tried.append(jax.lax.cond(inside, evaluate, lambda: jnp.full_like(value, jnp.inf)))
            return -jnp.where(jnp.isnan(tried[0]), jnp.inf, tried[0]) / (2 * temperature)

        state = random_walk.RWState(point, -value / (2 * temperature))
        state, info = random_walk.build_additive_step()(key, state, log_density, random_walk.normal(root))
        return (
            state.position,
            jnp.where(info.is_accepted, tried[0], value),
            info.acceptance_rate,
            jnp.isnan(tried[0]),
        )

    keys = jax.random.split(jax.random.fold_in(key, sweep), len(walkers[0]))
    return jax.lax.map(step, (keys, *walkers), batch_size=batch if batch > 1 else None)


def _swap(
    values: ByWalker, others: tuple, temperatures: np.ndarray, sweep: int, rng: np.random.Generator
) -> ByWalker:
    """Swap in place, at even and odd pairs in turn, so that a point keeps its way along the ladder."""
    gain = -np.diff(values, axis=1) / 2 * -np.diff(1 / temperatures)
    probability = np.exp(np.minimum(gain, 0))
    due = np.arange(len(temperatures) - 1) % 2 == sweep % 2
    chain, rung = np.nonzero(due & (rng.random(probability.shape) < probability))
    for x in (values, *others):
        x[chain, rung], x[chain, rung + 1] = x[chain, rung + 1], x[chain, rung]
    return probability


def _reshaped(root: np.ndarray, points: np.ndarray, moves: float, rng: np.random.Generator) -> np.ndarray:
    """A rung's proposal, turned toward the local covariance of its points at the same volume."""
    count = len(root)
    gaps = np.linalg.solve(root, (points - rng.permutation(points)).reshape(-1, count).T)
    # Only the nearer pairs count, or the distance between modes would pass for the width of one.
    lengths = np.sum(gaps**2, axis=0)
    white = gaps[:, lengths <= np.quantile(lengths, _NEAR_PAIRS)]
    if not (spread := np.sum(white**2) / count) > 0:
        return root
    trust = moves / (moves + 10 * count)
    turn = np.linalg.cholesky(trust * white @ white.T / spread + (1 - trust) * np.eye(count))
    return root @ turn / np.exp(np.log(np.diag(turn)).mean())


def walk(
    objective: Any,
    start: tuple[Float[np.ndarray, " free"], float],
    scattered: Points,
    temperatures: Float[np.ndarray, " rungs"],
    warmup: int,
    draws: int,
    key: Array,
    rng: np.random.Generator,
    batch: int,
    report: Callable[[float], None],
) -> Walk:
    """Sample exp(-objective / (2 temperature)) on the unit cube, and return the sweeps after `warmup`.

    `objective` is a pytree that maps a point to a number, NaN where there is none. The walkers begin
    at `scattered`, or where that has no objective at `start`, a point with its objective.
    """
    (chains, rungs, count), objective = scattered.shape, jax.device_put(objective)
    dtype = jnp.result_type(float)

    def move(points: Points, values: ByWalker, roots: np.ndarray, sweep: int) -> list[np.ndarray]:
        flat = (
            points.reshape(-1, count),
            values.ravel(),
            np.tile(temperatures, chains),
            np.tile(roots, (chains, 1, 1)),
        )
        moved = _move(objective, tuple(x.astype(dtype) for x in flat), key, sweep, batch)
        return [np.array(x, float).reshape(chains, rungs, *x.shape[1:]) for x in moved]

    # A step of no length, from an infinite objective, evaluates each point where it stands.
    roots = np.tile(_FIRST_STEP * np.eye(count), (rungs, 1, 1))
    points, values, _, _ = move(scattered, np.full((chains, rungs), np.inf), 0 * roots, warmup + draws)
    points[np.isinf(values)], values[np.isinf(values)] = start

    shapes = (points.shape, values.shape, values.shape, values.shape, (chains, rungs - 1), values.shape)
    past = Walk(*(np.zeros((warmup + draws, *shape)) for shape in shapes))
    replicas = np.tile(np.arange(rungs), (chains, 1))
    # The best rate falls from 0.44 in one dimension to 0.234 in many.
    best_rate = 0.234 + 0.2 / count
    for sweep in range(warmup + draws):
        points, values, acceptance, unsolved = move(points, values, roots, sweep)
        swap = _swap(values, (points, replicas), temperatures, sweep, rng)
        for record, now in zip(past, (points, values, acceptance, unsolved, swap, replicas), strict=True):
            record[sweep] = now
        if sweep < warmup:
            roots *= np.exp((acceptance.mean(axis=0) - best_rate) / np.sqrt(1 + sweep / 10))[:, None, None]
        if sweep < warmup and (sweep + 1) % _SWEEPS_BETWEEN_SHAPES == 0:
            latest = slice(sweep // 2, sweep + 1)
            for k in range(rungs):
                moves = past.acceptance[latest, :, k].sum()
                roots[k] = _reshaped(roots[k], past.points[latest, :, k], moves, rng)
        report(values[:, 0].min())
    return Walk(*(record[warmup:] for record in past))
