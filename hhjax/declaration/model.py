"""The base of every model: parameters, their checks, and grids."""

import dataclasses
import inspect
import operator
import warnings
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar
from weakref import WeakValueDictionary

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hhjax.declaration.checks import check_economy, check_nodes
from hhjax.declaration.economy import Economy
from hhjax.display import model_card
from hhjax.errors import InputError, check_count, unknown
from hhjax.numerics.compiler import avoid_faulty_sums
from hhjax.numerics.tracing import is_traced

if TYPE_CHECKING:
    from hhjax.panel import Panel
    from hhjax.solver import Solver

Tree = TypeVar("Tree")
Grid = int | tuple[float, ...] | None

# Grids that the engine gives every model, with their default and their fewest nodes.
_ENGINE_GRIDS: dict[str, tuple[int | None, int]] = {"quadrature": (None, 1), "C": (64, 4)}
_SETTING_TYPES = {kind.__name__: kind for kind in (int, bool, str)}
_BOUNDS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}
_checked: "WeakValueDictionary[int, Model]" = WeakValueDictionary()
_checked_with: "WeakValueDictionary[tuple, Model]" = WeakValueDictionary()
_is_declaring = ContextVar("is_declaring", default=False)


def parameter(
    default: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Any:
    """A model's field with the values it may take. Calibration keeps to them too."""
    given = {"above": above, "at_least": at_least, "below": below, "at_most": at_most}
    return eqx.field(default=default, metadata={k: v for k, v in given.items() if v is not None})


class Model(eqx.Module):
    """A household model. Subclasses list parameters as fields and implement `declare`.

    Fields annotated `int`, `bool` or `str` are settings, and a new value compiles anew.
    All others are parameters: traced, differentiable, and free to vary by age if given
    one value for each period.
    """

    default_grids: ClassVar[Mapping[str, int]] = {}
    """The count of each grid that `declare` asks `nodes` for."""
    coarse_grids: ClassVar[Mapping[str, int]] = {}
    """Smaller counts on which `calibrate` searches first and takes derivatives."""
    units: ClassVar[Mapping[str, str]] = {}
    """The unit of any state, output or moment, for the axes of plots."""
    _solver: ClassVar["Solver | None"] = None
    """For a model outside the engine's class, which then has no `declare`."""

    _grids: tuple[tuple[str, Grid], ...] = eqx.field(default=(), static=True, kw_only=True)

    def declare(self) -> Economy:
        """The economics of the model. Here a parameter holds its value at the current age."""
        raise InputError(f"{type(self).__name__} needs a method declare() that returns an Economy.")

    def moments(self, panel: "Panel") -> Mapping[str, Array]:
        """The summary of a simulated panel that `hhjax.moments` returns by default."""
        return {f"mean_{name}": panel.mean(panel[name]) for name in ("C", "savings")}

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter and setting by name."""
        return {name: getattr(self, name) for name in _fields(type(self))}

    @property
    def grids(self) -> dict[str, Grid]:
        """Every grid by name: its count or its nodes. None leaves it to the engine."""
        shared = _ENGINE_GRIDS if self._solver is None else self._solver.shared_grids
        engine = {name: _ENGINE_GRIDS[name][0] for name in shared}
        return {**engine, **self.default_grids, **dict(self._grids)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed. The values may be traced."""
        return type(self)(**{**self.parameters, "_grids": self._grids, **changes})

    def with_grids(self, **grids: int | ArrayLike | list[float] | None) -> Self:
        """A copy with other grids, each given as a count or as its nodes.

        Every model has `quadrature`, the Gauss-Hermite nodes per shock, and `C`, the
        nodes of the within-period tables. None restores a default.
        """
        chosen = dict(self._grids)
        for name, grid in grids.items():
            if name not in self.grids:
                raise unknown("grid", name, self.grids, f"of {type(self).__name__}")
            if grid is None:
                chosen.pop(name, None)
            elif name in _ENGINE_GRIDS:
                chosen[name] = check_count(f"Grid {name}", grid, _ENGINE_GRIDS[name][1])
            elif np.ndim(grid) == 0:
                chosen[name] = check_count(f"Grid {name}", grid, 2)
            else:
                chosen[name] = tuple(check_nodes(f"Grid {name}", grid).tolist())
        return self.replace(_grids=tuple(sorted(chosen.items())))

    def nodes(self, name: str, spacing: Callable[[Any], ArrayLike]) -> Float[Array, " nodes"]:
        """A grid for `declare`: the user's nodes, or `spacing` of even points on [0, 1]."""
        grid = self.grids.get(name)
        if grid is None:
            raise unknown("grid", name, self.default_grids, "in default_grids")
        if isinstance(grid, tuple):
            return jnp.asarray(grid, float)
        return jnp.asarray(spacing(np.linspace(0, 1, grid)), float)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, annotation in inspect.get_annotations(cls).items():
            kind = _SETTING_TYPES.get(getattr(annotation, "__name__", str(annotation)))
            declared = cls.__dict__.get(name, dataclasses.MISSING)
            if not isinstance(declared, dataclasses.Field):
                declared = dataclasses.field(default=declared)
            if kind is not None:
                metadata = {**declared.metadata, "setting": kind}
                setattr(cls, name, eqx.field(default=declared.default, static=True, metadata=metadata))

    def __new__(cls, *_: Any, **given: Any) -> Self:
        for name in given.keys() - {"_grids", *_fields(cls)}:
            raise unknown("parameter", name, _fields(cls), f"of {cls.__name__}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        # Without `setup`, the first model is the last chance: checking it starts JAX.
        avoid_faulty_sums()
        for name, field in _fields(type(self)).items():
            object.__setattr__(self, name, _convert(field, getattr(self, name)))

    def __check_init__(self) -> None:
        check_once(self)

    def __repr__(self) -> str:
        return model_card(self).text()

    def _repr_html_(self) -> str:
        return model_card(self).html()


def _fields(cls: type[Model]) -> dict[str, Any]:
    return {field.name: field for field in dataclasses.fields(cls) if field.name != "_grids"}


def _convert(field: dataclasses.Field, value: Any) -> Any:
    """Settings as their Python type, and parameters as float64 whatever JAX's precision."""
    kind = field.metadata.get("setting")
    if kind is int:
        return check_count(field.name, value, field.metadata.get("at_least", 0))
    if kind is not None:
        if not isinstance(value, kind):
            raise InputError(f"{field.name} must be a {kind.__name__}, not {value!r}.")
        return value
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        if not isinstance(value, str | None):
            return np.array(value, dtype=np.float64)[()]
    except (TypeError, ValueError):
        pass
    raise InputError(f"{field.name} must be a number, or one number for each period, not {value!r}.")


def continuous_parameters(model: Model) -> dict[str, Any]:
    """The parameters without the settings."""
    fields = _fields(type(model))
    return {k: v for k, v in model.parameters.items() if "setting" not in fields[k].metadata}


def declared_bounds(model: Model, name: str) -> dict[str, float]:
    metadata = _fields(type(model))[name].metadata
    return {kind: metadata[kind] for kind in _BOUNDS if kind in metadata}


def varying_by_age(model: Model) -> list[str]:
    """The parameters that were given one more axis than their default has."""
    fields = _fields(type(model))
    rank = lambda name: np.ndim(fields[name].default)
    return [name for name, value in continuous_parameters(model).items() if np.ndim(value) > rank(name)]


def at_age(model: Tree, t: Array | int) -> Tree:
    """The model with each parameter at its value in period `t`."""
    names = varying_by_age(model)  # type: ignore[arg-type]
    current = [jnp.asarray(getattr(model, name))[t] for name in names]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in names], model, current) if names else model


