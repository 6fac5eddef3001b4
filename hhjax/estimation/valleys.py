"""Least squares where the objective is rough.

Where many households switch together the objective has steps, and a descent sticks at the
first that is higher than what a short move gains. Most is then left to gain along the floor of a
valley, in combinations of parameters that move the moments little. The Jacobian knows where
that floor runs, so the search takes long strides along it and judges each only once it has
settled.

Some floors are so flat that the Jacobian's own error hides which way they fall, and fall only far
from here. Where trials are cheap, those that are left go to walking such plateaus both ways.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from hhjax.estimation.optimisers import (
    NO_DIRECTION,
    UNSOLVABLE,
    Jacobian,
    LeastSquares,
    Outcome,
    Residuals,
    Vector,
    levenberg_marquardt,
    step_within,
)

_STRIDE = 0.6
_SETTLING_RADIUS = 0.06
_SETTLING_TRIALS = 6
_MOST_IDLE_STRIDES, _MOST_IDLE_DEAR_STRIDES = 3, 2
_MOST_IDLE_TRIALS, _MOST_IDLE_BLENDS = 2, 4
# Steps in the objective are a few percent high, so a smaller gain is luck. In units of the tolerance.
_WORTH_GOING_ON = 300
# The steps of the objective explain a rise by up to this factor. A stride may end that far above the
# best point, which stood on a lucky one, and a short step that ends higher has overshot.
_SLACK = 1.3
# Dear trials go to strides only for gains by this factor.
_LARGE_GAIN = 2
# A direction is flat if a stride along it moves the residuals by less than this share of their length.
_FLAT = 0.1
_LONGEST_WALK = 6
# A walk counts if it gets below this share of the objective. Else luck could carry the estimates far away.
_OFF_THE_PLATEAU = 0.9


class _Place(NamedTuple):
    point: Vector
    residuals: Residuals

    @property
    def objective(self) -> float:
        return float(np.nan_to_num(self.residuals @ self.residuals, nan=np.inf, posinf=np.inf))

    @property
    def size(self) -> Vector:
        return np.maximum(np.abs(self.point), 0.5)


def _best_share(place: _Place, trial: _Place) -> float:
    """How much of the way to `trial` would be best, if the residuals were straight between the two."""
    change = trial.residuals - place.residuals
    return float(-place.residuals @ change / (change @ change))


def _best_shares(places: list[_Place]) -> Vector:
    """The weights of the best average of `places`, if the residuals were straight between them."""
    residuals = np.column_stack([place.residuals for place in places])
    # The last row only sets the weights' sum, and leaves their best proportions as they are.
    system = np.vstack([residuals / np.linalg.norm(residuals), np.ones(len(places))])
    weights = lsq_linear(system, np.append(np.zeros(len(residuals)), 1), (0, np.inf), "bvls", 1e-14).x
    return weights / weights.sum()


class _Walker:
    """Keeps the best place and counts the trials."""

    def __init__(self, problem: LeastSquares, start: Vector, trials: int) -> None:
        self.problem, self.trials, self.to_beat = problem, trials, np.inf
        self.best = _Place(start, problem.residuals(start))
        self.visited = [self.best]

    def visit(self, point: Vector) -> _Place:
        point = np.clip(point, self.problem.lower, self.problem.upper)
        place = _Place(point, self.problem.residuals(point))
        self.visited.append(place)
        better = place.objective < min(self.best.objective, self.to_beat)
        self.problem.report(point, float(place.residuals @ place.residuals), better)
        self.best, self.trials = place if better else self.best, self.trials - 1
        return place

    def step(self, place: _Place, jacobian: Jacobian, radius: float) -> tuple[Vector, float]:
        """A step that is measured against today's parameters, and the gain that it promises."""
        size, problem = place.size, self.problem
        room = (problem.lower - place.point) / size, (problem.upper - place.point) / size
        step = size * step_within(jacobian * size, place.residuals, *room, radius)
        return step, place.objective - float(np.sum((place.residuals + jacobian @ step) ** 2))

    def settle(self, place: _Place, jacobian: Jacobian, least_gain: float, dear: bool = False) -> _Place:
        """Descend from the valley's side with short steps and no new Jacobian.

        Where trials are `dear`, it lengthens steps that work, cuts back those that overshoot, and
        gives up early on those that make little difference.
        """
        radius, idle = _SETTLING_RADIUS, 0
        for _ in range(min(_SETTLING_TRIALS, self.trials) if np.isfinite(place.objective) else 0):
            step, promised = self.step(place, jacobian, radius)
            if promised <= least_gain * place.objective or (dear and idle == _MOST_IDLE_TRIALS):
                break
            trial, expected = self.visit(place.point + step), jacobian @ step
            gain, length = place.objective - trial.objective, float(np.linalg.norm(step / place.size))
            if dear and _SLACK * place.objective < trial.objective < np.inf:
                # Beside a step of the objective, moments move several times faster than the Jacobian says.
                radius = length * np.clip(_best_share(place, trial), 0.25, 0.5)
                continue
            if np.isfinite(trial.objective):
                # Broyden's rule, but on the moments' side, which leaves the valley's floor as it is.
                miss = trial.residuals - place.residuals - expected
                jacobian = jacobian + np.outer(miss, expected @ jacobian) / (
                    expected @ expected + miss @ miss / 4
                )
                idle = 0 if gain > _WORTH_GOING_ON * least_gain * place.objective else idle + 1
            if gain <= 0:
                radius = 0.6 * length
            elif dear and gain > 0.7 * promised:
                radius = max(radius, 2 * length)
            place = trial if gain > 0 else place
        return place

    def blend(self, least_gain: float) -> None:
        """Try averages of the places visited. Those on either side of a steep ramp bracket a lower one."""
        places, idle = [place for place in self.visited if np.isfinite(place.objective)], 0
        while idle < _MOST_IDLE_BLENDS and self.trials > 0:
            shares, goal = _best_shares(places), (1 - least_gain) * self.best.objective
            expected = shares @ np.array([place.residuals for place in places])
            if expected @ expected >= goal:
                return
            trial = self.visit(shares @ np.array([place.point for place in places]))
            if not np.isfinite(trial.objective):
                return
            idle = 0 if trial.objective < goal else idle + 1
            # As in false position, the trial takes the place of the end on whose side it fell.
            sides = [(place.residuals - expected) @ (trial.residuals - expected) for place in places]
            if idle:
                # Only the far side of the bracket stays, so that it narrows.
                far = (shares > 0) & np.less(sides, 0)
                places = [*compress(places, far), trial]
            else:
                places[np.argmax(np.where(shares > 0, sides, -np.inf))] = trial

    def stride_along(self, tolerance: float, dear: bool = False) -> None:
        place, length, idle, least_gain = self.best, _STRIDE, 0, 50 * tolerance
        patience = _MOST_IDLE_DEAR_STRIDES if dear else _MOST_IDLE_STRIDES
        progress = 1 / _LARGE_GAIN if dear else 1 - _WORTH_GOING_ON * tolerance
        while idle < patience and self.trials > 0:
            jacobian, record = self.problem.jacobian(place.point), self.best.objective
            if not np.isfinite(jacobian).all():
                return
            (long, far), (short, near) = (self.step(place, jacobian, x) for x in (length, _SETTLING_RADIUS))
            if far - near <= least_gain * place.objective:
                return
            reached = self.settle(self.visit(place.point + long - short), jacobian, least_gain)
            place, length = (reached, length) if reached.objective < _SLACK * record else (place, length / 2)
            idle = 0 if self.best.objective < progress * record else idle + 1

    def leave_plateau(self, tolerance: float) -> bool:
        """Walk each flat direction, first the way that it seems to fall, until one leads much lower."""
        origin, jacobian = self.best, self.problem.jacobian(self.best.point)
        if not np.isfinite(jacobian).all():
            return False
        moves, strengths, directions = np.linalg.svd(jacobian * origin.size, full_matrices=False)
        flat = _STRIDE * strengths < _FLAT * np.linalg.norm(origin.residuals)
        # Settling with this leaves the flat directions alone.
        firm = (moves * strengths * ~flat) @ directions
        downhill = (np.where(origin.residuals @ moves > 0, -1, 1)[:, None] * directions)[flat]
        self.to_beat = _OFF_THE_PLATEAU * origin.objective
        for direction in (*downhill, *-downhill):
            if self.best is origin:
                self._walk(origin, direction, firm, _WORTH_GOING_ON * tolerance)
        self.to_beat = np.inf
        return self.best is not origin

    def _walk(self, place: _Place, direction: Vector, firm: Jacobian, least_gain: float) -> None:
        for _ in range(_LONGEST_WALK):
            if self.trials <= 0:
                return
            trial = self.visit(place.point + _STRIDE * direction * place.size)
            # Slopes in relative changes hold over a far longer way than slopes in levels.
            reached = self.settle(trial, firm / trial.size, least_gain)
            moved = (reached.point - place.point) / place.size
            length = np.linalg.norm(moved)
            if not reached.objective < _SLACK * self.best.objective or length < _STRIDE / 2:
                return
            place, direction = reached, moved / length


