"""A second look at parameters that start on a bound and stay there.

At a standard deviation of zero, say, moments have no slope but the simulation's noise. If that
points into the bound, a descent ends at once, however much a finite step would gain.
"""

from collections.abc import Callable

import numpy as np

from hhjax.estimation.optimisers import NO_DIRECTION, LeastSquares, Outcome, Vector

_PROBES = (1, 3)
# Of the objective, in units of the tolerance. Less would be rounding, or a lucky step of the objective.
_LEAST_GAIN = 100


def _probes(problem: LeastSquares, start: Vector, end: Vector) -> list[Vector]:
    """Each moves one parameter that has hardly left the bound on which it started."""
    inward = 1.0 * (start <= problem.lower) - (start >= problem.upper)
    # A start near zero is measured against 0.1, and any other against itself.
    reach = np.where(np.abs(start) < 0.5, 1, 0.1 * np.abs(start))
    stuck = np.flatnonzero((inward != 0) & (np.abs(end - start) < reach / 2))
    moved = lambda k, size: np.where(np.arange(len(end)) == k, start + size * reach * inward, end)
    return [np.clip(moved(k, size), problem.lower, problem.upper) for k in stuck for size in _PROBES]


def leaving_bounds(
    minimise: Callable[..., Outcome], problem: LeastSquares, start: Vector, max_steps: int, tolerance: float
) -> Outcome:
    """Run `minimise`, and again from any probe off the start's bounds that is clearly better."""
    counted, trials = problem.counted()
    found = minimise(counted, start, max_steps, tolerance)
    if not (found.converged or found.reason == NO_DIRECTION):
        return found
    best, to_beat = None, (1 - _LEAST_GAIN * tolerance) * found.objective
    for probe in _probes(problem, start, found.point)[: max(max_steps + 1 - len(trials), 0)]:
        objective = problem.objective(probe)
        counted.report(probe, objective, objective < to_beat)
        if objective < to_beat:
            best, to_beat = probe, objective
    if best is None:
        return found
    left = max_steps + 1 - len(trials)
    return leaving_bounds(minimise, problem, best, left, tolerance).of_whole_run(left, max_steps)
