"""The search on a rough objective whose minimum is known."""

from dataclasses import replace

import numpy as np
import pytest

import hhjax
from hhjax.estimation.objective import Simulator
from hhjax.estimation.optimisers import UNSOLVABLE, LeastSquares, levenberg_marquardt
from hhjax.estimation.valleys import search, settle
from hhjax.models import BufferStock

START = np.ones(2)


def valley(offset=0.0, end=3.0):
    """A steep, curved valley that falls to zero at x = `end`, with steps that its Jacobian does not see."""

    def residuals(point):
        x, y = point
        steps = 0.5 * (np.floor(40 * x) % 2)
        return np.array([100 * (y - x**1.5) + offset, end - x, steps])

    jacobian = lambda point: np.array([[-150 * point[0] ** 0.5, 100], [-1, 0], [0, 0]])
    return LeastSquares(residuals, jacobian, None, np.zeros(2), np.full(2, 9.0), lambda *_: None)


def test_strides_go_further_along_a_rough_valley_than_descent():
    plain, found = levenberg_marquardt(valley(), START, 60, 1e-4), search(valley(), START, 60, 1e-4, True)
    assert found.objective < 0.3 < plain.objective
    assert found.point[0] == pytest.approx(3, abs=0.3)


def plateau(depth, trials):
    """A level floor that falls by `depth` from x = 4 to 6. Until then its Jacobian points the other way."""

    def residuals(point):
        x, y = point
        return np.array(
            [100 * (y - x**1.2), 3 - depth * np.clip(x / 2 - 2, 0, 1), 0.1 * (np.floor(40 * x) % 2)]
        )

    def jacobian(point):
        fall = -depth / 2 if 4 < point[0] < 6 else 0.01
        return np.array([[-120 * point[0] ** 0.2, 100], [fall, 0], [0, 0]])

    report = lambda *trial: trials.append(trial)
    return LeastSquares(residuals, jacobian, None, np.full(2, 0.5), np.full(2, 20.0), report)


def test_cheap_trials_find_the_far_end_of_a_plateau():
    stuck, found = (search(plateau(2.0, []), START, 100, 1e-4, polish) for polish in (True, False))
    assert stuck.objective > 8.9
    assert found.objective == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("max_steps", [15, 100])
def test_a_slight_gain_far_along_a_plateau_does_not_move_the_estimate(max_steps):
    trials = []
    found = search(plateau(0.1, trials), START, max_steps, 1e-4, False)
    assert len(trials) <= max_steps + 1
    assert max_steps < 100 or any(point[0] > 4 and value < found.objective for point, value, _ in trials)
    assert found.point[0] < 1.5
    assert found.objective == [objective for _, objective, taken in trials if taken][-1]


def test_settling_mends_what_a_cheaper_problem_got_wrong():
    found = settle(valley(offset=4.0), np.array([3.01, 3.01**1.5]), 60, 1e-4)
    assert found.converged
    assert found.objective < 0.01


def test_settling_does_not_call_overshooting_a_minimum():
    """The first residual falls through zero at 1.005, on a ramp 20 times as steep as its Jacobian."""
    ramp = lambda point: np.array([5 - 20 * np.clip((point[0] - 1) / 0.02, 0, 1), 1.0])
    jacobian = lambda _: np.array([[-50.0, 0], [0, 0]])
    found = settle(replace(valley(), residuals=ramp, jacobian=jacobian), START, 60, 1e-4)
    assert found.converged
    assert found.point[0] == pytest.approx(1.005, abs=1e-4)


@pytest.mark.parametrize("width", [0.002, 0.004, 0.008])
def test_settling_finds_a_point_on_a_narrow_ramp_between_its_trials(width):
    """The Jacobian has the ramp's mean slope over a far wider span. The minimum is 1, half way down it."""
    ramp = lambda point: np.array([5 - 10 * np.clip((point[0] - 1.02) / width, 0, 1), 1.0])
    jacobian = lambda _: np.array([[-50.0, 0], [0, 0]])
    found = settle(replace(valley(), residuals=ramp, jacobian=jacobian), START, 60, 1e-4, hoped_for=20.0)
    assert found.converged
    assert found.objective == pytest.approx(1, abs=0.05)


