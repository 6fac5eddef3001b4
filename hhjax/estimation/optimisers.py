"""Minimising a sum of squares within bounds. These know nothing of models.

Points are in units of each parameter's scale, so that one trust radius serves all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.optimize import lsq_linear

Vector = Float[np.ndarray, " free"]
Residuals = Float[np.ndarray, " moments"]
Jacobian = Float[np.ndarray, "moments free"]

_FIRST_RADIUS, _LARGEST_RADIUS = 0.2, 1.0
_PATIENCE = 5


@dataclass(frozen=True)
class LeastSquares:
    residuals: Callable[[Vector], Residuals]
    """NaN where the model cannot be solved."""
    jacobian: Callable[[Vector], Jacobian]
    gradient: Callable[[Vector], Vector]
    traceable: Callable[[Array], Array]
    """The objective in JAX, for line searches."""
    lower: Vector
    upper: Vector
    report: Callable[[Vector, float, bool], None]
    """Hears of every trial: the point, its objective, and whether it was taken."""


class Outcome(NamedTuple):
    point: Vector
    objective: float
    converged: bool
    reason: str


def _step_within(
    jacobian: Jacobian, residuals: Residuals, lower: Vector, upper: Vector, radius: float
) -> Vector:
    """The bounded Gauss-Newton step, damped just enough to be no longer than `radius`."""
    size, count = np.linalg.norm(jacobian), len(lower)
    if size == 0:
        return np.zeros(count)

    def damped(log_damping: float) -> Vector:
        system = np.vstack([jacobian / size, 10**log_damping * np.eye(count)])
        return lsq_linear(
            system, np.append(-residuals / size, np.zeros(count)), (lower, upper), "bvls", 1e-14
        ).x

    least, most = -8.0, 8.0
    if np.linalg.norm(step := damped(least)) <= radius:
        return step
    for _ in range(20):
        middle = (least + most) / 2
        least, most = (middle, most) if np.linalg.norm(damped(middle)) > radius else (least, middle)
    return damped(most)


def levenberg_marquardt(problem: LeastSquares, start: Vector, max_steps: int, tolerance: float) -> Outcome:
    """A trust-region method that judges every step by the exact objective.

    A Jacobian costs several evaluations, so while steps go well it is kept up to date by
    Broyden's rule. It never stops on a Jacobian that is not fresh.
    """
    point, residuals, radius = start, problem.residuals(start), _FIRST_RADIUS
    objectives, jacobian, fresh, failed = [float(residuals @ residuals)], None, False, False
    problem.report(point, objectives[0], True)
    done = lambda converged, reason: Outcome(point, objectives[-1], converged, reason)
    while True:
        objective = objectives[-1]
        if len(objectives) > max_steps:
            return done(False, f"it reached max_steps={max_steps}")
        if jacobian is None:
            jacobian, fresh = problem.jacobian(point), True
            if not np.isfinite(jacobian).all():
                return done(False, "the derivatives are not finite at this point")
            if not jacobian.any():
                return done(False, "the derivatives are all zero, so they show no way to go")
        step = _step_within(jacobian, residuals, problem.lower - point, problem.upper - point, radius)
        length, promised = float(np.linalg.norm(step)), objective - np.sum((residuals + jacobian @ step) ** 2)
        # An objective with steps in it has no flat bottom to find: there, progress just runs out.
        gained = objectives[-1 - _PATIENCE] - objective if len(objectives) > _PATIENCE else np.inf
        stalled = gained < 100 * tolerance * objective and (gained > 0 or radius < 100 * tolerance)
        if length < tolerance or promised <= tolerance**2 * objective or stalled:
            if not fresh:
                jacobian = None
                continue
            if failed:
                return done(False, "the model cannot be solved at the points beside this one")
            if stalled:
                return done(
                    True,
                    f"{_PATIENCE} trials lowered the objective by under {1e4 * tolerance:.2g}%",
                )
            if length < 0.5 * radius or promised <= tolerance**2 * objective:
                return done(True, "the gradient is zero within tolerance and bounds")
            return done(True, "no step longer than the tolerance lowers the objective")

        trial = np.clip(point + step, problem.lower, problem.upper)
        found = problem.residuals(trial)
        value, failed = float(found @ found), not np.isfinite(found).all()
        problem.report(trial, value, value < objective)
        quality = -np.inf if failed else (objective - value) / promised
        if quality > 0.6:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        elif quality < 0.25 and (fresh or failed):
            radius = length / (2 if quality > 0 else 4)
        if value < objective:
            jacobian = jacobian + np.outer(found - residuals - jacobian @ step, step) / length**2
            point, residuals, fresh = trial, found, False
        if quality < 0.25 and not fresh and not failed:
            jacobian = None
        objectives.append(min(value, objective) if not failed else objective)


def _judge(problem: LeastSquares, point: Vector, objective: float, tolerance: float) -> Outcome:
    """Steps also vanish under a small learning rate, so ask Gauss-Newton whether this is a minimum."""
    jacobian, residuals = problem.jacobian(point), problem.residuals(point)
    if not (np.isfinite(jacobian).all() and jacobian.any()):
        return Outcome(point, objective, False, "the derivatives are all zero or not finite")
    step = _step_within(jacobian, residuals, problem.lower - point, problem.upper - point, _LARGEST_RADIUS)
    promised = objective - np.sum((residuals + jacobian @ step) ** 2)
    if np.linalg.norm(step) < 100 * tolerance or promised < 100 * tolerance * objective:
        return Outcome(point, objective, True, "the optimiser's steps vanished at a minimum")
    return Outcome(point, objective, False, "the optimiser's steps vanished short of a minimum")


def descend(
    optimiser: Any, problem: LeastSquares, start: Vector, max_steps: int, tolerance: float
) -> Outcome:
    """Run an optax optimiser, held to the bounds, and return the best point it visits."""
    optimiser = optax.with_extra_args_support(optimiser)
    objective_at = lambda point: float(np.sum(problem.residuals(point) ** 2))
    point, objective = start, objective_at(start)
    problem.report(point, objective, True)
    best, state, still = (point, objective), optimiser.init(jnp.asarray(start, float)), 0
    for _ in range(max_steps):
        gradient = problem.gradient(point)
        if not np.isfinite(gradient).all():
            return Outcome(*best, False, "the derivatives are not finite at this point")
        here, grad = jnp.asarray(point, float), jnp.asarray(gradient, float)
        update, state = optimiser.update(
            grad, state, here, value=jnp.asarray(objective, float), grad=grad, value_fn=problem.traceable
        )
        step = np.clip(point + np.asarray(update, float), problem.lower, problem.upper) - point
        while not np.isfinite(value := objective_at(np.clip(point + step, problem.lower, problem.upper))):
            problem.report(point + step, value, False)
            step = step / 2
            if not np.linalg.norm(step) >= tolerance:
                return Outcome(*best, False, "the model cannot be solved at the points beside this one")
        point, objective = np.clip(point + step, problem.lower, problem.upper), value
        problem.report(point, objective, True)
        best = min(best, (point, objective), key=lambda visited: visited[1])
        still = still + 1 if np.linalg.norm(step) < tolerance else 0
        if still >= _PATIENCE:
            return _judge(problem, *best, tolerance)
    return Outcome(*best, False, f"it reached max_steps={max_steps}")
