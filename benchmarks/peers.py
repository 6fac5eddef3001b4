"""hhjax beside econ-ark and dcegm, warm and at equal accuracy. It needs the extra `benchmarks`.

Each program solves the same model, with the same quadrature, on a ladder of grids. The error is the
mean relative gap in consumption from the peer's own answer on a far finer grid. For each level of
accuracy the fastest run that reaches it counts.
"""

import contextlib
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
from HARK.distributions import DiscreteDistributionLabeled
from measure import race, warm
from scipy import special, stats

import hhjax
from hhjax.models import BufferStock

WEALTH = np.linspace(0.3, 10, 500)


def buffer_stock_here(nodes):
    model = BufferStock().with_grids(M=nodes, quadrature=7)
    solution, seconds = warm(lambda: hhjax.solve(model))
    return np.asarray(solution.at(t=np.arange(model.T - 1)[:, None], M=WEALTH)["C"]), seconds


def buffer_stock_in_hark(nodes, cubic):
    model, (z, weights) = BufferStock(), special.roots_hermitenorm(7)
    psi, xi = (np.exp(sigma * z - sigma**2 / 2) for sigma in (model.sigma_psi, model.sigma_xi))
    shocks = DiscreteDistributionLabeled(
        np.outer(weights, weights).ravel() / weights.sum() ** 2,
        np.stack([x.ravel() for x in np.meshgrid(psi, xi)]),
        var_names=["PermShk", "TranShk"],
    )
    agent = IndShockConsumerType(
        **{"cycles": model.T - 1, "CRRA": model.rho, "DiscFac": model.beta, "Rfree": [model.R]},
        **{"PermGroFac": [model.G], "LivPrb": [1.0], "aXtraCount": nodes, "CubicBool": cubic},
    )
    agent.IncShkDstn = [shocks]
    seconds = warm(agent.solve)[1]
    return np.stack([period.cFunc(WEALTH) for period in agent.solution[:-1]]), seconds


QUANTILES, CHANCES = special.roots_sh_legendre(5)
WAGE_SHOCKS = stats.norm.ppf(QUANTILES)
ASSETS = np.linspace(0.5, 30, 500)
# The programs extrapolate differently, so the grid must reach past all that these assets lead to.
TOP = 100


class Retirement(hhjax.Model):
    """Iskhakov, Jørgensen, Rust and Schjerning (2017), with the parameters of dcegm's example."""

    T: int = 25
    beta: float = 1 / 1.05
    rho: float = 1.95
    effort: float = 0.35
    sigma: float = 0.35
    taste_shock: float = 0.2

    default_grids: ClassVar = {"A": 100}

    def wealth(self, t, A, job):
        """Last year's work is paid now. Job 0 is retirement, and the others are the wage's nodes."""
        shock = self.sigma * jnp.asarray(WAGE_SHOCKS)[jnp.maximum(job - 1, 0).astype(int)]
        wage = jnp.exp(0.75 + 0.04 * (t + 20) - 0.0002 * (t + 20) ** 2 + shock)
        return jnp.maximum(1.05 * A + (job > 0) * wage, 0.001)

    def declare(self):
        def next_job(job, work):
            works = work * (job > 0)
            return [1 - works, *(works * chance for chance in CHANCES)]

        household = hhjax.Household(
            assets=hhjax.Assets(
                "A", self.nodes("A", lambda u: TOP * u**2), resources=lambda t, A, job: self.wealth(t, A, job)
            ),
            states={"job": hhjax.Markov(np.arange(6), next_job)},
            choices={"work": [0, 1]},
            utility=lambda C: hhjax.crra(C, self.rho),
            bonus=lambda job, work: -work * jnp.where(job > 0, self.effort, 100),
            taste_shock=self.taste_shock,
            consumption_range=(0.001, 200),
        )
        initial = lambda draw: {"A": 0, "job": 3}
        return hhjax.Economy(periods=self.T, discount=self.beta, household=household, initial=initial)


def retirement_here(nodes):
    model = Retirement().with_grids(A=nodes)
    solution, seconds = warm(lambda: hhjax.solve(model))
    return np.asarray(solution.at(t=np.arange(model.T - 1)[:, None], A=ASSETS, job=3)["C"]), seconds


def retirement_in_dcegm(nodes, power):
    # Importing dcegm starts JAX, which `hhjax.setup` must precede.
    import dcegm
    from dcegm import toy_models

    name = "dcegm_paper_retirement_with_shocks"
    parameters, specs, config = toy_models.load_example_params_model_specs_and_config(name)
    config["continuous_states"] = {"assets_end_of_period": TOP * jnp.linspace(0, 1, nodes) ** power}
    with contextlib.redirect_stdout(None):
        model = dcegm.setup_model(config, specs, **toy_models.load_example_model_functions("dcegm_paper"))
    solve = model.get_solve_func()
    seconds, solution = warm(lambda: solve(parameters).value)[1], solve(parameters)
    t, A = np.meshgrid(np.arange(config["n_periods"] - 1), ASSETS, indexing="ij")
    wealth = np.asarray(Retirement().wealth(t, A, jnp.array(3))).ravel()
    states = {"period": t.ravel(), "lagged_choice": 0 * t.ravel(), "assets_begin_of_period": wealth}
    choices = np.argmax(solution.choice_values_for_states(states), axis=1)
    return np.reshape(solution.policy_for_states_and_choices(states, choices), t.shape), seconds


if __name__ == "__main__":
    hhjax.setup(precision=64, cores=2)
    sizes = (12, 25, 50, 100, 200, 400, 800)
    ladders = {("hhjax", ""): (buffer_stock_here, sizes[1:])}
    ladders["econ-ark", "linear"] = partial(buffer_stock_in_hark, cubic=False), sizes
    ladders["econ-ark", "cubic"] = partial(buffer_stock_in_hark, cubic=True), sizes
    race(buffer_stock_in_hark(10_000, cubic=True)[0], ladders, (1e-3, 1e-4, 1e-5))

    ladders = {("hhjax", ""): (retirement_here, sizes[1:-1])}
    ladders["dcegm", "even nodes"] = partial(retirement_in_dcegm, power=1), sizes[2:]
    ladders["dcegm", "our nodes"] = partial(retirement_in_dcegm, power=2), sizes[1:]
    race(retirement_in_dcegm(5000, power=2)[0], ladders, (1e-2, 1e-3, 1e-4))
