"""A comparison that loses part of a derivative draws a warning, and no other does."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.declared import solver_of
from hhjax.declared_panel import panel_from
from hhjax.engine.problem import Period
from hhjax.engine.records import blank_record, unsafe_to_compare
from hhjax.models import Pension, TimeAllocation
from hhjax.numerics.steps import steps_in
from hhjax.panel import make_panel
from hhjax.raw_comparisons import compared_by_hand

KNOTS = jnp.array([0.0, 1.0, 2.0])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: x < 1,
        lambda x, y: jnp.mean((x < 1) & (y > 0)),
        lambda x, y: y * (jnp.log(x) >= jnp.roll(y, 1)),
        lambda x, y: jnp.where(x == 0, y, 0),
        lambda x, y: jnp.any(jnp.isclose(x, 0)).astype(float),
        lambda x, y: jnp.select([x < 0, x < 1], [0, 1], 2),
        lambda x, y: jnp.where(x > 0, x * (x > 1), 0),
        lambda x, y: y[jnp.searchsorted(jnp.cumsum(x), y)],
        lambda x, y: jnp.mean(y, where=jnp.digitize(x, KNOTS) == 1),
        lambda x, y: jnp.floor(x) + y,
        jax.jit(lambda x, y: jax.lax.map(jnp.square, 2.0 * (x < 1))),
    ],
)
def test_a_step_is_found(formula):
    assert steps_in(jax.make_jaxpr(formula)(KNOTS, KNOTS).jaxpr, 0) == [True]


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: x * (y > 1),
        lambda x, y: jnp.where(x > 1, 0.3 * (x - 1), 0),
        lambda x, y: jnp.log(jnp.where(x > 0, x, 1)),
        lambda x, y: jnp.clip(x, 0, 1) + jax.nn.relu(x) + jnp.abs(x) + jnp.nan_to_num(x),
        lambda x, y: jnp.interp(x, KNOTS, KNOTS**2),
        lambda x, y: jnp.sum(x * jnp.argsort(jnp.argsort(x))) + jnp.quantile(x, 0.3),
        lambda x, y: jnp.nanmean(x) + jnp.nanvar(x) + jnp.median(x) + jnp.corrcoef(x, y)[0, 1],
        lambda x, y: jnp.linalg.lstsq(jnp.stack([x, y], 1), x)[0],
        lambda x, y: jnp.linalg.solve(jnp.outer(x, y), y),
        lambda x, y: jnp.where(x.mean() > 0, y.mean(), 0),
        lambda x, y: y * (jax.lax.stop_gradient(x) < 1),
    ],
)
def test_what_is_continuous_has_no_step(formula):
    assert steps_in(jax.make_jaxpr(formula)(KNOTS, KNOTS).jaxpr, 0) == [False]


class Worker(hhjax.Model):
    beta: float = 0.95
    risk: float = 0.1

    def declare(self):
        earnings = lambda y, work: jnp.exp(y) * work
        budget = lambda A, y, work: A + 0.3 + earnings(y, work)
        household = hhjax.Household(
            assets=hhjax.Assets("A", np.linspace(0, 5, 6), resources=budget),
            states={
                "y": hhjax.Continuous(np.linspace(-1, 1, 3), shock=lambda y, z: 0.9 * y + self.risk * z),
                "ill": hhjax.Markov([0, 1], [[0.9, 0.1], [0.5, 0.5]]),
            },
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work, ill: -(0.5 + ill) * work,
            outputs={"earnings": earnings, "hours": lambda work: 40 * work},
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": draw.uniform(), "y": 0.0, "ill": 0}
        return hhjax.Economy(periods=3, discount=self.beta, household=household, initial=initial)


def of_worker(panel):
    A, C, works = panel["A"], panel["C"], panel.indicator("work", lambda work: work > 0)
    return {
        "constrained": panel.mean(panel["savings"] <= 0),
        "of the poor": panel.quantile(C, 0.5, where=panel.indicator("A", lambda A: A < 1)),
        "lucky": panel.mean(panel["y"] > 0),
        "low earners": panel.mean(panel["earnings"] < 0.8),
        "earners": panel.mean(panel["earnings"] > 0),
        "full time": panel.mean(panel["hours"] >= 35),
        "working": panel.mean(panel["work"] > 0),
        "ill": panel.mean(panel["ill"] == 1, where=panel["t"] > 0),
        "by helpers": panel.share_below(A, 1, where=C)
        + panel.quantile(A, 0.5, works)
        + panel.variance(works, C),
    }


def named(mode, model, parameter, **how):
    """The moments that are warned of, by column."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        simulated = lambda x: hhjax.moments(model.replace(**{parameter: x}), n=100, **how)
        jax.eval_shape(mode(simulated), getattr(model, parameter))
    quoted = [re.findall("'(.*?)'", str(warning.message).partition(", as a")[0]) for warning in caught]
    return {column: moments for *moments, column in quoted}


