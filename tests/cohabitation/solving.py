"""Learning, values and simulated lives, each against a calculation of its own."""

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import hhjax
from cohabitation.case import PLAIN, RICH, N, T, X, at, initial, lives, quick_compiler, rich_lives
from hhjax.models.cohabitation.learning import learning
from hhjax.models.cohabitation.states import signal_nodes


def kalman(model, mean, covariance, first):
    """One step for the state (theta, epsilon): the signal's mean and sd, the gain and the covariance."""
    if not first:
        move = np.array([[1, 0], [1 - model.rho, model.rho]])
        mean = (mean[0], (1 - model.rho) * mean[0] + model.rho * mean[1])
        covariance = move @ covariance @ move.T + np.diag([0, model.sigma_eta**2])
    gain = covariance[:, 1] / covariance[1, 1]
    return mean[1], np.sqrt(covariance[1, 1]), gain[0], covariance - np.outer(gain, covariance[1])


def prior(model):
    return model.sigma_theta**2 + np.diag([0, model.sigma_eta**2 / (1 - model.rho**2)])


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.8, 0.97])
def test_updating_equals_gls_and_a_kalman_filter(rho):
    rng = np.random.default_rng(int(100 * rho))
    model = PLAIN.replace(
        rho=rho, sigma_theta=rng.uniform(0.3, 2), sigma_eta=rng.uniform(0.3, 2), max_duration=8
    )
    law, mu, signals = jax.device_get(jax.jit(learning)(model)), rng.normal(), 2 * rng.normal(size=10)
    belief, last, filtered, covariance = 0.0, 0.0, (mu, mu), prior(model)
    for k, signal in enumerate(signals[:8]):
        forecast = law.forecast(k, belief, last)
        belief, last = forecast.belief(signal - mu), signal - mu
        lags = np.abs(np.subtract.outer(*[np.arange(k + 1)] * 2))
        weights = np.linalg.inv(model.sigma_eta**2 / (1 - rho**2) * rho**lags).sum(axis=0)
        gls = (mu / model.sigma_theta**2 + weights @ signals[: k + 1]) / (
            model.sigma_theta**-2 + weights.sum()
        )
        mean, sd, gain, covariance = kalman(model, filtered, covariance, k == 0)
        filtered = (filtered[0] + gain * (signal - mean), signal)
        assert_allclose(mu + belief, [gls, filtered[0]], rtol=0, atol=1e-10)
        assert_allclose([mu + forecast.mean, forecast.sd], [mean, sd], rtol=0, atol=1e-10)
    frozen = law.forecast(8, belief, last)
    assert frozen.belief(signals[8]) == belief and frozen.sd == pytest.approx(model.sigma_eta)


def flow(m, t, status, children, youngest, duration, x):
    """(2.2), written out."""
    own = np.array(m.alpha_children)[status] * children + np.array(m.alpha_youngest)[status] * youngest
    own = own + np.array(m.alpha_duration)[status] * np.minimum(duration, m.max_duration)
    constants = np.array([0, m.alpha_cohabit, m.alpha_married[min(t, T - 1)]])
    return own + (constants + t * np.append(0, m.alpha_t) + x * np.append(0, m.alpha_x))[status]


def cost(m, t, before, children, youngest, x):
    pair = np.array([m.D_cohabit, m.D_married[t]]) + x * m.delta_x[0]
    by_status = lambda pair: np.append(0, pair)[before]
    return by_status(pair) + children * by_status(m.delta_children) + youngest * by_status(m.delta_youngest)


def last_value(m, status, children, youngest, duration, x, belief, signal):
    """(2.6), term by term."""
    total = 0
    for s in range(m.T_after + 1):
        age = np.minimum(youngest + s * (children > 0), m.max_child_age)
        match = (status > 0) * (belief + m.rho**s * (signal - belief))
        total = total + m.beta**s * (flow(m, T - 1 + s, status, children, age, duration + s, x) + match)
    return total


