import json
import re
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.estimation.objective import Simulator
from hhjax.models import BufferStock

N, FREE = 2000, ["beta", "sigma_xi"]


class Saver(BufferStock):
    idle: float = 1.0
    cliff: float = 2.0

    def moments(self, panel):
        past_the_cliff = 0 * jnp.sqrt(self.cliff - jnp.max(self.beta))
        return {
            "young": panel.mean(panel["savings"], where=panel.aged(0, 2)),
            "old": panel.mean(panel["savings"], where=panel.aged(3, 6)),
            "risk": panel.variance(panel["C"], where=panel.aged(7, 7)) + past_the_cliff,
        }


TRUTH = Saver(T=8, beta=0.96, sigma_xi=0.2).with_grids(M=24, quadrature=3)
START = TRUTH.replace(beta=0.85, sigma_xi=0.12)


@pytest.fixture(scope="module")
def targets():
    return {name: float(x) for name, x in hhjax.moments(TRUTH, n=N).items()}


def calibrate(targets, model=START, free=FREE, **options):
    return hhjax.calibrate(
        model, targets, free, **{"n": N, "progress": False, "weights": [1, 1, 100], **options}
    )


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


def test_an_optax_optimiser_reaches_the_same_point(targets):
    fit = calibrate(targets, TRUTH.replace(beta=0.85), ["beta"], optimiser=optax.adam(0.01), max_steps=500)
    assert fit.converged
    assert_allclose(fit.parameters, [0.96], rtol=1e-3)


@pytest.mark.parametrize(
    "line_search",
    [None, pytest.param(optax.scale_by_backtracking_linesearch(20, store_grad=True), marks=pytest.mark.slow)],
)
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
    assert heard[0].filename == __file__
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


def test_a_run_killed_at_any_point_resumes_to_the_same_result(targets, tmp_path, monkeypatch):
    whole, evaluate, calls = calibrate(targets), Simulator.moments, []

    def interrupt_every_other(self, vector):
        calls.append(vector)
        if len(calls) % 2 == 0:
            raise KeyboardInterrupt
        return evaluate(self, vector)

    monkeypatch.setattr(Simulator, "moments", interrupt_every_other)
    resumed = None
    while resumed is None and len(calls) < 200:
        try:
            resumed = calibrate(targets, checkpoint=tmp_path / "run.json")
        except KeyboardInterrupt:
            continue
    assert resumed.history.equals(whole.history) and resumed.parameters.equals(whole.parameters)
    assert len(calls) == 2 * len(whole.history) - 1
    assert [path.name for path in tmp_path.iterdir()] == ["run.json"]


def test_a_checkpoint_of_the_first_release_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "stored" / "checkpoint-1.json", tmp_path)
    stored = json.loads(Path(path).read_text())
    fit = calibrate(stored["settings"]["targets"], checkpoint=path)
    assert fit.converged
    assert_allclose(fit.parameters, [0.96, 0.2], rtol=1e-2)
    assert json.loads(Path(path).read_text())["results"].items() > stored["results"].items()
    # A result that is changed in the file shows in the history, so it was read and not computed.
    stored["results"]["final moments at [1.0, 1.0]"] = list(stored["settings"]["targets"].values())
    Path(path).write_text(json.dumps(stored))
    assert calibrate(stored["settings"]["targets"], checkpoint=path).history.objective[0] == 0


def test_a_foreign_checkpoint_is_refused_and_kept(targets, tmp_path):
    path = tmp_path / "run.json"
    calibrate(targets, checkpoint=path)
    with pytest.raises(hhjax.InputError, match="other settings: parameter rho, seed"):
        calibrate(targets, START.replace(rho=2), seed=1, checkpoint=path)
    with pytest.raises(hhjax.InputError, match="other settings: smoothing"):
        calibrate(targets, smoothing=hhjax.Smoothing(twins=False), checkpoint=path)
    with pytest.raises(hhjax.InputError, match="other settings: the order of the targets"):
        calibrate({name: targets[name] for name in [*targets][1::-1] + [*targets][2:]}, checkpoint=path)
    whole = path.read_text()
    for text, message in (
        (whole[:200], "not a whole"),
        (json.dumps(json.loads(whole) | {"version": 2}), "newer"),
    ):
        path.write_text(text)
        with pytest.raises(hhjax.InputError, match=message):
            calibrate(targets, checkpoint=path)
        assert path.read_text() == text


