"""Derivatives of moments against central differences of the exact model."""

from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.engine import memory
from hhjax.models import BufferStock, Unitary


def log_moments(model, names, n):
    """The logs of the moments as a function of the logs of some parameters."""

    def at(logs, smoothing=True):
        changed = model.replace(
            **{k: getattr(model, k) * jnp.exp(x) for k, x in zip(names, logs, strict=True)}
        )
        return jnp.log(jnp.stack(list(hhjax.moments(changed, n=n, smoothing=smoothing).values())))

    return at


def central_differences(f, count, step):
    return np.stack([(f(step * move) - f(-step * move)) / (2 * step) for move in np.eye(count)], axis=1)


def test_both_modes_match_central_differences_on_a_smooth_model():
    names = ["beta", "rho_w", "phi_m", "mu", "sigma_w", "R"]
    f = log_moments(Unitary(T=5).with_grids(M=60, quadrature=3), names, n=300)
    expected = central_differences(f, len(names), 1e-6)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(f))(jnp.zeros(len(names))), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_hessian_matches_differences_of_the_gradient():
    model = BufferStock(T=3).with_grids(M=40)
    f = lambda x: hhjax.solve(model.replace(beta=0.9 + x[0], rho=2 + x[1])).at(t=0, M=3.0)["C"]
    expected = central_differences(jax.jit(jax.grad(f)), 2, 1e-6)
    assert_allclose(jax.jit(jax.hessian(f))(jnp.zeros(2)), expected, rtol=1e-5)


@pytest.mark.parametrize("through_panel", [False, True])
def test_a_hessian_of_simulated_households_warns(through_panel):
    def mean_savings(beta):
        model = BufferStock(T=2, beta=beta).with_grids(M=10)
        if through_panel:
            return hhjax.simulate(hhjax.solve(model), n=10)["savings"].mean()
        return hhjax.moments(model, n=10)["mean_savings"]

    with pytest.raises(RuntimeWarning, match="Second derivatives miss"):
        jax.eval_shape(jax.hessian(jax.jit(mean_savings)), 0.9)


class Savers(hhjax.Model):
    """Four types, so that each of two devices solves two in turn."""

    beta: float = 0.95
    spread: float = 0.2

    def declare(self):
        resources = lambda A, type: 1.02 * A + 1 + self.spread * type
        household = hhjax.Household(
            assets=hhjax.Assets("A", 8 * np.linspace(0, 1, 12) ** 2, resources=resources),
            utility=lambda C: jnp.log(C),
            consumption_range=(0.1, 20),
        )
        return hhjax.Economy(
            periods=4,
            discount=self.beta,
            types={"type": [0.25] * 4},
            household=household,
            initial=lambda draw: {"A": 3 * draw.uniform()},
        )

    def moments(self, panel):
        return {"savings": panel.mean(panel["savings"])}


@pytest.mark.parametrize(
    "room", [pytest.param(0, id="solved again"), pytest.param(2**30, id="kept", marks=pytest.mark.slow)]
)
def test_reverse_mode_is_right_whether_or_not_it_keeps_each_types_values(room, monkeypatch):
    monkeypatch.setattr(memory, "_MOST_FOR_KEPT_VALUES", room)
    # Another number of households, or the second case would reuse the first one's program.
    f = log_moments(Savers(), ["beta", "spread"], n=200 + bool(room))
    assert_allclose(jax.jit(jax.jacrev(f))(jnp.zeros(2)), central_differences(f, 2, 1e-6), rtol=1e-5)


class Couple(hhjax.Model):
    """She may work, and they may divorce."""

    wage: float = 0.8
    effort: float = 0.35
    sigma_psi: float = 0.4
    survival: float = 0.95

    default_grids: ClassVar = {"A": 16}

    def declare(self):
        nodes = self.nodes("A", lambda u: 10 * u**2)
        household = lambda resources, **own: hhjax.Household(
            assets=hhjax.Assets("A", nodes, resources=resources), consumption_range=(0.05, 30), **own
        )
        couple = household(
            lambda A, work: A + 1.2 + self.wage * work,
            states={
                "psi": hhjax.Continuous(
                    np.linspace(-3, 3, 13), shock=lambda x, z: x + self.sigma_psi * z, resolution=49
                )
            },
            choices={"work": [0, 1]},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda psi, work: (psi - 2 * self.effort * work, psi),
        )
        single = household(lambda A: A + 0.6, utility=lambda C: jnp.log(C))
        return hhjax.Economy(
            periods=6,
            discount=0.95,
            survival=self.survival,
            household=couple,
            marriage=hhjax.Marriage(single_w=single, single_m=single, mu=np.linspace(0.05, 0.95, 13)),
            initial=lambda draw: {
                "A": 5 * draw.uniform(),
                "psi": 0.3 + 0.2 * draw.normal(),
                "mu": 0.25 + 0.5 * draw.uniform(),
            },
        )

    def moments(self, panel):
        married = panel["married"]
        return {
            "age": panel.mean(panel["age"]),
            "consumption_p80": panel.quantile(panel["C"], 0.8, where=married),
            "employment": panel.mean(panel.indicator("work", lambda work: work > 0), where=married),
            "married": panel.mean(married),
            "poor": panel.share_below(panel["A"], 1.0, where=married),
        }


