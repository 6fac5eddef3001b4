"""Remarriage against an outside solution and brute force, and the experiments on it."""

import numpy as np
import pytest
from cases import assert_table, load, model_of
from numpy.testing import assert_allclose, assert_array_equal

import hhjax
from hhjax import experiments
from hhjax.models import Remarriage

CASE, N = load("remarriage"), 10_000
MODEL = model_of(CASE)
UNEQUAL = MODEL.replace(Y_w=0.7, Y_m=1.4, rho_m=1.5, alpha2_w=1.5, kappa_w=0.35, chi=0.03, p_meet=0.3)
OPTIMISE = True  # one simulation of many households serves several tests


@pytest.fixture(scope="module")
def solution():
    return hhjax.solve(MODEL)


@pytest.fixture(scope="module")
def panel(solution):
    return hhjax.simulate(solution, n=N)


def test_the_reference_solution(solution):
    for table in CASE["tables"]:
        assert_table(solution, table)


def test_a_group_that_is_no_column_is_refused(panel):
    with pytest.raises(hhjax.InputError, match="keep the axis of periods"):
        experiments.profiles(panel, "C", by=lambda p: p["married"][:, 0])
    with pytest.raises(hhjax.InputError, match="name or a function"):
        experiments.profiles(panel, "C", by=panel["married"])


def test_the_reference_profiles(panel):
    expected, found = CASE["profiles_for_comparison"], experiments.profiles(panel, ["married", "C", "c_w"])
    assert_allclose(found["married"], expected["share_married"], atol=0.02)
    assert_allclose(found["C"], expected["C_couple_mean"], rtol=0.005)
    assert_allclose(found["c_w"], expected["c_w_mean"], rtol=0.005)


@pytest.mark.slow
def test_a_cost_that_rules_out_divorce_may_be_any_size():
    married = lambda chi: hhjax.simulate(hhjax.solve(MODEL.replace(chi=chi)), n=N, initial={"married": 0})[
        "married"
    ]
    enough = np.asarray(married(50.0))
    assert 0.1 < enough.mean() < 0.9 and np.all(np.diff(enough, axis=1) >= 0)
    assert_array_equal(married(1e8), enough)


def test_a_woman_of_an_unequal_pair_lives_up_to_her_value():
    solution = hhjax.solve(UNEQUAL)
    frame = hhjax.simulate(solution, n=N).to_frame()
    first, later = frame[frame.t == 0], frame[frame.t > 0]
    assert_array_equal(frame.married.astype(int).diff()[later.index], 1.0 * later.wedding - later.divorce)
    assert frame.mu[frame.wedding].median() < 0.48  # she brings less
    brought = frame.savings_single_w.shift()[frame.wedding]
    assert_allclose(frame.A[frame.wedding], 2 * brought)

    flow = (frame.u_w - UNEQUAL.chi * frame.divorce) * UNEQUAL.beta**frame.t
    start = first[first.married]
    values = solution.at(t=0, status="married", A=start.A, psi=0, mu=start.mu)["V_w"]
    errors = flow.groupby(frame.household).sum()[start.household] - np.asarray(values)
    assert abs(errors.mean()) < 3 * errors.std() / len(errors) ** 0.5


@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_a_spouse_of_no_weight_gets_no_private_good_and_renegotiates(solution, mu):
    found = solution.at(t=0, status="married", A=2.0, psi=0.1, mu=mu)
    assert found["c_w" if mu == 0 else "c_m"] < 1e-9
    assert found["divorce"] == 0
    assert_allclose(
        found["mu_post"], solution.at(t=0, status="married", A=2.0, psi=0.1, mu=abs(mu - 0.001))["mu_post"]
    )


