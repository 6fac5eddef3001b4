"""Cohabitation behind the public verbs."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from hhjax.declaration.model import continuous_parameters, varying_by_age
from hhjax.engine.memory import available_bytes, check_room
from hhjax.errors import InputError, NumericalError
from hhjax.method import Method
from hhjax.models.cohabitation import states
from hhjax.models.cohabitation.backward import Values, solve_values
from hhjax.models.cohabitation.forward import COLUMNS, simulate_panel
from hhjax.models.cohabitation.ghk import log_probabilities, random_numbers
from hhjax.models.cohabitation.histories import read_histories
from hhjax.models.cohabitation.queries import evaluate_at
from hhjax.numerics.tracing import known
from hhjax.panel import Panel
from hhjax.progress import progress_bar
from hhjax.smoothing import Smoothing
from hhjax.solver import Population, Solver

_FIXED_FOR_LIFE = ("beta", "mu", "sigma_mu", "sigma_theta", "sigma_eta", "rho")
_TAKEN_NAMES = (*COLUMNS, "t", "age", "alive", "household", "status", "before", "quadrature", "C")
_INITIAL = ("mu_type", "cohabiting", "married", "duration", "children", "youngest", "theta_hat", "epsilon")
_MOST_COLUMNS = 16


def _bytes_needed(model: Any, households: int) -> int:
    nodes = len(states.nodes_of(model, "theta_hat")) * len(states.nodes_of(model, "epsilon"))
    one_type = 2 * len(states.families(model)[0]) * (model.max_duration + 1) * nodes
    numbers = (math.prod(states.type_shape(model)) + 1) * one_type + 2 * len(COLUMNS) * households
    return model.T * numbers * jnp.result_type(float).itemsize


def _check_memory(model: Any, households: int = 0) -> None:
    counts = f"{math.prod(states.type_shape(model)):,} types and {households:,} households"
    check_room(_bytes_needed(model, households), counts, "Use fewer of them, fewer nodes or lower caps")


class CohabitationSolver(Solver):
    shared_grids = ("quadrature",)

    def periods(self, model: Any) -> int:
        return model.T

    def check(self, model: Any) -> None:
        names, by_age = states.covariate_names(model), varying_by_age(model)
        for name in names:
            if not name.isidentifier() or name in _TAKEN_NAMES or names.count(name) > 1:
                raise InputError(f"The covariate {name!r} needs a name of its own, such as 'education'.")
        for name, value in continuous_parameters(model).items():
            shape = np.shape(model.__dataclass_fields__[name].default)
            if name in by_age and name in (*_FIXED_FOR_LIFE, *states.COVARIATE_EFFECTS):
                raise InputError(f"{name} cannot vary by age.")
            if name in states.COVARIATE_EFFECTS:
                if np.shape(value) != (max(len(names), 1), shape[1]) or (not names and np.any(known(value))):
                    listed = ", ".join(names) or "none: name them with covariates="
                    raise InputError(f"{name} needs a row of {shape[1]} for each covariate ({listed}).")
            elif name not in by_age and np.shape(value) != shape:
                statuses = "single, " * (shape == (3,)) + "cohabiting, married"
                raise InputError(f"{name} needs one value for each of ({statuses}), not {value}.")

    def solve(self, model: Any, method: Method, smoothing: Smoothing, progress: bool) -> Values:
        _check_memory(model)
        with progress_bar(progress, "Solving", math.prod(states.type_shape(model)), "type"):
            return solve_values(model, progress)

    def is_sound(self, arrays: Values) -> Bool[Array, ""]:
        return jnp.all(arrays.finite)

    def diagnose(self, model: Any, arrays: Values) -> None:
        finite = known(arrays.finite)
        if finite is not None and not finite.all():
            t = np.argwhere(~finite)[:, -1].max()
            raise NumericalError(f"Values are not finite in period {t}. Check the size of the parameters.")

    def at(self, model: Any, arrays: Values, states: Mapping[str, Any]) -> dict[str, Array]:
        return evaluate_at(model, arrays, states)

    def check_initial(self, model: Any, given: Mapping[str, ArrayLike]) -> tuple[int, ...]:
        return states.check_states(model, given, [], [*_INITIAL, *states.covariate_names(model)])

    def population(self, model: Any, n: int | None, initial: Any) -> Population:
        plain, names = super().population(model, n, initial), states.covariate_names(model)
        _check_memory(model, plain.size)
        # The user's rows may be sorted, and the covariates that they leave out must not follow that order.
        shape, order = states.type_shape(model)[:-1], np.random.default_rng(0).permutation(plain.size)
        cells = np.unravel_index(order % math.prod(shape), shape) if names else ()
        even = {name: x[k] for name, x, k in zip(names, states.covariate_nodes(model), cells, strict=True)}
        given = {name: x for name, x in plain.given.items() if name not in names}
        return Population(plain.size, given, states.traits_of(model, even | plain.given, plain.size))

    def simulate(
        self, model: Any, arrays: Values, population: Population, key: Array, smoothing: Smoothing
    ) -> Panel:
        return simulate_panel(model, arrays, population, key, smoothing)

    def columns_that_fit(self, model: Any, households: int) -> int:
        return int(np.clip(available_bytes() / 4 / _bytes_needed(model, households), 1, _MOST_COLUMNS))

    read_histories = staticmethod(read_histories)
    random_numbers = staticmethod(random_numbers)
    log_probabilities = staticmethod(log_probabilities)
