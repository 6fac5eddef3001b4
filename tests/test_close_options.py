"""Derivatives where more than two options are close, against closed forms and a search in plain NumPy."""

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


def searched(phi, wage, hours=HOURS[:-1]):
    """Mean hours, consumption and its log."""
    C = np.linspace(0.2, 1.2, 100_000)[:, None] + wage * hours
    best = np.argmax(np.log(C) - phi * hours**2, axis=1)
    C = C[np.arange(len(C)), best]
    return np.array([hours[best].mean(), C.mean(), np.log(C).mean()])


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


class Idler(hhjax.Model):
    phi: float = 0.7
    cost: float = 0.0

    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets("A", jnp.linspace(0, 2, 5), resources=lambda A, work: A + 0.2 + work),
            choices={"work": [0, 1], "idle": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work, idle: -self.phi * work - self.cost * idle,
            consumption_range=(0.1, 5),
        )
        initial = lambda draw: {"A": 2 * draw.uniform()}
        return hhjax.Economy(periods=1, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        return {"work": panel.mean(panel["work"])}


@pytest.mark.slow
def test_a_choice_that_hardly_matters_does_not_hide_one_that_does():
    slope = jax.jit(jax.jacfwd(lambda phi, cost: hhjax.moments(Idler(phi, cost), n=100_000)["work"]))
    # They work below assets of 1 / (exp(phi) - 1) - 0.2.
    exact = -0.5 * np.exp(0.7) / np.expm1(0.7) ** 2
    assert_allclose([slope(0.7, cost) for cost in (0.0, 0.001, 0.01, 1.0)], exact, rtol=0.03)


class Couple(hhjax.Model):
    """She bears the hours, and both consume what they bring."""

    phi: float = 2.0
    fine: bool = True

    def declare(self):
        def household(resources, **own):
            assets = hhjax.Assets("A", jnp.linspace(0, 1, 100), resources=resources)
            return hhjax.Household(
                assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.1, 5), **own
            )

        bonus = lambda hours: (jnp.where(hours < 1, -self.phi * hours**2, -jnp.inf), 0.0)
        choices = {"hours": HOURS} if self.fine else {"hours": [0.3, 0.6], "idle": [0, 1]}
        couple = household(lambda A, hours: 0.2 + A + hours, choices=choices, bonus=bonus)
        single = household(lambda A: A + 1)
        marriage = hhjax.Marriage(single_w=single, single_m=single, mu=[0.4, 0.5, 0.6], commitment="full")
        initial = lambda draw: {"A": 0, "mu": 0.5}
        return hhjax.Economy(periods=1, discount=1.0, household=couple, marriage=marriage, initial=initial)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "fine"), [(jax.jacfwd, True), (jax.jacrev, True), (jax.jacfwd, False)])
def test_a_spouses_value_has_the_slope_that_her_hours_give_it(mode, fine):
    def his_value(phi):
        solution = hhjax.solve(Couple(phi=phi, fine=fine))
        return solution.at(t=0, status="married", A=np.linspace(0, 1, 100), mu=0.5)["V_m"].mean()

    hours = HOURS[:-1] if fine else np.array([0.3, 0.6])
    difference = (searched(1.05, 1.0, hours)[2] - searched(0.95, 1.0, hours)[2]) / 0.2
    assert_allclose(jax.jit(mode(his_value))(2.0), difference, rtol=0.05)
