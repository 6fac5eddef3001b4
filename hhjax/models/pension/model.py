"""The pension model of Druedahl and Jørgensen (2017), as Lujan states it for sequential EGM."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from hhjax.declaration.model import Model, parameter
from hhjax.models.pension.solver import PensionSolver
from hhjax.panel import Panel


class Pension(Model):
    """A worker with cash m and a pension balance n, who consumes, deposits and retires for good.

        work:    max u(c) - alpha + beta E V(R_a a + theta, R_b b) over a >= 0 and d >= 0,
                 with a = m - c - d and b = n + d + bonus(d)
        retire:  take m + n as cash, and from the next period on receive theta_retired

    Utility is CRRA. In the last period both consume m + n.
    """

    T: int = parameter(20, at_least=1)
    beta: float = parameter(0.98, above=0)
    rho: float = parameter(2.0, above=0)
    alpha: float = 0.25  # the disutility of work
    theta_retired: float = parameter(0.5, at_least=0)
    R_a: float = parameter(1.02, above=0)
    R_b: float = parameter(1.04, above=0)
    chi: float = parameter(0.1, at_least=0)
    theta_mean: float = parameter(1.0, above=0)  # the mean wage
    sigma_theta: float = parameter(0.0, at_least=0)  # the standard deviation of the log wage
    sigma_taste: float = parameter(0.0, at_least=0)  # the scale of logit shocks to working and retiring

    default_grids: ClassVar = {"m": 250, "n": 400}
    coarse_grids: ClassVar = {"m": 80, "n": 100}
    _solver: ClassVar = PensionSolver()

    def bonus(self, d: Array) -> Array:
        """What a deposit earns on top of itself. A subclass may give any concave function with g(0) = 0."""
        return self.chi * jnp.log1p(d)

    def moments(self, panel: Panel) -> dict[str, Array]:
        means = {f"mean_{name}": panel.mean(panel[name]) for name in ("work", "c", "d", "a", "n")}
        # The means alone hardly tell a larger chi from a lower beta and alpha.
        deposits = jnp.where(means["mean_d"] > 0, means["mean_d"], 1)
        return means | {"bonus_rate": panel.mean(panel["bonus"]) / deposits}
