"""Moments and their derivatives as functions of the free parameters, on one set of grids."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import Engine, solver_of
from hhjax.engine.devices import spans_processes
from hhjax.estimation.free import Free, Vector
from hhjax.estimation.moments import moments
from hhjax.estimation.targets import match_moments
from hhjax.method import Method
from hhjax.numerics.tracing import tracing_quickly
from hhjax.programs import run_kept
from hhjax.simulation import as_key
from hhjax.smoothing import Smoothing
from hhjax.solver import Population, Summary

Moments = Float[np.ndarray, " moments"]


class _Setting(eqx.Module):
    """All that moments depend on but the free parameters. Equal settings share compiled programs."""

    model: Model
    population: Population
    key: Array
    smoothing: Smoothing
    summary: Summary | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, parameters: Mapping[str, Array]) -> Float[Array, " moments"]:
        model = as_arrays(self.model.replace(**parameters))
        found = solver_of(model).moments(
            model, Method(), self.population, self.key, self.smoothing, self.summary, False
        )
        return jnp.stack([found[name] for name in match_moments(self.names, found)])

    def fingerprint(self, parameters: Mapping[str, Array]) -> str | None:
        """Of the derivatives in `parameters`. The summary counts by what it computes."""
        model = as_arrays(self.model.replace(**parameters))
        code = solver_of(model).fingerprint_of_slopes(model, self.population, self.smoothing, self.summary)
        return code and f"{code} {jax.tree.structure((replace(self, summary=None), parameters))}"


@jax.jit
def _push_forward(setting: _Setting, parameters: dict[str, Array], directions: dict[str, Array]) -> Array:
    return jax.vmap(lambda direction: jax.jvp(setting, (parameters,), (direction,))[1])(directions)


@jax.jit
def _pull_back(setting: _Setting, parameters: dict[str, Array], weights: Array) -> dict[str, Array]:
    return jax.vjp(setting, parameters)[1](weights)[0]


@dataclass(frozen=True)
class Simulator:
    """The targeted moments of a model, under common random numbers."""

    model: Model
    free: Free
    names: tuple[str, ...]
    n: int | None
    seed: int
    summary: Summary | None
    initial: Any
    smoothing: Smoothing

    @property
    def is_exact(self) -> bool:
        """Whether the moments need no simulated households."""
        return not solver_of(self.model).simulates(self.model, self.summary)

    @property
    def needs_all_processes(self) -> bool:
        """Whether the processes of a cluster compute the moments together."""
        if jax.process_count() == 1 or not isinstance(solver := solver_of(self.model), Engine):
            return False
        return spans_processes(solver.population(self.model, self.n, self.initial).seating.devices)

    def redrawn(self, step: int) -> "Simulator":
        """Under the seed that is `step` further on, with all else that chance decides drawn anew."""
        seed = (self.seed + step) % 2**32
        return replace(
            self, seed=seed, initial=solver_of(self.model).redeal(self.model, self.n, self.initial, seed)
        )

    def model_at(self, vector: Vector) -> Model:
        return self.model.replace(**self.free.unflatten(vector))

    def moments(self, vector: Vector) -> Moments:
        """Raises where the model cannot be solved, or a target is not among its moments."""
        found = moments(
            self.model_at(vector),
            n=self.n,
            seed=self.seed,
            summary=self.summary,
            initial=self.initial,
            smoothing=self.smoothing,
        )
        return np.array([found[name] for name in match_moments(self.names, found)], float)

    def traceable(self) -> _Setting:
        return _Setting(
            as_arrays(self.model),
            solver_of(self.model).population(self.model, self.n, self.initial),
            as_key(self.seed),
            as_arrays(self.smoothing),
            self.summary,
            self.names,
        )

    def jacobian(self, vector: Vector) -> Float[np.ndarray, "moments free"]:
        """By forward mode, as many columns at once as memory allows."""
        setting, count = self.traceable(), len(vector)
        solver = solver_of(self.model)
        # The twins' rows about double what a panel's derivatives take.
        rows = setting.population.size * (1 + solver.has_twins(self.model, self.smoothing, self.summary))
        blocks = -(-count // solver.columns_that_fit(self.model, rows))
        directions = np.eye(count)[np.arange(blocks * -(-count // blocks)) % count].reshape(blocks, -1, count)
        here = as_arrays(self.free.unflatten(vector))
        push = partial(run_kept, _push_forward, setting, here, users_code=partial(setting.fingerprint, here))
        with tracing_quickly():
            columns = [push(jax.vmap(self.free.direction)(jnp.asarray(x, float))) for x in directions]
        return np.concatenate(columns)[:count].T.astype(float)

    @tracing_quickly()
    def gradient(self, vector: Vector, weights: Moments) -> Vector:
        """Of the weighted sum of the moments, by reverse mode."""
        return self.free.flatten(
            _pull_back(self.traceable(), as_arrays(self.free.unflatten(vector)), as_arrays(weights))
        )
