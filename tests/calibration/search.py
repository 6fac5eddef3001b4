"""The search: where it ends, what it says, and the arguments that it refuses."""

import re
from dataclasses import dataclass, replace

import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hhjax
from calibration.case import FREE, START, TRUTH, N, Saver, calibrate
from hhjax.estimation.objective import Simulator


def test_known_parameters_are_recovered(targets):
    fit = calibrate(targets)
    assert fit.converged and "gradient is zero" in fit.reason
    assert_allclose(fit.parameters, [0.96, 0.2], rtol=1e-3)
    exact = pd.Series({k: float(x) for k, x in hhjax.moments(fit.model, n=N).items()})
    assert_allclose(fit.moments, exact[fit.moments.index], rtol=1e-14)
    assert_allclose(fit.objective, np.sum([1, 1, 100] * (fit.moments - fit.targets) ** 2), rtol=1e-8)
    assert fit.history[fit.history.accepted].objective.is_monotonic_decreasing
    assert "on a bound" not in repr(fit)


def test_bounds_bind_and_the_summary_says_so(targets, tmp_path):
    fit = calibrate(targets, bounds={"beta": (None, 0.9)})
    assert fit.converged and fit.parameters["beta"] == 0.9 and fit.history.beta.max() == 0.9
    hhjax.save(tmp_path / "fit.hhjax", fit)
    for shown in (fit, hhjax.load(tmp_path / "fit.hhjax", model=Saver)):
        assert "on a bound  beta (" in repr(shown)


def test_all_starts_run_on_coarse_grids_and_the_best_goes_on(targets):
    fit = calibrate(targets, starts=3, coarse={"M": 24})
    stages = fit.history.groupby("stage").start.nunique()
    assert (stages["coarse"], stages["final"]) == (3, 1)
    assert_allclose(fit.parameters, [0.96, 0.2], rtol=1e-3)


