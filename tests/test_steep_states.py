"""Marginal utility that changes severalfold within a cell, against the Euler equation of two periods."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hhjax
from hhjax.numerics.curves import interpolate_curve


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


def test_the_warning_follows_risk_aversion_and_the_manuals_spacing_is_enough():
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    ahead = lambda saved: np.average((saved + np.exp(0.15 * z)) ** -5, weights=weights)
    exact = brentq(lambda saved: (1 - saved) ** -5 - ahead(saved), 0, 0.5)
    savings = lambda model: hhjax.solve(model).at(t=0, A=0.0, y=0.0)["savings"]

    savings(Earner(rho=1.5))
    with pytest.warns(RuntimeWarning, match=r"off at y=1\.25 .* Give y more nodes"):
        assert savings(Earner(rho=5.0)) < exact / 2
    assert_allclose(1 - savings(Earner(rho=5.0).with_grids(y=18)), 1 - exact, rtol=0.005)


class Salaried(Earner):
    def declare(self):
        economy = super().declare()
        assets = replace(economy.household.assets, resources=lambda A, y: A + 1)
        return replace(economy, household=replace(economy.household, assets=assets))


def test_a_budget_may_name_a_state_and_not_use_it():
    assert_allclose(hhjax.solve(Salaried(rho=5.0)).at(t=0, A=1.0, y=0.0)["savings"], 0.5, rtol=1e-3)


class Pensioner(hhjax.Model):
    """Only the first cell is steep, and only in the last period."""

    def declare(self):
        resources = lambda A, x, t: A + jnp.where(t == 0, 1, x)
        household = hhjax.Household(
            assets=hhjax.Assets("A", np.linspace(0, 2, 30), resources=resources),
            states={"x": hhjax.Continuous(np.linspace(0.2, 5, 11))},
            utility=lambda C: -1 / C,
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0, "x": 1}
        return hhjax.Economy(periods=2, discount=1.0, household=household, initial=initial)


def test_one_steep_cell_in_one_period_is_named_with_the_error_of_its_cubic():
    nodes = np.linspace(0.2, 5, 11)[:4]
    error = 1 - np.polyval(np.polyfit(nodes, nodes**-2, 3), 0.92) * 0.92**2
    with pytest.raises(RuntimeWarning, match=f"{error:.0%} off at x=0.92 in period 1"):
        hhjax.solve(Pensioner())


class Spender(hhjax.Model):
    """Cash on hand on even nodes. Nobody is at the first, where the value is all but minus infinity."""

    def declare(self):
        arrival = lambda savings, z: savings + jnp.exp(0.5 * z)
        assets = hhjax.Assets(
            "M", np.linspace(0, 20, 30), resources=lambda M: M, shocks=["z"], arrival=arrival
        )
        household = hhjax.Household(assets=assets, utility=lambda C: -1 / C, consumption_range=(0.01, 30))
        return hhjax.Economy(periods=2, discount=1.0, household=household, initial=lambda draw: {"M": 1})


def test_the_value_of_having_nothing_does_not_spread_over_the_first_cell():
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    gap = lambda C, M: C**-2 - np.average((M - C + np.exp(0.5 * z)) ** -2, weights=weights)
    cash = np.array([0.9, 1.5, 2.0])
    exact = [brentq(gap, 0.1, M, (M,)) for M in cash]
    assert_allclose(hhjax.solve(Spender()).at(t=0, M=cash)["C"], exact, rtol=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_curve_follows_a_hyperbola_toward_a_vast_first_value(dtype):
    nodes, x = np.arange(5, dtype=dtype), np.array([0.1, 0.5, 0.9], dtype)
    assert_allclose(interpolate_curve(nodes, -1 / (nodes + dtype(1e-8)), x), -1 / x, rtol=1e-5)
    # Below the nodes it falls no faster than four times the first chord.
    assert_allclose(interpolate_curve(nodes, -1 / (nodes + dtype(1e-8)), -x), -1e8 * (1 + 4 * x), rtol=1e-5)
