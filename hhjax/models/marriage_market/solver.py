"""The marriage market behind hhjax's verbs, with the checks on what goes in and comes out."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hhjax.declaration.model import varying_by_age
from hhjax.engine.memory import available_bytes, check_room
from hhjax.errors import InputError, NumericalError
from hhjax.method import Method
from hhjax.models.marriage_market.lives import simulate_lives
from hhjax.models.marriage_market.people import SEXES
from hhjax.models.marriage_market.queries import answer
from hhjax.models.marriage_market.steady_state import SteadyState, steady_state
from hhjax.models.marriage_market.stocks import lay_out
from hhjax.numerics.roots import tolerance
from hhjax.numerics.tracing import known
from hhjax.panel import Panel
from hhjax.smoothing import Smoothing
from hhjax.solver import Moments, Population, Solver, Summary, checked_moments

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket

_MAY_VARY_BY_AGE = [f"{name}_{sex}" for name in ("mu", "sigma", "rho", "psi", "search") for sex in SEXES]


def _bytes_needed(model: "MarriageMarket", households: int = 0) -> int:
    couples = (2 * model.T * model._bins) ** 2 * (10 + 6 * len(model._hours))
    return jnp.result_type(float).itemsize * (couples + 30 * model.T * households)


def _check_memory(model: "MarriageMarket", households: int = 0) -> None:
    size = f"{households:,} people" if households else f"{model._bins:,} wages at {model.T} ages"
    check_room(_bytes_needed(model, households), size, "Take fewer")


@jax.jit
def _is_sound(state: SteadyState) -> Bool[Array, ""]:
    converged = state.residual <= tolerance(state.residual)
    return converged & (state.marriage_probability.max() <= 1) & jnp.isfinite(state.single_value).all()


@jax.jit
def _exact_moments(model: "MarriageMarket", state: SteadyState) -> Moments:
    return checked_moments(model.market_moments(lay_out(model, state)), _is_sound(state))


class MarketSolver(Solver):
    def periods(self, model: "MarriageMarket") -> int:
        return model.T

    def check(self, model: "MarriageMarket") -> None:
        for name in set(varying_by_age(model)) - set(_MAY_VARY_BY_AGE):
            raise InputError(
                f"{name} must be one number. Only {', '.join(_MAY_VARY_BY_AGE)} may vary by age."
            )
        for name in _MAY_VARY_BY_AGE[:6]:
            if (shape := np.shape(getattr(model, name))) not in ((), (2,), (model.T, 2)):
                raise InputError(
                    f"{name} has shape {shape}: give a value for each of the 2 levels of education, "
                    f"or such a pair for each of the {model.T} periods."
                )
        for name in _MAY_VARY_BY_AGE[-2:]:
            if (search := known(getattr(model, name))) is not None and not np.any(search):
                raise InputError(
                    f"{name} is zero at every age. For a market with no meetings, set lambda_0=0."
                )
        if not isinstance(model.grids["wage"], int):
            raise InputError("Grid wage must be a count of bins: mu_m, sigma_m and so on place the wages.")
        if model._hours[0] < 0 or model._hours[-1] != 1:
            raise InputError(
                f"Grid l is {model._hours.tolist()}, but must lie in [0, 1] and end at 1, full time."
            )

    def solve(
        self, model: "MarriageMarket", method: Method, smoothing: Smoothing, progress: bool
    ) -> SteadyState:
        _check_memory(model)
        return steady_state(model)

    def is_sound(self, arrays: SteadyState) -> Bool[Array, ""]:
        return _is_sound(arrays)

    def diagnose(self, model: "MarriageMarket", arrays: SteadyState) -> None:
        facts = known(
            (arrays.residual, arrays.steps, arrays.meeting_probability, arrays.marriage_probability)
        )
        if facts is None:
            return
        residual, steps, meets, marries = facts
        if not np.isfinite(residual):
            raise NumericalError(
                "The marriage market's residual is not finite: a wage or a surplus overflows."
            )
        if residual > tolerance(residual):
            remedy = "Singles meet too often: lower lambda_0" if meets.max() > 1 else "Raise max_steps"
            raise NumericalError(
                f"The marriage market did not converge: the residual is {residual:.3g} after {steps} steps, "
                f"and must be below {tolerance(residual):g}. {remedy}."
            )
        if marries.max() > 1:
            sex, t, _ = np.unravel_index(marries.argmax(), marries.shape)
            raise NumericalError(
                f"The marriage market has no steady state: some single {('men', 'women')[sex]} of period {t} "
                f"would marry with probability {marries.max():.3g}. Lower lambda_0."
            )
        if meets.max() > 1:
            # One wording for all parameters, so that a calibration's trials warn only once.
            warnings.warn(
                "A marriage market was solved in which some singles meet with a probability above one, "
                "which the model rules out. See solution.at(...)['meeting_probability'], and lower lambda_0.",
                RuntimeWarning,
                stacklevel=4,
            )

    def at(self, model: "MarriageMarket", arrays: SteadyState, states: Mapping[str, Any]) -> dict[str, Array]:
        return answer(model, arrays, states)

    def simulate(
        self,
        model: "MarriageMarket",
        arrays: SteadyState,
        population: Population,
        key: Array,
        smoothing: Smoothing,
    ) -> Panel:
        _check_memory(model, population.size)
        return simulate_lives(model, arrays, population.size, key, smoothing)

    def simulates(self, model: "MarriageMarket", summary: Summary | None) -> bool:
        return summary is not None or model._needs_panel

    def moments(
        self,
        model: "MarriageMarket",
        method: Method,
        population: Population,
        key: Array,
        smoothing: Smoothing,
        summary: Summary | None,
        progress: bool,
    ) -> Moments:
        if self.simulates(model, summary):
            return super().moments(model, method, population, key, smoothing, summary, progress)
        state = self.solve(model, method, smoothing, progress)
        self.diagnose(model, state)
        return _exact_moments(model, state)

    def columns_that_fit(self, model: "MarriageMarket", households: int) -> int:
        return int(np.clip(available_bytes() / 4 / _bytes_needed(model, households), 1, 16))
