"""The accuracy tools, against textbook formulas in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from test_own_models import WORKER

import hhjax
from hhjax import accuracy
from workbench.models import SAVER, N, couples


def test_euler_errors_are_those_of_the_textbook_equation():
    model = SAVER.replace(beta=0.95, rho=3.0)
    solution, M = hhjax.solve(model), np.array([0.3, 0.6, 1.5, 2.5, 6.0])
    z, weights = hermegauss(7)
    shock, weights = np.exp(0.1 * z - 0.005), np.outer(weights, weights) / weights.sum() ** 2
    C, growth = np.asarray(solution.at(t=3, M=M)["C"]), model.G * shock[:, None]
    C_next = np.asarray(solution.at(t=4, M=model.R * (M - C)[:, None, None] / growth + shock)["C"])
    wanted = (model.beta * model.R * np.sum(weights * (growth * C_next) ** -3, axis=(1, 2))) ** (-1 / 3)

    table = accuracy.euler_errors(solution, {"t": [[3], [9]], "M": M})
    assert list(table.index) == [2, 3, 4] and (wanted[:2] > M[:2]).all()
    assert_allclose(table.C_euler, wanted[2:], rtol=1e-10)
    assert_allclose(table.log10_error, np.log10(abs(wanted / C - 1))[2:], atol=1e-4)
    assert accuracy.euler_errors(solution, {"t": 0, "M": 0.001}).empty


def test_a_mortal_worker_with_taste_shocks_meets_the_euler_equation_and_lives_up_to_his_value():
    solution = hhjax.solve(WORKER)
    panel = hhjax.simulate(solution, n=20_000)
    assert accuracy.euler_errors(solution, panel).log10_error.quantile(0.9) < -3
    frame = panel.to_frame()
    flow = frame.u + 0.95 * np.where(frame.t == 3, 1, 0.1) * np.log(1 + frame.savings)
    assert_allclose(accuracy.lifetime_utility(panel).V, (flow * 0.95**frame.t).groupby(frame.household).sum())


def test_a_couples_euler_equation_allows_for_renegotiation_and_divorce():
    solution, panel = couples()
    assert accuracy.euler_errors(solution, panel, status="single_w").log10_error.mean() < -4
    # Next period brings a new weight or a divorce, and whoever forces it would get most of the assets.
    for share_w, mu in ((0.1, 0.7), (0.9, 0.25)):
        solution = hhjax.solve(solution.model.replace(share_w=share_w))
        states = {"t": 5, "A": [[2.0], [4.0]], "kids": 1, "love": [-0.1, 0.0, 0.1], "mu": mu}
        table = accuracy.euler_errors(solution, states)
        # These grids leave up to 0.7%. The plain envelope theorem would be 2 to 6% off on any grid.
        assert len(table) == 6 and table.log10_error.max() < -2


def test_lifetime_utility_estimates_the_value_with_permanent_income_and_the_cost_of_divorce():
    solution = hhjax.solve(SAVER.replace(G=1.1))
    panel = hhjax.simulate(solution, n=N)
    gaps = accuracy.lifetime_utility(panel).V - solution.at(t=0, M=panel["M"][:, 0])["V"]
    assert abs(gaps.mean()) < 3 * gaps.sem() < 0.1

    solution, panel = couples()
    parted = np.asarray(panel["divorce"] * panel["kids_single_w"])
    lived, discount = accuracy.lifetime_utility(panel), 0.98 ** np.arange(20)
    assert parted.sum() > 100
    assert_allclose(lived.V_w, (np.asarray(panel["u_w"]) - 0.5 * parted) @ discount)
    assert_allclose(lived.V_m, (np.asarray(panel["u_m"]) - 0.5 * parted) @ discount)


def test_wealth_compensation_is_the_present_value_of_lost_income():
    """Without risk and with falling income nobody is constrained, so only present values matter."""
    certain = SAVER.replace(sigma_psi=0.0, sigma_xi=0.0)
    rich, poor = (hhjax.solve(certain.replace(G=G)) for G in (0.95, 0.9))
    t = np.arange(10)
    lost = np.sum((0.95**t - 0.9**t) / SAVER.R**t)
    assert accuracy.wealth_compensation(poor, rich, n=N) == pytest.approx(lost, rel=2e-3)
    assert accuracy.wealth_compensation(rich, poor, n=N) == 0


def test_policy_errors_are_mean_gaps_and_shares_of_states():
    solution, other = couples()[0], hhjax.solve(couples()[0].model.replace(harm=2.0, share_w=0.3))
    love, mu = np.meshgrid(np.linspace(-0.5, 0.5, 16), np.linspace(0.3, 0.7, 16))
    states = {"A": 2.0, "kids": 1, "love": love.ravel(), "mu": mu.ravel()}
    ours, theirs = (pd.DataFrame(x.at(t=0, status="married", **states)) for x in (solution, other))
    errors, gaps = accuracy.policy_errors(solution, other, states), (ours - theirs).abs()
    moved = (abs(theirs.mu_post - states["mu"]) > 1e-9) & (ours.divorce == 0) & (theirs.divorce == 0)
    assert 0 < moved.mean() < 1 and gaps.divorce.any()
    expected = [gaps.C.mean(), gaps.divorce.mean(), gaps.mu_post[moved].mean()]
    assert_allclose(errors[["mad_C", "error_divorce", "mad_mu_post"]], expected)
    assert not accuracy.policy_errors(solution, solution).any()

    keen, idle = (hhjax.solve(WORKER.replace(effort=[x] * 4)) for x in (0.0, 5.0))
    assert accuracy.policy_errors(keen, idle)[["error_work", "error_choices"]].tolist() == [1, 1]


def test_refine_names_the_grid_that_moves_a_moment():
    report = accuracy.refine(SAVER, ["M"], n=N, tolerance={"mean_savings": 1e-7}, progress=False)
    coarse, fine = (hhjax.moments(SAVER.with_grids(M=M), n=N)["mean_savings"] for M in (40, 79))
    assert report.changes.loc["mean_savings", "M"] == pytest.approx(fine - coarse)
    assert report.grids == {"M": 79} and report.unsettled == ["M"]
    assert repr(report).endswith("Refine M: it still moves mean_savings.")
    assert accuracy.refine(SAVER, {"M": 79}, n=N, progress=False).unsettled == []


def test_refine_keeps_a_users_spacing_and_never_coarsens_a_dense_rule(monkeypatch):
    monkeypatch.setattr("hhjax.accuracy.refinement.moments", lambda model: {"zero": 0.0})
    report = accuracy.refine(couples()[0].model.with_grids(A=[0, 1, 4, 9, 16]), progress=False)
    assert_allclose(report.grids["A"], (np.arange(9) / 2) ** 2, atol=0.07)
    assert report.skipped == ("quadrature",) and report.unsettled == []
    assert accuracy.refine(SAVER, progress=False).grids == {"quadrature": 13, "C": 511, "M": 79}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: accuracy.euler_errors(SAVER), "result of hhjax.solve"),
        (lambda s: accuracy.euler_errors(s, {"M": 1.0}), "a period t before the last"),
        (lambda s: accuracy.euler_errors(s, {"t": 0, "M": np.nan}), "M must be finite"),
        (lambda s: accuracy.policy_errors(s, s, {"m": 1.0}), "Did you mean 'M'"),
        (lambda s: accuracy.policy_errors(s, couples()[0]), "of one model"),
        (lambda s: accuracy.lifetime_utility(s), "result of hhjax.simulate"),
        (lambda s: accuracy.refine(SAVER, ["A"]), "Unknown grid 'A'"),
        (lambda s: accuracy.refine(SAVER, tolerance=0), "tolerance must be"),
    ],
)
def test_the_accuracy_tools_name_what_is_wrong(call, message):
    with pytest.raises(hhjax.InputError, match=message):
        call(hhjax.solve(SAVER))
