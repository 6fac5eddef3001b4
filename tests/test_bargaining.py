"""Seeded properties of the bargaining protocols."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from hhjax.household import full_commitment, limited_commitment, mutual_consent, nash_bargain

NODES = jnp.array([0, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1])
COUPLES = 2000


@pytest.fixture(scope="module")
def couples():
    """Her surplus rises and his falls; some are content, or unhappy, at every weight."""
    rng = np.random.default_rng(0)
    rising = lambda: (
        np.cumsum(rng.exponential(size=(len(NODES), COUPLES)), axis=0) - rng.uniform(-2, 11, COUPLES)
    )
    return rising(), rising()[::-1].copy(), rng.uniform(size=COUPLES)


def equation_39(S_w, S_m, mu):
    hers, his = (lambda x: np.interp(x, NODES, S_w)), (lambda x: np.interp(x, NODES, S_m))
    if hers(mu) >= 0 and his(mu) >= 0:
        return mu
    for unhappy, other in ((hers, his), (his, hers)):
        if unhappy(mu) < 0 <= max(unhappy(0), unhappy(1)):
            indifferent = brentq(unhappy, 0, 1, xtol=1e-14)
            if other(indifferent) >= 0:
                return indifferent
    return np.nan


def test_limited_commitment_obeys_equation_39(couples):
    S_w, S_m, mu = couples
    expected = np.array([equation_39(S_w[:, i], S_m[:, i], mu[i]) for i in range(COUPLES)])
    assert (
        min(np.sum(case) for case in (np.isnan(expected), expected == mu, expected > mu, expected < mu)) > 100
    )
    for protocol in (limited_commitment, jax.vmap(limited_commitment, (None, 1, 1, 0))):
        found = jax.jit(protocol)(NODES, S_w, S_m, mu)
        assert_allclose(np.where(found.together, found.mu, np.nan), expected, atol=1e-12)
        assert np.array_equal(found.margin >= 0, found.together)


def test_the_constrained_spouse_is_left_at_zero_surplus(couples):
    found, mu = jax.jit(limited_commitment)(NODES, *couples), couples[2]
    assert_allclose(found.surplus_w[found.together & (found.mu > mu)], 0, atol=1e-12)
    assert_allclose(found.surplus_m[found.together & (found.mu < mu)], 0, atol=1e-12)
    assert np.minimum(found.surplus_w, found.surplus_m)[found.together].min() > -1e-12


def test_bargaining_mirrors_when_the_spouses_swap(couples):
    S_w, S_m, mu = couples
    for protocol, own, swapped in ((limited_commitment, mu, 1 - mu), (nash_bargain, 0.3, 0.7)):
        # The Nash rule needs surpluses that trace a frontier.
        rows = (
            (S_w, S_m)
            if protocol is limited_commitment
            else frontier(NODES * 0.98 + 0.01, *outside_options())
        )
        found = jax.jit(protocol)(NODES, *rows, own)
        mirrored = jax.jit(protocol)(1 - NODES[::-1], rows[1][::-1], rows[0][::-1], swapped)
        assert np.array_equal(found.together, mirrored.together)
        assert_allclose(found.mu, 1 - mirrored.mu, atol=1e-12)
        assert_allclose(found.surplus_w, mirrored.surplus_m, atol=1e-11)


def test_the_solvers_form_agrees_at_every_node(couples):
    S_w, S_m, _ = couples
    every = jax.jit(limited_commitment)(NODES, S_w, S_m)
    for k, mu in enumerate(NODES):
        assert_allclose(
            every.surplus_m[k], jax.jit(limited_commitment)(NODES, S_w, S_m, mu).surplus_m, atol=1e-12
        )


def test_a_surplus_of_exactly_zero_at_an_end_is_accepted():
    found = limited_commitment(NODES, NODES - 1, 1 - NODES, 0.4)
    assert found.together and found.mu == 1


def outside_options():
    return np.random.default_rng(2).uniform(-3.5, -0.3, (2, 300))


def frontier(mu, outside_w, outside_m):
    """Log utility from one cake, split in proportion to the weights."""
    return np.log(mu)[:, None] - outside_w, np.log(1 - mu)[:, None] - outside_m


@pytest.mark.parametrize("power", [0.5, 0.7])
def test_the_nash_weight_is_the_global_maximum_between_nodes(power):
    nodes, dense = np.linspace(0.02, 0.98, 25), np.linspace(0.02, 0.98, 20_001)
    S_w, S_m = frontier(dense, *outside_options())
    product = np.maximum(S_w, 0) ** power * np.maximum(S_m, 0) ** (1 - power)
    found = jax.jit(nash_bargain)(nodes, *frontier(nodes, *outside_options()), power)
    assert np.array_equal(found.together, product.max(axis=0) > 0) and not found.together.all()
    assert_allclose(found.mu[found.together], dense[product.argmax(axis=0)][found.together], atol=2e-3)


def test_a_bargain_at_a_switch_of_plans_has_the_value_of_the_best_lottery():
    # Her work raises what they share from 2.6 to 3.4, and costs her 0.5 utils. Surpluses jump at the switch.
    mu = np.linspace(0.05, 0.95, 901)
    plans = [
        (np.log(mu * pie / 1.5) + 0.6 - cost, np.log((1 - mu) * pie / 1.6) + 0.6)
        for pie, cost in ((2.6, 0), (3.4, 0.5))
    ]
    S_w, S_m = np.where(mu * 0.5 < np.log(3.4 / 2.6), plans[1], plans[0])
    outcome = nash_bargain(jnp.asarray(mu), jnp.asarray(S_w), jnp.asarray(S_m))

    chance = np.linspace(0, 1, 201)[:, None, None]
    mixed = [chance * a[::3, None] + (1 - chance) * b[None, ::3] for a, b in zip(*plans, strict=True)]
    products = np.prod(np.maximum(mixed, 0), axis=0)
    assert products.max() > 1.02 * products[[0, -1]].max()
    assert_allclose(outcome.surplus_w * outcome.surplus_m, products.max(), rtol=1e-3)


def test_full_commitment_and_mutual_consent_keep_the_weight(couples):
    S_w, S_m, mu = couples
    hers, his = (np.array([np.interp(mu[i], NODES, S[:, i]) for i in range(COUPLES)]) for S in (S_w, S_m))
    full, mutual = (jax.jit(protocol)(NODES, *couples) for protocol in (full_commitment, mutual_consent))
    assert full.together.all() and np.array_equal(mutual.together, (hers >= 0) | (his >= 0))
    assert np.array_equal(full.mu, mu) and np.array_equal(mutual.mu, mu)
    assert_allclose(full.surplus_w, hers, atol=1e-12)


@pytest.mark.parametrize("utils", [1e-25, 1e25])
@pytest.mark.parametrize("protocol", [limited_commitment, nash_bargain])
def test_float32_bargains_and_their_derivatives_hold_in_any_units(couples, protocol, utils):
    def bargained(utils):
        S_w, S_m = (jnp.asarray(utils * x) for x in couples[:2])
        mu = lambda gift: protocol(jnp.asarray(np.asarray(NODES)), (1 + gift) * S_w + utils * gift, S_m).mu
        return jax.jvp(mu, (0.0,), (1.0,))

    expected = bargained(1.0)
    assert np.abs(expected[1]).mean() > 0.01
    with jax.enable_x64(False):
        assert_allclose(bargained(utils), expected, rtol=1e-3, atol=1e-5)