@pytest.fixture(scope="module")
def elasticities():
    f = log_moments(Couple(), ["wage", "effort", "sigma_psi", "survival"], n=30_000)
    with_values = jax.jit(jax.jacfwd(lambda logs, smoothing: (f(logs, smoothing),) * 2, has_aux=True))
    smoothed, values = with_values(jnp.zeros(4), hhjax.Smoothing())
    plain, _ = with_values(jnp.zeros(4), hhjax.Smoothing(0.0, 0.0, 0.0))
    assert_allclose(values, f(np.zeros(4)), atol=1e-10)
    return smoothed, plain, central_differences(f, 4, 0.04)


def test_derivatives_see_households_switch_divorce_and_die(elasticities):
    smoothed, _, wide = elasticities
    assert np.linalg.norm(smoothed - wide) < 0.15 * np.linalg.norm(wide)
    assert np.array_equal(np.sign(smoothed)[np.abs(wide) > 0.1], np.sign(wide)[np.abs(wide) > 0.1])
    assert_allclose(smoothed[3, 2], wide[3, 2], rtol=0.15)


def test_plain_autodiff_misses_employment_and_marriage(elasticities):
    _, plain, wide = elasticities
    assert np.all(plain[2:4, :3] == 0) and np.abs(wide[2, :2]).min() > 0.5


class Worker(hhjax.Model):
    """All earn one wage if they work, and most stand on one side of the threshold for it."""

    wage: float = 1.0
    effort: float = 0.68

    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets(
                "A", np.linspace(0, 1, 4), resources=lambda A, work: A + 1 + self.wage * work
            ),
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work: -self.effort * work,
            outputs={"earnings": lambda work: self.wage * work},
            consumption_range=(0.5, 5),
        )
        initial = lambda draw: {"A": 0.03 * draw.uniform()}
        return hhjax.Economy(periods=1, discount=0.95, household=household, initial=initial)

    def moments(self, panel):
        works = panel.indicator("work", lambda work: work > 0)
        return {"earnings": panel.mean(panel["earnings"], where=works), "employment": panel.mean(works)}


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_mean_over_those_who_choose_does_not_count_their_jump_twice(mode):
    """Earnings and the condition jump together, and the mean is the wage whoever works."""
    at = lambda x: (hhjax.moments(Worker(wage=x[0], effort=x[1]), n=400_000),) * 2
    slopes, values = jax.jit(mode(at, has_aux=True))(jnp.array([1.0, 0.68]))
    # Those work for whom log((A + 2) / (A + 1)) exceeds the effort.
    assert_allclose(values["employment"], (1 / np.expm1(0.68) - 1) / 0.03, atol=0.003)
    assert_allclose(values["earnings"], 1, rtol=1e-12)
    assert slopes["employment"][1] < -20
    assert_allclose(slopes["earnings"], [1, 0], atol=0.5)


class SkilledWorker(Worker):
    """The same, with wealth from 0 to 1 that also stands for a skill, seen only in those who work."""

    def declare(self):
        return replace(super().declare(), initial=lambda draw: {"A": draw.uniform()})

    def moments(self, panel):
        works, skill = panel.indicator("work", lambda work: work > 0), panel["A"]
        return {
            "mean": panel.mean(jnp.log(1 + skill), where=works),
            "variance": panel.variance(skill, where=works),
            "median": panel.quantile(skill, 0.5, where=works),
            "logs": panel.mean(jnp.log(panel["earnings"]), where=works),
            "logs in other units": panel.mean(jnp.log(1e4 * panel["earnings"]), where=works),
        }


@pytest.fixture(scope="module")
def slopes_in_effort():
    # The default kernel spans a quarter of the workers' skills, and its own spread adds to their variance.
    narrow = hhjax.Smoothing(choice=0.004)
    at = lambda effort: hhjax.moments(SkilledWorker(effort=effort), n=400_000, smoothing=narrow)
    return jax.jit(jax.jacfwd(at))(0.5)


def test_curved_moments_see_who_selects_in_if_the_condition_carries_the_jump(slopes_in_effort):
    def exact(effort):
        top = 1 / jnp.expm1(effort) - 1  # workers' skills are uniform up to this
        return {"mean": (1 + top) * jnp.log1p(top) / top - 1, "variance": top**2 / 12, "median": top / 2}

    for name, slope in jax.jacfwd(exact)(0.5).items():
        assert_allclose(slopes_in_effort[name], slope, rtol=0.05, err_msg=name)


def test_units_do_not_change_the_slope_of_a_log_that_others_lack(slopes_in_effort):
    assert_allclose(
        slopes_in_effort["logs"], slopes_in_effort["logs in other units"], rtol=1e-9, equal_nan=False
    )
