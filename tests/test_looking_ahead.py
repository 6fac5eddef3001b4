"""Derivatives count every random event that a row depends on, whichever period it falls in."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import BufferStock, Cohabitation, MarriageMarket
from hhjax.numerics.smoothing import score
from hhjax.panel import make_panel
from hhjax.panel_versions import on_versions

T = 4
CHANCES = np.array([0.25, 0.25])  # of dying, and of falling ill or recovering
EVERY_LIFE = np.array(list(itertools.product(["dies", "changes", "stays", "stays"], repeat=T - 1)))


def lives(events, chances):
    """Who is alive and who is ill, and the chance of each event that led to a row."""
    dies, changes = (np.pad(events == name, ((0, 0), (1, 0))) for name in ("dies", "changes"))
    chance = jnp.where(dies, chances[0], jnp.where(changes, chances[1], (1 - chances.sum()) / 2))
    return dies.cumsum(axis=1) == 0, changes.cumsum(axis=1) % 2.0, chance.at[:, 0].set(1)


def panel_of(ill, weight, likelihood=None):
    columns = {"ill": jnp.asarray(ill)}
    return make_panel(BufferStock(T=T), columns, hhjax.Smoothing(), weight=weight, likelihood=likelihood)


def looking_ahead(panel):
    ill, alive, first = panel["ill"], panel["alive"], panel["t"] == 0
    total, next_year = lambda x: x.sum(axis=1, keepdims=True), lambda x: jnp.roll(x, -1, axis=1)
    by_age = jax.vmap(lambda t: panel.mean(next_year(alive * ill), where=panel["t"] == t))(jnp.arange(2))
    return {
        "years lived": panel.mean(total(alive), where=first),
        "years ill, in every row": panel.mean(total(alive * ill)),
        "their variance": panel.variance(total(alive * ill), where=first),
        "recovery": panel.mean(1 - next_year(ill), where=ill * next_year(alive) * panel.aged(0, T - 2)),
        "ill at the end, among the young": panel.mean(ill[:, -1:], where=alive[:, -1:] * first),
        "age of those about to die": panel.mean(panel["age"], where=~next_year(alive)),
        "within the summary's own vmap": by_age[1],
        "ill now": panel.mean(ill),
    }


def exact(chances):
    alive, ill, chance = lives(EVERY_LIFE, chances)
    return looking_ahead(panel_of(ill, alive * chance.prod(axis=1, keepdims=True)))


def sampled(summary, events, chances):
    alive, ill, chance = lives(events, chances)
    likelihood = score(chance).cumprod(axis=1)
    return on_versions(summary, [panel_of(ill, alive * likelihood, likelihood)])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_sample_that_holds_every_life_in_proportion_gives_exact_slopes(mode):
    events = np.random.default_rng(0).permutation(EVERY_LIFE.repeat(8, axis=0))
    found = jax.jit(mode(lambda chances: sampled(looking_ahead, events, chances)))(CHANCES)
    for name, slope in jax.jit(jax.jacfwd(exact))(CHANCES).items():
        assert_allclose(found[name], slope, atol=1e-12, err_msg=name)


def test_events_after_those_that_a_row_depends_on_add_no_noise():
    events = np.random.default_rng(0).choice(EVERY_LIFE, 301)

    def summary(panel):
        ill, before = panel["ill"], jnp.roll(panel["ill"], 1, axis=1)
        return {
            "at first": panel.mean(ill + np.linspace(0, 1, 301)[:, None], where=panel.aged(0, 0)),
            "looking back": panel.mean(ill, where=(1 - before) * panel.aged(1, 1)),
            "looking ahead": panel.mean(
                jnp.roll(ill, -1, axis=1), where=jnp.roll(panel["alive"], -1, axis=1) * panel.aged(0, 0)
            ),
            "less a mean by age": panel.mean(ill - (ill / 7).mean(axis=0), where=panel.aged(1, 1)),
        }

    found = jax.jit(jax.jacfwd(lambda chances: sampled(summary, events, chances)))(CHANCES)
    _, ill, _ = lives(events[events[:, 0] != "dies"], CHANCES)
    # The share ill among the living, with their own frequencies, as the odds of the first event change.
    share = ill[:, 1].mean()
    slope = share * (1 - share) * np.array([2, 6])
    assert_allclose(found.pop("at first"), 0, atol=1e-12)
    for name, x in found.items():
        assert_allclose(x, slope, err_msg=name)


class Mortal(hhjax.Model):
    dies: float = 0.25
    changes: float = 0.25
    wage: float = 1.0

    def declare(self):
        flips = self.changes / (1 - self.dies)
        is_ill = lambda ill: ill * (1 - flips) + (1 - ill) * flips
        household = hhjax.Household(
            assets=hhjax.Assets(
                "A", np.linspace(0, 2, 5), resources=lambda A, ill: A + self.wage * (1 - ill / 2)
            ),
            states={"ill": hhjax.Markov([0, 1], lambda ill: [1 - is_ill(ill), is_ill(ill)])},
            utility=lambda C: jnp.log(C),
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0.0, "ill": 0}
        return hhjax.Economy(
            periods=T, discount=0.95, survival=1 - self.dies, household=household, initial=initial
        )


def test_a_declared_model_counts_later_deaths_and_markov_moves():
    simulated = lambda x: hhjax.moments(Mortal(dies=x[0], changes=x[1]), n=400_000, summary=looking_ahead)
    found = jax.jit(jax.jacfwd(simulated))(CHANCES)
    for name, slope in jax.jit(jax.jacfwd(exact))(CHANCES).items():
        assert_allclose(found[name], slope, rtol=0.02, atol=0.03, err_msg=name)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_pooling_by_hand_draws_a_warning_only_if_a_parameter_moves_chances(mode):
    def summary(panel):
        ill = panel["ill"]
        return {"by hand": jnp.mean(ill), "by helper": panel.mean(ill), "of ages": jnp.mean(panel["age"])}

    def differentiate_in(name):
        simulated = lambda x: hhjax.moments(Mortal().replace(**{name: x}), n=100, summary=summary)
        jax.eval_shape(mode(simulated), 0.3)

    with pytest.warns(RuntimeWarning, match="derivatives of 'by hand' miss the change in the chances"):
        differentiate_in("changes")
    with warnings.catch_warnings(action="error"):
        differentiate_in("wage")


def marrying(panel):
    married, alive, t, last = panel["married"], panel["alive"], panel["t"], panel.shape[1] - 1
    ahead, before = lambda x: jnp.roll(x, -1, axis=1), lambda x: jnp.roll(x, 1, axis=1)
    return {
        "ahead": panel.mean(ahead(married), where=(1 - married) * ahead(alive) * (t < last)),
        "back": panel.mean(married, where=(1 - before(married)) * (t > 0)),
        "periods lived": panel.mean(alive.sum(axis=1, keepdims=True), where=t == 0),
    }


@pytest.mark.slow
def test_cohabitation_gives_a_rate_one_slope_however_it_is_written():
    found = jax.jacfwd(lambda D: hhjax.moments(Cohabitation(T=6, D_married=D), n=5000, summary=marrying))(2.5)
    assert found["back"] < -0.01
    assert_allclose(found["ahead"], found["back"])


@pytest.mark.slow
def test_the_marriage_market_counts_later_deaths_and_weddings():
    # These pool with the panel's weights, and so must draw no warning.
    model_moments = lambda panel: panel.model.moments(panel)

    def simulated(survival):
        model = MarriageMarket(T=5, lambda_0=0.8, psi_m=survival, psi_w=survival).with_grids(wage=2)
        return hhjax.moments(model, n=200_000, summary=lambda panel: marrying(panel) | model_moments(panel))

    found = jax.jacfwd(simulated)(0.8)
    assert_allclose(found["ahead"], found["back"])
    assert_allclose(found["periods lived"], sum(t * 0.8 ** (t - 1) for t in range(5)), rtol=0.01)
