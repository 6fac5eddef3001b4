"""Partners of a random kind, in two periods with no reason to save, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax

N = 20_000


class Dating(hhjax.Model):
    """Singles meet in the second period. A partner earns 5 with the chance `rich`, and else 1."""

    rich: float = 0.13
    total: float = 1.0
    his_edge: float = 0.0
    by_threshold: bool = False

    def declare(self):
        def household(resources, utility, **states):
            assets = hhjax.Assets("A", 4 * np.linspace(0, 1, 8) ** 2, resources=resources)
            return hhjax.Household(
                assets=assets, utility=utility, consumption_range=(0.01, 30), states=states
            )

        y = hhjax.Markov([1, 5], np.eye(2))
        single = household(lambda A, y: A + y, lambda C: jnp.log(C), y=y)
        couple = household(lambda A, y_w, y_m: A + y_w + y_m, lambda C: (jnp.log(C),) * 2, y_w=y, y_m=y)
        threshold = lambda z: jnp.where(z > 1, 5, 1)
        meeting = hhjax.Meeting(
            probability=lambda t, y: (t == 1) + self.his_edge * (y == 5),
            shocks=["z"] * self.by_threshold,
            partner={"y": threshold if self.by_threshold else [self.total - self.rich, self.rich]},
        )
        marriage = hhjax.Marriage(
            single_w=single,
            single_m=single,
            mu=np.linspace(0.1, 0.9, 3),
            meeting=meeting,
        )
        initial = lambda _: {"A": 0, "y_w": 1, "y_m": 5, "married": 0}
        return hhjax.Economy(periods=2, discount=1, household=couple, marriage=marriage, initial=initial)


def test_the_solver_and_the_simulation_agree_on_the_chances_of_a_partner():
    solution = hhjax.solve(Dating())
    value = 0.13 * np.log(6) + 0.87 * np.log(2)
    for sex in "wm":
        assert_allclose(solution.at(t=0, status=f"single_{sex}", A=0, y=1)["V"], value, atol=1e-4)
    assert_allclose((hhjax.simulate(solution, n=N)["y_m"][:, 1] == 5).mean(), 0.13, atol=0.01)


@pytest.mark.parametrize("fault", [{"total": 1.2}, {"his_edge": 0.5}])
def test_a_meetings_chances_are_checked_for_men_too(fault):
    with pytest.raises(hhjax.NumericalError, match=r"In period 1, .* chances that are not probabilities"):
        hhjax.simulate(hhjax.solve(Dating(**fault)), n=N)


@pytest.mark.slow
def test_derivatives_count_the_chances_of_a_partner():
    summary = lambda panel: {"y": panel.mean(panel["y_m"], where=panel.aged(1, 1))}
    mean = lambda rich: hhjax.moments(Dating(rich=rich), n=N, summary=summary)["y"]
    assert_allclose(jax.jacfwd(mean)(0.3), 5 - 1, rtol=0.03)


def test_a_kind_that_jumps_with_a_shock_warns():
    with pytest.warns(UserWarning, match="partner's y is a Markov state that jumps with a shock"):
        jax.eval_shape(hhjax.solve, Dating(by_threshold=True))
