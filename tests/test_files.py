import json
import subprocess
import sys
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hhjax
from hhjax.files.stored_solutions import _model_stamp
from hhjax.models import BufferStock
from hhjax.panel import make_panel

STORED = Path(__file__).parent / "stored"


class Saver(hhjax.Model):
    """A user's model, with types that two devices cannot share evenly."""

    T: int = 3
    wage: float = 1.0

    default_grids: ClassVar = {"A": 8, "C": 8}

    def declare(self):
        resources = lambda A, skill: 1.02 * A + self.wage * (1 + skill)
        household = hhjax.Household(
            assets=hhjax.Assets("A", self.nodes("A", lambda u: 5 * u), resources=resources),
            utility=lambda C: jnp.log(C),
            consumption_range=(0.01, 50),
        )
        return hhjax.Economy(
            periods=self.T,
            discount=0.95,
            household=household,
            types={"skill": [0.2, 0.3, 0.5]},
            initial=lambda draw: {"A": 2 * draw.uniform()},
        )


@pytest.fixture(scope="module")
def solution():
    return hhjax.solve(Saver(wage=[1.0, 1.3, 0.1]))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "thing.hhjax"


def rewrite(path, change):
    """Change a file's record, as another release would have written it."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    record = json.loads(members["record.json"])
    change(record)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"record.json": json.dumps(record)}).items():
            archive.writestr(name, content)


IN_A_NEW_PROCESS = """
import sys, warnings
import hhjax, jax
hhjax.setup(cores=int(sys.argv[2]))
jax.config.update("jax_disable_most_optimizations", True)  # as in this process, for the same rounding
try:
    hhjax.load(sys.argv[1])
except hhjax.InputError as error:
    print(error, "test_files" in sys.modules)
