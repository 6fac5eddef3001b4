"""The sampler against a posterior that is known in closed form."""

import warnings
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import hhjax
from hhjax.estimation.sampling_diagnostics import diagnostics
from hhjax.estimation.sampling_ladder import Walk
from hhjax.numerics.tracing import is_traced
from hhjax.solver import Solver


class Direct(Solver):
    """Moments that are formulas of the parameters, so that there is nothing to solve."""

    periods = check = lambda self, model: None
    solve = is_sound = diagnose = at = simulate = None

    def moments(self, model, *_):
        x, y = model.pair
        if not is_traced(x) and x > model.doubt:
            warnings.warn("Out of range.", stacklevel=1)
        # There is no solution beyond the wall.
        solvable = jnp.where(model.z < model.wall, 0, jnp.nan)
        return {"sum": x + y, "x": x, "square": (model.z - 1) * (model.z + 1) + solvable}


class Toy(hhjax.Model):
    pair: tuple = (0.0, 0.0)
    z: float = 1.0
    wall: float = 9.0
    doubt: float = 9.0
    _solver: ClassVar = Direct()


TARGETS = {"sum": 1.0, "x": 0.2, "square": 0.0}
COVARIANCE = {"sum": 0.01**2, "x": 0.2**2, "square": 0.2**2}
Z = np.linspace(0, 2, 10_001)
DENSITY = np.exp(-(((Z**2 - 1) / 0.2) ** 2) / 2)


def run(model=None, **changes):
    settings = {"bounds": {"pair": (-3, 3), "z": (-2, 2)}, "weights": "optimal", "covariance": COVARIANCE}
    settings |= {"draws": 700, "warmup": 300, "progress": False}
    return hhjax.sample(model or Toy(), TARGETS, ["pair", "z"], **settings | changes)


@pytest.fixture(scope="module")
def posterior():
    return run(draws=4000)


def test_the_draws_follow_a_narrow_ridge_and_both_modes(posterior):
    draws = posterior.draws
    assert posterior.converged
    assert list(draws.columns) == ["pair[0]", "pair[1]", "z", "objective"]
    total, x = draws["pair[0]"] + draws["pair[1]"], draws["pair[0]"]
    # Each within about four standard errors of 1,000 effective draws.
    assert [total.mean(), total.std()] == pytest.approx([1, 0.01], abs=0.0013)
    assert [x.mean(), x.std()] == pytest.approx([0.2, 0.2], abs=0.025)
    assert (draws.z > 0).mean() == pytest.approx(0.5, abs=0.17)
    assert draws.z.abs().std() == pytest.approx(np.sqrt(np.cov(Z, aweights=DENSITY)), abs=0.01)
    assert posterior.table.loc["pair[0]", "90%"] == pytest.approx(0.2 + 1.2816 * 0.2, abs=0.045)
    gaps = ((total - 1) / 0.01) ** 2 + ((x - 0.2) / 0.2) ** 2 + ((draws.z**2 - 1) / 0.2) ** 2
    assert draws.objective.to_numpy() == pytest.approx(gaps.to_numpy())
    # Chi-squared with three degrees of freedom, times the temperature.
    assert posterior.ladder.objective.iloc[:2].to_numpy() == pytest.approx(
        3 * posterior.ladder.index[:2], rel=0.12
    )
    assert posterior.ladder.acceptance.between(0.15, 0.45).all()
    assert posterior.objective < 0.1 and sum(posterior.model.pair) == pytest.approx(1, abs=0.004)


def test_chains_stuck_in_different_modes_are_reported():
    with pytest.warns(hhjax.CalibrationWarning, match="not converged for .*z:"):
        posterior = run(temperatures=[1, 1.01, 1.02, 1.03], spread=1)
    assert not posterior.converged and posterior.table.r_hat_replicas["z"] > 1.4


@pytest.mark.filterwarnings("ignore::hhjax.CalibrationWarning")
def test_bounds_and_unsolvable_trials_cut_the_posterior():
    posterior = run(Toy(z=0.9, wall=1.0), bounds={"pair": (-3, 3), "z": (0, 2)})
    z = posterior.draws.z
    assert z.between(0, 1).all()
    assert z.mean() == pytest.approx(np.average(Z, weights=DENSITY * (Z < 1)), abs=0.014)
    assert (posterior.ladder.unsolved > 0.05).all()


def test_the_diagnostics_know_an_autoregression():
    shocks = np.random.default_rng(0).normal(size=(4000, 2, 4, 3))
    points = signal.lfilter([1], [1, -0.6], shocks, axis=0)
    points[:, 0, :, 1] += 3
    points[:, 0, :, 2] *= 10
    found = diagnostics(Walk(points, None, None, None, None, np.tile(np.arange(4), (4000, 2, 1))))
    assert found["ess"][0] == pytest.approx(8000 * 0.4 / 1.6, rel=0.15)
    assert found["r_hat"][0] < 1.01 and (found["r_hat"][1:] > 1.1).all()


@pytest.mark.filterwarnings("ignore::hhjax.CalibrationWarning")
def test_the_same_seed_gives_the_same_draws(posterior):
    assert run().draws.loc[0].equals(posterior.draws.loc[0].head(700))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"pair": (-3, 3)}}, "finite bounds for z"),
        ({"temperatures": [2, 1]}, "positive numbers that rise"),
        ({"temperatures": 2.5}, "temperatures must be a whole number"),
        ({"draws": 0}, "draws must be"),
        ({"spread": 2}, "spread must be"),
        ({"model": Toy(wall=0.0)}, "not finite"),
        ({"model": Toy}, "not its class"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(hhjax.HhjaxError, match=message):
        run(**changes)


def test_a_model_can_warn_of_the_best_point():
    with pytest.warns(UserWarning, match="Out of range"):
        run(Toy(doubt=0.05), draws=4000)
