"""One small model, always called with the same shapes, since compiling is most of the cost."""

from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
import pandas as pd

import hhjax
from hhjax.models import Cohabitation

T, N, PEOPLE, DRAWS = 12, 40_000, 336, 8
X = 0.25  # between the covariate's nodes

PLAIN = Cohabitation(
    T=T,
    T_after=10,
    max_duration=3,
    max_children=2,
    max_child_age=2,
    covariates="x",
    alpha_married=np.zeros(T),
    D_married=np.full(T, 2.5),
).with_grids(quadrature=2, theta_hat=37)

RICH = PLAIN.replace(
    mu=0.1,
    alpha_cohabit=-0.08,
    alpha_married=np.linspace(0.05, -0.05, T),
    alpha_children=(-0.1, 0.1, 0.15),
    alpha_youngest=(0.03, -0.02, 0.01),
    alpha_duration=(0.02, 0.01, 0.02),
    alpha_t=(-0.004, 0.003),
    alpha_x=[[-0.05, 0.05]],
    D_married=np.linspace(2.8, 2.2, T),
    delta_youngest=(-0.05, -0.1),
    delta_x=[[0.1, 0.4]],
    gamma_0=(-1.5, -1.0, -0.3),
    gamma_youngest=(0.1, 0.2, -0.2),
    gamma_duration=(-0.1, 0.1, 0.05),
    gamma_x=[[0.2, -0.1, 0.3]],
)


@contextmanager
def quick_compiler():
    """For programs that take far longer to optimise than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def at(solution, status, **states):
    with quick_compiler():
        return {k: np.asarray(x) for k, x in solution.at(status=status, **{"x": X, **states}).items()}


def initial(**states):
    single = {"x": X, "married": 0, "duration": 1, "theta_hat": 0, "epsilon": 0}
    return {name: np.broadcast_to(x, N) for name, x in (single | states).items()}


class Lives(dict):
    def hazard(self, event, at_risk):
        """The share of those at risk in a period to whom the event happens in the next."""
        return self[event][:, 1:][at_risk[:, :-1] > 0].mean()

    def frame(self, people):
        columns = {name: x[:people].ravel() for name, x in self.items()}
        return pd.DataFrame({"household": np.repeat(np.arange(people), T), **columns})


def lives(model, seed=0, **states):
    panel = hhjax.simulate(hhjax.solve(model), seed=seed, initial=initial(**states))
    return Lives({name: np.broadcast_to(x, (N, T)) for name, x in panel._columns.items()})


@cache
def rich_lives():
    return lives(RICH)
