"""Summaries count a jump to a twin whole, on columns made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import BufferStock
from hhjax.numerics.jumps import Twins, versions_with_twins
from hhjax.panel import make_panel
from hhjax.panel_versions import on_versions, with_rows

N, T = 128, 3
_random = np.random.default_rng(0)
OWN, TWIN = np.exp(_random.normal(size=(2, N, T)))
DRIFT, STAKE = _random.normal(size=(N, T)), _random.normal(size=(N, 1))
# The controls have no twin, and the others stand in for them.
COUNTED = STAKE * (np.arange(N)[:, None] % 64 > 0) * 64 / 63


def panel_of(x, weight=1.0):
    weight = jnp.ones(x.shape) * weight
    return make_panel(BufferStock(T=T), {"x": x}, hhjax.Smoothing(), weight=weight)


def along_lines(move, twins=TWIN):
    return OWN + move * (DRIFT + STAKE * (OWN - twins))


def slope(summary, mode=jax.jacfwd, twins=TWIN, has_lines=True):
    def found(move):
        own = along_lines(move, twins if has_lines else OWN)
        others = Twins(twins, move * STAKE, np.full((N, 1), has_lines))
        versions, stake = versions_with_twins(own, OWN + move * DRIFT, others)
        panel = panel_of(own)
        return on_versions(summary, [with_rows(panel, {"x": x}, {}) for x in versions], stake)

    return jax.jit(mode(found))(0.0)


def bending(panel):
    x = panel["x"]
    logs, growth = jnp.log(x), jnp.log(x / jnp.roll(x, 1, axis=1))
    return jnp.array(
        [
            panel.mean(logs, where=x > 1),
            panel.variance(growth, where=panel.aged(1, 2)),
            panel.mean(jnp.log(x / panel.mean(x))),
            panel.mean(jnp.stack([logs, x**3])),
            panel.mean(panel["age"]),
            *jax.vmap(panel.mean)(jnp.stack([logs, 1 / x])),
        ]
    )


@pytest.mark.parametrize(("mode", "has_lines"), [(jax.jacfwd, True), (jax.jacrev, True), (jax.jacfwd, False)])
def test_a_jump_counts_as_weight_that_passes_from_twin_to_household(mode, has_lines):
    def pooled(move):
        own = OWN + move * (DRIFT + has_lines * (STAKE - COUNTED) * (OWN - TWIN))
        return bending(panel_of(np.vstack([own, TWIN]), np.vstack([1 + move * COUNTED, -move * COUNTED])))

    found = slope(bending, mode, has_lines=has_lines)
    assert_allclose(found, (pooled(1e-7) - pooled(-1e-7)) / 2e-7, rtol=1e-5, atol=1e-7)


def test_what_a_summary_works_out_across_households_by_itself_keeps_its_lines():
    def summary(panel):
        x = panel["x"]
        return jnp.array([jnp.mean(x), panel.mean(x / jnp.mean(x)), panel.variance(x - x.mean(axis=0))])

    assert_allclose(slope(summary), jax.jacfwd(lambda h: summary(panel_of(along_lines(h))))(0.0), atol=1e-12)


def test_a_summary_that_cannot_be_mapped_keeps_its_lines():
    def summary(panel):
        x = panel["x"]
        median = jax.pure_callback(np.median, jax.ShapeDtypeStruct((), float), jax.lax.stop_gradient(x))
        return panel.mean(x) / median

    assert_allclose(slope(summary), np.mean(DRIFT + STAKE * (OWN - TWIN)) / np.median(OWN), rtol=1e-12)


def test_a_twin_with_no_logarithm_leaves_the_derivative_finite():
    twins = np.where(np.arange(N)[:, None] == 5, 0, TWIN)
    assert np.isfinite(slope(lambda panel: panel.mean(jnp.log(panel["x"])), twins=twins))