def search(problem: LeastSquares, start: Vector, max_steps: int, tolerance: float, polish: bool) -> Outcome:
    """Levenberg-Marquardt, with strides if it finds the objective rough.

    With `polish` it follows them too. Without, a dearer search will, so trials are spent on plateaus.
    """
    counted, trials = problem.counted()
    first = levenberg_marquardt(counted, start, max_steps, tolerance, until_rough=True)
    if not first.rough:
        return first
    walker = _Walker(problem, first.point, max_steps + 1 - len(trials))
    walker.stride_along(tolerance)
    while not polish and walker.trials > 0 and walker.leave_plateau(tolerance):
        walker.stride_along(tolerance)
    if not polish or walker.trials <= 0:
        return Outcome(
            walker.best.point, walker.best.objective, False, f"it reached max_steps={max_steps}", True
        )
    last = levenberg_marquardt(problem, walker.best.point, walker.trials, tolerance)
    return last.of_whole_run(walker.trials, max_steps)._replace(rough=True)


def settle(
    problem: LeastSquares, start: Vector, max_steps: int, tolerance: float, hoped_for: float = np.inf
) -> Outcome:
    """Short steps from where `search` ended on a cheaper version of a rough problem.

    A small error in that version can move its minimum far along a valley. Short steps then end well
    above the objective that it `hoped_for`, and strides follow. If it still ends above that, its trials
    may have fallen on both sides of a ramp that the Jacobian does not see, so it tries between them.
    """
    walker = _Walker(problem, start, max_steps)
    problem.report(start, walker.best.objective, True)
    done = lambda converged, reason: Outcome(
        walker.best.point, walker.best.objective, converged, reason, True
    )
    while walker.trials > 0:
        before, jacobian = walker.best, problem.jacobian(walker.best.point)
        if not (np.isfinite(jacobian).all() and jacobian.any()):
            return done(False, NO_DIRECTION)
        walker.settle(before, jacobian, tolerance, dear=True)
        if (
            walker.trials > 0
            and walker.best.objective >= (1 - _WORTH_GOING_ON * tolerance) * before.objective
        ):
            if not np.isfinite(walker.visited[-1].objective):
                return done(False, UNSOLVABLE)
            if walker.best.objective > _LARGE_GAIN * hoped_for:
                walker.stride_along(tolerance, dear=True)
            if walker.best.objective > hoped_for:
                walker.blend(_WORTH_GOING_ON * tolerance)
            if walker.trials > 0:
                return done(True, "further trials no longer lower the objective")
    return done(False, f"it reached max_steps={max_steps}")
