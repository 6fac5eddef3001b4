import json
import os
import subprocess
import sys
import warnings

import pandas as pd
import pytest
from cases import assert_within, load

import hhjax
from hhjax.batch.job import make_job
from hhjax.batch.runfile import read_settings
from hhjax.cli import _printing_to, main
from hhjax.models import TimeAllocation


def run(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "hhjax", *map(str, arguments)], capture_output=True, text=True
    )


def test_the_main_job_matches_an_independent_solution(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # compiled as a user gets it, not with the tests' options
    case, done = load("time_allocation_moments"), run("run", "--json")
    assert done.returncode == 0 and "16/16" in done.stderr
    assert case["parameters"].items() <= TimeAllocation().parameters.items()
    result = json.loads(done.stdout)
    assert list(result["moments"]) == list(result["targets"]) == list(case["moments"])
    for name, expected in case["moments"].items():
        assert_within(name, result["moments"][name], expected, case["tolerance"][name])


OWN_MODEL = """
import hhjax, jax.numpy as jnp

print("A stray line.")

class Cake(hhjax.Model):
    beta: float = hhjax.parameter(0.9, above=0)
    default_grids = {"A": 40, "C": 8}

    def declare(self):
        assets = hhjax.Assets("A", self.nodes("A", lambda u: 1.2 * u), resources=lambda A: A)
        household = hhjax.Household(assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.01, 2))
        return hhjax.Economy(periods=2, discount=self.beta, household=household, initial=lambda _: {"A": 1.0})

    def moments(self, panel):
        return {"first_C": panel.mean(panel["C"], where=panel.aged(0, 0))}
"""
JOB = """
model = "models/cake.py:Cake"
n = 1e1
seed = 5
output = "out"
targets = { path = "targets.csv", decimal = "," }

[parameters]
beta = 0.6

[calibrate]
free = ["beta"]
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Cake eating over two periods with log utility, in which the first C is 1 / (1 + beta)."""
    folder = tmp_path_factory.mktemp("project")
    (folder / "models").mkdir()
    (folder / "models" / "cake.py").write_text(OWN_MODEL)
    (folder / "targets.csv").write_text("moment;value;se\nFirst_C;0,55;0,01\n")
    (folder / "job.toml").write_text(JOB)
    return folder


@pytest.fixture
def command(capsys, monkeypatch):
    """In this process, which keeps its two devices and its compiled programs."""
    monkeypatch.setattr(hhjax, "setup", lambda **settings: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: (main([str(x) for x in arguments]), *capsys.readouterr())


def test_an_own_model_fills_a_folder_that_is_not_overwritten_unasked(project, command):
    out = project / "out"
    status, stdout, _ = command("run", project / "job.toml", "--json")
    result = json.loads(stdout)
    assert status == 0 and result["moments"]["first_C"] == pytest.approx(1 / 1.6, rel=0.01)
    assert result["targets"] == {"first_C": 0.55}
    assert result == json.loads((out / "result.json").read_text()) and result["seed"] == 5
    assert pd.read_csv(out / "profiles.csv").C[0] == pytest.approx(result["moments"]["first_C"])
    assert hhjax.load(out / "result.hhjax").shape == (10, 2)
    assert (out / "profiles.png").read_bytes().startswith(b"\x89PNG")

    (out / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in out.iterdir()}
    status, stdout, stderr = command("calibrate", project / "job.toml")
    assert (status, stdout) == (2, "") and "pass --overwrite" in stderr
    assert before == {path: path.read_bytes() for path in out.iterdir()}

    status, stdout, _ = command("calibrate", project / "job.toml", "--json", "--overwrite")
    result = json.loads(stdout)
    assert status == 0 and result["converged"]
    assert result["parameters"]["beta"] == pytest.approx(1 / 0.55 - 1, rel=0.03)
    assert result["standard_errors"]["beta"] == pytest.approx(0.01 / 0.55**2, rel=0.1)
    assert sorted(path.name for path in out.iterdir()) == [
        *("fit.png", "history.csv", "history.png", "moments.csv", "moments.tex", "notes.txt"),
        *("parameters.csv", "parameters.tex", "result.hhjax", "result.json"),
    ]
    saved = hhjax.load(out / "result.hhjax").inference().table
    assert saved.se["beta"] == result["standard_errors"]["beta"]
    assert hhjax.read_table(out / "parameters.csv").se[0] == saved.se["beta"]


def test_a_calibration_that_stops_early_has_status_1_and_a_one_line_warning(project, command, tmp_path):
    (project / "short.toml").write_text(JOB + "max_steps = 0\n")
    with warnings.catch_warnings(action="always"):
        status, stdout, stderr = command("calibrate", project / "short.toml", "--output", tmp_path)
    assert status == 1 and stdout.startswith("Not converged")
    assert "hhjax: warning: The calibration did not converge" in stderr
    assert not hhjax.load(tmp_path / "result.hhjax").converged


def test_a_run_file_sets_the_smoothing(tmp_path):
    (tmp_path / "job.toml").write_text("[calibrate]\nsmoothing = { divorce = 0, twins = false }")
    job = make_job(read_settings(str(tmp_path / "job.toml")))
    assert job.calibration["smoothing"] == hhjax.Smoothing(divorce=0, twins=False)


def test_a_misspelt_target_gets_a_suggestion_before_any_solve(project, command, monkeypatch):
    monkeypatch.delattr("hhjax.declared.run_on_tables")
    (project / "typo.csv").write_text("moment,value\nfrist_C,1\n")
    (project / "typo.toml").write_text(JOB.replace("targets.csv", "typo.csv").replace('"out"', '"typo"'))
    for name in ("run", "calibrate"):
        status, _, stderr = command(name, project / "typo.toml")
        assert status == 2 and "Did you mean 'first_C'?" in stderr


def test_a_clusters_other_processes_print_and_write_nothing(project, command, monkeypatch, tmp_path):
    given = {}
    monkeypatch.setattr(hhjax, "setup", lambda **settings: given.update(settings))
    monkeypatch.setattr("hhjax.cluster.is_first_process", lambda: False)
    assert command("calibrate", project / "job.toml", "--cluster", "--output", tmp_path) == (0, "", "")
    assert given["cluster"] is True and not list(tmp_path.iterdir())


def test_precision_and_cache_reach_setup(command, monkeypatch, tmp_path):
    given = {}
    monkeypatch.setattr(hhjax, "setup", lambda **settings: given.update(settings))
    (tmp_path / "job.toml").write_text('precision = 32\ncache = "compiled"\nmodel = "None"')
    command("run", tmp_path / "job.toml")
    assert (given["precision"], given["cache"]) == (32, tmp_path / "compiled")


@pytest.mark.parametrize("arguments", [("run", "missing.toml"), ("run", "--jsno"), ()])
def test_an_error_is_one_line(arguments):
    done = run(*arguments)
    assert done.returncode == 2 and done.stdout == ""
    assert done.stderr.startswith("hhjax: ") and done.stderr.count("\n") == 1


def test_what_a_compiled_library_prints_stays_off_standard_output(capfd):
    with _printing_to(sys.stderr):
        os.write(1, b"connected")
    os.write(1, b"result")
    assert tuple(capfd.readouterr()) == ("result", "connected")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_run_files_as_windows_saves_them(tmp_path, encoding):
    (tmp_path / "job.toml").write_bytes("# Søren's\r\nn = 5\r\noutput = 'a'\r\n".encode(encoding))
    settings = read_settings(str(tmp_path / "job.toml"))
    assert (settings["n"], settings["output"]) == (5, tmp_path / "a")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('modle = "Unitary"', "Did you mean 'model'"),
        ('model = "unitary"', "Did you mean 'Unitary'"),
        ('model = "./own/cake:Cake"', "End the path of a file in .py"),
        ('targets = "moments.csv"\noutput = "."', "would replace the targets file"),
        ('output = "a"\n[calibrate]\ncheckpoint = "a/result.json"', "would replace the checkpoint"),
        ('n = "many"', "must be a whole number"),
        ("seed = true", "must be a whole number"),
        ("[parameters]\nrho = -1", "rho is -1.0, but must be above 0"),
        ("[calibrate]\nsmoothing = { twin = 1 }", "Did you mean 'twins'"),
        ("n = ", "not valid TOML"),
        ("n\xa0= 5", r"(at line 1, column 2), in 'n\udca0= 5'"),
        ('output = "Søren"', "not UTF-8"),
        (r'targets = "data\targets.csv"', "in place of a backslash"),
        ('output = "job.toml"', "it is a file"),
        ('model = "nowhere.inner:Model"', "Cannot find the module nowhere.inner"),
        ('model = "nowhere.py:Model"', "Cannot find the model's file"),
        ('model = "hhjax.models.Unitry"', "Did you mean 'Unitary'"),
        ('model = "json.py:Model"', "already has a module called json"),
        ('model = "broken:Model"', "broken.py, line 2: ModuleNotFoundError: No module named 'not_installed'"),
    ],
)
def test_bad_run_files(command, tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text, encoding="cp1252")
    (tmp_path / "broken.py").write_text("\nimport not_installed")
    (tmp_path / "json.py").touch()
    status, stdout, stderr = command("run", tmp_path / "job.toml")
    assert (status, stdout, stderr.count("\n")) == (2, "", 1) and message in stderr
