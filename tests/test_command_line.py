import json
import subprocess
import sys

import pytest
from cases import assert_within, load

import hhjax
from hhjax.models import TimeAllocation
from hhjax.runfile import read_job


def run(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "hhjax", *map(str, arguments)], capture_output=True, text=True
    )


def test_the_main_job_matches_an_independent_solution():
    case, done = load("time_allocation_moments"), run("run", "--json")
    assert done.returncode == 0 and "16/16" in done.stderr
    assert case["parameters"].items() <= TimeAllocation().parameters.items()
    result = json.loads(done.stdout)
    assert list(result["moments"]) == list(result["targets"]) == list(case["moments"])
    for name, expected in case["moments"].items():
        assert_within(name, result["moments"][name], expected, case["tolerance"][name])


def test_a_run_file_calibrates(tmp_path):
    (tmp_path / "targets.csv").write_text("moment,value\nmean_savings,0.8\n")
    (tmp_path / "job.toml").write_text(
        'model = "BufferStock"\nn = 500\ntargets = "targets.csv"\n'
        '[parameters]\nT = 6\n[grids]\nM = 20\n[calibrate]\nfree = ["beta"]\n'
    )
    done = run("calibrate", tmp_path / "job.toml", "--json")
    result = json.loads(done.stdout)
    assert done.returncode == 0 and result["converged"]
    assert result["moments"]["mean_savings"] == pytest.approx(0.8, abs=1e-3)


def test_an_error_is_one_line(tmp_path):
    done = run("run", tmp_path / "missing.toml")
    assert done.returncode == 2 and done.stdout == ""
    assert done.stderr.startswith("hhjax: Cannot read the run file") and done.stderr.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('modle = "Unitary"', "Did you mean 'model'"),
        ('model = "unitary"', "Did you mean 'Unitary'"),
        ('n = "many"', "must be a whole number"),
        ("[parameters]\nrho = -1", "rho is -1.0, but must be above 0"),
        ("n = ", "not valid TOML"),
    ],
)
def test_bad_run_files(tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(hhjax.InputError, match=message):
        read_job(str(tmp_path / "job.toml"))
