"""Two periods with jumps and options out of reach, against searches in plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import hhjax
from hhjax.engine.cliffs import complaints_of_cliffs

HOURS = np.array([0, 0.5, 1])


def resources(A, K, hours, school, job):
    return 1.03 * A + (0.01 + job * hours) * np.e ** (0.3 * K) - 4 * school


def learned(K, hours, school):
    return 0.9 * K + 0.3 * hours + school


class Student(hhjax.Model):
    """The last option is one that the poor cannot afford."""

    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets("A", 20 * jnp.linspace(0, 1, 200) ** 2, resources=resources),
            states={
                "job": hhjax.Markov([0, 1], [[0.5, 0.5], [0.05, 0.95]]),
                "K": hhjax.Continuous(jnp.linspace(0, 5, 12), drift=learned),
            },
            choices={"hours": HOURS, "school": [0, 1]},
            utility=lambda C: -(C**-2) / 2,
            bonus=lambda hours: -0.15 * hours**2,
            consumption_range=(0.005, 100),
        )
        initial = lambda draw: {"A": 1, "K": 0, "job": 1}
        return hhjax.Economy(periods=2, discount=0.95, household=household, initial=initial)


def test_an_option_out_of_reach_does_not_upset_the_ranking_of_the_others():
    A, K = np.random.default_rng(0).uniform([0.3, 0], [2.3, 2], (100, 2)).T
    hours, utility = HOURS[:, None, None], lambda C, hours: -(C**-2) / 2 - 0.15 * hours**2
    funds, later_K = resources(A[:, None], K[:, None], hours, 0, 1), learned(K[:, None], hours, 0)
    saved = funds * np.linspace(0, 0.999, 2000)
    last = lambda job: np.max([utility(resources(saved, later_K, h, 0, job), h) for h in HOURS], axis=0)
    values = utility(funds - saved, hours) + 0.95 * (0.05 * last(0) + 0.95 * last(1))
    found = hhjax.solve(Student()).at(t=0, A=A, K=K, job=1)
    assert_allclose(found["V"], values.max(axis=(0, 2)), atol=2e-3)
    assert np.array_equal(found["hours"], HOURS[values.max(axis=2).argmax(axis=0)])


def household(income, **own):
    assets = hhjax.Assets("A", 10 * jnp.linspace(0, 1, 100) ** 2, resources=lambda A, t: A + income(A, t))
    return hhjax.Household(assets=assets, consumption_range=(0.01, 30), **own)


class Consent(hhjax.Model):
    resolution: int = 60

    def declare(self):
        shock = lambda love, z: love + 0.2 * z
        love = hhjax.Continuous(jnp.linspace(-2, 2, 21), shock=shock, resolution=self.resolution or None)
        couple = household(
            lambda A, t: 1.6,
            states={"love": love},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda love: love,
        )
        hers, his = (household(lambda A, t, y=y: y, utility=lambda C: jnp.log(C)) for y in (0.4, 1.2))
        marriage = hhjax.Marriage(single_w=hers, single_m=his, mu=[0.3, 0.5, 0.7], commitment="mutual")
        initial = lambda draw: {"A": 1, "love": 0}
        return hhjax.Economy(periods=2, discount=1.0, household=couple, marriage=marriage, initial=initial)


def test_consumption_under_mutual_consent_does_not_zigzag():
    A, saved = np.linspace(0, 6, 61), np.linspace(0, 9, 20_001)
    outside = np.log([saved / 2 + 0.4, saved / 2 + 1.2])
    surplus = np.log((saved + 1.6) / 2) - 0.4 - outside
    margin = surplus.max(axis=0) / 0.2
    future = np.mean(outside + norm.cdf(margin) * surplus + 0.2 * norm.pdf(margin), axis=0)
    C = np.maximum(A[:, None] + 1.6 - saved, 1e-99)
    exact = A + 1.6 - saved[np.argmax(np.log(C) + future, axis=1)]
    found = hhjax.solve(Consent()).at(t=0, status="married", A=A, love=-0.4, mu=0.5)
    assert_allclose(found["C"], exact, rtol=0.01)


@pytest.mark.parametrize(
    ("income", "complaint"),
    [
        (lambda A, t: jnp.array([0, 0, 6, 0])[t] * (A >= 2), "jump up with assets in period 2"),
        (lambda A, t: jnp.where(A < 2, 6.5, 0.5), None),
        (lambda A, t: jnp.where(A < 2, 0.5, 0.4 + 0.05 * A), None),
    ],
    ids=["grant", "asset test", "higher return"],
)
def test_a_jump_up_in_resources_is_named(income, complaint):
    class Saver(hhjax.Model):
        def declare(self):
            own = household(income, utility=lambda C: jnp.log(C))
            return hhjax.Economy(periods=4, discount=0.9, household=own, initial=lambda draw: {"A": 0})

    assert [complaint in x for x in complaints_of_cliffs(Saver())] == [True] * bool(complaint)


def test_mutual_consent_without_a_resolved_shock_is_named():
    (complaint,) = complaints_of_cliffs(Consent(resolution=0))
    assert "mutual consent" in complaint
