"""The summaries of a panel, on columns made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import hhjax
from hhjax.models import BufferStock
from hhjax.panel import make_panel

X = np.random.default_rng(0).normal(size=(50, 4))
SUMMARIES = {
    "mean": ((), np.mean),
    "variance": ((), np.var),
    "quantile": ((0.3,), lambda x: np.quantile(x, 0.3, method="inverted_cdf")),
    "share_below": ((-0.5,), lambda x: np.mean(x <= -0.5)),
}


@pytest.fixture(scope="module")
def panel():
    return make_panel(BufferStock(T=4), {"x": jnp.asarray(X)}, hhjax.Smoothing(), weight=jnp.ones(X.shape))


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_missing_value_shows_unless_its_row_is_left_out(panel, name):
    arguments, plain = SUMMARIES[name]
    summary, logs = getattr(panel, name), jnp.log(panel["x"])
    assert_allclose(summary(logs, *arguments, where=X > 0), plain(np.log(X[X > 0])), rtol=1e-12)
    for x, where in ((logs, 1), (X, X > 99)):
        with pytest.warns(RuntimeWarning, match="summary of the panel is NaN"):
            assert np.isnan(summary(x, *arguments, where=where))


def test_a_missing_value_that_is_left_out_leaves_the_gradient_of_a_variance(panel):
    variance = lambda scale: panel.variance(jnp.where(X > 0, scale * X, jnp.nan), where=X > 0)
    assert_allclose(jax.grad(variance)(1.0), 2 * np.var(X[X > 0]), rtol=1e-12)


def test_a_mean_can_be_mapped_over_columns_while_the_weights_move():
    @jax.jit
    def means(tilt):
        panel = make_panel(BufferStock(T=4), {}, hhjax.Smoothing(), weight=1 + tilt * X)
        return jax.vmap(panel.mean)(jnp.stack([X, 2 * X]))

    assert_allclose(jax.jacfwd(means)(0.0), [np.var(X), 2 * np.var(X)], rtol=1e-12)


def test_a_name_in_place_of_a_column_is_explained(panel):
    with pytest.raises(hhjax.InputError, match=r"write panel\['x'\]"):
        panel.mean(panel["x"], where="x")


# Every ninth row of this panel falls in one of five periods.
Z, NOISE = np.random.default_rng(1).normal(size=(2, 10_000, 45))
SKEW = 1.5


@jax.jit
def slopes(z, noise, where, limit, share, threshold, smoothing):
    """Of a quantile and a share of lognormal wealth that is cut off at `limit`.

    The first of two parameters moves the values and the second the weights. Each raises the mean of z by one.
    """

    def summaries(moves):
        wealth = jnp.maximum(jnp.exp(SKEW * (z + moves[0] * (1 + noise / 2))), limit)
        panel = make_panel(BufferStock(T=45), {}, smoothing, weight=jnp.exp(moves[1] * z))
        return jnp.stack([panel.quantile(wealth, share, where), panel.share_below(wealth, threshold, where)])

    return jax.jacfwd(summaries)(jnp.zeros(2))


def against_closed_form(share, *, where=1.0, at_limit=0.0, window=0.01):
    """`slopes` over their true values, at the `share` quantile or at the limit if that is higher."""
    z = norm.ppf(max(share, at_limit))
    limit, wealth = np.exp(SKEW * norm.ppf(at_limit)), np.exp(SKEW * z)
    found = slopes(Z, NOISE, np.ones(Z.shape) * where, limit, share, wealth, hhjax.Smoothing(quantile=window))
    return np.asarray(found) / [[SKEW * wealth], [-norm.pdf(z)]]


@pytest.mark.parametrize("share", [0.01, 0.5, 0.98, 0.99])
def test_slopes_hold_in_the_tails_of_a_skewed_column(share):
    assert_allclose(against_closed_form(share), 1, rtol=0.15)


@pytest.mark.parametrize("where", [np.arange(45) == 20, np.arange(10_000)[:, None] < 200])
def test_slopes_hold_at_one_age_and_in_a_rare_group(where):
    assert_allclose(against_closed_form(0.5, where=where), 1, rtol=0.25)


@pytest.mark.parametrize("share", [0.255, 0.26, 0.27])
def test_slopes_hold_just_above_a_mass_at_a_limit(share):
    assert_allclose(against_closed_form(share, at_limit=0.25), 1, rtol=0.05)


def test_within_a_mass_at_a_limit_the_share_moves_and_the_quantile_stays():
    of_quantile, of_share = against_closed_form(0.245, at_limit=0.25)
    assert_allclose(of_quantile, 0, atol=0.03)
    assert_allclose(of_share, 1, rtol=0.05)


@pytest.mark.parametrize("line", [0.3, 0.45, 0.5, 0.55])
def test_a_mass_beside_a_threshold_gives_its_share_no_slope(line):
    def poor(benefit, wage):
        income = jnp.where(np.arange(10_000)[:, None] < 2000, benefit, wage * jnp.exp(0.25 * Z))
        panel = make_panel(BufferStock(T=45), {}, hhjax.Smoothing(), weight=jnp.ones(Z.shape))
        return panel.share_below(income, line)

    in_benefit, in_wage = jax.jit(jax.jacfwd(poor, (0, 1)))(0.4, 1.0)
    assert in_benefit == 0
    assert_allclose(in_wage, -0.8 * norm.pdf(np.log(line) / 0.25) / 0.25, atol=0.03)


def test_without_smoothing_a_share_moves_only_with_the_weights():
    assert_allclose(against_closed_form(0.5, window=0.0)[1], [0, 1], rtol=0.01)