def brute_force(m, mu, x, t, status, children, youngest, duration, belief, signal):
    """(2.1) by nested sums over a dense line of signals, with no grid for the states."""
    if t == T - 1:
        return last_value(m, status, children, youngest, duration, x, belief, signal)
    z = np.linspace(-5.5, 5.5, 121)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    if status == 0:
        belief = signal = np.array(mu)
    covariance = prior(m)
    for k in range(duration if status else 0):
        covariance = kalman(m, (0, 0), covariance, k == 0)[-1]
    if status and duration >= m.max_duration:
        covariance = 0 * covariance
    mean, sd, gain, _ = kalman(m, (belief, signal), covariance, status == 0)
    next_signal, next_belief = mean[..., None] + sd * z, belief[..., None] + gain * sd * z
    terms = [(1, m.gamma_0), (children, m.gamma_children), (youngest, m.gamma_youngest), (t, m.gamma_t)]
    terms += [(min(duration, m.max_duration), m.gamma_duration), (x, m.gamma_x[0])]
    chance, expected = expit(sum(value * effect[status] for value, effect in terms)), 0
    older = (children, min(youngest + (children > 0), m.max_child_age))
    for family, share in ((older, 1 - chance), ((min(children + 1, m.max_children), 1), chance)):
        value = lambda option, length, family=family: brute_force(
            m, mu, x, t + 1, option, *family, length, next_belief, next_signal
        )
        best = value(0, 1 if status else duration + 1) - cost(m, t + 1, status, *family, x)
        for option in (2,) if status == 2 else (1, 2):
            best = np.maximum(best, value(option, duration + 1 if status else 1))
        expected = expected + share * best @ weights
    return flow(m, t, status, children, youngest, duration, x) + (status > 0) * signal + m.beta * expected


@pytest.mark.parametrize(("duration", "children", "youngest"), [(1, 0, 0), (2, 1, 1), (3, 2, 2), (5, 1, 2)])
def test_values_match_nested_integration(duration, children, youngest):
    solution, family = hhjax.solve(RICH), {"children": children, "youngest": youngest, "duration": duration}
    belief, mu = np.array([-0.8, 0.1, 0.9]), RICH.mu + RICH.sigma_mu
    # Signals at nodes leave out the last look-up's straight lines, and so test the recursion more tightly.
    at_nodes = mu + np.sqrt(prior(RICH)[1, 1]) * np.asarray(signal_nodes(RICH))[[10, 13, 12]]
    for t, signal, tolerance in ((T - 1, belief[::-1], 1e-10), (T - 3, at_nodes, 0.005)):
        states = {"t": t, "mu_type": 1, "epsilon": signal, "x": [[1], [X]], **family}
        found = at(solution, "cohabiting", theta_hat=belief, **states)
        found["V_single"] = at(solution, "single", **states)["V_single"]
        for status, name in enumerate(("V_single", "V_cohabiting", "V_married")):
            expected = brute_force(RICH, mu, 1, t, status, children, youngest, duration, belief, signal)
            assert_allclose(found[name][0], expected, rtol=0, atol=tolerance)


def test_simulated_lives_earn_the_solved_value():
    p = rich_lives()
    status = (p["cohabiting"] + 2 * p["married"]).astype(int)
    earned = 0
    for t in range(T):
        now = (status[:, t], p["children"][:, t], p["youngest"][:, t], p["duration"][:, t], X)
        if t < T - 1:
            utility = flow(RICH, t, *now) + (now[0] > 0) * p["epsilon"][:, t]
        else:
            utility = last_value(RICH, *now, p["theta_hat"][:, t], p["epsilon"][:, t])
        paid = (now[0] == 0) * cost(RICH, t, status[:, max(t - 1, 0)], *now[1:3], X)
        earned = earned + RICH.beta**t * (utility - paid)
    solved = at(hhjax.solve(RICH), "single", t=0, epsilon=0.0, mu_type=[0, 1])["V_single"][p["mu_type"][:, 0]]
    assert abs(np.mean(earned - solved)) < 3 * np.std(earned - solved) / np.sqrt(len(earned))


