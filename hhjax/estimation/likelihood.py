"""The simulated likelihood of observed histories, and its scores."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from hhjax.declaration.model import Model, as_arrays
from hhjax.declared import solver_of
from hhjax.engine.devices import unpinned
from hhjax.errors import InputError, NumericalError, check_count
from hhjax.estimation.free import Free, Vector
from hhjax.files.tables import as_frame
from hhjax.method import Method
from hhjax.numerics.tracing import known
from hhjax.smoothing import Smoothing


@runtime_checkable
class ExplainsHistories(Protocol):
    """What a `Solver` adds to give its model a likelihood."""

    def read_histories(self, model: Any, data: pd.DataFrame) -> tuple[pd.Series, Any]:
        """Check the data. Return each person's count of choices, and the histories as a pytree."""

    def random_numbers(self, model: Any, people: int, draws: int, seed: int) -> Any:
        """A pytree of floats."""

    def log_probabilities(
        self, model: Any, arrays: Any, histories: Any, numbers: Any, mixture: Array
    ) -> tuple[Array, Array]:
        """For each person, the log probability and the count of choices on the mixture alone."""


class Likelihood(NamedTuple):
    """What `log_likelihood` found."""

    total: Float[Array, ""]
    by_person: Float[Array, " people"]
    """In the sorted order of the column `household`."""
    choices: int
    """How many observed choices it covers."""
    mixture_only: Int[Array, ""]
    """How many of them the model rules out in every draw, so that they rest on the mixture alone."""


class _Sample(eqx.Module):
    """Histories with their random numbers. Equal shapes share compiled programs."""

    histories: Any
    numbers: Any
    mixture: Any

    def __call__(self, model: Model) -> tuple[Array, Array]:
        solver: Any = solver_of(model)
        model = as_arrays(model)
        solved = solver.solve(model, Method(), as_arrays(Smoothing()), False)
        solver.diagnose(model, solved)
        return solver.log_probabilities(model, solved, self.histories, self.numbers, self.mixture)


@jax.jit
def _push_forward(
    sample: _Sample, model: Model, free: dict[str, Array], directions: dict[str, Array]
) -> Array:
    by_person = lambda parameters: sample(model.replace(**parameters))[0]
    return jax.vmap(lambda direction: jax.jvp(by_person, (free,), (direction,))[1])(directions)


@dataclass(frozen=True)
class Observations:
    """Data and common random numbers, on which any parameters can be tried."""

    choices: pd.Series
    """Each person's count."""
    sample: _Sample

    def evaluate(self, model: Model) -> Likelihood:
        by_person, mixture_only = unpinned(self.sample(model))
        if (seen := known(by_person)) is not None:
            for person in self.choices.index[~np.isfinite(seen)][:1]:
                raise NumericalError(f"The likelihood of person {person} is not finite.")
        return Likelihood(jnp.sum(by_person), by_person, int(self.choices.sum()), jnp.sum(mixture_only))

    def needs_all_processes(self, model: Model) -> bool:
        """Whether the processes of a cluster compute it together, which is each solver's own choice."""
        return jax.process_count() > 1 and "shard_map" in str(jax.make_jaxpr(lambda: self.sample(model))())

    def scores(self, model: Model, free: Free, vector: Vector) -> Float[np.ndarray, "people free"]:
        """By forward mode, as many columns at once as memory allows."""
        push = partial(_push_forward, self.sample, as_arrays(model), as_arrays(free.unflatten(vector)))
        blocks = -(-len(vector) // solver_of(model).columns_that_fit(model, 0))
        directions = np.eye(blocks * -(-len(vector) // blocks), len(vector)).reshape(blocks, -1, len(vector))
        named = lambda rows: jax.tree.map(lambda *x: np.stack(x), *map(free.direction, rows))
        return np.concatenate([push(as_arrays(named(rows))) for rows in directions])[: len(vector)].T.astype(
            float
        )


def observe(model: Model, data: Any, draws: int, seed: int, mixture: float) -> Observations:
    solver = solver_of(model)
    if not isinstance(solver, ExplainsHistories):
        raise InputError(f"{type(model).__name__} has no likelihood: fit it to moments with hhjax.calibrate.")
    if not (isinstance(mixture, float) and 0 < mixture < 1):
        raise InputError(f"mixture must be a number between 0 and 1, such as 1e-4, not {mixture!r}.")
    choices, histories = solver.read_histories(model, as_frame(data, "data", "household"))
    draws, seed = check_count("draws", draws), check_count("seed", seed, 0)
    numbers = solver.random_numbers(model, len(choices), draws, seed)
    return Observations(choices, _Sample(histories, as_arrays(numbers), as_arrays(mixture)))


def log_likelihood(
    model: Model, data: Any, *, draws: int = 16, seed: int = 0, mixture: float = 1e-4
) -> Likelihood:
    """The simulated log-likelihood of histories. It works under jit, vmap, grad and jacfwd in the model.

    Args:
        model: One with a likelihood, such as `Cohabitation`. Its page lists the columns it reads.
        data: A DataFrame or the path of a table, with a row for each person and period.
        draws: For each person and each unobserved type. Powers of two are the most accurate.
        seed: The same seed gives the same draws, whatever the parameters.
        mixture: The weight of a logit in each choice's probability, which keeps it above zero.

    Raises:
        InputError: With the person and period of a gap, a duplicate or an impossible transition.
    """
    return observe(model, data, draws, seed, mixture).evaluate(model)
