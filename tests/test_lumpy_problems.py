"""Two periods with jumps and options out of reach, against searches in plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.household import optimal_savings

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


@pytest.mark.parametrize("ramp", [1e-9, 0.04], ids=["in one cell", "over two"])
def test_households_cut_consumption_to_reach_the_top_of_a_cliff(ramp):
    nodes, funds = np.linspace(0, 8, 401), np.linspace(0.5, 7, 131)
    future = np.log(1 + nodes) + np.clip(1 + (nodes - 1.999) / ramp, 0, 1)
    values = np.log(np.maximum(funds[:, None] - nodes, 1e-99)) + future
    saved, value = optimal_savings(nodes, future, funds, jnp.log, lambda W: 1 / W)
    assert np.mean(nodes[values.argmax(axis=1)] == 2) > 0.3
    # One cell, and what it is worth at the top.
    assert_allclose(saved, nodes[values.argmax(axis=1)], atol=0.02)
    assert_allclose(value, values.max(axis=1), atol=0.02 / 3)


@pytest.mark.parametrize("fall", [0.02, 0.1, 0.3])
def test_a_peak_is_worth_nothing_to_those_who_do_not_save_up_to_it(fall):
    nodes, funds = np.linspace(0, 4, 41), np.linspace(0.5, 7, 131)
    future = np.log(1 + nodes) + np.interp(np.arange(41), [15, 19, 20, 23], [0, -0.3, 0, -0.1 - 3 * fall])
    saved, value = optimal_savings(nodes, future, funds, jnp.log, lambda W: 1 / W)
    assert_allclose(value, np.log(funds - saved) + np.interp(saved, nodes, future), atol=0.02)
    best = np.max(np.log(np.maximum(funds[:, None] - nodes, 1e-99)) + future, axis=1)
    assert_allclose(value, best, atol=0.02)


@pytest.mark.parametrize("method", ["iegm", "egm", "vfi"])
def test_a_jump_up_in_a_bequest_and_in_what_arrives(method):
    nodes, matched = np.linspace(0, 10, 501), lambda savings: savings + 1.5 * (savings >= 1.99)
    bequest = lambda savings: 1.0 * (savings >= 4.49) + 0.1 * savings

    class Saver(hhjax.Model):
        def declare(self):
            household = hhjax.Household(
                assets=hhjax.Assets("A", nodes, resources=lambda A: A + 1, arrival=matched),
                utility=lambda C: jnp.log(C),
                inverse_marginal_utility=lambda W: 1 / W,
                bequest=bequest,
                consumption_range=(0.005, 40),
            )
            return hhjax.Economy(periods=2, discount=0.9, household=household, initial=lambda draw: {"A": 0})

    utility = lambda A: np.log(np.maximum(A[:, None] + 1 - nodes, 1e-99))
    later, A = np.max(utility(matched(nodes)) + 0.9 * bequest(nodes), axis=1), np.linspace(0, 5, 51)
    values, found = utility(A) + 0.9 * later, hhjax.solve(Saver(), method=method).at(t=0, A=A)
    assert_allclose(found["V"], values.max(axis=1), atol=0.01)
    assert_allclose(found["savings"], nodes[values.argmax(axis=1)], atol=0.04)
