"""Surprises and welfare, where rules differ by age, by spouse or since a reform."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hhjax
from hhjax import accuracy, experiments

N = 500


class Hours(hhjax.Model):
    wage: float = 1.0
    full_time: float = 1.0
    beta: float = 0.95

    def declare(self):
        resources = lambda A, w, hours: A + w * (0.5 + hours)
        household = hhjax.Household(
            assets=hhjax.Assets("A", 10 * np.linspace(0, 1, 40) ** 2, resources=resources),
            states={"w": hhjax.Markov([self.wage / 2, self.wage], [[0.8, 0.2], [0.2, 0.8]])},
            choices={"hours": [0, self.full_time]},
            utility=lambda C: jnp.log(C),
            bonus=lambda hours: -0.5 * hours,
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 2 * draw.uniform(), "w": self.wage}
        return hhjax.Economy(periods=3, discount=self.beta, household=household, initial=initial)


BY_AGE = Hours(wage=[1, 2, 4.0], beta=[0.9, 0.8, 0])


@pytest.fixture(scope="module")
def worker():
    return hhjax.solve(BY_AGE)


def test_a_markov_state_is_asked_for_by_its_values_at_that_age(worker):
    # In the last period she works, and consumes all.
    assert_allclose(worker.at(t=2, A=1.0, w=[2, 4])["C"], [4, 7])
    with pytest.raises(hhjax.InputError, match=r"w is 1, but must be one of \[2.0, 4.0\] in period 2"):
        worker.at(t=[0, 2], A=1.0, w=1.0)
    with pytest.raises(hhjax.InputError, match="w is 3, but must be one of"):
        jax.vmap(lambda t: worker.at(t=t, A=1.0, w=3.0))(jnp.arange(3))


def test_periods_before_a_reform_keep_their_rules(worker, tmp_path):
    reform = hhjax.solve(BY_AGE.replace(full_time=0.8, beta=[0.1, 0.1, 0]))
    treated = experiments.surprise(worker, 2, reform=reform, n=N)
    hhjax.save(tmp_path / "panel.hhjax", treated)
    for panel in (treated, hhjax.load(tmp_path / "panel.hhjax")):
        full_time = panel.indicator("hours", lambda hours: hours > 0.9)
        assert full_time.any()
        assert_array_equal(full_time, panel["hours"] > 0.9)
        assert_allclose(accuracy.lifetime_utility(panel).V, panel["u"] @ np.array([1, 0.9, 0.72]))


def test_a_reforms_panel_opens_without_the_earlier_class(worker, tmp_path, monkeypatch):
    treated = experiments.surprise(worker, 2, reform=worker, n=N)
    hhjax.save(tmp_path / "panel.hhjax", replace(treated, _model_before=Pair()))
    monkeypatch.setattr("hhjax.files.stored_models._subclasses", lambda _: [Hours])
    loaded = hhjax.load(tmp_path / "panel.hhjax")
    assert_array_equal(loaded["C"], treated["C"])
    with pytest.raises(hhjax.InputError, match="class of the model before the reform"):
        accuracy.lifetime_utility(loaded)


def test_simultaneous_vfi_solves_a_model_with_a_discrete_choice(worker):
    found = hhjax.solve(BY_AGE, method=hhjax.Method("vfi", allocation="simultaneous"))
    states = {"t": 0, "A": np.linspace(0, 4, 50), "w": 1.0}
    assert_allclose(found.at(**states)["V"], worker.at(**states)["V"], atol=1e-3)


class Pair(hhjax.Model):
    """Divided by incomes that grow at different rates, with utility -1 / C."""

    G_m: float = 1.2
    married: float = 1.0
    meets: bool = False

    def declare(self):
        def household(income, G, **own):
            assets = hhjax.Assets(
                "A",
                10 * np.linspace(0, 1, 20) ** 2,
                resources=lambda A: A + income,
                arrival=lambda savings: savings / G,
                growth=1 / G,
            )
            return hhjax.Household(assets=assets, consumption_range=(0.02, 40), **own)

        couple = household(
            2.0,
            1.0,
            states={"love": hhjax.Continuous(np.linspace(-1, 1, 5))},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (-1 / c_w, -1 / c_m),
            bonus=lambda love: love,
        )
        marriage = hhjax.Marriage(
            single_w=household(0.8, 1.0, utility=lambda C: -1 / C),
            single_m=household(1.0, self.G_m, utility=lambda C: -1 / C),
            mu=np.linspace(0.2, 0.8, 5),
            share_w=0.3,
            meeting=hhjax.Meeting(probability=0.5, couple={"love": 0.8}) if self.meets else None,
        )
        initial = lambda _: {"A": 2.0, "love": 0.8, "married": self.married}
        return hhjax.Economy(periods=3, discount=0.9, household=couple, marriage=marriage, initial=initial)


@pytest.fixture(scope="module")
def pair():
    return hhjax.solve(Pair())


@pytest.mark.slow
def test_each_single_lives_up_to_a_value_that_grows_at_its_own_rate():
    solution = hhjax.solve(Pair(married=0.0))
    panel = hhjax.simulate(solution, n=N)
    lived = accuracy.lifetime_utility(panel)
    assert_allclose(lived.V_w, solution.at(t=0, status="single_w", A=0.6)["V"], rtol=1e-3)
    assert_allclose(lived.V_m, solution.at(t=0, status="single_m", A=1.4)["V"], rtol=1e-3)
    released = replace(panel, _order=tuple(name for name in panel._order if name != "growth_m"))
    with pytest.warns(UserWarning, match="only the woman's growth"):
        assert_array_equal(accuracy.lifetime_utility(released).V_w, lived.V_w)


def test_a_shock_to_the_first_weight_takes_the_place_of_nash_bargaining(pair):
    assert abs(hhjax.simulate(pair, n=N)["mu"][0, 0] - 0.5) > 0.05
    assert_allclose(experiments.surprise(pair, 0, shock={"mu": 0.5}, n=N)["mu"][:, 0], 0.5)
    with pytest.raises(hhjax.InputError, match="Nash bargaining is yet to set"):
        experiments.surprise(pair, 0, shock={"mu": lambda mu: mu + 0.1}, n=N)


def test_a_shock_must_make_sense(pair):
    for shock, message in [
        ({"love": lambda love: jnp.sqrt(-love)}, "shock to love is NaN"),
        ({"mu": np.inf}, "shock to mu is inf"),
        ({"A": np.ones(3)}, "one for each of the 500 households"),
    ]:
        with pytest.raises(hhjax.InputError, match=message):
            experiments.surprise(pair, 1, shock=shock, n=N)
    with pytest.warns(UserWarning, match="takes mu to 1.5"):
        experiments.surprise(pair, 1, shock={"mu": 1.5}, n=N)


@pytest.mark.slow
def test_a_solution_needs_no_compensation_against_itself_though_singles_wed_at_once():
    solution = hhjax.solve(Pair(married=0.0, meets=True))
    assert hhjax.simulate(solution, n=N)["wedding"][:, 0].any()
    assert accuracy.wealth_compensation(solution, solution, n=N) == 0
