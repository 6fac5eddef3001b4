"""Derivatives through a choice with many levels, against differences of a search in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax

HOURS = np.linspace(0, 1, 21)


class Worker(hhjax.Model):
    """Neighbouring hours differ in value by less than a bandwidth. The last is out of reach."""

    phi: float = 1.0
    wage: float = 1.0

    def declare(self):
        resources = lambda A, hours: A + self.wage * hours
        household = hhjax.Household(
            assets=hhjax.Assets("A", jnp.linspace(0, 2, 5), resources=resources),
            choices={"hours": HOURS},
            utility=lambda C: jnp.log(C),
            bonus=lambda hours: jnp.where(hours < 1, -self.phi * hours**2, -jnp.inf),
            consumption_range=(0.1, 5),
        )
        initial = lambda draw: {"A": 0.2 + draw.uniform()}
        return hhjax.Economy(periods=1, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        return {name: panel.mean(panel[name]) for name in ("hours", "C")}


def searched(phi, wage):
    """Mean hours, consumption and its log."""
    C = np.linspace(0.2, 1.2, 100_000)[:, None] + wage * HOURS[:-1]
    best = np.argmax(np.log(C) - phi * HOURS[:-1] ** 2, axis=1)
    C = C[np.arange(len(C)), best]
    return np.array([HOURS[best].mean(), C.mean(), np.log(C).mean()])


@pytest.mark.parametrize(
    ("mode", "twins"),
    [
        (jax.jacfwd, None),
        pytest.param(jax.jacrev, None, marks=pytest.mark.slow),
        pytest.param(jax.jacrev, False, marks=pytest.mark.slow),
    ],
)
def test_slopes_do_not_shrink_with_the_steps_between_levels(mode, twins):
    def moments(x):
        found = hhjax.moments(Worker(phi=x[0], wage=x[1]), n=40_000, smoothing=hhjax.Smoothing(twins=twins))
        return jnp.stack([found["hours"], found["C"]])

    differences = [(searched(*1 + move) - searched(*1 - move))[:2] / 0.2 for move in 0.1 * np.eye(2)]
    assert_allclose(jax.jit(mode(moments))(jnp.ones(2)).T, differences, rtol=0.05)


class Couple(hhjax.Model):
    """She bears the hours, and both consume what they bring."""

    phi: float = 2.0

    def declare(self):
        def household(resources, **own):
            assets = hhjax.Assets("A", jnp.linspace(0, 1, 100), resources=resources)
            return hhjax.Household(
                assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.1, 5), **own
            )

        bonus = lambda hours: (jnp.where(hours < 1, -self.phi * hours**2, -jnp.inf), 0.0)
        couple = household(lambda A, hours: 0.2 + A + hours, choices={"hours": HOURS}, bonus=bonus)
        single = household(lambda A: A + 1)
        marriage = hhjax.Marriage(single_w=single, single_m=single, mu=[0.4, 0.5, 0.6], commitment="full")
        initial = lambda draw: {"A": 0, "mu": 0.5}
        return hhjax.Economy(periods=1, discount=1.0, household=couple, marriage=marriage, initial=initial)


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_a_spouses_value_has_the_slope_that_her_hours_give_it(mode):
    def his_value(phi):
        solution = hhjax.solve(Couple(phi=phi))
        return solution.at(t=0, status="married", A=np.linspace(0, 1, 100), mu=0.5)["V_m"].mean()

    difference = (searched(1.1, 1.0)[2] - searched(0.9, 1.0)[2]) / 0.4
    assert_allclose(jax.jit(mode(his_value))(2.0), difference, rtol=0.05)