def test_settling_does_not_call_a_wall_of_unsolvable_points_a_minimum():
    start, problem = np.array([2.0, 2.0]), valley()
    walled = lambda point: problem.residuals(point) * (1 if np.array_equal(point, start) else np.nan)
    found = settle(replace(problem, residuals=walled), start, 60, 1e-4)
    assert (found.converged, found.reason) == (False, UNSOLVABLE)
    assert np.array_equal(found.point, start)


class Walker(BufferStock):
    x: float = 1.0
    y: float = 1.0

    def moments(self, panel):
        return dict.fromkeys(["floor", "length", "steps"], 0.0)


def stand_in(monkeypatch, **on_coarse_grids):
    """Let the valley stand in for the model's moments, and return its targets."""
    problem = lambda simulator: valley(**on_coarse_grids) if simulator.model.grids["M"] == 8 else valley()
    monkeypatch.setattr(Simulator, "moments", lambda self, point: problem(self).residuals(point))
    monkeypatch.setattr(Simulator, "jacobian", lambda self, point: problem(self).jacobian(point))
    return {"floor": 0.0, "length": 0.0, "steps": 0.0}


@pytest.mark.filterwarnings("ignore:These moments do not respond:hhjax.CalibrationWarning")
def test_calibrate_goes_back_along_a_valley_whose_minimum_the_coarse_grids_misplace(monkeypatch):
    targets = stand_in(monkeypatch, end=2.0)
    fit = hhjax.calibrate(Walker(), targets, ["x", "y"], coarse={"M": 8}, progress=False)
    assert fit.history[fit.history.stage == "final"].x.iloc[0] < 2.3
    assert fit.converged and fit.parameters["x"] == pytest.approx(3, abs=0.3)


@pytest.mark.filterwarnings("ignore:These moments do not respond:hhjax.CalibrationWarning")
def test_calibrate_strides_on_the_coarse_grids_and_settles_on_its_own(monkeypatch, tmp_path):
    targets = stand_in(monkeypatch, offset=4.0)
    options = {"coarse": {"M": 8}, "checkpoint": tmp_path / "run.json", "progress": False}
    fit = hhjax.calibrate(Walker(), targets, ["x", "y"], **options)
    final = fit.history[fit.history.stage == "final"]
    assert final.objective.iloc[0] > 10 and len(final) <= 12
    assert fit.converged and fit.objective < 0.3
    x, y = fit.parameters
    assert x == pytest.approx(3, abs=0.3) and y == pytest.approx(x**1.5, abs=1e-3)

    monkeypatch.delattr(Simulator, "moments")
    monkeypatch.delattr(Simulator, "jacobian")
    assert hhjax.calibrate(Walker(), targets, ["x", "y"], **options).history.equals(fit.history)


@pytest.mark.filterwarnings("ignore::hhjax.CalibrationWarning")
@pytest.mark.parametrize(("variance", "x"), [(0.25, 0.5005), (-0.25, 0)])
def test_a_spread_that_starts_at_zero_leaves_it_though_noise_slopes_the_other_way(monkeypatch, variance, x):
    monkeypatch.setattr(Simulator, "moments", lambda _, point: point * (point - 1e-3 * np.sign(variance)))
    monkeypatch.setattr(Simulator, "jacobian", lambda _, point: 2 * point[None] - 1e-3 * np.sign(variance))
    fit = hhjax.calibrate(Walker(x=0.0), {"floor": variance}, ["x"], bounds={"x": (0, 1)}, progress=False)
    assert fit.converged and fit.parameters["x"] == pytest.approx(x, abs=1e-4)
