"""Grids and lists that differ by age, or between a couple and its singles, against closed forms."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hhjax
from hhjax.declaration.economy import type_names
from hhjax.engine.marriage import after_divorce
from hhjax.engine.problem import Period


def household(resources, utility=lambda C: jnp.log(C), top=20, assets=None, **rest):
    saving = hhjax.Assets("A", top * np.linspace(0, 1, 60) ** 2, resources=resources, **assets or {})
    return hhjax.Household(assets=saving, utility=utility, consumption_range=(0.01, 60), **rest)


class Learner(hhjax.Model):
    """Earnings K rise by one a period, on a grid that reaches `top`."""

    top: float = 4.0

    def declare(self):
        K = hhjax.Continuous(self.top * jnp.linspace(0, 1, 21), drift=lambda K: K + 1)
        learner = household(lambda A, K: A + K, states={"K": K})
        return hhjax.Economy(periods=3, discount=1, household=learner, initial=lambda _: {"A": 9, "K": 1})


def test_a_grid_may_widen_with_age():
    # The lowest node pays nothing, and a solve cannot know that nobody comes near it.
    with pytest.warns(RuntimeWarning, match=r"off at K=0\.1 "):
        found = hhjax.solve(Learner(top=[2, 3, 4])).at(t=0, A=9.0, K=1.0)
    assert_allclose([found["C"], found["V"]], [5, 3 * np.log(5)], rtol=1e-3)


class Namesakes(hhjax.Model):
    def declare(self):
        states = {"survival": hhjax.Continuous(np.linspace(-5, 5, 5), shock=lambda _, z: z)}
        assets = {"shocks": ["survival"], "arrival": lambda survival: 5 + survival}
        saver = household(lambda A: A + 1, assets=assets, states=states)
        initial = lambda _: {"A": 1, "survival": 0}
        return hhjax.Economy(periods=2, discount=1, survival=0.5, household=saver, initial=initial)


def test_shocks_of_one_name_are_independent():
    frame = hhjax.simulate(hhjax.solve(Namesakes()), n=10_000).to_frame().query("t == 1")
    assert abs(frame.A.corr(frame.survival)) < 0.05 and abs(frame.survival.mean()) < 0.05


class Unlike(hhjax.Model):
    """Singles have other wages and hours than spouses, and shorter grids. The weights vary by age."""

    low_mu: float = 0.1
    hers: tuple = (0.2, 1.0, 2.0, 3.0)

    def declare(self):
        wage = lambda values: hhjax.Markov(values, np.eye(len(values)))
        couple = household(
            lambda A, y_w: A + y_w,
            lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            spending=("c_w", "c_m"),
            states={"y_w": wage([1, 2, 3])},
            choices={"l_w": [0, 1], "l_m": [0, 1]},
            bonus=lambda l_w, l_m: 10 * (l_w - l_m),
        )
        marriage = hhjax.Marriage(
            single_w=household(
                lambda A, y: A + y,
                top=5,
                states={"y": wage(self.hers)},
                choices={"l": [0.25, 0.5, 0.75]},
                bonus=lambda l: -abs(l - 0.5),
            ),
            single_m=household(lambda A: A + 1, outputs={"l": 1.0}),
            mu=self.low_mu + (1 - 2 * self.low_mu) * jnp.linspace(0, 1, 9),
        )
        initial = lambda _: {"A": 4, "y_w": 1, "mu": 0.3, "married": 0.5}
        return hhjax.Economy(periods=2, discount=1, household=couple, marriage=marriage, initial=initial)


@pytest.fixture(scope="module")
def unlike():
    return hhjax.solve(Unlike(low_mu=[0.3, 0.1]))


def test_spouses_values_and_outside_options(unlike):
    y = np.array([1.0, 2, 3])
    found = unlike.at(t=0, status="married", A=4.0, y_w=y, mu=0.3)
    assert_allclose(found["V_w"], 2 * (10 + np.log(0.3 * (y + 2))), atol=1e-3)
    assert_allclose(found["V_w"] - found["S_w"], 2 * np.log(y + 1), atol=1e-3)


def test_a_panel_keeps_each_status_to_its_own_values(unlike):
    panel = hhjax.simulate(unlike, initial={"A": [4, 4, 12], "y_w": [3, 3, 3], "married": [1, 0, 1]})
    assert_array_equal(panel["y_w"], 3)
    assert_array_equal(panel["l_w"][:, 0], [1, 0.5, 1])
    assert_array_equal(panel["l_m"][:, 0], [0, 1, 0])
    for name in ("l_w", "l_m"):
        for value in (0, 0.5, 1):
            assert_array_equal(panel.indicator(name, lambda x, value=value: x == value), panel[name] == value)
    # Only in the first period would the rich couple's divorce leave her more than 5.
    assert_allclose(panel.off_grid, 1 / 6)


class Lower(Unlike):
    hers: tuple = (0.4, 0.6, 0.8)


def test_among_as_many_values_a_markov_state_keeps_its_place():
    states = {"A": jnp.ones(3), "y_w": jnp.arange(3)}
    assert_array_equal(after_divorce(Period(Lower(), 0, 0), states)["w"]["y"], [0, 1, 2])
    with pytest.warns(UserWarning, match="keeps its place in the list, and not its value"):
        Lower(hers=[0, 1, 2])


def test_a_singles_own_type_comes_before_the_common_one():
    for names in (("k_w", "k"), ("k", "k_w")):
        economy = replace(Unlike().declare(), types=dict.fromkeys(names, (0.5, 0.5)))
        assert [type_names(economy, f"single_{sex}") for sex in "wm"] == [{"k": "k_w"}, {"k": "k"}]


class Earners(hhjax.Model):
    """They part at once, and split their assets in proportion to earnings."""

    def declare(self):
        K = hhjax.Continuous(np.linspace(1, 3, 4))
        single = household(lambda A, K: A + K, states={"K": K})
        couple = household(lambda A: A + 1, lambda C: (jnp.log(C) - 5,) * 2, states={"K_w": K, "K_m": K})
        share_w = lambda K_w, K_m: K_w / (K_w + K_m)
        marriage = hhjax.Marriage(single_w=single, single_m=single, mu=[0.2, 0.8], share_w=share_w)
        initial = lambda _: {"A": 3, "K_w": 1, "K_m": 2}
        return hhjax.Economy(periods=2, discount=1, household=couple, marriage=marriage, initial=initial)


@pytest.mark.slow
def test_a_split_of_assets_need_make_no_sense_at_states_of_zero():
    panel = hhjax.simulate(hhjax.solve(Earners()), n=1)
    assert_allclose([panel["C_single_w"][0], panel["C_single_m"][0]], [[1.5, 1.5], [3, 3]], rtol=1e-2)


class Alike(Unlike):
    reformed: bool = False

    def declare(self):
        economy = super().declare()
        choices = {"l_w": [0.25, 0.5, 1 if self.reformed else 0.75], "l_m": [0, 1]}
        return replace(economy, household=replace(economy.household, choices=choices))


@pytest.mark.slow
def test_a_reform_may_part_the_couples_hours_from_the_singles():
    panel = hhjax.experiments.surprise(
        hhjax.solve(Alike()), 1, reform=hhjax.solve(Alike(reformed=True)), n=20
    )
    assert np.unique(panel["l_w"]).tolist() == [0.5, 0.75, 1]
    assert_array_equal(panel.indicator("l_w", lambda hours: hours == 0.75), panel["l_w"] == 0.75)