def declare_at(model: Model, t: Array | int) -> Economy:
    token = _is_declaring.set(True)
    try:
        return at_age(model, t).declare()
    finally:
        _is_declaring.reset(token)


def as_arrays(tree: Tree) -> Tree:
    """All numbers in JAX's current precision, so that one compiled program serves."""
    real = jnp.result_type(float)
    cast = lambda x: jnp.asarray(x, real) if isinstance(x, jax.core.Tracer) else np.asarray(x, real)
    return jax.tree.map(cast, tree)


def check_once(model: Model) -> None:
    """A model is checked when it is built, but JAX's tree functions copy one without building it."""
    values = (id(model), *(x.tobytes() for x in jax.tree.leaves(model) if isinstance(x, np.ndarray)))
    if _checked_with.get(values) is model:
        return
    if _checked.get(id(model)) is model:
        warnings.warn(
            f"A parameter of this {type(model).__name__} was edited in place, so the model and any "
            "solution of it no longer belong together. Edit a copy of the array, and pass that to replace().",
            RuntimeWarning,
            stacklevel=1,
        )
    check_model(model)
    _checked[id(model)] = _checked_with[values] = model


def check_model(model: Model) -> None:
    """Raise an InputError for whatever is wrong and can be seen before a solve."""
    for name, value in model.parameters.items():
        if is_traced(value) or isinstance(value, str):
            continue
        if not np.all(np.isfinite(value)):
            raise InputError(f"{name} must be finite, not {value}.")
        for kind, bound in declared_bounds(model, name).items():
            if not np.all(_BOUNDS[kind](value, bound)):
                limits = declared_bounds(model, name).items()
                allowed = " and ".join(f"{k.replace('_', ' ')} {b:g}" for k, b in limits)
                raise InputError(f"{name} is {value}, but must be {allowed}.")
    for name in varying_by_age(model):
        if np.size(getattr(model, name)) == 0:
            raise InputError(f"{name} is empty: give one value, or one for each period.")
    # A copy that `declare` makes, as to pass a derived parameter to its parent's, would declare without end.
    if _is_declaring.get():
        return
    if model._solver is None:
        economy = declare_at(model, 0)
        check_economy(economy)
    periods = economy.periods if model._solver is None else model._solver.periods(model)
    for name in varying_by_age(model):
        shape = np.shape(getattr(model, name))
        if shape != (periods, *np.shape(_fields(type(model))[name].default)):
            by_age = f", or one for each of the {periods} periods" if periods else ""
            raise InputError(f"{name} has shape {shape}: give one value{by_age}.")
    if model._solver is not None:
        model._solver.check(model)
