"""The deposit stage alone, against a search over every split of cash."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hhjax.household import Continuation, invert_marginal_utility, optimal_deposit

SAVINGS, BALANCES = 4 * np.linspace(0, 1, 200) ** 1.5, np.linspace(0, 8, 200)
M, N = np.linspace(0.2, 4, 20), np.linspace(0, 3, 7)


def utility(c, xp=jnp):
    return xp.log(c) + 0.2 * xp.sqrt(c)


def bonus(d, size, xp=jnp):
    """Neither its slope nor that of utility has an inverse in closed form here."""
    return size * (xp.log1p(d) + 0.5 * (1 - xp.exp(-2 * d)))


def future(a, b, xp=jnp):
    """The better of two regimes, so not concave. One needs cash, and the other a large balance."""
    liquid = 0.5 * xp.log(0.6 + a) + 0.6 * xp.log(1 + a + b)
    return xp.maximum(liquid, 2.6 * xp.log(1 + 0.8 * a + b) - 2.3)


@jax.jit
def plan_for(size):
    a, b = jnp.meshgrid(SAVINGS, BALANCES, indexing="ij")
    tables = Continuation(future(a, b), *jax.grad(lambda a, b: future(a, b).sum(), (0, 1))(a, b))
    C = jnp.geomspace(0.01, 50, 100)
    inverse = invert_marginal_utility(C, jax.vmap(jax.grad(utility))(C))
    return optimal_deposit(SAVINGS, BALANCES, tables, M, N, utility, inverse, lambda d: bonus(d, size))


@pytest.mark.parametrize("size", [0.0, 0.05, 0.4])
def test_it_finds_the_global_maximum_without_any_inverse(size):
    plan = jax.device_get(plan_for(size))
    m, n = np.meshgrid(M, N, indexing="ij")
    worth = lambda m, n, a, d: utility(m - a - d, np) + future(a, n + d + bonus(d, size, np), np)
    spent, deposited = (x.ravel() for x in np.meshgrid(np.linspace(0, 0.95, 150), np.linspace(0, 1, 150)))
    kept = m[..., None] * spent
    best = worth(m[..., None], n[..., None], kept * (1 - deposited), kept * deposited).max(axis=-1)
    own = worth(m, n, plan.savings, plan.deposit)
    assert plan.savings.min() == 0 and plan.deposit.min() == 0
    assert np.all(own > best - 1e-6)
    np.testing.assert_allclose(plan.value, own, atol=1e-6)
    assert np.diff(plan.consumption, axis=0).min() < 0, "the example should have jumps"


def test_levels_of_cash_must_be_sorted():
    with pytest.raises(ValueError, match="m must rise"):
        optimal_deposit(SAVINGS, BALANCES, None, M[::-1], N, utility, None, None)