@pytest.mark.slow
def test_meetings_of_unequals_match_brute_force():
    """Two periods, and u = -1 / c of a private good alone, so that the last has a closed form."""
    model = Remarriage(
        T=2, Y_w=0.6, Y_m=1.3, phi_w=1, phi_m=1, alpha2_w=0, alpha2_m=0, kappa_w=0.3, chi=0.2, p_meet=0.8,
        psi_meet=0.05, sigma_psi=0.3, nash_power=0.6, partner="lognormal", sigma_partner=0.3,
    ).with_grids(A=100, mu=61, quadrature=3)  # fmt: skip
    z = np.linspace(-5, 5, 201)
    love, chance = (0.05 + 0.3 * z)[:, None, None], np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    saved, share = np.linspace(0, 1.5, 76), np.linspace(0.1, 0.9, 401)[:, None]
    for sex, own_income, other_income, power in (("w", 0.6, 1.3, 0.6), ("m", 1.3, 0.6, 0.4)):
        own, gain = model.R * saved + own_income, 0
        for node, probability in zip((-(3**0.5), 0, 3**0.5), (1 / 6, 2 / 3, 1 / 6), strict=True):
            other = model.R * saved * np.exp(0.3 * node - 0.045) + other_income
            mine = np.maximum(1 / own - 1 / (share * (own + other)) + love, 0)
            theirs = np.maximum(1 / other - 1 / ((1 - share) * (own + other)) + love, 0)
            product = mine**power * theirs ** (1 - power)
            agreed = np.take_along_axis(mine * (product > 0), product.argmax(axis=1)[:, None], axis=1)[:, 0]
            gain += probability * chance @ agreed
        A = np.array([1.0, 2.0])
        C = model.R * A[:, None] + own_income - saved
        values = -1 / np.maximum(C, 1e-9) + model.beta * (0.8 * gain - 1 / own)
        found = hhjax.solve(model).at(t=0, status=f"single_{sex}", A=A)["V"]
        assert_allclose(found, values.max(axis=1), atol=1e-3)


def test_a_surprise_that_changes_nothing_gives_the_same_panel(solution, panel):
    for t in (0, 7):
        same = experiments.surprise(solution, t, reform=solution, shock={"A": lambda A: A}, n=N)
        for name in panel:
            assert_array_equal(same[name], panel[name])


def test_a_windfall_comes_unforeseen_and_to_those_named(solution, panel):
    shock = {"A": lambda A, psi: A + 0.5 * (psi > 0.2)}
    lucky = np.asarray(panel["psi"][:, 5:6] > 0.2) & np.asarray(panel["wedding"][:, 5:6] == 0)
    groups = {"lucky": lambda _: lucky, "others": lambda p: p["psi"][:, 5:6] <= 0.2}
    treated = experiments.surprise(solution, 5, shock=shock, n=N)
    response = experiments.impulse_response(panel, treated, ["A", "C"], by=groups)
    assert not response.loc["lucky"].loc[:4].to_numpy().any()
    assert_allclose(response.loc[("lucky", 5), "A"], 0.5)
    assert not response.loc["others"].to_numpy().any()
    # With beta R = 1 a couple spends the annuity of a windfall.
    assert_allclose(
        response.loc[("lucky", 5), "C"], 0.5 * MODEL.R / np.sum(MODEL.R ** -np.arange(15)), rtol=0.05
    )


def test_households_follow_a_reform_from_its_period_on(solution, panel):
    reform = hhjax.solve(MODEL.replace(chi=100.0))
    treated = experiments.surprise(solution, 5, reform=reform, n=N)
    assert_array_equal(treated["C"][:, :5], panel["C"][:, :5])
    assert treated["divorce"][:, 5:].sum() == 0 < panel["divorce"][:, 5].sum()


def test_bad_experiments(solution, panel):
    with pytest.raises(hhjax.InputError, match=r"Unknown state 'a'.*Did you mean 'A'"):
        experiments.surprise(solution, 0, shock={"a": 1.0}, n=N)
    with pytest.raises(hhjax.InputError, match="last period is 19"):
        experiments.surprise(solution, 20, shock={"A": 1.0})
    with pytest.raises(hhjax.InputError, match="different seeds"):
        experiments.impulse_response(panel, hhjax.simulate(solution, n=N, seed=1), "C")
