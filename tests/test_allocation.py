"""Within-period problems beyond the textbook's, and consumption at the ends of its tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.declaration.model import as_arrays
from hhjax.household import allocate
from hhjax.programs import checked_tables

# Utility, the values of its parameter, and l in closed form.
SPLITS = {
    "hours that hurt, beside rest": (
        lambda a, C, l, h: jnp.log(C) + a * jnp.log(l) - l**2,
        [0.01, 0.5, 0.5001, 1, 3],
        lambda a: jnp.minimum(jnp.sqrt(a / 2), 1),
    ),
    "two chores": (lambda a, C, l, h: -1e9 / C - l**2 - a * h**2, [0.01, 1, 4], lambda a: a / (1 + a)),
    "subsistence": (
        lambda a, C, l, h: 0.03 * jnp.log(l - a) + jnp.log(h),
        [0, 0.2, 0.5, 0.95],
        lambda a: a + (1 - a) * 0.03 / 1.03,
    ),
}


def split(utility, hours=1.0):
    found = allocate(lambda amounts: utility(**amounts), {("C",): 0.1, ("l", "h"): hours})
    return found.amounts["l"], found.converged


@pytest.mark.parametrize("name", SPLITS)
def test_a_split_and_its_derivative_match_the_closed_form(name):
    utility, values, exact = SPLITS[name]
    leisure = jax.value_and_grad(lambda a: split(lambda **x: utility(a, **x)), has_aux=True)
    (found, converged), slope = jax.jit(jax.vmap(leisure))(jnp.array(values, float))
    assert converged.all()
    assert_allclose([found, slope], jax.vmap(jax.value_and_grad(exact))(jnp.array(values, float)), atol=1e-9)


def test_subsistence_in_one_budget_and_hours_that_hurt_in_another():
    utility = lambda x: jnp.log(x["food"] - 0.6) + jnp.log(x["other"]) + 0.1 * jnp.log(x["h"]) - x["h"] ** 2
    found = jax.jit(lambda: allocate(utility, {("food", "other"): 0.8, ("rest", "h"): 1.0}))()
    assert found.converged
    assert_allclose([found.amounts["food"], found.amounts["h"]], [0.7, 0.05**0.5], rtol=1e-9)


def test_a_minimum_is_not_taken_for_the_optimum():
    found, converged = jax.jit(lambda: split(lambda C, l, h: jnp.log(l**2 + h**2)))()
    assert not converged or min(found, 1 - found) < 1e-12


def test_a_budget_of_little_worth_is_split_well_in_32_bits():
    with jax.enable_x64(False):
        found, converged = jax.jit(lambda: split(lambda C, l, h: -(C**-3) - 81 * l**-3 - h**-3, 5000.0))()
    assert converged
    assert_allclose(found, 3750, rtol=1e-4)


def saver(**household):
    class Saver(hhjax.Model):
        def declare(self):
            assets = hhjax.Assets("A", 8 * jnp.linspace(0, 1, 60) ** 2, resources=lambda A: A + 0.1)
            own = hhjax.Household(assets=assets, **{"consumption_range": (0.01, 50)} | household)
            return hhjax.Economy(periods=2, discount=0.9, household=own, initial=lambda draw: {"A": 0.1})

    return Saver()


def test_a_second_optimum_below_subsistence_warns_and_the_remedy_works():
    bare, hours = (lambda C, l, h: jnp.log(C) - 0.2 / (l - 0.6) - 1 / h), {("l", "h"): 1.0}
    with pytest.warns(RuntimeWarning, match="far from concave in l"):
        checked_tables(as_arrays(saver(utility=bare, endowments=hours)), hhjax.Method())
    mended = saver(utility=lambda C, l, h: jnp.where(l > 0.6, bare(C, l, h), jnp.nan), endowments=hours)
    assert_allclose(hhjax.within_period(mended, C=1.0)["l"], 0.6 + 0.4 / (1 + 5**0.5), rtol=1e-10)


def test_a_solve_searches_further_where_the_equal_split_leads_nowhere():
    model = saver(utility=lambda C, h: jnp.log(C) + 0.1 * jnp.log(h) - h**2, endowments={("h", "rest"): 1.0})
    assert_allclose(hhjax.solve(model).at(t=1, A=1.0)["h"], 0.05**0.5, rtol=1e-9)


def test_an_endowment_of_nothing_is_named():
    model = saver(
        utility=lambda C, l, h: jnp.log(C * l * h),
        choices={"work": [0, 1]},
        endowments={("l", "h"): lambda work: 1 - work},
    )
    with pytest.raises(hhjax.NumericalError, match="endowment of l, h is 0 in period 0 at work=1"):
        checked_tables(as_arrays(model), hhjax.Method())


def test_exponential_utility_warns_of_its_inverse_until_the_table_is_fine():
    model = saver(utility=lambda C: -jnp.exp(-2 * C) / 2, consumption_range=(0.05, 50))
    with pytest.warns(RuntimeWarning, match="over 1% off at some C up to 0.2"):
        checked_tables(as_arrays(model), hhjax.Method())
    inverse = checked_tables(as_arrays(model.with_grids(C=2000)), hhjax.Method())[""].inverse
    C = np.geomspace(0.1, 5, 50)
    assert_allclose(jax.tree.map(lambda x: x[0], inverse)(np.exp(-2 * C)), C, rtol=1e-3)


def test_consumption_beyond_its_range_is_reported_as_it_is_and_flagged():
    outputs = {"rate": lambda C, resources: 1 - C / resources}
    solution = hhjax.solve(saver(utility=lambda C: -1 / C, consumption_range=(0.5, 5), outputs=outputs))
    poor = solution.at(t=1, A=0.1)
    assert_allclose([poor["rate"], poor["u"], poor["V"]], [0, -2 - 4 * 0.3, -2 - 4 * 0.3], atol=1e-12)
    assert hhjax.simulate(solution, n=4).off_grid == 1
    with pytest.warns(RuntimeWarning, match="above the consumption_range"):
        solution.at(t=1, A=7.0)
