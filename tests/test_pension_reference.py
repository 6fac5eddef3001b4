"""The pension model at full size, against G2EGM on 600 nodes an axis."""

import jax
import numpy as np
import pytest
from cases import assert_table, load, model_of

import hhjax

OPTIMISE = True


@pytest.mark.slow
def test_default_grids_match_g2egm_and_beat_its_euler_error():
    for case in map(load, ("pension_income", "pension_deterministic")):
        model = model_of(case).with_grids(quadrature=None)
        solution = hhjax.solve(model)
        assert_table(solution, case["tables"][0])
    t, m, n = np.ix_(np.arange(19), np.linspace(0.5, 5, 7), np.linspace(0.01, 5, 7))
    now = jax.device_get(solution.at(t=t, m=m, n=n))
    b = n + now["d"] + model.chi * np.log1p(now["d"])
    then = jax.device_get(solution.at(t=t + 1, m=model.R_a * now["a"] + 1, n=model.R_b * b))
    implied = np.where(then["prob_work"], then["c_work"], then["c_retire"]) / (model.beta * model.R_a) ** 0.5
    errors = np.log10(np.abs(implied / now["c_work"] - 1) + 1e-16)
    assert errors[(now["prob_work"] == 1) & (now["a"] >= 1e-3)].mean() < -6.2
