"""The free parameters as one vector, with its labels, bounds and scale."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hhjax.declaration.model import Model, continuous_parameters, declared_bounds
from hhjax.errors import InputError, unknown

Vector = Float[np.ndarray, " free"]

# A step of one unit doubles a parameter, or moves it this far if it is near zero.
_LEAST_SCALE = 0.1
# How far a search stays from a limit that the parameter may not reach. A small one comes nearer.
WIDEST_GAP = 1e-6


Shapes = Mapping[str, tuple[int, ...]]


def _labels(shapes: Shapes) -> list[str]:
    label = lambda name, index: f"{name}{list(index)}" if index else name
    return [label(name, index) for name, shape in shapes.items() for index in np.ndindex(shape)]


def _end_to_end(shapes: Shapes, values: Mapping[str, Any]) -> Float[np.ndarray, " elements"]:
    return np.concatenate([np.broadcast_to(values[k], x).ravel() for k, x in shapes.items()]).astype(float)


@dataclass(frozen=True)
class Free:
    shapes: dict[str, tuple[int, ...]]
    places: tuple[int, ...]
    """Of the free elements, when all elements of these parameters are laid end to end."""
    held: Float[np.ndarray, " elements"]
    """The values of all of them, which those that are not free keep."""
    lower: Vector
    upper: Vector
    scale: Vector

    @property
    def labels(self) -> list[str]:
        every = _labels(self.shapes)
        return [every[k] for k in self.places]

    @property
    def listed(self) -> list[str]:
        """As `free_parameters` takes them."""
        return list(self.shapes) if len(self.places) == len(self.held) else self.labels

    def flatten(self, values: Mapping[str, Any]) -> Vector:
        return _end_to_end(self.shapes, values)[list(self.places)]

    def unflatten(self, vector: Any) -> dict[str, Any]:
        """The whole parameters, from a vector of NumPy's or JAX's."""
        if len(self.places) < len(self.held):
            every = np.arange(len(self.held))
            source = np.minimum(np.searchsorted(self.places, every), len(self.places) - 1)
            where: Any = jnp.where if isinstance(vector, jax.Array) else np.where
            vector = where(np.isin(every, self.places), vector[source], self.held)
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), [0, *ends], ends, strict=False)
        return {name: vector[start:end].reshape(shape) for (name, shape), start, end in pieces}

    def direction(self, vector: Any) -> dict[str, Any]:
        """`unflatten` for a change in the free elements."""
        return replace(self, held=np.zeros(len(self.held))).unflatten(vector)

    def changed(self, vector: Vector, given: Mapping[str, Any], what: str, where: str) -> Vector:
        """`vector` with what a user has `given` for whole parameters, and then for single elements."""
        labels = self.labels
        for name in given.keys() - {*self.shapes, *labels}:
            raise unknown("free parameter", name, self.listed, where)
        values = {k: _as_values(f"{what} of {k}", x, self.shapes.get(k, ())) for k, x in given.items()}
        vector = self.flatten(self.unflatten(vector) | values)
        return np.array([values.get(label, x) for label, x in zip(labels, vector, strict=True)], float)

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


def _as_values(what: str, given: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "*shape"]:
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


def _chosen(model: Model, names: Sequence[str]) -> Free:
    """The parameters, or elements such as "beta[0]", that `names` lists, within their declared ranges."""
    if not isinstance(names, Iterable):
        raise InputError(f"free must list the names of parameters, not {names!r}.")
    names, values = [names] if isinstance(names, str) else list(names), continuous_parameters(model)
    if not names:
        raise InputError("free must name at least one parameter.")
    elements = {name: _labels({name: np.shape(x)}) for name, x in values.items()}
    owners = {label: name for name, labels in elements.items() for label in (name, *labels)}
    for name in names:
        if name not in owners:
            known = elements.get(str(name).partition("[")[0], values)
            raise unknown("continuous parameter", name, known, f"of {type(model).__name__}")
    wanted = [label for name in names for label in elements.get(name, [name])]
    for label in wanted:
        if wanted.count(label) > 1:
            raise InputError(f"{label} is listed twice in free.")
    shapes = {owners[name]: np.shape(values[owners[name]]) for name in names}
    is_free, start = np.isin(_labels(shapes), wanted), _end_to_end(shapes, values)
    ranges = {k: _declared_range(model, k, float(np.abs(values[k]).max())) for k in shapes}
    lower, upper = (_end_to_end(shapes, {k: x[side] for k, x in ranges.items()}) for side in (0, 1))
    of_free = np.minimum(lower, start), np.maximum(upper, start), np.maximum(np.abs(start), _LEAST_SCALE)
    places = tuple(np.flatnonzero(is_free).tolist())
    return Free(shapes, places, start, *(x[is_free] for x in of_free))


def free_parameters(model: Model, names: Sequence[str], bounds: Mapping[str, tuple[Any, Any]] | None) -> Free:
    declared = _chosen(model, names)
    if bounds and not hasattr(bounds, "keys"):
        raise InputError(f"bounds must map each name to (lower, upper), not {bounds!r}.")
    for name, given in (bounds := dict(bounds or {})).items():
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"The bounds of {name} must be a pair (lower, upper), with None for no bound.")

    def side(k: int, unbounded: float) -> Vector:
        given = {name: unbounded if pair[k] is None else pair[k] for name, pair in bounds.items()}
        return declared.changed(np.full(len(declared.places), unbounded), given, "A bound", "in bounds")

    least, most = side(0, -np.inf), side(1, np.inf)
    free = replace(declared, lower=np.maximum(declared.lower, least), upper=np.minimum(declared.upper, most))
    for i in np.flatnonzero(~(free.lower < free.upper)):
        raise InputError(
            f"The bounds ({least[i]:g}, {most[i]:g}) leave {free.labels[i]} no room; the model allows "
            f"({declared.lower[i]:g}, {declared.upper[i]:g}). To hold it fixed, leave it out of free."
        )
    free.check_inside(free.flatten(model.parameters))
    return free
