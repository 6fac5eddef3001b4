"""The pension model against G2EGM, brute force, its own first-order conditions and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_within, load
from numpy.testing import assert_allclose

import hhjax
from hhjax import plots
from hhjax.models import Pension

# All tests share the programs of this one size.
SHORT = Pension(T=4).with_grids(m=80, n=120, quadrature=4)
RISKY = SHORT.replace(sigma_theta=0.1**0.5, sigma_taste=0.1)
HOUSEHOLDS = 2000


def u(c, rho):
    return np.log(c) if rho == 1 else c ** (1 - rho) / (1 - rho)


def test_taste_shocks_match_g2egm_three_periods_from_the_end():
    table = load("pension_smooth")["tables"][0]
    t, m, n = (np.array(table["state"][name]) for name in ("t", "m", "n"))
    got = hhjax.solve(RISKY).at(t=SHORT.T - 3, m=m[t == 17], n=n[t == 17])
    for name, expected in table["expected"].items():
        assert_within(name, got[name], np.array(expected)[t == 17], table["tolerance"][name])


def maximise(worth, shape, nodes, zooms):
    """Over two shares in [0, 1], on ever finer grids around the best point."""
    x, y = (z.ravel() for z in np.meshgrid(*[np.linspace(-0.5, 0.5, nodes)] * 2))
    best_x = best_y = np.full((*shape, 1), 0.5)
    for width in (4 / nodes) ** np.arange(zooms):
        xs, ys = np.clip(best_x + width * x, 1e-3, 1), np.clip(best_y + width * y, 0, 1)
        values = worth(xs, ys)
        winner = values.argmax(axis=-1)[..., None]
        best_x, best_y = np.take_along_axis(xs, winner, -1), np.take_along_axis(ys, winner, -1)
    return values.max(axis=-1), best_x[..., 0], best_y[..., 0]


def brute_force(model, m, n):
    """Three periods without risk: the best (c, d) today, over every way to go on."""
    beta, rho, alpha, R_a, R_b = model.beta, model.rho, model.alpha, model.R_a, model.R_b
    credit = lambda d: d + model.chi * np.log1p(d)

    def last_two(m, n):
        """All that is left is consumed in the last period, so first-order conditions in c suffice."""

        def smooth(cash, later):
            growth = (beta * R_a) ** (1 / rho)
            c = np.minimum(cash, (R_a * cash + later) / (R_a + growth))
            return u(c, rho) + beta * u(R_a * (cash - c) + later, rho)

        works = lambda d: smooth(m - d, model.theta_mean + R_b * (n + credit(d))) - alpha
        low, high = 0 * m, 0.999 * m
        for _ in range(25):
            middle = (low + high) / 2
            rising = works(middle + 1e-7) > works(middle)
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return np.maximum(works(low), smooth(m + n, model.theta_retired))

    def worth(consumed, deposited):
        c = m[:, None] * consumed
        d = (m[:, None] - c) * deposited
        later = last_two(R_a * (m[:, None] - c - d) + model.theta_mean, R_b * (n[:, None] + credit(d)))
        return u(c, rho) - alpha + beta * later

    value, consumed, deposited = maximise(worth, m.shape, 25, 4)
    return value, m * consumed, m * (1 - consumed) * deposited


@pytest.mark.parametrize(
    "changes",
    [{}, {"rho": 1.0, "alpha": 0.35}, {"rho": 0.5, "alpha": 0.4, "chi": 0.3}, {"chi": 0.0, "R_b": 1.1}],
)
def test_brute_force_agrees_in_all_four_constraint_regions(changes):
    model = SHORT.replace(**changes)
    m, n = (
        x.ravel() for x in np.meshgrid([0.4, 0.9, 1.05, 1.15, 1.3, 2.0, 3.0, 4.5], [0.0, 0.2, 0.7, 1.5, 3.0])
    )
    value, c, d = brute_force(model, m, n)
    got = jax.device_get(hhjax.solve(model).at(t=model.T - 3, m=m, n=n))
    regions = set(zip(m - c - d > 1e-6, d > 1e-6, strict=True))
    assert len(regions) == 4 or changes
    assert_within("v_work", got["v_work"], value, {"median": 1e-5, "max": 3e-3})
    assert_within("c_work", got["c_work"], c, {"median": 2e-4, "p90": 5e-3})
    assert_within("d", got["d"], d, {"median": 1e-3, "p90": 1e-2})


@pytest.mark.parametrize(("rho", "pension"), [(1.0, 0.5), (3.0, 0.5), (2.0, 0.0)])
def test_a_retiree_meets_the_euler_and_bellman_equations(rho, pension):
    model = SHORT.replace(rho=rho, beta=0.85, theta_retired=pension)
    solution, wealth = hhjax.solve(model), np.geomspace(0.05, 8, 50)
    now = jax.device_get(solution.at(t=1, m=wealth, n=0))
    c, saves = now["c_retire"], wealth - now["c_retire"] > 1e-12
    then = jax.device_get(solution.at(t=2, m=model.R_a * (wealth - c) + pension, n=0))
    wanted = then["c_retire"] * (model.beta * model.R_a) ** (-1 / rho)
    assert_allclose(c, np.minimum(wanted, wealth), rtol=1e-12)
    assert_allclose(now["v_retire"], u(c, rho) + model.beta * then["v_retire"], rtol=1e-12)
    assert saves.all() == (pension == 0)


def test_a_retirees_value_keeps_its_digits_in_dollars():
    for rho in (3.0, 4.0, 5.0, 6.0):
        values = [
            hhjax.solve(SHORT.replace(rho=rho, theta_mean=x, theta_retired=x / 2)).at(t=0, m=3 * x, n=0)
            for x in (1.0, 3e4)
        ]
        assert_allclose(values[1]["v_retire"], values[0]["v_retire"] * 3e4 ** (1 - rho), rtol=1e-10)


@pytest.mark.parametrize("shocks", [0.0, 0.1])
def test_32_bits_give_a_worker_the_same_plan_in_dollars(shocks):
    def plan(wage, rho=5.0):
        utility = {"rho": rho, "alpha": 0.25 * wage ** (1 - rho), "sigma_taste": shocks * wage ** (1 - rho)}
        model = SHORT.replace(theta_mean=wage, theta_retired=wage / 2, sigma_theta=shocks, chi=0.0, **utility)
        found = hhjax.solve(model).at(t=0, m=wage * np.linspace(0.5, 4, 30), n=wage * np.linspace(1, 0, 30))
        return [found["c_work"] / wage, found["v_work"] / wage ** (1 - rho), found["prob_work"]]

    expected = plan(1.0)
    with jax.enable_x64(False):
        assert_allclose(plan(5e4), expected, rtol=1e-3, atol=1e-5)


def test_simulated_lives_keep_their_budgets_and_earn_their_value():
    solution = hhjax.solve(SHORT)
    panel = hhjax.simulate(solution, n=HOUSEHOLDS)
    m, n, work, c, d, a = (np.asarray(panel[name]) for name in ("m", "n", "work", "c", "d", "a"))
    assert set(work.ravel()) == {0, 1} and np.all(np.diff(work) <= 0)
    assert min(a.min(), d.min()) > -1e-12 and panel.off_grid == 0
    assert_allclose(c + d + a, m + (1 - work) * n, atol=1e-12)
    assert_allclose(m[:, 1:], (SHORT.R_a * a + np.where(work, 1, 0.5))[:, :-1], atol=1e-12)
    assert_allclose(n[:, 1:], (work * SHORT.R_b * (n + d + SHORT.chi * np.log1p(d)))[:, :-1], atol=1e-12)
    assert_allclose(panel["bonus"], SHORT.chi * np.log1p(d), atol=1e-12)
    earned = (u(c, 2) - SHORT.alpha * work) @ SHORT.beta ** np.arange(SHORT.T)
    promised = solution.at(t=0, m=m[:1000, 0], n=n[:1000, 0])["V"]
    assert_within("V", earned[:1000], promised, {"median": 1e-5, "p90": 1e-3})


def test_simulated_shocks_have_their_distributions():
    solution = hhjax.solve(RISKY)
    panel = hhjax.simulate(solution, n=HOUSEHOLDS)
    m, n, work, a = (np.asarray(panel[name]) for name in ("m", "n", "work", "a"))
    wages = (m[:, 1:] - RISKY.R_a * a[:, :-1])[work[:, :-1] == 1]
    assert_allclose([wages.mean(), np.log(wages).std()], [1, RISKY.sigma_theta], atol=0.015)
    chance = np.asarray(solution.at(t=0, m=m[:1000, 0], n=n[:1000, 0])["prob_work"])
    assert abs(np.sum(work[:1000, 0] - chance)) < 3 * np.sqrt(np.sum(chance * (1 - chance)))


def calibrate(start, truth, **options):
    targets = {name: float(x) for name, x in hhjax.moments(truth, n=HOUSEHOLDS).items()}
    free = ["beta", "alpha", "chi"]
    return hhjax.calibrate(start, targets, free, n=HOUSEHOLDS, coarse=False, progress=False, **options)


@pytest.mark.parametrize("model", [SHORT, RISKY], ids=["no shocks", "shocks"])
def test_calibration_recovers_beta_alpha_and_chi(model):
    fit = calibrate(model.replace(beta=0.95, alpha=0.2, chi=0.13), model, tolerance=1e-3)
    assert fit.converged
    assert_allclose(fit.parameters, [0.98, 0.25, 0.1], rtol=0.01)


@pytest.mark.filterwarnings("ignore::hhjax.CalibrationWarning")
def test_derivatives_see_households_retire():
    jacobian = lambda model: calibrate(model, model, max_steps=0).jacobian
    work = lambda alpha: hhjax.moments(RISKY.replace(alpha=alpha), n=HOUSEHOLDS)["mean_work"]
    # Plain autodiff would give zero.
    assert_allclose(jacobian(RISKY).loc["mean_work", "alpha"], (work(0.28) - work(0.22)) / 0.06, rtol=0.15)
    assert_allclose(jacobian(SHORT), jacobian(SHORT.replace(sigma_taste=0.05)), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_in_risk_aversion_does_not_depend_on_the_unit():
    def work(rho, wage):
        money = {"theta_mean": wage, "theta_retired": wage / 2, "alpha": 0.25 * wage ** (1 - rho)}
        return hhjax.moments(SHORT.replace(rho=rho, chi=0.0, **money), n=HOUSEHOLDS)["mean_work"]

    slope = jax.jit(jax.jacfwd(work))
    assert slope(2.0, 1.0) != 0
    assert_allclose(slope(2.0, 3e4), slope(2.0, 1.0), rtol=1e-3)


def test_it_saves_and_plots_like_any_model(tmp_path):
    solution, m = hhjax.solve(SHORT), np.linspace(0.5, 5, 9)
    hhjax.save(tmp_path / "solution.hhjax", solution)
    ax = plots.policy(hhjax.load(tmp_path / "solution.hhjax"), "d", m=m, n=1.0, t=2)
    assert_allclose(ax.lines[0].get_ydata(), solution.at(t=2, m=m, n=1.0)["d"])
    panel = hhjax.simulate(solution, n=HOUSEHOLDS)
    assert_allclose(plots.profile(panel, "work").lines[0].get_ydata(), np.mean(panel["work"], axis=0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at(t=4, m=1, n=1), "t is 4"),
        (lambda s: s.at(t=0, m=[1, 0], n=1), "m is 0"),
        (lambda s: s.at(t=0, m=1, n=-1), "n is -1"),
        (lambda s: s.at(t=0, m=1), "value for n"),
        (lambda s: s.at(t=0, M=1, n=1), "Did you mean 'm'"),
        (lambda s: hhjax.simulate(s, initial={"m": [jnp.nan]}), "m is nan"),
        (lambda s: SHORT.replace(rho=np.ones(4)), "rho cannot vary"),
        (lambda s: SHORT.with_grids(n=[1, 2, 3, 4]), "start it at 0"),
        (lambda s: SHORT.with_grids(m=3), "at least 4"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hhjax.InputError, match=message):
        call(hhjax.solve(SHORT))


def test_failures_are_raised():
    with pytest.raises(hhjax.NumericalError, match="period 2"):
        hhjax.solve(SHORT.replace(rho=5000.0))
    with pytest.raises(hhjax.TooLargeError, match="fewer nodes"):
        hhjax.solve(SHORT.with_grids(m=10**6, n=10**6))
