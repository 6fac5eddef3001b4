"""A log wage on too few nodes for the risk aversion, against the Euler equation of two periods."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hhjax


class Earner(hhjax.Model):
    rho: float = 2.0
    default_grids: ClassVar = {"y": 7}

    def declare(self):
        wage = hhjax.Continuous(self.nodes("y", lambda u: 3 * u - 1.5), shock=lambda y, z: y + 0.15 * z)
        household = hhjax.Household(
            assets=hhjax.Assets("A", 2 * np.linspace(0, 1, 30) ** 2, resources=lambda A, y: A + jnp.exp(y)),
            states={"y": wage},
            utility=lambda C: hhjax.crra(C, self.rho),
            consumption_range=(0.1, 10),
        )
        return hhjax.Economy(
            periods=2, discount=1.0, household=household, initial=lambda draw: {"A": 0, "y": 0}
        )


def test_the_warning_follows_risk_aversion_and_its_count_of_nodes_is_enough():
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    ahead = lambda saved: np.average((saved + np.exp(0.15 * z)) ** -5, weights=weights)
    exact = brentq(lambda saved: (1 - saved) ** -5 - ahead(saved), 0, 0.5)
    savings = lambda model: hhjax.solve(model).at(t=0, A=0.0, y=0.0)["savings"]

    savings(Earner())
    # The factor is exp(5 * 0.5).
    with pytest.warns(RuntimeWarning, match=r"12\.2-fold between nodes of y\..*Give y 18 nodes"):
        assert savings(Earner(rho=5.0)) < exact / 2
    assert_allclose(1 - savings(Earner(rho=5.0).with_grids(y=18)), 1 - exact, rtol=0.005)


class Salaried(Earner):
    def declare(self):
        economy = super().declare()
        assets = replace(economy.household.assets, resources=lambda A, y: A + 1)
        return replace(economy, household=replace(economy.household, assets=assets))


def test_a_budget_may_name_a_state_and_not_use_it():
    assert_allclose(hhjax.solve(Salaried(rho=5.0)).at(t=0, A=1.0, y=0.0)["savings"], 0.5, rtol=1e-3)
