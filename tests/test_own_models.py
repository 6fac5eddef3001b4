"""What a researcher can declare, against brute force written in plain NumPy."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hhjax


class Worker(hhjax.Model):
    """Borrowing, a Markov state that choices move, taste shocks, death and a bequest."""

    T: int = 4
    wage: float = 1.0
    effort: float = 0.4
    tastes: float = 0.1
    survival: float = 0.9

    default_grids: ClassVar = {"A": 200}

    def declare(self):
        assets = hhjax.Assets(
            "A",
            self.nodes("A", lambda u: 8 * u),
            limit=-0.5,
            resources=lambda A, work, ill, t: 1.05 * A + 0.3 + self.wage * work * (1 - ill / 2) + 0.1 * t,
        )
        falls_ill = lambda ill, work: 0.1 + 0.2 * work + 0.5 * ill
        household = hhjax.Household(
            assets=assets,
            states={
                "ill": hhjax.Markov(
                    [0, 1], lambda ill, work: [1 - falls_ill(ill, work), falls_ill(ill, work)]
                )
            },
            choices={"work": [0, 1]},
            utility=lambda C, ill: (1 + self.effort * ill) * jnp.log(C),
            bonus=lambda work: -self.effort * work,
            taste_shock=self.tastes,
            bequest=lambda savings: jnp.log(1 + savings),
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 2 * draw.uniform(), "ill": 0}
        return hhjax.Economy(
            periods=self.T, discount=0.95, household=household, initial=initial, survival=self.survival
        )


WORKER = Worker(wage=[1.0, 1.0, 2.0, 1.0], effort=[0.4, 0.5, 0.6, 0.9])


def solve_worker_by_brute_force(model):
    A = np.linspace(-0.5, 7.5, 1601)
    V = np.zeros((2, len(A)))
    for t in reversed(range(model.T)):
        survival, values = model.survival * (t < model.T - 1), np.zeros((2, 2, len(A)))
        for ill, work in np.ndindex(2, 2):
            p = 0.1 + 0.2 * work + 0.5 * ill
            future = 0.95 * (survival * ((1 - p) * V[0] + p * V[1]) + (1 - survival) * np.log(1 + A))
            C = (1.05 * A + 0.3 + model.wage[t] * work * (1 - ill / 2) + 0.1 * t)[:, None] - A
            utility = (1 + model.effort[t] * ill) * np.log(np.maximum(C, 1e-300))
            values[ill, work] = np.max(utility + future, axis=1) - model.effort[t] * work
        scale = max(model.tastes, 1e-12)
        V = scale * np.logaddexp(values[:, 0] / scale, values[:, 1] / scale)
    return A, V, np.exp(np.minimum(values[:, 1] - V, 0) / scale)


@pytest.mark.parametrize("tastes", [0.1, 0.0])
def test_a_workers_values_and_choices_match_brute_force(tastes):
    model = WORKER.replace(tastes=tastes)
    A, V, works = solve_worker_by_brute_force(model)
    got = hhjax.solve(model).at(t=0, A=A[:900:9], ill=np.array([[0], [1]]))
    assert_allclose(got["V"], V[:, :900:9], atol=5e-4)
    assert_allclose(got["probabilities"][..., 1], works[:, :900:9], atol=2e-3)


def test_a_workers_simulated_life_is_worth_its_value():
    solution = hhjax.solve(WORKER)
    start = pd.DataFrame({"A": np.tile([-0.4, 1.0], 20_000), "ill": np.tile([1, 0], 20_000)})
    frame = hhjax.simulate(solution, initial=start).to_frame()
    assert_allclose(frame.groupby("t").size() / len(start), 0.9 ** np.arange(4), atol=0.006)
    assert_allclose(frame[frame.t == 0][["A", "ill"]], start)
    earned = frame.resources - 1.05 * frame.A - 0.3 - 0.1 * frame.t
    assert_allclose(earned, WORKER.wage[frame.t] * frame.work * (1 - frame.ill / 2), atol=1e-12)
    assert frame.savings.min() == -0.5
    flow = frame.u + 0.95 * np.where(frame.t == 3, 1, 0.1) * np.log(1 + frame.savings)
    lifetime = (flow * 0.95**frame.t).groupby(frame.household).sum()
    errors = lifetime - np.asarray(solution.at(t=0, **start)["V"])
    assert abs(errors.mean()) < 3 * errors.std() / len(errors) ** 0.5


class Pair(hhjax.Model):
    """Log utility and a love shock. With no interest or discounting, nobody needs to save."""

    commitment: str = "limited"

    def declare(self):
        def household(income, **own):
            assets = hhjax.Assets("A", np.linspace(0, 4, 21), resources=lambda A: A + income)
            return hhjax.Household(assets=assets, consumption_range=(0.1, 20), **own)

        love = hhjax.Continuous(np.linspace(-3, 3, 25), shock=lambda psi, z: psi + 0.5 * z, resolution=200)
        couple = household(
            2.0,
            states={"psi": love},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda psi: psi,
        )
        marriage = hhjax.Marriage(
            single_w=household(0.7, utility=lambda C: jnp.log(C)),
            single_m=household(1.3, utility=lambda C: jnp.log(C)),
            mu=np.linspace(0.01, 0.99, 99),
            commitment=self.commitment,
            divorce_cost=0.1,
        )
        initial = lambda draw: {"A": 0, "psi": 0.3}
        return hhjax.Economy(periods=2, discount=0.3, household=couple, marriage=marriage, initial=initial)


def last_period_values(commitment, psi, mu):
    """The closed form at zero assets, where each spouse consumes a share of 2."""
    outside = np.log([0.7, 1.3]) - 0.1
    staying = lambda mu: np.stack([np.log(2 * mu) + psi, np.log(2 * (1 - mu)) + psi], axis=-1)
    if commitment == "full":
        return staying(mu)
    if commitment == "mutual":
        return np.where((staying(mu) < outside).all(axis=-1, keepdims=True), outside, staying(mu))
    low, high = np.exp(outside[0] - psi) / 2, 1 - np.exp(outside[1] - psi) / 2
    agreed = np.clip(mu, low, high)
    if commitment == "none":
        weights = np.linspace(0.001, 0.999, 999)
        agreed = weights[np.maximum(staying(weights[:, None]) - outside, 0).prod(axis=-1).argmax(axis=0)]
    return np.where((low <= high)[:, None], staying(np.where(low <= high, agreed, 0.5)), outside)


@pytest.mark.parametrize(
    "commitment", ["limited", "none", *(pytest.param(x, marks=pytest.mark.slow) for x in ("full", "mutual"))]
)
def test_each_commitment_regime_matches_its_closed_form(commitment):
    """The couple is so impatient that it saves nothing."""
    z = np.linspace(-6, 6, 4001)
    density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    solution = hhjax.solve(Pair(commitment=commitment))
    for mu, psi in ((0.25, 0.0), (0.6, -0.5), (0.35, 0.5)):
        expected = (
            np.log([2 * mu, 2 - 2 * mu])
            + psi
            + 0.3 * density @ last_period_values(commitment, psi + 0.5 * z, mu)
        )
        got = solution.at(t=0, status="married", A=0, psi=psi, mu=mu)
        assert got["savings"] == 0
        assert_allclose([got["V_w"], got["V_m"]], expected, atol=5e-4 if commitment == "mutual" else 3e-4)


class Unemployable(hhjax.Model):
    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets("A", 10 * jnp.linspace(0, 1, 400) ** 2, resources=lambda A, y: 1.02 * A + y),
            states={"y": hhjax.Markov([0.1, 1.0], [[0.5, 0.5], [0.07, 0.93]])},
            utility=lambda C: -(C**-2) / 2,
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 0.0, "y": 1.0}
        return hhjax.Economy(periods=20, discount=0.92, household=household, initial=initial)


def test_consumption_obeys_the_euler_equation_across_markov_states_that_lie_far_apart():
    A, y = 10 * np.linspace(0, 1, 20_001) ** 2, np.array([[0.1], [1.0]])
    C = resources = 1.02 * A + y
    for _ in range(19):
        by_savings = (0.92 * 1.02 * np.array([[0.5, 0.5], [0.07, 0.93]]) @ C**-3) ** (-1 / 3)
        C = np.minimum(
            [np.interp(m, A + c, c) for m, c in zip(resources, by_savings, strict=True)], resources
        )
    found = hhjax.solve(Unemployable()).at(t=0, A=A[:12_000:50], y=y)["C"]
    assert_allclose(found, C[:, :12_000:50], rtol=1e-3)
