"""Minimising a sum of squares within bounds. These know nothing of models.

Points are in units of each parameter's scale, so that one trust radius serves all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import lsq_linear

from hhjax.errors import InputError

Vector = Float[np.ndarray, " free"]
Residuals = Float[np.ndarray, " moments"]
Jacobian = Float[np.ndarray, "moments free"]

_FIRST_RADIUS, LARGEST_RADIUS = 0.2, 1.0
_PATIENCE = 5
# A trial this many times worse says nothing of the slopes here.
_CLIFF = 10

NO_DIRECTION = "the derivatives are all zero or not finite, so they show no way to go"
UNSOLVABLE = "the model cannot be solved at the points beside this one"


@dataclass(frozen=True)
class LeastSquares:
    residuals: Callable[[Vector], Residuals]
    """NaN where the model cannot be solved."""
    jacobian: Callable[[Vector], Jacobian]
    gradient: Callable[[Vector], Vector]
    lower: Vector
    upper: Vector
    report: Callable[[Vector, float, bool], None]
    """Hears of every trial: the point, its objective, and whether it was taken."""

    def objective(self, point: Vector) -> float:
        return float(np.sum(self.residuals(point) ** 2))

    def counted(self) -> tuple["LeastSquares", list[float]]:
        """The same problem, and a list that gains the objective of each trial that it hears of."""
        trials: list[float] = []

        def report(point: Vector, objective: float, accepted: bool) -> None:
            trials.append(objective)
            self.report(point, objective, accepted)

        return replace(self, report=report), trials


class Outcome(NamedTuple):
    point: Vector
    objective: float
    converged: bool
    reason: str
    rough: bool = False
    """Whether trials kept missing what the derivatives promised."""

    def of_whole_run(self, left: int, max_steps: int) -> "Outcome":
        """For a search that had only the trials `left`: its reason names the user's `max_steps`."""
        return self._replace(reason=self.reason.replace(f"={left}", f"={max_steps}"))


def check_search(optimiser: Any, tolerance: Any) -> None:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(
            f"optimiser must be None or an optax optimiser such as optax.adam(0.01), not {optimiser!r}."
        )
    if not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")


def step_within(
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


def levenberg_marquardt(
    problem: LeastSquares, start: Vector, max_steps: int, tolerance: float, until_rough: bool = False
) -> Outcome:
    """A trust-region method that judges every step by the exact objective.

    A Jacobian costs several evaluations, so Broyden's rule keeps it up to date from every
    trial, taken or not. Those secants also span the small jumps of a simulated objective,
    at which a radius that shrank faster would stick. It only stops on a fresh Jacobian, or
    with `until_rough` once several trials have missed and progress is slow.
    """
    point, residuals, radius = start, problem.residuals(start), _FIRST_RADIUS
    objectives, jacobian, fresh, failed, misses = [float(residuals @ residuals)], None, False, False, 0
    problem.report(point, objectives[0], True)
    done = lambda converged, reason: Outcome(point, objectives[-1], converged, reason)
    patience, all_misses = _PATIENCE + len(start), 0
    while len(objectives) <= max_steps:
        objective = objectives[-1]
        if jacobian is None:
            jacobian, fresh, misses = problem.jacobian(point), True, 0
            if not (np.isfinite(jacobian).all() and jacobian.any()):
                return done(False, NO_DIRECTION)
        step = step_within(jacobian, residuals, problem.lower - point, problem.upper - point, radius)
        length, promised = float(np.linalg.norm(step)), objective - np.sum((residuals + jacobian @ step) ** 2)
        # An objective with jumps in it has no flat bottom to find: there, progress just runs out.
        gained = objectives[-1 - patience] - objective if len(objectives) > patience else np.inf
        stalled = gained < 100 * tolerance * objective and (gained > 0 or radius < 100 * tolerance)
        flat = length < min(tolerance, radius / 2) or promised <= tolerance**2 * objective
        if flat or stalled or length < tolerance:
            if not fresh:
                jacobian = None
                continue
            if failed:
                return done(False, UNSOLVABLE)
            if flat:
                return done(True, "the gradient is zero within tolerance and bounds")
            return done(True, "further trials no longer lower the objective")

        trial = np.clip(point + step, problem.lower, problem.upper)
        found = problem.residuals(trial)
        value, failed = float(found @ found), not np.isfinite(found).all()
        problem.report(trial, value, value < objective)
        quality = (objective - value) / promised
        if not value < _CLIFF * objective:
            radius = length / 2
        else:
            jacobian, fresh = (
                jacobian + np.outer(found - residuals - jacobian @ step, step) / length**2,
                False,
            )
            if quality > 0.5:
                radius = min(max(radius, 1.5 * length), LARGEST_RADIUS)
            elif quality <= 0:
                radius = 0.8 * length
        misses = 0 if quality > 0.1 else misses + 1
        if value < objective:
            point, residuals = trial, found
        objectives.append(float(residuals @ residuals))
        all_misses += quality <= 0.1
        if until_rough and all_misses >= _PATIENCE and objectives[-1] > objectives[-1 - _PATIENCE] / 2:
            return done(False, "the objective is rough")._replace(rough=True)
        if misses >= _PATIENCE:
            jacobian = None
    return done(False, f"it reached max_steps={max_steps}")


class Regression(NamedTuple):
    """Of ones on each observation's scores, reduced to a square system. Its solution is the BHHH step."""

    root: Float[np.ndarray, "free free"]
    """Its square is the outer product of the scores."""
    ones: Vector

    @property
    def score(self) -> Vector:
        return self.root.T @ self.ones


def bhhh(
    problem: LeastSquares,
    regression: Callable[[Vector], Regression],
    start: Vector,
    max_steps: int,
    tolerance: float,
) -> Outcome:
    """Gauss-Newton steps for minus a log-likelihood, after Berndt, Hall, Hall and Hausman (1974).

    The trust region is that of `levenberg_marquardt`. Gains are judged by their size and not
    against the objective: one of 1/2 is a move of one standard error.
    """
    point, objective, radius, failed = start, problem.objective(start), _FIRST_RADIUS, False
    problem.report(point, objective, np.isfinite(objective).item())
    if not np.isfinite(objective):
        return Outcome(start, np.inf, False, "the model cannot be solved at the start")
    done = lambda converged, reason: Outcome(point, objective, converged, reason)

    def propose(radius: float) -> tuple[Vector, float]:
        step = step_within(root, -ones, problem.lower - point, problem.upper - point, radius)
        return step, float(ones @ root @ step - np.sum((root @ step) ** 2) / 2)

    for trials in range(max_steps + 1):
        root, ones = regression(point)
        if not (np.isfinite(root).all() and root.any()):
            return done(False, NO_DIRECTION)
        (step, promised), left = propose(radius), propose(LARGEST_RADIUS)[1]
        if left <= tolerance:
            return done(True, "the gradient is zero within tolerance and bounds")
        if promised <= tolerance / 10:
            if left <= 10 * tolerance:
                return done(True, "further trials no longer lower the objective")
            return done(False, UNSOLVABLE if failed else "no step gains what the scores promise")
        if trials == max_steps:
            break
        trial = np.clip(point + step, problem.lower, problem.upper)
        value, length = problem.objective(trial), float(np.linalg.norm(step))
        problem.report(trial, value, value < objective)
        quality, failed = (objective - value) / promised, not np.isfinite(value)
        if quality > 0.5:
            radius = min(max(radius, 2 * length), LARGEST_RADIUS)
        elif not quality > 0.1:
            radius = length / 2
        if value < objective:
            point, objective = trial, value
    return done(False, f"it reached max_steps={max_steps}")
