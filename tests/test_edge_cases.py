"""Limiting cases, in values and gradients. The restricted Unitary model has a closed form without risk."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import Unitary

T = 6
SAFE = Unitary(T=T, rho_m=2.5, phi_w=1, phi_m=1, alpha=1, sigma_w=0, sigma_m=0, Y_w=np.ones(T)).with_grids(
    M=200, quadrature=3
)


@jax.jit
def _run(model, M):
    def first_consumption(model):
        solution = hhjax.solve(model)
        panel = hhjax.simulate(solution, n=1, initial={"M": M})
        return panel["C"][0, 0], (panel, solution.at(t=0, M=M))

    return jax.jacfwd(first_consumption, has_aux=True)(model)


def run(model, M):
    """The gradient of first consumption, one household's panel and its policy, all finite."""
    gradient, (panel, policy) = _run(model, np.float64(M))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((gradient, panel, policy)))
    assert_allclose(policy["C"], panel["C"][0, 0], rtol=1e-9)
    return gradient, panel, policy


def closed_form(model, M):
    """First consumption, where the borrowing limit never binds."""
    years = np.arange(model.T)
    wealth = M + np.sum(((model.Y_w + model.Y_m) * model.R**-years)[1:])
    return wealth / np.sum(((model.beta * model.R) ** (1 / model.rho_w) / model.R) ** years)


def assert_closed_form(model, M, rtol=1e-5):
    gradient, panel, policy = run(model, M)
    assert_allclose(policy["C"], closed_form(model, M), rtol=rtol)
    up, down = (closed_form(model.replace(beta=model.beta + h), M) for h in (1e-6, -1e-6))
    assert_allclose(gradient.beta, (up - down) / 2e-6, rtol=100 * rtol)
    return gradient, panel, policy


@pytest.mark.parametrize("rho", [1 - 1e-7, 1.0, 1 + 1e-7])
def test_risk_aversion_of_one(rho):
    gradient, _, _ = assert_closed_form(SAFE.replace(rho_w=rho, rho_m=rho), 5.0)
    up, down = (closed_form(SAFE.replace(rho_w=rho + h), 5.0) for h in (1e-6, -1e-6))
    assert_allclose(gradient.rho_w + gradient.rho_m, (up - down) / 2e-6, rtol=1e-2)


def test_a_shock_of_no_spread():
    gradient, _, _ = assert_closed_form(SAFE, 5.0)
    assert_allclose(gradient.sigma_w, 0, atol=1e-10)


@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_a_weight_of_zero_or_one(mu):
    _, _, policy = assert_closed_form(SAFE.replace(mu=mu), 5.0)
    assert_allclose([policy["c_w"], policy["c_m"]], policy["C"] * np.array([mu, 1 - mu]), atol=1e-9)


def test_no_assets_and_no_income():
    poor = SAFE.replace(Y_w=np.zeros(T), Y_m=0.0)
    _, panel, _ = run(poor, 0.0)
    assert_allclose(panel["C"], 0, atol=1e-12)
    assert_closed_form(poor, 5.0, rtol=1e-4)


def test_three_times_the_top_of_the_grid():
    """Values continue beyond the grid as they would at rho = 2, so only there is a closed form in reach."""
    assert run(SAFE, 30.0)[2]["C"] < run(SAFE, 90.0)[2]["C"] < 30
    _, panel, _ = assert_closed_form(SAFE.replace(rho_w=2, rho_m=2), 90.0, rtol=1e-2)
    assert_allclose(panel.off_grid, np.mean(panel["M"] > 30))
    assert 0.5 < panel.off_grid < 1


def test_income_at_one_age_shows_at_that_age():
    windfall = SAFE.replace(Y_w=np.where(np.arange(T) == 3, 1.5, 1))
    gradient, panel, _ = assert_closed_form(windfall, 8.0)
    income = panel["M"][0, 1:] - SAFE.R * panel["savings"][0, :-1]
    assert_allclose(income, windfall.Y_w[1:] + 1, atol=1e-12)
    assert gradient.Y_w[0] == 0
    assert_allclose(gradient.Y_w[2:] / gradient.Y_w[1:-1], 1 / SAFE.R, rtol=1e-3)


@pytest.mark.slow
def test_one_period():
    model = hhjax.models.BufferStock(T=1).with_grids(M=8)
    consumption = lambda R: hhjax.moments(model.replace(R=R, sigma_xi=0), n=1000)["mean_C"]
    # All is consumed: R times savings that are even on [0, 2.5], and an income of one.
    assert_allclose(jax.jit(jax.value_and_grad(consumption))(1.03), [1.03 * 1.25 + 1, 1.25], rtol=3e-3)