def test_one_fit_starts_another_with_a_checkpoint_at_home(targets, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    first = calibrate(targets)
    second = calibrate(targets, starts=[first.parameters], checkpoint="~/run.json")
    assert_allclose(second.history[FREE].iloc[0], first.parameters, rtol=1e-14)
    assert (tmp_path / "run.json").exists()


def test_standard_errors_rest_on_the_models_own_grids_and_not_the_coarse_ones(targets):
    with pytest.warns(hhjax.CalibrationWarning, match="max_steps=0"):
        fit = calibrate(targets, TRUTH, coarse={"M": 4}, max_steps=0)

    def difference(name, step=1e-6):
        up, down = (TRUTH.replace(**{name: TRUTH.parameters[name] + x}) for x in (step, -step))
        up, down = (pd.Series(hhjax.moments(model, n=N), dtype=float) for model in (up, down))
        return (up - down)[fit.targets.index] / (2 * step)

    G, W = np.column_stack([difference(name) for name in FREE]), np.diag([1.0, 1, 100])
    assert "coarse" in set(fit.history.stage)
    assert_allclose(fit.jacobian, G, rtol=1e-4)
    se = fit.inference(np.linalg.inv(W), replications=0).table.se
    assert_allclose(se, np.sqrt(np.diag(np.linalg.inv(G.T @ W @ G))), rtol=1e-4)


@pytest.mark.slow
def test_an_optax_optimiser_reaches_the_same_point(targets):
    fit = calibrate(targets, TRUTH.replace(beta=0.85), ["beta"], optimiser=optax.adam(0.01), max_steps=500)
    assert fit.converged
    assert_allclose(fit.parameters, [0.96], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("line_search", [None, optax.scale_by_backtracking_linesearch(20, store_grad=True)])
def test_a_line_search_passes_failed_trials_and_is_read_back_from_the_checkpoint(
    targets, tmp_path, monkeypatch, line_search
):
    optimiser = optax.lbfgs() if line_search is None else optax.lbfgs(linesearch=line_search)
    start, options = START.replace(cliff=1.0), {"optimiser": optimiser, "checkpoint": tmp_path / "run.json"}
    fit = calibrate(targets, start, **options)
    assert fit.converged
    assert_allclose(fit.parameters, [0.96, 0.2], rtol=1e-3)
    assert "NaN" in options["checkpoint"].read_text()
    for costly in ("moments", "gradient"):
        monkeypatch.setattr(Simulator, costly, None)
    assert calibrate(targets, start, **options).parameters.equals(fit.parameters)


def test_a_tiny_learning_rate_is_not_convergence(targets):
    with pytest.warns(hhjax.CalibrationWarning, match="short of a minimum"):
        assert not calibrate(targets, free=["beta"], optimiser=optax.sgd(1e-9)).converged


def test_a_trial_that_fails_shrinks_the_step(targets):
    fit = calibrate(targets, TRUTH.replace(cliff=0.961, beta=0.88), free=["beta"])
    assert fit.history.objective.isna().any() and fit.converged
    assert_allclose(fit.parameters, [0.96], rtol=1e-3)


def test_a_start_that_cannot_be_solved_leaves_the_others_to_run(targets):
    edgy, starts = START.replace(cliff=0.97), [{"beta": 0.99}, {"beta": 0.9}]
    fit = calibrate(targets, edgy, starts=starts)
    assert_allclose(fit.parameters, [0.96, 0.2], rtol=1e-3)
    assert fit.history.query("start == 0").objective.isna().all()
    with pytest.raises(hhjax.NumericalError, match="not finite: risk"):
        calibrate(targets, edgy, starts=[{"beta": 0.99}, {"beta": 0.98}])


@pytest.mark.slow
def test_single_ages_of_a_parameter_can_be_free(tmp_path):
    truth = TRUTH.replace(beta=np.linspace(0.9, 0.97, 8))
    start, free = (
        truth.replace(beta=truth.beta - 0.05 * np.isin(np.arange(8), [1, 5])),
        ["beta[5]", "beta[1]"],
    )
    targets = hhjax.moments(truth, n=N)
    fit = calibrate(
        targets, start, free, bounds={"beta": (0.5, 1), "beta[5]": (0.8, 1)}, starts=[{"beta[1]": 0.8}]
    )
    assert list(fit.parameters.index) == ["beta[1]", "beta[5]"] and fit.history["beta[1]"][
        0
    ] == pytest.approx(0.8)
    assert_allclose(fit.model.beta, truth.beta, rtol=1e-3)
    moved = lambda step: hhjax.moments(fit.model.replace(beta=fit.model.beta + step * np.eye(8)[5]), n=N)[
        "old"
    ]
    assert_allclose(fit.jacobian.loc["old", "beta[5]"], (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=1e-4)
    hhjax.save(tmp_path / "fit.hhjax", fit)
    errors = lambda fit: fit.inference(1e-4 * np.eye(3), replications=3).table
    pd.testing.assert_frame_equal(errors(hhjax.load(tmp_path / "fit.hhjax", model=Saver)), errors(fit))
    with pytest.raises(hhjax.InputError, match=r"beta\[1\] is listed twice"):
        calibrate(targets, start, ["beta", "beta[1]"])


def test_it_says_why_it_did_not_converge(targets):
    with pytest.warns(hhjax.CalibrationWarning, match="max_steps=1") as heard:
        assert not calibrate(targets, max_steps=1).converged
    assert heard[0].filename == calibrate.__code__.co_filename  # the caller of hhjax.calibrate
    with pytest.warns(hhjax.CalibrationWarning, match="cannot be solved at the points beside"):
        assert not calibrate(targets, START.replace(cliff=0.9)).converged


@pytest.mark.parametrize(
    ("failing", "message"),
    [(12, "coarse grids with 2,000 households, which coarse=False"), (24, r"coarse ones: beta=0\.9[56]")],
)
def test_a_failure_beside_a_coarse_search_says_where_it_was(targets, monkeypatch, failing, message):
    evaluate, differentiate = Simulator.moments, Simulator.jacobian

    def moments(self, vector):
        if self.model.grids["M"] == failing:
            raise hhjax.NumericalError("No solution.")
        return evaluate(replace(self, model=START), vector)

    monkeypatch.setattr(Simulator, "moments", moments)
    monkeypatch.setattr(Simulator, "jacobian", lambda self, x: differentiate(replace(self, model=START), x))
    with pytest.raises(hhjax.NumericalError, match=f"No solution. That was .*{message}"):
        calibrate(targets, coarse={"M": 12})


def test_derivatives_that_are_not_finite_are_named(targets):
    with pytest.warns(hhjax.CalibrationWarning) as heard:
        calibrate(targets, START.replace(cliff=0.85), max_steps=0)
    assert any(re.search(r"derivatives in beta\b.* are not finite", str(x.message)) for x in heard)


def test_an_unidentified_parameter_is_named(targets):
    with pytest.warns(hhjax.CalibrationWarning, match="do not identify idle:"):
        fit = calibrate(targets, free=["beta", "idle"])
    assert "unidentified  idle\n" in repr(fit)
    with pytest.raises(hhjax.InputError, match="do not identify idle:"):
        fit.inference(np.ones(3))


@dataclass
class Unhashable:
    def __call__(self, panel):
        return Saver.moments(START, panel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["bta"]}, "Did you mean 'beta'"),
        ({"free": ["T"]}, "Unknown continuous parameter 'T'"),
        ({"bounds": {"beta": (0.9, 1)}}, "beta starts at 0.85, outside its bounds"),
        ({"free": None}, "free must list"),
        ({"bounds": [(0.5, 1)]}, "bounds must map each name"),
        ({"bounds": {"beta": ([0.5, 0.6], 1)}}, "A bound of beta must be a number"),
        ({"starts": {"beta": 0.9}}, "a list of mappings"),
        ({"starts": [{"beta": "high"}]}, "A start of beta must be a number"),
        ({"checkpoint": True}, "Expected the path of a file"),
        ({"weights": "optimal"}, "needs the targets' covariance"),
        ({"weights": [1, -1, 1]}, "no negative weights"),
        ({"weights": "optimal", "covariance": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]}, "no inverse: old, risk"),
        ({"weights": "diagonal", "covariance": {"old": 1, "risk": 0, "young": 1}}, "no inverse: risk"),
        ({"summary": ["young"]}, "summary must be a function from a Panel to moments, not list"),
        ({"summary": Unhashable()}, "must be hashable, and Unhashable is not"),
        ({"targets": {"yong": 1}, "weights": None}, "Did you mean 'young'"),
    ],
)
def test_bad_arguments(targets, options, message):
    with pytest.raises(hhjax.InputError, match=message):
        calibrate(**{"targets": targets, **options})
