"""Households who bunch at a declared kink or jump, against closed forms for two periods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.numerics.kinks import with_kinks

CASH = np.linspace(1, 6, 501)


class Taxed(hhjax.Model):
    """Wealth above `k` pays a tax, and gets a grant that may be negative."""

    k: float = 1.0
    tax: float = 0.3
    grant: float = 0.0
    strictly: bool = True

    def declare(self):
        above = lambda A: self.k < A if self.strictly else self.k <= A
        income = lambda A: 1 - self.tax * jnp.maximum(A - self.k, 0) + self.grant * above(A)
        nodes, resources = 8 * jnp.linspace(0, 1, 60) ** 2, lambda A, t: A + t * income(A)
        assets = hhjax.Assets("A", nodes, resources=resources, kinks=[self.k, -1.0, self.k])
        household = hhjax.Household(assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.01, 50))
        initial = lambda draw: {"A": 1 + 5 * draw.uniform()}
        return hhjax.Economy(periods=2, discount=1.0, household=household, initial=initial)

    def moments(self, panel):
        first = panel.aged(0, 0)
        return {"savings": panel.mean(panel["savings"], where=first)}


def exact(cash, k=1.0, tax=0.3, grant=0.0):
    """Savings, and whether they get the grant."""
    below = np.minimum((cash - 1) / 2, k)
    above = np.maximum((cash - (1 + grant + tax * k) / (1 - tax)) / 2, k)
    stays = (cash - below) * (1 + below) >= (cash - above) * (1 + grant + above - tax * (above - k))
    return np.where(stays, below, above), ~stays


@pytest.mark.parametrize("k", [1.0, [0.3, 1.0]], ids=["fixed", "by age"])
def test_those_who_bunch_save_exactly_the_kink(k):
    saved, wanted = hhjax.solve(Taxed(k=k)).at(t=0, A=CASH)["savings"], exact(CASH)[0]
    assert_allclose(saved, wanted, atol=4e-3)
    assert np.mean(wanted == 1) > 0.15
    assert_allclose(
        [np.mean(saved < 1), np.mean(saved > 1)], [np.mean(wanted < 1), np.mean(wanted > 1)], atol=6e-3
    )


def test_those_who_bunch_have_no_euler_error():
    errors = hhjax.accuracy.euler_errors(hhjax.solve(Taxed()), {"t": 0, "A": CASH})
    assert len(errors) > 300 and errors["log10_error"].max() < -3


@pytest.mark.parametrize(("strictly", "method"), [(True, "iegm"), (False, "iegm"), (False, "vfi")])
def test_those_who_bunch_at_a_jump_are_on_its_better_side(strictly, method):
    for grant in (-0.2, 0.2):
        saved = hhjax.solve(Taxed(tax=0.0, grant=grant, strictly=strictly), method=method).at(t=0, A=CASH)[
            "savings"
        ]
        wanted, gets = exact(CASH, tax=0.0, grant=grant)
        assert np.mean((saved > 1 if strictly else saved >= 1) != gets) < 0.01
        assert np.mean(np.abs(saved - wanted) > 0.01) < 0.01


@pytest.mark.slow
def test_the_derivative_in_a_threshold_counts_those_who_bunch_and_those_who_jump():
    cash, savings = np.linspace(1, 6, 1_000_001), lambda model: hhjax.moments(model, n=200_000)["savings"]
    found = jax.jit(jax.jacfwd(lambda k, tax, grant: savings(Taxed(k=k, tax=tax, grant=grant))))
    for k, tax, grant in [(0.93, 0.3, 0.0), (1.0, 0.3, 0.0), (1.04, 0.0, -0.1), (1.5, 0.0, 0.2)]:
        up, down = (exact(cash, k + step, tax, grant)[0].mean() for step in (0.01, -0.01))
        assert_allclose(found(k, tax, grant), (up - down) / 0.02, atol=0.02)


def test_nodes_rise_wherever_the_kinks_lie():
    nodes = np.linspace(0, 1, 6)
    edges = [[0.4, 0.4], [0.0, 1.0], [1e-9, 0.01], [0.99, 7.0], [0.3, 0.301]]
    points = np.concatenate([edges, np.random.default_rng(0).uniform(-0.2, 1.2, (200, 2))])
    found = jax.jit(jax.vmap(lambda two: with_kinks(jnp.asarray(nodes), list(two))[0]))(points)
    assert np.all(np.diff(found) > 0) and np.all(found[:, [0, -1]] == np.array([0, 1]))
