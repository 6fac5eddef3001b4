"""Derivatives see savings jump between two plans, against closed forms and differences."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.engine.twins import has_twins
from hhjax.models import BufferStock, Unitary
from hhjax.numerics.affinity import is_affine

OPTIMISE = True
RICHEST = 6.0


class Claimant(hhjax.Model):
    """Either saves half of its wealth for the second period, or spends all and lives on the floor then."""

    floor: float = 0.5
    income: float = 0.5

    def declare(self):
        resources = lambda A, t: jnp.maximum(A + self.income * (t == 0), self.floor)
        assets = hhjax.Assets("A", np.linspace(0, 4, 200), resources=resources)
        household = hhjax.Household(assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.1, 20))
        initial = lambda draw: {"A": 3 * draw.uniform()}
        return hhjax.Economy(periods=2, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        first, second = panel.aged(0, 0), panel.aged(1, 1)
        return {
            "savings": panel.mean(panel["savings"], where=first),
            "claimants": panel.share_below(panel["A"], 0.1, where=second),
            "log consumption": panel.mean(jnp.log(panel["C"]), where=first),
        }


def claimants(floor, income):
    # Saving pays if 2 log(m / 2) exceeds log(m) + log(floor), and m is even from income to income + 3.
    low, high = 4 * floor, income + 3
    share, integral = (low - income) / 3, lambda m: m * jnp.log(m) - m
    return {
        "savings": (high**2 - low**2) / 12,
        "claimants": share,
        "log consumption": (integral(high) - integral(income)) / 3 - (1 - share) * np.log(2),
    }


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_derivatives_see_savers_give_up_under_a_consumption_floor(mode):
    simulated = lambda floor, income: (hhjax.moments(Claimant(floor=floor, income=income), n=400_000),) * 2
    slopes, values = jax.jit(mode(simulated, (0, 1), has_aux=True))(0.45, 0.6)
    exact_slopes = jax.jacfwd(claimants, (0, 1))(0.45, 0.6)
    for name, exact in claimants(0.45, 0.6).items():
        assert_allclose(values[name], exact, atol=0.003, err_msg=name)
        assert_allclose(slopes[name], exact_slopes[name], rtol=0.04, err_msg=name)


class Investor(hhjax.Model):
    """Has rising returns, so savings leave the borrowing limit with a slope of 5 in wealth."""

    beta: float = 1.0

    def declare(self):
        resources = lambda A, t: jnp.where(t == 0, A, jnp.exp(A + 0.4 * A**2))
        assets = hhjax.Assets("A", np.linspace(0, 2, 100), resources=resources)
        household = hhjax.Household(assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.1, 50))
        initial = lambda draw: {"A": 0.9 + 0.2 * draw.uniform()}
        return hhjax.Economy(periods=2, discount=self.beta, household=household, initial=initial)

    def moments(self, panel):
        return {"at the limit": panel.share_below(panel["savings"], 0.0, where=panel.aged(0, 0))}


@pytest.mark.slow
def test_the_share_at_the_limit_has_its_slope_where_savings_leave_it_steeply():
    # Nobody saves with wealth under 1 / beta, and wealth has a density of 5.
    simulated = lambda beta, seed: hhjax.moments(Investor(beta=beta), n=400_000, seed=seed)["at the limit"]
    slope = jax.jit(jax.jacfwd(simulated))
    found = np.array([slope(1.0, seed) for seed in range(8)])
    assert_allclose(found, -5, rtol=0.04)


class Worker(hhjax.Model):
    """Impatient, and so has small jumps in savings next to the borrowing limit."""

    effort: float = 0.6

    def declare(self):
        resources = lambda A, work, wage: 1.03 * A + work * jnp.exp(wage) + (1 - work) * 0.3
        wage = hhjax.Continuous(np.linspace(-1.5, 1.5, 21), shock=lambda x, z: 0.9 * x + 0.15 * z)
        household = hhjax.Household(
            assets=hhjax.Assets("A", 12 * np.linspace(0, 1, 150) ** 1.5, resources=resources),
            states={"wage": wage},
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work: -self.effort * work,
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 3 * draw.uniform(), "wage": 0.3 * draw.normal()}
        return hhjax.Economy(periods=15, discount=0.9, household=household, initial=initial)

    def moments(self, panel):
        return {"at the limit": panel.share_below(panel["savings"], 0.0, where=panel.aged(0, 13))}


@pytest.mark.slow
def test_slopes_add_up_to_the_change_in_the_share_at_the_limit_beside_small_jumps():
    simulated = lambda effort: hhjax.moments(Worker(effort=effort), n=50_000)["at the limit"]
    efforts, both = np.linspace(0.594, 0.606, 17), jax.jit(lambda x: jax.jvp(simulated, (x,), (1.0,)))
    shares, slopes = np.array([both(effort) for effort in efforts]).T
    assert_allclose(np.trapezoid(slopes, efforts), shares[-1] - shares[0], rtol=0.3)


class Planner(hhjax.Model):
    """Knows the future, and so picks an age of retirement at the start and saves for it."""

    effort: float = 0.8

    default_grids: ClassVar = {"A": 200}

    def declare(self):
        works = lambda work, retired: work * (1 - retired)
        resources = lambda A, work, retired: A + works(work, retired)
        household = hhjax.Household(
            assets=hhjax.Assets("A", self.nodes("A", lambda u: 12 * u**1.5), resources=resources),
            states={
                "retired": hhjax.Markov([0, 1], lambda work, retired: [x := works(work, retired), 1 - x])
            },
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work: -self.effort * work,
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 3 + RICHEST * draw.uniform(), "retired": 0}
        return hhjax.Economy(periods=12, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        return {"years of work": 12 * panel.mean(panel.indicator("work", lambda work: work > 0))}


def years_of_work(effort):
    # Consumption is level at (A + years) / 12, so year k + 1 pays if 12 log((A + k + 1) / (A + k)) > effort.
    return jnp.clip((1 / jnp.expm1(effort / 12) - np.arange(12) - 3) / RICHEST, 0, 1).sum()


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [50, 200, 600], ids=["a smooth rise", "a steep stretch", "a jump"])
def test_derivatives_see_a_worker_start_to_save_for_early_retirement(nodes):
    simulated = lambda effort, seed: hhjax.moments(
        Planner(effort=effort).with_grids(A=nodes), n=50_000, seed=seed
    )
    slope = jax.jit(jax.jacfwd(simulated))
    found = np.array([slope(0.8, seed)["years of work"] for seed in range(8)]) / jax.grad(years_of_work)(0.8)
    assert_allclose(simulated(0.8, 0)["years of work"], years_of_work(0.8), rtol=0.005)
    assert abs(found.mean() - 1) < 0.1 and found.std() < 0.12


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda A: (1.03 * A + jnp.exp(2.0)) / 3 - A, True),
        (lambda A: jnp.where(jnp.array(True), 2 * A, -A), True),
        (lambda A: 1.0, True),
        (lambda A: jnp.maximum(A, 0.5), False),
        (lambda A: A + jnp.where(A < 1, 0.3, 0), False),
        (lambda A: jnp.clip(A, 0, 1), False),
        (lambda A: A * (1 + 0.01 * A), False),
        (lambda A: 1 / A, False),
        (lambda A: A.astype(int) * 1.0, False),
    ],
)
def test_a_line_is_told_from_a_formula_that_bends(formula, expected):
    assert is_affine(formula) == expected


def test_a_saver_without_options_has_twins_if_the_budget_bends_or_on_request():
    has = lambda model, twins=None: has_twins(model, hhjax.Smoothing(twins=twins), None)
    assert has(Claimant()) and has(BufferStock(), True)
    assert not (has(Claimant(), False) or has(BufferStock()) or has(Unitary()))