@pytest.mark.slow
def test_only_columns_that_drift_with_the_parameter_are_named():
    exogenous = {"y": ["lucky"], "earnings": ["low earners"]}
    chosen = {"savings": ["constrained"], "A": ["of the poor"]}
    assert named(jax.jacfwd, Worker(), "risk", summary=of_worker) == chosen | exogenous
    assert named(jax.jacrev, Worker(), "beta", summary=of_worker) == chosen
    assert named(jax.jit, Worker(), "beta", summary=of_worker) == {}


def test_a_model_with_its_own_solver_is_warned_of_too():
    summary = lambda panel: {"depositing": panel.mean(panel["d"] > 0), **panel.model.moments(panel)}
    model = Pension(T=2).with_grids(m=10, n=10)
    assert named(jax.jacfwd, model, "chi", summary=summary) == {"d": ["depositing"]}


def of_couples(panel):
    married = panel["married"]
    return {
        "apart": panel.mean(panel["C_single_w"] > 0),
        "of wives": panel.mean(panel["K_w"], where=married == 1),
        "working": panel.mean(panel["l_w"] > 0, where=married),
        "skilled": panel.mean(panel["K_w"], where=panel["type_w"] > 0),
        **panel.model.moments(panel),
    }


@pytest.mark.parametrize("twins", [True, False])
def test_without_twins_choices_and_the_status_need_helpers_too(twins):
    model = TimeAllocation(T=20)
    period, population = Period(model, 0, 0), solver_of(model).population(model, 16, None)
    blank = lambda: panel_from(model, blank_record(period, (16, 20)), population, hhjax.Smoothing())
    jumping = {} if twins else {"married": ["of wives"], "l_w": ["working"]}
    assert (
        compared_by_hand(of_couples, blank, unsafe_to_compare(period, twins))
        == {"C_single_w": ["apart"]} | jumping
    )


def test_the_manuals_mean_below_a_threshold_has_the_whole_slope():
    def of_the_poor(shift):
        A = shift + np.linspace(0, 2, 20_000)[:, None]
        panel = make_panel(Worker(), {"A": A}, hhjax.Smoothing(), weight=jnp.ones(A.shape))
        C = 1 + A
        return panel.mean(C) * panel.share_below(A, 1, where=C) / panel.share_below(A, 1)

    # The poor's assets are even from the shift to one.
    assert_allclose(jax.jit(jax.value_and_grad(of_the_poor))(0.2), (1.6, 0.5), rtol=2e-3)


class Stepped(hhjax.Model):
    threshold: float = 0.1
    spread: float = 0.3
    ceiling: float = 1.0
    mean: float = 1.0
    kinked: bool = False

    def declare(self):
        def resources(A, y, level):
            return A + level * (1 + (level < self.mean)) + (y < self.threshold) + 0.2 * (self.ceiling >= A)

        household = hhjax.Household(
            assets=hhjax.Assets(
                "A", jnp.arange(5.0), resources=resources, kinks=[self.ceiling] * self.kinked
            ),
            states={
                "y": hhjax.Continuous(KNOTS - 1, shock=lambda y, z: self.spread * z),
                "level": hhjax.Markov([0.5, 1.5], np.eye(2)),
            },
            utility=lambda C: jnp.log(C),
            outputs={"poor": lambda C: C < 1, "low": lambda level: level < 1},
            consumption_range=(0.1, 10),
        )
        initial = lambda draw: {"A": 0, "y": 0, "level": self.mean + draw.normal()}
        return hhjax.Economy(periods=2, discount=0.9, household=household, initial=initial)

    def moments(self, panel):
        return {"poverty": panel.mean(panel["poor"]), "share": panel.mean(panel["low"])}


@pytest.mark.parametrize("kinked", [False, True])
def test_a_step_in_a_declaration_is_named(kinked):
    found = lambda model: hhjax.moments(model, n=10, smoothing=hhjax.Smoothing(twins=False))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.eval_shape(lambda model: jax.jvp(found, (model,), (model,)), Stepped(kinked=kinked))
    named = {tuple(re.findall(r"'(\w+)'", str(x.message))[:2]) for x in caught}
    assert named == {
        ("threshold",),
        ("y",),
        ("poverty", "poor"),
        ("mean", "level"),
        *[("ceiling",)] * (not kinked),
    }