def edited(factor):
    """START, as after a change to the code of its class."""

    def moments(self, panel):
        found = Saver.moments(self, panel)
        return found | {"old": factor * found["old"]}

    return type("Saver", (Saver,), {"moments": moments})(**START.parameters).with_grids(**START.grids)


def test_an_edited_model_is_refused_unless_its_moments_are_the_same(targets, tmp_path):
    path = tmp_path / "run.json"
    fit, whole = calibrate(targets, checkpoint=path), path.read_text()
    assert calibrate(targets, edited(1 + 1e-9), checkpoint=path).history.equals(fit.history)
    other = edited(1.001)
    with pytest.raises(hhjax.InputError, match=r"another model.* for old now gives"):
        calibrate(targets, other, checkpoint=path)
    assert path.read_text() == whole

    # A new release may be the cause, and the file must then still open.
    path.write_text(json.dumps(json.loads(whole) | {"software": "an earlier release"}))
    with pytest.warns(hhjax.CalibrationWarning, match=r"another version.* for old now gives"):
        assert calibrate(targets, other, checkpoint=path).history.equals(fit.history)


def test_an_edit_that_changes_only_derivatives_has_them_taken_again(targets, tmp_path, monkeypatch):
    path, real = tmp_path / "run.json", Simulator.jacobian
    with monkeypatch.context() as before:
        before.setattr(Simulator, "jacobian", lambda *given: real(*given) * [[1], [1], [0.5]])
        calibrate(targets, checkpoint=path)
    stored = json.loads(path.read_text()) | {"code": "before the edit"}
    path.write_text(json.dumps(stored))
    afresh, resumed = calibrate(targets), calibrate(targets, checkpoint=path)
    assert resumed.jacobian.equals(afresh.jacobian) and resumed.history.equals(afresh.history)

    path.write_text(json.dumps(stored | {"software": "an earlier release"}))
    with pytest.warns(hhjax.CalibrationWarning, match="another version.* derivatives now come out otherwise"):
        calibrate(targets, checkpoint=path)
    assert json.loads(path.read_text())["results"] == stored["results"]


def test_a_checkpoint_whose_release_left_twins_out_resumes(targets, tmp_path):
    path, smoothing = tmp_path / "run.json", hhjax.Smoothing(choice=0, twins=False)
    fit = calibrate(targets, smoothing=smoothing, checkpoint=path)
    stored = json.loads(path.read_text()) | {"software": "an earlier release"}
    assert stored["settings"]["smoothing"].pop() is False
    path.write_text(json.dumps(stored))
    assert calibrate(targets, smoothing=smoothing, checkpoint=path).history.equals(fit.history)


def test_one_trial_that_differs_does_not_cost_a_checkpoint(targets, tmp_path):
    path = tmp_path / "run.json"
    calibrate(targets, checkpoint=path)
    stored = json.loads(path.read_text()) | {"code": None}
    for beta in (1.01, 1.02):
        stored["results"][f"final moments at [{beta}, 1.0]"] = [9.0, 9.0, 9.0]
        path.write_text(json.dumps(stored))
        if beta == 1.01:
            assert calibrate(targets, checkpoint=path).converged
    with pytest.raises(hhjax.InputError, match="a trial that gave 9 for"):
        calibrate(targets, checkpoint=path)


def savings_from(panel, first):
    return {"savings": panel.mean(panel["savings"], where=panel.aged(first, 7))}


FROM_THE_START = partial(savings_from, first=0)


@pytest.mark.parametrize(
    "change", [{"summary": partial(savings_from, first=4)}, {"initial": {"M": jnp.array(3.0)}}]
)
def test_other_arguments_behind_the_moments_are_refused(change, tmp_path, monkeypatch):
    # Secants find the way from any slope, and the real one takes long to compile.
    monkeypatch.setattr(Simulator, "jacobian", lambda *_: np.ones((1, 1)))
    options = {
        "summary": FROM_THE_START,
        "initial": {"M": jnp.array(1.0)},
        "checkpoint": tmp_path / "run.json",
    }
    run = partial(calibrate, {"savings": 0.5}, free=["beta"], weights=None)
    assert run(**options).moments["savings"] == pytest.approx(0.5, rel=1e-3)
    with pytest.raises(hhjax.InputError, match="for savings now gives"):
        run(**options | change)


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
