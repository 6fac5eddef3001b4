"""Two periods in which a value jumps at a divorce or a wedding, against closed forms over match quality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import hhjax

SAVED, A = np.linspace(0, 9, 20_001), np.linspace(0, 6, 61)


def household(income, nodes=140, **own):
    assets = hhjax.Assets("A", 20 * jnp.linspace(0, 1, nodes) ** 2, resources=lambda A: A + income)
    return hhjax.Household(assets=assets, consumption_range=(0.01, 30), **own)


class Public(hhjax.Model):
    """A couple's consumption is all public, so no weight can make up for a loss."""

    his_income: float = 1.2
    commitment: str = "limited"
    resolution: int = 121

    def declare(self):
        shock = lambda love, z: love + 0.2 * z
        love = hhjax.Continuous(jnp.linspace(-2, 2, 21), shock=shock, resolution=self.resolution or None)
        couple = household(
            1.6, states={"love": love}, utility=lambda C: jnp.log(C / 2), bonus=lambda love: love
        )
        hers, his = (household(y, utility=lambda C: jnp.log(C)) for y in (0.4, self.his_income))
        meeting = hhjax.Meeting(probability=0.8, shocks=("z",), couple={"love": lambda z: 0.5 * z})
        marriage = hhjax.Marriage(
            single_w=hers, single_m=his, mu=[0, 0.5, 1], commitment=self.commitment, meeting=meeting
        )
        initial = lambda draw: {"A": 1, "love": 0}
        return hhjax.Economy(periods=2, discount=1.0, household=couple, marriage=marriage, initial=initial)


def best(income, future):
    """Consumption and value."""
    C = np.maximum(A[:, None] + income - SAVED, 1e-99)
    return A + income - SAVED[np.argmax(np.log(C) + future, axis=1)], np.max(np.log(C) + future, axis=1)


def kept(surplus, margin, spread):
    """The mean of `surplus` plus a shock, over the shocks that leave `margin` positive."""
    return norm.cdf(margin / spread) * surplus + spread * norm.pdf(margin / spread)


def couple(love, decisive, his_income=1.2):
    outside = np.log([SAVED / 2 + 0.4, SAVED / 2 + his_income])
    surplus = np.log((SAVED + 1.6) / 2) + love - outside
    return best(1.6, np.mean(outside + kept(surplus, decisive(surplus, axis=0), 0.2), axis=0))


def single(his_income=1.2):
    outside = np.log([SAVED + 0.4, SAVED + his_income])
    surplus = np.log(SAVED + 0.8) - outside
    return best(0.4, outside[0] + 0.8 * kept(surplus[0], surplus[1], 0.5))


@pytest.mark.parametrize(
    ("commitment", "love", "decisive"), [("limited", 0.2, np.min), ("mutual", -0.4, np.max)]
)
def test_consumption_does_not_zigzag(commitment, love, decisive):
    solution = hhjax.solve(Public(commitment=commitment))
    found = solution.at(t=0, status="married", A=A, love=love, mu=0.5)
    assert_allclose(found["C"], couple(love, decisive)[0], rtol=0.01)
    assert_allclose(solution.at(t=0, status="single_w", A=A)["C"], single()[0], rtol=0.01)


@pytest.mark.slow
def test_derivatives_see_the_gain_that_a_refusal_takes_away():
    def values(his_income):
        solution = hhjax.solve(Public(his_income=his_income))
        married = solution.at(t=0, status="married", A=A, love=0.2, mu=0.5)
        return jnp.stack([married["V"], solution.at(t=0, status="single_w", A=A)["V"]])

    exact = lambda his_income: np.array([couple(0.2, np.min, his_income)[1], single(his_income)[1]])
    errors = jax.jit(jax.jacfwd(values))(1.2) - (exact(1.201) - exact(1.199)) / 0.002
    # The jump's own part is about -0.5. It ripples as savings take it from one node of the shock to the next.
    assert np.abs(errors.mean(axis=1)).max() < 0.005 and np.abs(errors).max() < 0.05


class Dependent(hhjax.Model):
    """She has no income, and any man she meets would marry her."""

    def declare(self):
        couple, hers, his = (household(y, 30, utility=lambda C: -(C**-4) / 4) for y in (3.0, 0.0, 1.0))
        meeting = hhjax.Meeting(probability=0.8)
        marriage = hhjax.Marriage(single_w=hers, single_m=his, mu=[0, 0.5, 1], meeting=meeting)
        initial = lambda draw: {"A": 1}
        return hhjax.Economy(periods=2, discount=1.0, household=couple, marriage=marriage, initial=initial)


def test_a_wedding_is_worth_no_more_to_the_destitute_than_marriage_is():
    # Lower down, a lone saver too is over 2% off on so few nodes.
    assets, utility = A[20:], lambda C: -(C**-4) / 4
    saved = assets[:, None] * np.linspace(0.01, 0.99, 5_000)
    values = utility(assets[:, None] - saved) + 0.2 * utility(saved) + 0.8 * utility(2 * saved + 3)
    found = hhjax.solve(Dependent()).at(t=0, status="single_w", A=assets)
    assert_allclose(found["savings"], saved[np.arange(len(saved)), values.argmax(axis=1)], rtol=0.02)
    assert_allclose(found["V"], values.max(axis=1), rtol=0.02)


