"""Derivatives count a wedding or a divorce whole, however a summary is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import hhjax

T, BETA, ALONE = 3, 0.95, 0.5
SMOOTHING = hhjax.Smoothing(divorce=0.06)
# Each compiles for a minute. `test_derivatives.py` checks the slopes of divorce in CI.
pytestmark = pytest.mark.slow


class FickleCouple(hhjax.Model):
    """Nobody saves and love does not last, so marriage is a Markov chain with normal chances."""

    love: float = -0.4
    income: float = 1.0
    meets: float = 0.4

    def declare(self):
        def household(income, **own):
            assets = hhjax.Assets("A", np.linspace(0, 1, 5), resources=lambda A: 0.01 * A + income)
            return hhjax.Household(assets=assets, consumption_range=(0.1, 10), **own)

        couple = household(
            self.income,
            states={"psi": hhjax.Continuous(np.linspace(-6, 6, 7), shock=lambda psi, z: z, resolution=121)},
            utility=lambda C: (jnp.log(C), jnp.log(C)),
            bonus=lambda psi: self.love + psi,
        )
        single = household(ALONE, utility=lambda C: jnp.log(C))
        meeting = hhjax.Meeting(probability=self.meets, shocks=("z",), couple={"psi": lambda z: z})
        marriage = hhjax.Marriage(
            single_w=single, single_m=single, mu=np.linspace(0.1, 0.9, 3), meeting=meeting
        )
        initial = lambda draw: {"A": 0.0, "psi": draw.normal(), "mu": 0.5}
        return hhjax.Economy(periods=T, discount=BETA, household=couple, marriage=marriage, initial=initial)

    def moments(self, panel):
        married, of_couple, of_single = panel["married"], panel["C"], panel["C_single_w"]
        C = married * of_couple + (1 - married) * of_single
        spread = np.linspace(0, 0.4, panel.shape[0])[:, None]
        return {
            "married": panel.mean(married),
            "weddings": panel.mean(panel["wedding"]),
            "weddings to come": panel.mean(
                panel["wedding"].sum(axis=1, keepdims=True), where=panel.aged(0, 0)
            ),
            "never single": panel.mean(married.prod(axis=1, keepdims=True), where=panel.aged(T - 1, T - 1)),
            "by comparison": panel.mean(jnp.where(married > 0, of_couple, of_single)),
            "by adding": panel.mean(of_couple + of_single),
            "without a helper": jnp.mean(C),
            "variance of logs": panel.variance(jnp.log(C)),
            "quantile": panel.quantile(C + spread, 0.2),
            "change at divorce": panel.mean(
                jnp.log(C / jnp.roll(C, 1, axis=1)), where=panel["divorce"] * panel.aged(1, T - 1)
            ),
            "ratio": panel.mean(panel.model.income**2 / of_couple, where=married),
        }


def closed_form(love, income, meets):
    option, stays = 0.0, []
    for _ in range(T):
        gain = love + jnp.log(income / ALONE) + BETA * (1 - meets) * option
        option = gain * norm.cdf(gain) + norm.pdf(gain)
        stays.insert(0, norm.cdf(gain))
    married, weddings = [1.0], []
    for chance in stays:
        weddings.append((1 - married[-1]) * meets * chance)
        married.append(married[-1] * chance + weddings[-1])
    share = sum(married[1:]) / T
    mean = share * income + (1 - share) * ALONE
    return {
        "married": share,
        "weddings": sum(weddings) / T,
        "weddings to come": sum(weddings),
        "never single": jnp.prod(jnp.array(stays)),
        **dict.fromkeys(("by comparison", "by adding", "without a helper"), mean),
        "variance of logs": share * (1 - share) * jnp.log(income / ALONE) ** 2,
        "quantile": ALONE + 0.4 * 0.2 / (1 - share),
        "change at divorce": jnp.log(ALONE / income),
        "ratio": income,
    }


def jacrev_by_rows(f, argnums, has_aux):
    """`jax.jacrev` pulls all the moments back at once, which takes 18 GiB here."""

    def jacobian(*x):
        found, pull_back, aux = jax.vjp(f, *x, has_aux=has_aux)
        rows = jax.lax.map(pull_back, dict(zip(found, jnp.eye(len(found)), strict=True)))
        return {name: [rows[k][row] for k in argnums] for row, name in enumerate(found)}, aux

    return jacobian


@pytest.mark.parametrize("mode", [jax.jacfwd, jacrev_by_rows])
def test_slopes_match_a_closed_form_and_values_stay_exact(mode):
    def simulated(love, income, meets):
        model = FickleCouple(love=love, income=income, meets=meets)
        found = hhjax.moments(model, n=200_000, smoothing=SMOOTHING)
        return found, found

    # The warning comes as the derivative is traced, and the two modes would share that trace.
    jax.clear_caches()
    with pytest.warns(RuntimeWarning, match="derivatives of 'without a helper' miss"):
        slopes, values = jax.jit(mode(simulated, (0, 1, 2), has_aux=True))(-0.4, 1.0, 0.4)
    exact_slopes = jax.jacfwd(closed_form, (0, 1, 2))(-0.4, 1.0, 0.4)
    for name, exact in closed_form(-0.4, 1.0, 0.4).items():
        assert_allclose(values[name], exact, rtol=0.01, err_msg=name)
        assert_allclose(slopes[name][:2], exact_slopes[name][:2], rtol=0.025, atol=1e-6, err_msg=name)
        if name != "without a helper":
            # Meetings count through their likelihood, whose noise does not shrink with the slope.
            assert_allclose(slopes[name][2], exact_slopes[name][2], atol=0.005, err_msg=name)


def test_values_stay_exact_under_a_derivative_without_twins():
    smoothing = hhjax.Smoothing(twins=False)
    simulated = lambda love: hhjax.moments(FickleCouple(love=love), n=2000, smoothing=smoothing)
    with pytest.warns(RuntimeWarning, match=r"'by comparison' miss .* a threshold in 'married'"):
        values, _ = jax.jit(lambda love: jax.jvp(simulated, (love,), (1.0,)))(-0.4)
    for name, exact in simulated(-0.4).items():
        assert_allclose(values[name], exact, rtol=1e-9, err_msg=name)
