"""Running an optax optimiser on a sum of squares within bounds."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from hhjax.estimation.optimisers import (
    LARGEST_RADIUS,
    NO_DIRECTION,
    UNSOLVABLE,
    LeastSquares,
    Outcome,
    Vector,
    step_within,
)

_STILL_STEPS = 5


def _judge(problem: LeastSquares, point: Vector, objective: float, tolerance: float) -> Outcome:
    """Steps also vanish under a small learning rate, so ask Gauss-Newton whether this is a minimum."""
    jacobian, residuals = problem.jacobian(point), problem.residuals(point)
    if not (np.isfinite(jacobian).all() and jacobian.any()):
        return Outcome(point, objective, False, NO_DIRECTION)
    step = step_within(jacobian, residuals, problem.lower - point, problem.upper - point, LARGEST_RADIUS)
    promised = objective - np.sum((residuals + jacobian @ step) ** 2)
    if np.linalg.norm(step) < 100 * tolerance or promised < 100 * tolerance * objective:
        return Outcome(point, objective, True, "the optimiser's steps vanished at a minimum")
    return Outcome(point, objective, False, "the optimiser's steps vanished short of a minimum")


def _proposer(optimiser: Any, problem: LeastSquares) -> Callable[..., Any]:
    """The optimiser's `update`. If it searches along a line, it runs uncompiled.

    Its trials then go through `problem`, so they use the model's compiled programs and reach the checkpoint.
    """

    def inside(point: Array) -> Vector:
        return np.clip(np.asarray(point, float), problem.lower, problem.upper)

    @jax.custom_jvp
    def objective(point: Array) -> Array:
        with jax.disable_jit(False):
            return jnp.asarray(problem.objective(inside(point)), float)

    @objective.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, point = objective(*primals), inside(*primals)
        with jax.disable_jit(False):
            slope = problem.gradient(point) if np.isfinite(value) else np.zeros_like(point)
        return value, jnp.vdot(np.where(point == np.asarray(primals[0]), slope, 0), tangents[0])

    update = partial(optimiser.update, value_fn=objective)
    compiled = jax.jit(update)

    def propose(*arguments: Any, **extra: Any) -> Any:
        with suppress(jax.errors.TracerArrayConversionError):
            return compiled(*arguments, **extra)
        with jax.disable_jit():
            return update(*arguments, **extra)

    return propose


def descend(
    optimiser: Any, problem: LeastSquares, start: Vector, max_steps: int, tolerance: float
) -> Outcome:
    """Run an optax optimiser, held to the bounds, and return the best point it visits."""
    optimiser = optax.with_extra_args_support(optimiser)
    propose = _proposer(optimiser, problem)
    point, objective = start, problem.objective(start)
    problem.report(point, objective, True)
    best, state, still = (point, objective), optimiser.init(jnp.asarray(start, float)), 0
    for _ in range(max_steps):
        gradient = problem.gradient(point)
        if not np.isfinite(gradient).all():
            return Outcome(*best, False, NO_DIRECTION)
        here, grad = jnp.asarray(point, float), jnp.asarray(gradient, float)
        update, state = propose(grad, state, here, value=jnp.asarray(objective, float), grad=grad)
        step = np.clip(point + np.asarray(update, float), problem.lower, problem.upper) - point
        while not np.isfinite(
            value := problem.objective(np.clip(point + step, problem.lower, problem.upper))
        ):
            problem.report(point + step, value, False)
            step = step / 2
            if not np.linalg.norm(step) >= tolerance:
                return Outcome(*best, False, UNSOLVABLE)
        point, objective = np.clip(point + step, problem.lower, problem.upper), value
        problem.report(point, objective, True)
        best = min(best, (point, objective), key=lambda visited: visited[1])
        still = still + 1 if np.linalg.norm(step) < tolerance else 0
        if still >= _STILL_STEPS:
            return _judge(problem, *best, tolerance)
    return Outcome(*best, False, f"it reached max_steps={max_steps}")
