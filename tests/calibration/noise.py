"""Standard errors and tests under simulation noise."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hhjax
from calibration.case import TRUTH, N, calibrate


class TwoWages(hhjax.Model):
    """With one period, all of A and the wage is consumed."""

    gap: float = 1.0

    def declare(self):
        assets = hhjax.Assets("A", np.arange(5.0), resources=lambda A, skill: A + 1 + self.gap * skill)
        household = hhjax.Household(assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.5, 9))
        types, initial = {"skill": [0.5, 0.5]}, lambda _: {"A": 0}
        return hhjax.Economy(periods=1, discount=1, household=household, types=types, initial=initial)

    def moments(self, panel):
        return {"skilled": panel.mean(panel["C"], where=panel["skill"])}


def test_simulation_noise_counts_the_dealing_of_types_to_a_users_households():
    survey = pd.DataFrame({"A": np.linspace(0, 3, N)})
    fit = calibrate({"skilled": 3.0}, TwoWages(), ["gap"], initial=survey, weights=None, covariance=[1e-12])
    expected = survey.A.std() / N**0.5  # of the mean of a half, drawn without replacement
    survey["A"] = 0.0
    assert_allclose(fit.inference(replications=200).table.se, expected, rtol=0.15)

    fit.moments["skilled"] *= 100  # as if its summary had been edited since
    with pytest.warns(hhjax.CalibrationWarning, match="skilled was 300 in this fit and now comes out as 3,"):
        fit.inference(replications=2)


def test_the_j_test_is_hotellings_for_a_covariance_from_few_draws(tmp_path):
    names = ["young", "old", "risk"]
    covariance = pd.DataFrame(np.diag([1e-2, 1e-2, 1e-4]), names, names)
    covariance.attrs["degrees_of_freedom"] = 9
    targets = {name: 1.1 * float(x) for name, x in hhjax.moments(TRUTH, n=N).items()}
    hhjax.save(tmp_path / "fit.hhjax", calibrate(targets, covariance=covariance))
    fit = hhjax.load(tmp_path / "fit.hhjax")
    for result in (fit.inference(replications=0), fit.inference(covariance, replications=0)):
        assert_allclose(result.j_pvalue, stats.f.sf(result.j_statistic, 1, 9))
    known = fit.inference(covariance.to_numpy(), replications=0)
    assert_allclose(known.j_pvalue, stats.chi2.sf(known.j_statistic, 1))
    covariance.attrs["degrees_of_freedom"] = "many"
    with pytest.raises(hhjax.InputError, match="degrees_of_freedom must be a positive number"):
        fit.inference(covariance)


@pytest.mark.slow
def test_intervals_cover_and_the_j_test_has_its_size():
    """The data are as many households as the simulation, so half the variance is simulation noise."""
    draw = lambda seed: {k: float(x) for k, x in hhjax.moments(TRUTH, n=N, seed=seed).items()}
    covariance = pd.DataFrame([draw(10_000 + k) for k in range(200)]).cov()
    covered, rejected = [], []
    for k in range(100):
        fit = calibrate(draw(5000 + k), TRUTH, seed=20 * k, weights="optimal", covariance=covariance)
        result = fit.inference(replications=15)
        covered.append((result.table.lower < [0.96, 0.2]) & (result.table.upper > [0.96, 0.2]))
        rejected.append(result.j_pvalue < 0.05)
    assert 0.9 <= np.mean(covered) <= 0.98 and np.mean(rejected) <= 0.12
