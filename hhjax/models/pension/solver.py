"""The pension model behind the public verbs, and the checks of what users give them."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from hhjax.engine.diagnosis import check_columns
from hhjax.engine.memory import check_room
from hhjax.errors import InputError, NumericalError
from hhjax.given import POSITIVE, Rule, check_given, whole
from hhjax.method import Method
from hhjax.models.pension.backward import Solved, bandwidth, decisions, solve_backward, wage_unit
from hhjax.models.pension.lives import simulate_lives
from hhjax.models.pension.policy import describe
from hhjax.numerics.smoothing import score
from hhjax.numerics.tracing import is_traced, known
from hhjax.panel import Panel
from hhjax.progress import progress_bar
from hhjax.smoothing import Smoothing
from hhjax.solver import Moments, Population, Solver, Summary

if TYPE_CHECKING:
    from hhjax.models.pension.model import Pension

_FEWEST_NODES = 4
_SHORTEST_QUERY = 1024
# In bandwidths. At 2 the response of work to alpha was half its size; at 4 it was within a tenth.
_LEAST_TASTE_SHOCK = 5


def _rules(model: "Pension") -> dict[str, Rule]:
    at_least_zero = Rule(lambda n: np.isfinite(n) & (n >= 0), "finite and at least 0")
    return {"t": whole(0, model.T - 1), "m": POSITIVE, "n": at_least_zero}


def _count(grid: Any) -> int:
    return len(grid) if isinstance(grid, tuple) else grid


def _check_memory(model: "Pension", households: int = 0) -> None:
    m, n, size = _count(model.grids["m"]), _count(model.grids["n"]), jnp.result_type(float).itemsize
    # Five stored tables a period, one period's work and its bit masks, and the panel's columns twice over.
    needed = m * n * (size * (5 * model.T + 60) + n // 4) + size * 14 * model.T * households
    sizes = f"m={m} x n={n}, {model.T} periods, {households:,} households"
    check_room(needed, sizes, "Use fewer nodes or households")


class PensionSolver(Solver):
    shared_grids = ("quadrature",)

    def periods(self, model: "Pension") -> int:
        return model.T

    def check(self, model: "Pension") -> None:
        if np.ndim(model.rho):
            raise InputError("rho cannot vary by age in Pension: give one value.")
        for name in ("m", "n"):
            grid = model.grids[name]
            if _count(grid) < _FEWEST_NODES:
                raise InputError(f"Grid {name} needs at least {_FEWEST_NODES} nodes.")
            if isinstance(grid, tuple) and grid[0] != 0:
                raise InputError(f"Grid {name} is of what is left at the end of a period: start it at 0.")

    def solve(self, model: "Pension", method: Method, smoothing: Smoothing, progress: bool) -> Solved:
        if method != Method():
            raise InputError(
                "Pension inverts marginal utility in closed form, so it takes no variant of iegm."
            )
        _check_memory(model)
        with progress_bar(progress, "Solving", decisions(model), "period"):
            return solve_backward(model, smoothing, progress)

    def is_sound(self, arrays: Solved) -> Bool[Array, ""]:
        return arrays.sound.all(axis=-1)

    def diagnose(self, model: "Pension", arrays: Solved) -> None:
        sound = known(arrays.sound)
        if sound is not None and not sound.all():
            raise NumericalError(
                f"The worker's value is not finite in period {np.flatnonzero(~sound)[-1]}. Check that "
                "the bonus and its slope are finite, and that utility does not overflow at low consumption. "
                "In 32 bits, measure money so that the wage is about 1."
            )

    def at(self, model: "Pension", arrays: Solved, states: Mapping[str, Any]) -> dict[str, Array]:
        if "status" in states:
            raise InputError("Pension takes no status: a retiree's plan is c_retire and v_retire at n=0.")
        shape = check_given(states, _rules(model), ["t", "m", "n"], whose="Pension")
        traced, size = is_traced((model, arrays, dict(states))), math.prod(shape)
        # With NumPy around it, and queries padded to a few lengths, a new shape compiles nothing.
        xp, length = (jnp, size) if traced else (np, max(_SHORTEST_QUERY, 1 << (size - 1).bit_length()))
        t, m, n = (
            xp.resize(xp.broadcast_to(xp.asarray(states[name], jnp.result_type(kind)), shape), length)
            for name, kind in (("t", jnp.int32), ("m", float), ("n", float))
        )
        found = {name: xp.asarray(x)[:size] for name, x in describe(model, arrays, t, m, n).items()}
        values, where = known((found, (t, m, n))) or ({}, ())
        for name, x in values.items():
            for k in np.flatnonzero(~np.isfinite(x))[:1]:
                raise NumericalError(
                    "{} is not finite at t={}, m={:g}, n={:g}.".format(name, *(y[k] for y in where))
                )
        return {name: jnp.asarray(x.reshape(shape)) for name, x in found.items()}

    def check_initial(self, model: "Pension", given: Mapping[str, ArrayLike]) -> tuple[int, ...]:
        return check_given(given, _rules(model), [], ["m", "n"], "Pension")

    def simulate(
        self, model: "Pension", arrays: Solved, population: Population, key: Array, smoothing: Smoothing
    ) -> Panel:
        _check_memory(model, population.size)
        panel = simulate_lives(model, arrays, population, key, smoothing)
        check_columns({name: panel[name] for name in ("m", "n", "c")})
        return panel

    def moments(
        self,
        model: "Pension",
        method: Method,
        population: Population,
        key: Array,
        smoothing: Smoothing,
        summary: Summary | None,
        progress: bool,
    ) -> Moments:
        """The model's own moments, with the derivatives of a model that has enough taste shocks.

        Without them, workers save toward a date of retirement, and are never near indifference
        when it comes. It is their plan that jumps, years earlier, which no kernel there can see.
        """
        plain = super().moments

        def exact(model: "Pension", population: Population, key: Array, smoothing: Smoothing) -> Moments:
            return plain(model, method, population, key, smoothing, summary, progress)

        def smoothed(model: "Pension", population: Population, key: Array, smoothing: Smoothing) -> Moments:
            least = _LEAST_TASTE_SHOCK * bandwidth(model, smoothing, wage_unit(model))
            # What is added keeps its share of `least`, or rescaling utility would seem to move households.
            added = lax.stop_gradient(jnp.maximum(least - model.sigma_taste, 0)) * score(least)
            scale = model.sigma_taste + added
            model = eqx.tree_at(lambda model: model.sigma_taste, model, scale)
            return plain(model, method, population, key, smoothing, summary, False)

        found = eqx.filter_custom_jvp(exact)
        found.def_jvp(
            lambda primals, tangents: (found(*primals), eqx.filter_jvp(smoothed, primals, tangents)[1])
        )
        return found(model, population, key, smoothing)