@pytest.mark.parametrize("status", ["single", "cohabiting", "married"])
def test_queries_give_the_simulated_choices(status):
    p = rich_lives()
    was = p[status] if status != "single" else 1 - p["cohabiting"] - p["married"]
    who, t = (index[:1000] for index in np.nonzero(was[:, :-1]))
    names = ["mu_type", "children", "youngest", "epsilon", *["theta_hat"] * (status != "single")]
    states = {name: p[name][who, t + 1] for name in names}
    found = at(hhjax.solve(RICH), status, t=t + 1, duration=p["duration"][who, t] + 1, **states)
    assert_array_equal(found["married"], p["married"][who, t + 1])
    assert_array_equal(found.get("cohabiting", 0), p["cohabiting"][who, t + 1])


def test_values_between_types_are_near_those_solved_there():
    moved = RICH.replace(**{name: X * getattr(RICH, name) for name in ("alpha_x", "delta_x", "gamma_x")})
    states = {"t": 2, "duration": 2, "theta_hat": 0.3, "epsilon": 0.0}
    between = at(hhjax.solve(RICH), "married", x=[0, X], **states)["V_married"]
    exact = at(hhjax.solve(moved), "married", x=[X, 1], **states)["V_married"][1]
    assert abs(between[1] - exact) < 0.01 < abs(between[0] - exact)


def test_derivatives_of_simulated_lives_match_wide_differences():
    """The scores test the solver's derivatives, so here its tables move by their differences."""

    def solved(step):
        changes = {"D_cohabit": 2 * step, "gamma_0": step, "sigma_eta": step / 2}
        return hhjax.solve(RICH.replace(**{k: getattr(RICH, k) + x for k, x in changes.items()}))

    def by_household(solution):
        panel = hhjax.simulate(solution, initial=initial())
        columns = [panel[name] for name in ("cohabiting", "married", "divorce", "birth")]
        columns.append(panel["married"] * panel["theta_hat"])
        return jax.numpy.stack([(panel._weight * x).mean(axis=1) for x in columns])

    slope = lambda step: jax.tree.map(
        lambda a, b: (a - b) / (2 * step),
        *(eqx.filter(solved(s), eqx.is_inexact_array) for s in (step, -step)),
    )
    found = eqx.filter_jit(eqx.filter_jvp)(by_household, (solved(0.0),), (slope(1e-5),))[1]
    gaps = np.asarray(found) - np.subtract(by_household(solved(0.05)), by_household(solved(-0.05))) / 0.1
    errors = gaps.std(axis=1) / np.sqrt(N)
    assert np.all(np.abs(gaps.mean(axis=1)) < 3 * errors)
    assert np.sum(np.abs(np.mean(found, axis=1)) > 10 * errors) >= 3


def test_moments_are_those_of_the_rows():
    p, found = rich_lives(), hhjax.moments(RICH, initial=initial())
    assert_allclose(found["divorce_rate"], p.hazard("divorce", p["married"]))
    assert_allclose(found["separation_rate"], p.hazard("separation", p["cohabiting"]))
    assert_allclose(
        [found["share_cohabiting"], found["share_married"]], [p["cohabiting"].mean(), p["married"].mean()]
    )
    assert p.hazard("cohabiting", p["married"]) == 0


def test_a_saved_solution_gives_the_same_lives(tmp_path):
    hhjax.save(tmp_path / "solution.npz", hhjax.solve(RICH))
    loaded = hhjax.load(tmp_path / "solution.npz")
    assert_array_equal(hhjax.simulate(loaded, initial=initial())["epsilon"], rich_lives()["epsilon"])
    assert not np.array_equal(lives(RICH, seed=1)["epsilon"], rich_lives()["epsilon"])


def test_the_common_plots_draw_its_values():
    states = {"t": 3, "duration": 2, "theta_hat": 0.5, "epsilon": np.linspace(-2, 2, 9), "x": X}
    with quick_compiler():
        ax = hhjax.plots.policy(hhjax.solve(RICH), "V", status="married", ax=Figure().subplots(), **states)
    assert_allclose(ax.lines[0].get_ydata(), at(hhjax.solve(RICH), "married", **states)["V"])
    assert ax.get_xlabel() == "epsilon (utils)"
