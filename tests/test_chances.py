"""Chances must be probabilities, and those of the first states count in derivatives."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax import experiments

FINDS = 0.2


class Jobless(hhjax.Model):
    """Unemployment is a Markov chain that starts in its stationary distribution."""

    loses: float = 0.05
    keeps: float = 1.0
    """Of the chance that is left."""
    lives_on: float = 1.0
    start: float = 1.0
    """The sum of the first period's chances."""
    by_comparison: bool = False

    def declare(self):
        def move(jobless):
            chance = jnp.where(jobless > 0, 1 - FINDS, self.loses)
            return [self.keeps * (1 - chance), chance]

        def initial(draw):
            share = self.loses / (self.loses + FINDS)
            if self.by_comparison:
                return {"A": 0.0, "jobless": draw.uniform() < share}
            return {"A": 0.0, "jobless": draw.choice([0, 1], [self.start - share, share])}

        household = hhjax.Household(
            assets=hhjax.Assets("A", np.linspace(0, 2, 5), resources=lambda A, jobless: A + 1 - jobless / 2),
            states={"jobless": hhjax.Markov([0, 1], move)},
            utility=lambda C: jnp.log(C),
            consumption_range=(0.1, 10),
        )
        return hhjax.Economy(
            periods=3, discount=0.95, survival=self.lives_on, household=household, initial=initial
        )

    def moments(self, panel):
        return {"jobless": panel.mean(panel["jobless"])}


BY_AGE = Jobless(lives_on=[1.0] * 3, keeps=[1.0] * 3)


@pytest.mark.parametrize("lives_on", [1.2, -0.1, [99, 98, 97]])
def test_survival_must_be_a_probability(lives_on):
    with pytest.raises(hhjax.InputError, match=r"survival is .* but must be from 0 to 1"):
        Jobless(lives_on=lives_on)


@pytest.mark.filterwarnings("ignore:The declared survival reaches 1.1")
@pytest.mark.parametrize("name", ["lives_on", "keeps"])
def test_later_chances_are_checked_where_a_household_meets_them(name):
    with pytest.raises(
        hhjax.NumericalError, match="In period 1, household 0 meets chances that are not prob"
    ):
        hhjax.moments(BY_AGE.replace(**{name: [1, 1.1, 1]}), n=1000)
    # Nothing follows the last period.
    assert_allclose(hhjax.moments(BY_AGE.replace(**{name: [1, 1, 7]}), n=1000)["jobless"], 0.2, atol=0.02)


def test_the_chances_of_a_first_state_are_checked():
    with pytest.raises(hhjax.NumericalError, match=r"In period 0, household 0 meets chances .*draw.choice"):
        hhjax.moments(BY_AGE.replace(start=1.1), n=1000)
    draw = hhjax.Draw(jax.random.key(0), 10)
    with pytest.raises(hhjax.InputError, match="one probability for each of its 3 values, not 2"):
        draw.choice([0, 1, 2], [0.5, 0.5])


def test_a_choice_has_its_chances_given_an_earlier_draw():
    draw = hhjax.Draw(jax.random.key(0), 20_000)
    old = draw.choice([0, 1], [0.75, 0.25])
    children = np.asarray(draw.choice([0, 2, 5], [0.5 - 0.4 * old, 0.5, 0.4 * old]))
    assert_allclose([np.mean(children == k) for k in (0, 2, 5)], [0.4, 0.5, 0.1], atol=0.002)
    assert np.all(np.asarray(old)[children == 5] == 1)


def test_the_chance_of_a_first_state_counts_in_a_derivative():
    share = lambda loses: hhjax.moments(Jobless(loses=loses), n=200_000)["jobless"]
    with warnings.catch_warnings(action="error"):
        assert_allclose(jax.jit(jax.jacfwd(share))(0.05), FINDS / (0.05 + FINDS) ** 2, rtol=0.02)


def test_a_comparison_among_the_first_states_draws_a_warning():
    def differentiate_in(name, **how):
        simulated = lambda x: hhjax.moments(Jobless(by_comparison=True).replace(**{name: x}), n=100, **how)
        jax.eval_shape(jax.jacfwd(simulated), 0.05)

    with pytest.warns(RuntimeWarning, match=r"in 'loses' miss .* first state 'jobless'.*draw.choice"):
        differentiate_in("loses")
    with warnings.catch_warnings(action="error"):
        differentiate_in("lives_on")
        differentiate_in("loses", initial={"jobless": 0})


def test_a_shock_between_a_markov_states_values_draws_a_warning():
    solution = hhjax.solve(BY_AGE)
    shocked = lambda formula: experiments.surprise(solution, 1, shock={"jobless": formula}, n=100)["jobless"]
    assert np.all(shocked(1.0)[:, 1] == 1)
    with pytest.warns(UserWarning, match=r"nearest of its values: 1 in place of 0\.75"):
        shocked(lambda jobless: 0.75 * jobless)
    with pytest.raises(hhjax.InputError, match="shock to jobless is NaN"):
        shocked(np.nan)


def test_a_stored_model_opens_whatever_its_survival(tmp_path, monkeypatch):
    with monkeypatch.context() as unchecked:
        unchecked.setattr("hhjax.declaration.checks._check_number", lambda *_: None)
        hhjax.save(tmp_path / "solution.hhjax", hhjax.solve(BY_AGE.replace(lives_on=[1.1, 1, 1])))
    with pytest.warns(UserWarning, match=r"stored model's survival is 1.1"):
        assert hhjax.load(tmp_path / "solution.hhjax").model.lives_on[0] == 1.1


def test_a_shock_to_a_markov_state_can_be_traced():
    solution = hhjax.solve(BY_AGE)
    jobless = lambda x: experiments.surprise(solution, 1, shock={"jobless": x}, n=100)["jobless"][:, 1].mean()
    assert jax.jvp(jobless, (1.0,), (1.0,)) == (1, 0)


class Graded(hhjax.Model):
    """Thirds rounded to three decimals sum to 0.999, and the fourth grade is never reached."""

    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets("A", np.linspace(0, 2, 5), resources=lambda A: A + 1),
            states={"grade": hhjax.Markov([0, 1, 2, 3], lambda: [0.333, 0.333, 0.333, 0.0])},
            utility=lambda C: jnp.log(C),
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0.0, "grade": 0}
        return hhjax.Economy(periods=3, discount=0.95, household=household, initial=initial)


def test_rounded_chances_never_draw_a_value_that_has_none():
    grades = hhjax.simulate(hhjax.solve(Graded()), n=20_000)["grade"][:, 1:]
    assert grades.max() == 2
    assert_allclose(grades.mean(), 1, atol=0.02)
