"""A unit for each parameter whose starting value does not show its size.

The search measures steps against the starting values, or against a fixed size near zero. In a model in
dollars, a disutility can be a ten-thousandth of that size, and a transfer that starts at zero ten thousand
times it. Either would seem to have converged where it began. How fast the moments move tells them apart.
"""

from collections.abc import Callable

import numpy as np

from hhjax.estimation.optimisers import Jacobian, LeastSquares, Outcome, Residuals, Vector

# A parameter's reach is the move that would double a moment. Between these, its scale serves.
_SHORTEST_REACH, _LONGEST_REACH = 0.1, 500
# A parameter that is just weak also has a long reach, but its slope is far off over such a move.
_LEAST_WIDENING, _MOST_BEND = 16, 4
# Shares of a tenth of the reach. Households may switch option on the way, so shorter moves are tried too.
_PROBES = (1, 1 / 4, 1 / 16)


def natural_units(
    problem: LeastSquares,
    start: Vector,
    moments: Callable[[Vector], Residuals],
    slopes: Jacobian,
    sizes: Residuals,
) -> Vector:
    """Factors for the parameters' scales. They are powers of two, so that no point is rounded.

    `slopes` are those of `moments` at `start`, and `sizes` are zero for moments that do not count.
    """
    units = np.ones(len(start))
    if not np.isfinite(slopes).all():
        return units
    responses = np.abs(slopes) / np.where(sizes > 0, sizes, np.inf)[:, None]
    residuals, jacobian = problem.residuals(start), problem.jacobian(start)

    def slope_holds(k: np.integer, move: float) -> bool:
        keenest = responses[:, k].argmax()
        change = moments(start + move * (np.arange(len(start)) == k)) - moments(start)
        return 1 / _MOST_BEND < change[keenest] / (move * slopes[keenest, k]) < _MOST_BEND

    for k in np.flatnonzero(responses.any(axis=0) & jacobian.any(axis=0)):
        reach = 1 / responses[:, k].max()
        wanted = -jacobian[:, k] @ residuals / (jacobian[:, k] @ jacobian[:, k])
        if reach < _SHORTEST_REACH:
            units[k] = min(max(abs(start[k]), reach / 10, abs(wanted)), 1)
        elif reach > _LONGEST_REACH:
            ends = start[k] + np.copysign(reach / 10, wanted) * np.array([1, -1])
            downhill, uphill = np.clip(ends, problem.lower[k], problem.upper[k]) - start[k]
            moves = (downhill if abs(downhill) >= _LEAST_WIDENING else uphill) * np.array(_PROBES)
            units[k] = next((abs(x) for x in moves if abs(x) >= _LEAST_WIDENING and slope_holds(k, x)), 1)
    return 2 ** np.round(np.log2(units))


def minimise_in(
    units: Vector,
    minimise: Callable[..., Outcome],
    problem: LeastSquares,
    start: Vector,
    max_steps: int,
    tolerance: float,
) -> Outcome:
    """Run `minimise` with its steps and its tolerance measured in `units`."""
    rescaled = LeastSquares(
        lambda point: problem.residuals(point * units),
        lambda point: problem.jacobian(point * units) * units,
        lambda point: problem.gradient(point * units) * units,
        problem.lower / units,
        problem.upper / units,
        lambda point, objective, accepted: problem.report(point * units, objective, accepted),
    )
    found = minimise(rescaled, start / units, max_steps, tolerance)
    return found._replace(point=found.point * units)
