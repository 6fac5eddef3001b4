"""A dreadful life apart must not show in a marriage that never ends."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax

T, R, RHO, LOVE = 10, 1.03, 5.0, 0.1
A = np.array([0.2, 0.5, 1.1, 2.0, 6.0])


class Wedded(hhjax.Model):
    income_single_w: float = 1.0
    cost: float = 0.0
    resolved: bool = True

    def declare(self):
        u = lambda c: hhjax.crra(c, RHO)

        def household(income, **own):
            assets = hhjax.Assets("A", 12 * np.linspace(0, 1, 30) ** 2, resources=lambda A: R * A + income)
            return hhjax.Household(assets=assets, consumption_range=(0.01, 40), **own)

        love = hhjax.Continuous(
            np.linspace(-1, 1, 5), shock=lambda x, z: x + 0.2 * z, resolution=13 if self.resolved else None
        )
        couple = household(
            2.0,
            states={"love": love},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (u(c_w), u(c_m)),
            bonus=lambda love: love,
        )
        marriage = hhjax.Marriage(
            single_w=household(self.income_single_w, utility=lambda C: u(C)),
            single_m=household(1.0, utility=lambda C: u(C)),
            mu=np.linspace(0.3, 0.7, 3),
            commitment="full",
            divorce_cost=lambda A: self.cost * (1 + A),
        )
        initial = lambda _: {"A": 0, "love": 0}
        return hhjax.Economy(periods=T, discount=1 / R, household=couple, marriage=marriage, initial=initial)


def answers(**parameters):
    return hhjax.solve(Wedded(**parameters)).at(t=0, status="married", A=A, love=LOVE, mu=0.5)


# The couple consumes the same in every period, half of it each, and expects its love to last.
ANNUITY = np.sum(R ** -np.arange(T))
C = 2 + R * A / ANNUITY
V = ANNUITY * ((C / 2) ** (1 - RHO) / (1 - RHO) + LOVE)


@pytest.mark.parametrize(
    ("bits", "resolved"),
    [
        (32, True),
        pytest.param(32, False, marks=pytest.mark.slow),
        pytest.param(64, True, marks=pytest.mark.slow),
    ],
)
def test_a_couple_keeps_to_its_closed_form(bits, resolved):
    with jax.enable_x64(bits == 64):
        plain = answers(resolved=resolved)
        for dreadful in ({"income_single_w": 0.2}, {"cost": 1e8}):
            found = answers(resolved=resolved, **dreadful)
            assert_allclose(found["C"], C, rtol=1e-3)
            assert_allclose([found["V_w"], found["V_m"]], [V, V], atol=2e-3)
        assert_allclose(found["S_m"] - plain["S_m"], 1e8 * (1 + A), rtol=1e-5)

        with pytest.warns(RuntimeWarning, match="V, V_w and V_m are spoilt by rounding"):
            assert_allclose(answers(resolved=resolved, income_single_w=0.0)["C"], C, rtol=1e-3)
