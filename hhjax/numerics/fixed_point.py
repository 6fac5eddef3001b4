"""Fixed points of large systems by Anderson's method, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.numerics.roots import tolerance

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

_MEMORY = 10
_RIDGE = 1e-4
_POLISHING_STEPS = 8


class _Search(NamedTuple):
    point: Vector
    error: Vector
    step: Vector
    moves: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    """Of the error over the latest moves, each scaled with its move to a length of one."""
    mixing: Scalar
    steps: Int[Array, ""]
    steps_within_tolerance: Int[Array, ""]

    @property
    def residual(self) -> Scalar:
        return jnp.max(jnp.abs(self.error) / (1 + jnp.abs(self.point)))


def _anderson(errors: Callable[[Vector], Vector], start: Vector, most_steps: int, reach: float) -> _Search:
    """No step is longer than `reach`, times one plus a tenth of the largest unknown."""

    def advance(old: _Search) -> _Search:
        trial = errors(old.point + old.step)
        keep = jnp.sum(trial**2) < 4 * jnp.sum(old.error**2)
        # After a bad step forget the past. If there was none to forget, plain steps are too long.
        mixing = jnp.where(keep | jnp.any(old.changes != 0), old.mixing, old.mixing / 2)
        length = jnp.linalg.norm(trial - old.error)
        learn = keep & (old.steps > 0) & (length > 0)
        moves, changes = (
            jnp.where(learn, jnp.vstack([new / length, past[:-1]]), 0)
            for new, past in ((old.step, old.moves), (trial - old.error, old.changes))
        )
        point, error = jnp.where(keep, old.point + old.step, old.point), jnp.where(keep, trial, old.error)
        gram = changes @ changes.T + _RIDGE * jnp.eye(_MEMORY, dtype=start.dtype)
        step = mixing * error - jnp.linalg.solve(gram, changes @ error) @ (moves + mixing * changes)
        step /= jnp.maximum(1, jnp.max(jnp.abs(step)) / (reach * (1 + jnp.max(jnp.abs(point)) / 10)))
        within = old.steps_within_tolerance + (old.residual <= tolerance(start))
        return _Search(point, error, step, moves, changes, mixing, old.steps + 1, within)

    def unfinished(now: _Search) -> Array:
        # Aim below the tolerance, but not for long: rounding may forbid it.
        goal = tolerance(start) / jnp.where(now.steps_within_tolerance < _POLISHING_STEPS, 10, 1)
        return (now.residual > goal) & (now.steps < most_steps) & jnp.isfinite(now.step).all()

    past, zero = jnp.zeros((_MEMORY, len(start)), start.dtype), jnp.zeros((), int)
    unknown, half = jnp.full_like(start, jnp.inf), jnp.asarray(0.5, start.dtype)
    with jax.default_matmul_precision("highest"):
        first = _Search(start, unknown, jnp.zeros_like(start), past, past, half, zero, zero)
        return lax.while_loop(unfinished, advance, first)


def fixed_point(
    errors: Callable[[Array], Array], start: Array, most_steps: int
) -> tuple[Array, Scalar, Int[Array, ""]]:
    """The x with T(x) = x, the residual that is left, and the number of steps.

    `errors` gives T(x) - x, for unknowns on a scale of about one. The residual is the largest
    error relative to 1 + |x|, to be set against `tolerance`. A derivative solves a linear fixed
    point in the same way, and is NaN if that does not converge.
    """

    def search(f: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Array]:
        found = _anderson(f, x, most_steps, reach=1.0)
        return found.point, jnp.stack([found.residual, found.steps.astype(x.dtype)])

    def solve_linear(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
        size = jnp.max(jnp.abs(y))
        unit = y / jnp.where(size > 0, size, 1)
        found = _anderson(lambda x: linear(x) - unit, jnp.zeros_like(y), most_steps, reach=jnp.inf)
        return jnp.where(found.residual <= tolerance(y), size * found.point, jnp.nan)

    flat = jax.jit(lambda x: errors(x.reshape(start.shape)).ravel())
    undo = lambda linear, y: lax.custom_linear_solve(linear, y, solve_linear, solve_linear)
    point, (residual, steps) = lax.custom_root(flat, start.ravel(), search, undo, has_aux=True)
    return point.reshape(start.shape), residual, steps.astype(int)