import test_files
warnings.simplefilter("error", UserWarning)
hhjax.save(sys.argv[1], hhjax.simulate(hhjax.load(sys.argv[1]), n=50, seed=4))
"""


@pytest.mark.parametrize("devices", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_a_solution_simulates_the_same_panel_in_a_new_process(solution, path, devices):
    """Bit for bit. For other devices XLA compiles another program, which may round the last bit otherwise."""
    hhjax.save(path, solution)
    script = f"import sys; sys.path.append({str(STORED.parent)!r}){IN_A_NEW_PROCESS}"
    done = subprocess.run([sys.executable, "-c", script, path, str(devices)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "import or define the class first" in done.stdout and done.stdout.endswith("False\n")
    in_one_go = hhjax.simulate(solution, n=50, seed=4)
    closeness = {"check_exact": True} if devices == 2 else {"rtol": 1e-14, "atol": 1e-14}
    assert_frame_equal(hhjax.load(path).to_frame(), in_one_go.to_frame(), **closeness)
    made = hhjax.provenance(path)
    assert (made["kind"], made["seed"], made["precision"]) == ("panel", 4, 64)
    assert made["model"]["parameters"] == {"T": 3, "wage": [1.0, 1.3, 0.1]}
    assert made["model"]["grids"]["A"] == 8 and made["versions"]["jax"] == jax.__version__


@pytest.mark.filterwarnings("error")
def test_a_solution_comes_back_as_it_was(solution, path):
    hhjax.save(path, solution)
    assert eqx.tree_equal(hhjax.load(path), solution)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda record: record["layout"].update(solver="older"), "another version"),
        (lambda record: record["layout"].update(model="edited"), "code of Saver has changed"),
        (lambda record: record.update(precision=32), "is in 32 bits"),
    ],
)
def test_a_stale_solution_is_solved_again(solution, path, change, reason):
    hhjax.save(path, eqx.tree_at(lambda s: s._arrays, solution, {"other": np.zeros(2)}))
    with pytest.warns(UserWarning, match="arrays do not fit"):
        hhjax.load(path)
    rewrite(path, change)
    with pytest.warns(UserWarning, match=reason):
        assert eqx.tree_equal(hhjax.load(path), solution)


def test_an_edit_to_a_models_economics_is_noticed_but_not_one_to_its_moments():
    class Summarised(Saver):
        def moments(self, panel):
            return {}

    class Edited(Saver):
        def declare(self):
            return Saver.declare(self.replace(wage=2.0))

    assert _model_stamp(Summarised) == _model_stamp(Saver) != _model_stamp(Edited)


class Taxed(Saver):
    TAX: ClassVar = 0.0

    def declare(self):
        return Saver.declare(self.replace(wage=self.wage * (1 - self.TAX)))


def test_an_edit_that_the_methods_source_does_not_show_is_noticed(solution, path, monkeypatch):
    hhjax.save(path, replace(solution, model=Taxed(**solution.model.parameters)))
    monkeypatch.setattr("hhjax.files.stored_solutions.solve", lambda *_, **__: "solved again")
    monkeypatch.setattr(Taxed, "TAX", 0.5)
    with pytest.warns(UserWarning, match="code of Taxed has changed"):
        assert hhjax.load(path) == "solved again"


def test_a_panel_keeps_its_choices_statuses_and_deaths(path):
    married, hours = np.array([[1.0, 0], [1, 1]]), np.array([[0.0, 0.5], [0.5, 0]])
    panel = make_panel(
        Saver(),
        {"married": married, "l": hours, "c/C": hours + 1, "type": np.array([[0], [1]])},
        hhjax.Smoothing(choice=0.3, twins=False),
        weight=np.array([[1.0, 1], [1, 0]]),
        first_age=25,
        choices={"l": (np.array([[0, 0.5]] * 2), [1.0 * (hours == 0), 0.5 * (hours > 0)])},
        only_where={"c/C": ("married", True)},
        flags=["married"],
    )
    hhjax.save(path, panel)
    assert eqx.tree_equal(hhjax.load(path), panel)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded"):
        assert hhjax.load(path)["l"].dtype == np.float32


def test_a_model_keeps_its_grids_and_takes_defaults_for_what_it_has_gained(path):
    class Later(Saver):
        tax: float = 0.25
        default_grids: ClassVar = {"A": 99, "C": 99, "K": 5}

    model = Saver(wage=0.1 + 0.2).with_grids(A=[0.0, 0.1, 1 / 3, 2], quadrature=3)
    hhjax.save(path, model)
    assert eqx.tree_equal(hhjax.load(path), model)
    later = hhjax.load(path, model=Later)
    assert later.parameters == {"T": 3, "wage": 0.1 + 0.2, "tax": 0.25}
    assert later.grids == model.grids | {"K": 5}


def test_a_users_class_is_told_from_others_of_its_name(path):
    own = type(Saver)("BufferStock", (Saver,), {"__module__": "mine"})
    for model in (own(), BufferStock()):
        hhjax.save(path, model)
        assert type(hhjax.load(path)) is type(model)
    twins = [type(Saver)("Twin", (Saver,), {"__module__": module}) for module in ("one", "two")]
    hhjax.save(path, twins[1]())
    assert type(hhjax.load(path)) is twins[1]
    rewrite(path, lambda record: record["model"].update(module="colorsys"))
    with pytest.raises(hhjax.InputError, match="defined in one and two"):
        hhjax.load(path)


def test_a_fit_keeps_what_its_standard_errors_need(path):
    fit, summary = hhjax.load(STORED / "fit-1.hhjax"), lambda panel: {"mean_savings": panel.mean(panel["C"])}
    coarse, initial = fit.model.with_grids(M=8), pd.DataFrame({"M": np.linspace(1, 2, 500)})
    simulator = replace(fit._simulator, model=coarse, summary=summary, initial=initial)
    hhjax.save(path, replace(fit, _simulator=simulator))
    with pytest.raises(hhjax.InputError, match="summary="):
        hhjax.load(path)._simulator.summary(None)
    loaded = hhjax.load(path, summary=summary)._simulator
    assert (loaded.summary, loaded.seed, loaded.n) == (summary, 3, 500)
    assert eqx.tree_equal(loaded.model, coarse) and np.array_equal(loaded.initial["M"], initial.M)


def test_a_likelihoods_fit_comes_back_as_it_was(path):
    fit = hhjax.load(STORED / "fit-1.hhjax")
    history = fit.history.assign(objective=[np.nan, *fit.history.objective[1:]])
    fit = replace(fit, history=history, log_likelihood=-12.5, mixture_only=2, _simulator=None, _seed=9)
    hhjax.save(path, fit)
    loaded = hhjax.load(path)
    assert (loaded.log_likelihood, loaded.mixture_only, loaded.seed) == (-12.5, 2, 9)
    assert_frame_equal(loaded.history, history, check_exact=True)
    assert_frame_equal(loaded.inference().table, fit.inference().table, check_exact=True)


def test_files_of_version_1_still_open():
    model, panel, fit = (hhjax.load(STORED / f"{kind}-1.hhjax") for kind in ("model", "panel", "fit"))
    assert model.beta.tolist() == [0.9, 0.91, 0.92, 0.93, 0.94, 0.95] and model.grids["M"] == (0, 1, 4, 9)
    frame = panel.to_frame()
    assert len(frame) == 18 and "seed 7" in repr(panel)
    assert_allclose(frame.C + frame.savings, frame.M)
    assert fit.converged and fit.seed == 3 and fit.model.beta == fit.parameters["beta"]
    assert_allclose(fit.inference(replications=0).table.se, 0.02 / fit.jacobian.iloc[0, 0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solving the model in")
        solution = hhjax.load(STORED / "solution-1.hhjax")
    assert_allclose(solution.at(t=frame.t.to_numpy(), M=frame.M.to_numpy())["C"], frame.C, rtol=1e-2)


def test_a_damaged_or_newer_file_is_refused(path):
    whole = (STORED / "panel-1.hhjax").read_bytes()
    header = whole.index(b"(3, 6)")
    for content in (
        *(whole[:size] for size in (0, 10, len(whole) // 2, len(whole) - 1)),
        whole[: header + 100] + b"?" + whole[header + 101 :],
        whole.replace(b"(3, 6)", b"(2, 6)"),
        b"moment,value\n",
    ):
        path.write_bytes(content)
        with pytest.raises(hhjax.InputError, match="cut off, damaged or not from"):
            hhjax.load(path)
    path.write_bytes(whole)
    rewrite(path, lambda record: record.update(version=2))
    with pytest.raises(hhjax.InputError, match="newer hhjax"):
        hhjax.load(path)


def test_a_pickled_array_is_never_unpickled(path):
    with zipfile.ZipFile(STORED / "panel-1.hhjax") as old, zipfile.ZipFile(path, "w") as new:
        new.writestr("record.json", old.read("record.json"))
        with new.open("columns/t.npy", "w") as file:
            np.save(file, np.array([{}]), allow_pickle=True)
    with pytest.raises(hhjax.InputError, match="allow_pickle=False"):
        hhjax.load(path)


def test_a_failed_save_leaves_the_old_file(solution, path, monkeypatch):
    def disk_is_full(*_, **__):
        raise OSError(28, "No space left on device")

    hhjax.save(path, Saver())
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_is_full)
    with pytest.raises(hhjax.InputError, match="No space left"):
        hhjax.save(path, solution)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_what_cannot_be_saved(solution, path):
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    for arguments, message in (
        ((solution, path), "path comes first"),
        ((path, {}), "not dict"),
        ((path, batch), "one by one"),
        ((path / "no" / "folder", solution), "Cannot write"),
    ):
        with pytest.raises(hhjax.InputError, match=message):
            hhjax.save(*arguments)