def test_a_match_quality_without_a_resolution_is_named():
    with pytest.raises(RuntimeWarning, match=r"value in love.* resolution"):
        hhjax.solve(Public(resolution=0))


class TwoShocks(hhjax.Model):
    """The couple's wage has a resolution too."""

    love_first: bool = False
    resolution: int = 60

    def declare(self):
        walk = lambda count: hhjax.Continuous(
            jnp.linspace(-1, 1, 5), shock=lambda x, z: x + 0.2 * z, resolution=count or None
        )
        states = [("wage", walk(20)), ("love", walk(self.resolution))][:: -1 if self.love_first else 1]
        assets = hhjax.Assets("A", jnp.linspace(0, 2, 5), resources=lambda A, wage: A + 2 + wage / 10)
        couple = hhjax.Household(
            assets=assets,
            states=dict(states),
            utility=lambda C: jnp.log(C / 2),
            bonus=lambda love: love,
            consumption_range=(0.1, 10),
        )
        single = household(1.0, 5, utility=lambda C: jnp.log(C))
        marriage = hhjax.Marriage(single_w=single, single_m=single, mu=[0, 0.5, 1])
        initial = lambda draw: {"A": 0, "love": 0, "wage": 0}
        return hhjax.Economy(periods=2, discount=1.0, household=couple, marriage=marriage, initial=initial)


def test_another_states_resolution_does_not_stand_in_for_that_of_the_match():
    with pytest.raises(RuntimeWarning, match=r"value in love.* resolution"):
        hhjax.solve(TwoShocks(resolution=0))


@pytest.mark.slow
@pytest.mark.parametrize("love_first", [False, True])
def test_the_match_is_resolved_wherever_it_stands_among_the_states(love_first):
    solution = hhjax.solve(TwoShocks(love_first=love_first))
    found = solution.at(t=0, status="married", A=0.0, love=0.0, wage=0.0, mu=0.5)["V"]
    # A marriage is worth its love, which they keep if it is positive.
    assert_allclose(found, kept(0, 0, 0.2), rtol=0.02)


class Unequal(hhjax.Model):
    """She needs a weight of 0.75, and he can give her 0.9."""

    top: float = 1.0

    def declare(self):
        couple = household(
            2.0, spending=("c_w", "c_m"), utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m))
        )
        hers, his = (household(y, utility=lambda C: jnp.log(C)) for y in (1.5, 0.2))
        marriage = hhjax.Marriage(single_w=hers, single_m=his, mu=jnp.linspace(0.4, self.top, 12))
        initial = lambda draw: {"A": 0, "mu": 0.5}
        return hhjax.Economy(periods=1, discount=1.0, household=couple, marriage=marriage, initial=initial)


@pytest.mark.slow
@pytest.mark.parametrize(("top", "parts"), [(0.6, True), (0.95, False)])
def test_a_divorce_for_want_of_nodes_of_mu_is_off_the_grid(top, parts):
    panel = hhjax.simulate(hhjax.solve(Unequal(top=top)), n=2)
    assert panel["divorce"].mean() == panel.off_grid == parts


class OneJob(hhjax.Model):
    """She holds the job below a weight of 0.9 / 1.9 and he above, and only that switch can content her."""

    tastes: bool = False

    def declare(self):
        earned = lambda A, h_w, h_m: A + 0.6 + 1.4 * jnp.maximum(h_w, h_m)
        couple = hhjax.Household(
            assets=hhjax.Assets("A", jnp.linspace(0, 1, 4), resources=earned),
            choices={"h_w": [0, 1], "h_m": [0, 1]},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda h_w, h_m: (0.85 - h_w, 0.85 - 0.9 * h_m),
            taste_shock=0.02 if self.tastes else None,
            consumption_range=(0.05, 10),
        )
        hers, his = (household(y, 4, utility=lambda C: jnp.log(C)) for y in (1.2, 0.8))
        marriage = hhjax.Marriage(single_w=hers, single_m=his, mu=jnp.linspace(0.1, 0.86, 161))
        initial = lambda draw: {"A": 0, "mu": 0.3}
        return hhjax.Economy(periods=1, discount=1.0, household=couple, marriage=marriage, initial=initial)


@pytest.mark.slow
def test_bargains_at_a_switch_of_the_couples_choice_are_named_and_tastes_mend_them():
    with pytest.raises(RuntimeWarning, match=r"discrete choice switches.* taste_shock"):
        hhjax.simulate(hhjax.solve(OneJob()), n=10)
    panel = hhjax.simulate(hhjax.solve(OneJob(tastes=True)), n=20_000)
    # She is left with her outside option.
    assert_allclose(panel["u_w"].mean(), np.log(1.2), atol=0.015)
