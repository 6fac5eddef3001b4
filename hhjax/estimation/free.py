"""The free parameters as one vector, with its labels, bounds and scale."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from hhjax.declaration.model import Model, continuous_parameters, declared_bounds
from hhjax.errors import InputError, unknown

Vector = Float[np.ndarray, " free"]

# A step of one unit doubles a parameter, or moves it this far if it is near zero.
_LEAST_SCALE = 0.1
# How far a search stays from a limit that the parameter may not reach. A small one comes nearer.
WIDEST_GAP = 1e-6


@dataclass(frozen=True)
class Free:
    shapes: dict[str, tuple[int, ...]]
    lower: Vector
    upper: Vector
    scale: Vector

    @property
    def labels(self) -> list[str]:
        return [
            f"{name}{list(index)}" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def flatten(self, values: Mapping[str, Any]) -> Vector:
        return np.concatenate(
            [np.broadcast_to(values[k], shape).ravel() for k, shape in self.shapes.items()]
        ).astype(float)

    def unflatten(self, vector: Any) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), [0, *ends], ends, strict=False)
        return {name: vector[start:end].reshape(shape) for (name, shape), start, end in pieces}

    def on_bounds(self, vector: Vector) -> tuple[str, ...]:
        room = np.minimum(vector - self.lower, self.upper - vector)
        return tuple(compress(self.labels, room <= 1e-9 * self.scale))

    def check_inside(self, vector: Vector) -> Vector:
        for i in np.flatnonzero(~((vector >= self.lower) & (vector <= self.upper))):
            raise InputError(
                f"{self.labels[i]} starts at {vector[i]:g}, outside its bounds "
                f"[{self.lower[i]:g}, {self.upper[i]:g}]."
            )
        return vector


def as_values(what: str, given: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
    """A user's bound or start for a parameter of that shape."""
    try:
        return np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        or_array = f", or an array of shape {shape}" if shape else ""
        raise InputError(f"{what} must be a number{or_array}, not {given!r}.") from None


def _declared_range(model: Model, name: str, size: float) -> tuple[float, float]:
    """The declared limits as a closed interval, for a parameter of about that `size`."""
    declared = declared_bounds(model, name)
    gap = lambda limit: min(WIDEST_GAP, max(size, abs(limit)) / 1000)
    above, below = declared.get("above", -np.inf), declared.get("below", np.inf)
    return declared.get("at_least", above + gap(above)), declared.get("at_most", below - gap(below))


def free_parameters(model: Model, names: Sequence[str], bounds: Mapping[str, tuple[Any, Any]] | None) -> Free:
    if not isinstance(names, Iterable):
        raise InputError(f"free must list the names of parameters, not {names!r}.")
    if bounds and not hasattr(bounds, "keys"):
        raise InputError(f"bounds must map each name to (lower, upper), not {bounds!r}.")
    names, bounds, values = (
        [names] if isinstance(names, str) else list(names),
        bounds or {},
        continuous_parameters(model),
    )
    if not names:
        raise InputError("free must name at least one parameter.")
    for name in names:
        if name not in values:
            raise unknown("continuous parameter", name, values, f"of {type(model).__name__}")
        if names.count(name) > 1:
            raise InputError(f"{name} is listed twice in free.")
    for name in bounds.keys() - set(names):
        raise unknown("free parameter", name, names, "in bounds")
    lower, upper = {}, {}
    for name in names:
        given = bounds.get(name, (None, None))
        declared = _declared_range(model, name, float(np.abs(values[name]).max()))
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"The bounds of {name} must be a pair (lower, upper), with None for no bound.")
        least, most = (
            unbounded if x is None else as_values(f"A bound of {name}", x, np.shape(values[name]))
            for x, unbounded in zip(given, (-np.inf, np.inf), strict=True)
        )
        lower[name] = np.maximum(np.minimum(declared[0], values[name]), least)
        upper[name] = np.minimum(np.maximum(declared[1], values[name]), most)
        if not np.all(lower[name] < upper[name]):
            raise InputError(f"The bounds {tuple(given)} leave {name} no room; the model allows {declared}.")
    empty = np.zeros(0)
    layout = Free({name: np.shape(values[name]) for name in names}, empty, empty, empty)
    start = layout.flatten(values)
    free = Free(
        layout.shapes, layout.flatten(lower), layout.flatten(upper), np.maximum(np.abs(start), _LEAST_SCALE)
    )
    free.check_inside(start)
    return free
