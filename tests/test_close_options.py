"""Derivatives where more than two options are close, against closed forms and a search in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax

HOURS = np.linspace(0, 1, 21)


def one_period(choices, resources, bonus, initial=lambda draw: {"A": 2 * draw.uniform()}):
    household = hhjax.Household(
        assets=hhjax.Assets("A", jnp.linspace(0, 2, 5), resources=resources),
        choices=choices,
        utility=lambda C: jnp.log(C),
        bonus=bonus,
        consumption_range=(0.1, 5),
    )
    return hhjax.Economy(periods=1, discount=1.0, household=household, initial=initial)


class Worker(hhjax.Model):
    """Neighbouring hours differ in value by less than a bandwidth. The last is out of reach."""

    phi: float = 1.0
    wage: float = 1.0

    def declare(self):
        resources = lambda A, hours: A + self.wage * hours
        bonus = lambda hours: jnp.where(hours < 1, -self.phi * hours**2, -jnp.inf)
        return one_period({"hours": HOURS}, resources, bonus, lambda draw: {"A": 0.2 + draw.uniform()})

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


# They work below assets of 1 / (exp(phi) - 1) - 0.2, here and in Offered.
WORK_SLOPE = -0.5 * np.exp(0.7) / np.expm1(0.7) ** 2


class Idler(hhjax.Model):
    phi: float = 0.7
    cost: float = 0.0

    def declare(self):
        bonus = lambda work, idle: -self.phi * work - self.cost * idle
        return one_period({"work": [0, 1], "idle": [0, 1]}, lambda A, work: A + 0.2 + work, bonus)

    def moments(self, panel):
        return {"work": panel.mean(panel["work"])}


@pytest.mark.slow
def test_a_choice_that_hardly_matters_does_not_hide_one_that_does():
    slope = jax.jit(jax.jacfwd(lambda phi, cost: hhjax.moments(Idler(phi, cost), n=100_000)["work"]))
    assert_allclose([slope(0.7, cost) for cost in (0.0, 0.001, 0.01, 1.0)], WORK_SLOPE, rtol=0.03)


class Offered(hhjax.Model):
    """Of five levels of hours, only none and full time are open."""

    phi: float = 0.7

    def declare(self):
        bonus = lambda hours: jnp.where(hours % 1 == 0, -self.phi * hours, -jnp.inf)
        return one_period({"hours": np.linspace(0, 1, 5)}, lambda A, hours: A + 0.2 + hours, bonus)

    def moments(self, panel):
        return {"hours": panel.mean(panel["hours"])}


@pytest.mark.slow
def test_two_open_levels_among_many_keep_their_kernel():
    slope = jax.jit(jax.jacfwd(lambda phi, seed: hhjax.moments(Offered(phi), n=100_000, seed=seed)["hours"]))
    assert_allclose([slope(0.7, seed) for seed in range(3)], WORK_SLOPE, rtol=0.05)


SHARES = np.linspace(0, 1, 6)


class Investor(hhjax.Model):
    """All shares are within a bandwidth of the best, beside a choice of work that matters far more."""

    premium: float = 0.02
    phi: float = 0.1

    def declare(self):
        def resources(A, held, boom, work):
            return A * (1 + held * (self.premium + 0.2 * boom)) + 0.5 + 0.3 * work

        household = hhjax.Household(
            assets=hhjax.Assets("A", 6 * jnp.linspace(0, 1, 80) ** 2, resources=resources),
            choices={"work": [0, 1], "share": SHARES},
            states={
                "held": hhjax.Markov(SHARES, lambda share: [1.0 * (share == x) for x in SHARES]),
                "boom": hhjax.Markov([-1, 1], [[0.5, 0.5]] * 2),
            },
            utility=lambda C: -1 / C,
            bonus=lambda t, work: -work * jnp.where(t == 0, self.phi, 100),
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0.6 + 4 * draw.uniform(), "held": 0, "boom": 1}
        return hhjax.Economy(periods=2, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        return {name: panel.mean(panel[name], where=panel["t"] == 0) for name in ("share", "work")}


def invested(premium, phi):
    """The mean share and the employment of the first period."""
    savings, cash = np.linspace(0, 3, 3000), np.linspace(1.1, 5.1, 3000)
    returns = 1 + SHARES[:, None, None] * (premium + np.array([[-0.2], [0.2]]))
    ahead = np.mean(-1 / (savings * returns + 0.5), axis=1)
    C = cash[:, None] + np.array([0, 0.3])[:, None, None] - savings
    values = -1 / np.maximum(C, 1e-9) + ahead.max(axis=0)
    works = values[1].max(axis=1) - phi > values[0].max(axis=1)
    saved = np.where(works, *values.argmax(axis=2)[::-1])
    return np.array([SHARES[ahead.argmax(axis=0)[saved]].mean(), works.mean()])


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "twins"), [(jax.jacfwd, None), (jax.jacrev, False)])
def test_a_choice_whose_levels_are_all_close_gets_a_narrower_kernel(mode, twins):
    def moments(x, seed):
        found = hhjax.moments(Investor(*x), n=8000, seed=seed, smoothing=hhjax.Smoothing(twins=twins))
        return jnp.stack([found["share"], found["work"]])

    # The share's slope swings between 8 and 35, so this takes its mean from one calm stretch to the next.
    jacobian, premiums = jax.jit(mode(moments)), np.arange(0.0235, 0.035, 0.001)
    slopes = np.mean([jacobian(jnp.array([p, 0.1]), seed) for seed, p in enumerate(premiums)], axis=0)
    assert_allclose(slopes[0, 0], (invested(0.035, 0.1) - invested(0.023, 0.1))[0] / 0.012, rtol=0.05)
    assert_allclose(slopes[1, 1], (invested(0.029, 0.105) - invested(0.029, 0.095))[1] / 0.01, rtol=0.05)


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
