"""What the public verbs need from whatever solves a model.

A declared model is solved by the engine. A model outside the engine's class sets the class
variable `_solver`, and gets `solve`, `at`, `simulate`, `moments`, `calibrate` and `save` from it.

The verbs call every method but `check` and `population` under any JAX transformation, with
the model's parameters as arrays of the working precision. A method compiles its own work
with `jax.jit`, and raises only for what `known` can see.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hhjax.errors import InputError, check_count
from hhjax.hand_pooling import pooled_by_hand, warn_if_chances_move
from hhjax.method import Method
from hhjax.numerics.tracing import is_traced
from hhjax.panel import Panel
from hhjax.panel_versions import on_versions
from hhjax.raw_comparisons import compared_by_hand, warn_if_columns_move
from hhjax.smoothing import Smoothing

DEFAULT_HOUSEHOLDS = 100_000

Summary = Callable[[Panel], Mapping[str, Any]]
Moments = dict[str, Float[Array, ""]]


class Population(eqx.Module):
    """Who is simulated."""

    size: int = eqx.field(static=True)
    given: dict[str, Any]
    """The user's initial states: one number, or one for each household."""
    seating: Any = None
    """Anything else that the solver works out before it compiles."""


class Solver(ABC):
    """The methods take a model of the solver's own class, and `arrays` as `solve` returned them."""

    methods: ClassVar[tuple[str, ...]] = ("iegm",)
    """The names that `solve(method=...)` accepts. The default must be among them."""
    shared_grids: ClassVar[tuple[str, ...]] = ()
    """Which of the engine's grids, such as "quadrature" and "C", the solver reads."""

    @abstractmethod
    def periods(self, model: Any) -> int | None:
        """The length of a parameter that varies by age, or None if none may. See `at_age`."""

    @abstractmethod
    def check(self, model: Any) -> None:
        """Raise an InputError for what the parameters' own bounds do not catch. They may be traced."""

    @abstractmethod
    def solve(self, model: Any, method: Method, smoothing: Smoothing, progress: bool) -> Any:
        """A pytree of arrays."""

    @abstractmethod
    def is_sound(self, arrays: Any) -> Bool[Array, ""]:
        """Whether all is finite and converged."""

    @abstractmethod
    def diagnose(self, model: Any, arrays: Any) -> None:
        """Raise a NumericalError that says where a solve failed, if it did."""

    @abstractmethod
    def at(self, model: Any, arrays: Any, states: Mapping[str, Any]) -> dict[str, Array]:
        """Check and answer a user's query. `states` has `t` and `status` if the user gave them."""

    @abstractmethod
    def simulate(
        self, model: Any, arrays: Any, population: Population, key: Array, smoothing: Smoothing
    ) -> Panel:
        """A panel from `make_panel`."""

    def check_initial(self, model: Any, given: Mapping[str, ArrayLike]) -> tuple[int, ...]:
        """Check a user's initial states, and return the shape that they broadcast to."""
        raise InputError(f"{type(model).__name__} takes no initial states.")

    def population(self, model: Any, n: int | None, initial: Any) -> Population:
        if initial is not None and not hasattr(initial, "keys"):
            raise InputError(
                f"initial must be a DataFrame or a mapping of states, not {type(initial).__name__}."
            )
        given = {} if initial is None else {name: initial[name] for name in initial.keys()}  # noqa: SIM118
        shape = self.check_initial(model, given) if given else ()
        n = (shape[0] if shape else DEFAULT_HOUSEHOLDS) if n is None else check_count("n", n)
        if shape not in ((), (n,)) or n == 0:
            raise InputError(f"initial has shape {shape}, but needs one row for each of n={n} households.")
        return Population(
            n, {k: x if isinstance(x, Array) else np.asarray(x, float) for k, x in given.items()}
        )

    def redeal(self, model: Any, n: int | None, initial: Any, seed: int) -> Any:
        """`initial` with a new draw of whatever `population` deals at random, alike for every seed."""
        return initial

    def simulates(self, model: Any, summary: Summary | None) -> bool:
        """Whether `moments` come from simulated households, and so depend on their number and the seed."""
        return True

    def moments(
        self,
        model: Any,
        method: Method,
        population: Population,
        key: Array,
        smoothing: Smoothing,
        summary: Summary | None,
        progress: bool,
    ) -> Moments:
        """Every moment is NaN after a failure that could not be raised."""
        arrays = self.solve(model, method, smoothing, progress)
        self.diagnose(model, arrays)
        panel = self.simulate(model, arrays, population, key, smoothing)
        return _summarise_compiled(panel, summary, self.is_sound(arrays), is_traced(panel))

    def names_of_moments(
        self, model: Any, population: Population, summary: Summary | None
    ) -> list[str] | None:
        """If they can be known without a solve."""
        return None

    def columns_that_fit(self, model: Any, households: int) -> int:
        """How many columns of the moments' Jacobian to take at once."""
        return 16

    def has_twins(self, model: Any, smoothing: Smoothing, summary: Summary | None) -> bool:
        """Whether each household has a twin beside it while the moments are differentiated."""
        return False

    def fingerprint_of_slopes(
        self, model: Any, population: Population, smoothing: Smoothing, summary: Summary | None
    ) -> str | None:
        """A text that changes with any of the user's code behind the moments' derivatives.

        With None, their trace is not kept on disk.
        """
        return None


def checked_moments(found: Any, sound: Bool[Array, ""]) -> Moments:
    """What a summary returned, as numbers, which are NaN unless all is `sound`."""
    if not isinstance(found, Mapping):
        raise InputError(f"Moments must be a mapping of name to number, not {type(found).__name__}.")
    for name, value in found.items():
        if np.ndim(value) != 0:
            raise InputError(f"The moment {name!r} must be one number, but has shape {np.shape(value)}.")
    return {name: value * jnp.where(sound, 1, jnp.nan) for name, value in found.items()}


def summarise(panel: Panel, summary: Summary | None, sound: Bool[Array, ""]) -> Moments:
    return checked_moments((summary or panel.model.moments)(panel), sound)


@eqx.filter_jit
def _summarise_compiled(
    panel: Panel, summary: Summary | None, sound: Bool[Array, ""], differentiable: bool
) -> Moments:
    of_version = partial(summarise, summary=summary, sound=sound)
    if not differentiable:
        return of_version(panel)
    floats = {name: True for name, x in panel._columns.items() if eqx.is_inexact_array(x)}
    warn_if_columns_move(compared_by_hand(of_version, lambda: panel, floats), panel._columns)
    if panel._likelihood is not None:
        warn_if_chances_move(pooled_by_hand(of_version, lambda: panel), panel._likelihood)
    return on_versions(of_version, [panel])
