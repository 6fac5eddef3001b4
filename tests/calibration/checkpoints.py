"""Resuming from a checkpoint, and refusing one."""

import json
import shutil
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from calibration.case import START, Saver, calibrate
from hhjax.estimation.objective import Simulator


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
    path = shutil.copy(Path(__file__).parents[1] / "stored" / "checkpoint-1.json", tmp_path)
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


def test_a_checkpoint_is_as_readable_as_any_new_file(targets, tmp_path):
    calibrate(targets, checkpoint=tmp_path / "run.json")
    (tmp_path / "other").touch()
    assert (tmp_path / "run.json").stat().st_mode == (tmp_path / "other").stat().st_mode
