"""Other precisions, devices and processes give the same results, and programs lower for a GPU."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import cluster_job
import jax
import numpy as np
import pytest
from cluster_job import N, tiny_model
from numpy.testing import assert_allclose

import hhjax
from hhjax import declared
from hhjax.declaration.model import as_arrays
from hhjax.engine import memory
from hhjax.numerics import staging
from hhjax.programs import checked_tables

MODEL = tiny_model()


def run_pair(checkpoint, *second_dies_after):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [[port, 0, checkpoint], [port, 1, checkpoint, *second_dies_after]]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    pair = [subprocess.Popen([sys.executable, cluster_job.__file__, *map(str, x)], **pipes) for x in commands]
    try:
        return [(*process.communicate(timeout=400), process.returncode) for process in pair]
    finally:
        for process in pair:
            process.kill()


@pytest.mark.slow
def test_two_processes_survive_a_death_and_equal_one(tmp_path):
    checkpoint = tmp_path / "run.json"
    (_, complaint, status), _ = run_pair(checkpoint, 1)
    assert status == 2, complaint
    assert "Another process of the cluster has stopped" in complaint
    assert len(json.loads(checkpoint.read_text())["results"]) == 2

    expected = cluster_job.work(None)
    for output, complaint, status in run_pair(checkpoint):
        assert status == 0, complaint
        assert json.loads(output.splitlines()[-1]) == pytest.approx(expected, rel=1e-9)


def test_devices_and_chunks_leave_no_mark_on_the_panel(monkeypatch):
    solution = hhjax.solve(MODEL)
    spread = hhjax.simulate(solution, n=N)
    monkeypatch.setattr(memory, "_FEWEST_ON_A_DEVICE", N)
    monkeypatch.setattr(staging, "_CPU_BLOCK", 2**9)
    assert_allclose(hhjax.simulate(solution, n=N)["C"], spread["C"], rtol=1e-13)


def test_a_simulation_under_jit_keeps_the_order_of_households_across_devices():
    solution = hhjax.solve(MODEL)
    consumption = lambda solved: hhjax.simulate(solved, n=N)["C"]
    assert_allclose(jax.jit(consumption)(solution), consumption(solution), rtol=1e-13)


@pytest.mark.slow
def test_a_simulation_across_devices_works_under_grad_and_vmap_without_jit():
    def savings(beta):
        panel = hhjax.simulate(hhjax.solve(MODEL.replace(beta=beta)), n=N)
        return panel.mean(panel["savings"])

    low, high = jax.vmap(savings)(0.95 + np.array([-1e-6, 1e-6]))
    assert_allclose(low, savings(0.95 - 1e-6), rtol=1e-12)
    assert_allclose(jax.grad(savings)(0.95), (high - low) / 2e-6, rtol=1e-4)


def test_results_from_different_devices_meet_and_serve_as_input():
    solution = hhjax.solve(MODEL)
    panel, found = hhjax.simulate(solution, n=N), hhjax.moments(MODEL, n=N)
    assert abs(panel.mean(panel["C"]) - found["mean_C"]) < 1e-12
    later = hhjax.simulate(solution, initial={"M": panel["M"][:, 2]})
    assert_allclose(later["M"][:, 0], panel["M"][:, 2], rtol=1e-13)


MANY_CORES = """
import sys, jax, hhjax
hhjax.setup(cores=int(sys.argv[1]))
jax.config.update("jax_disable_most_optimizations", True)
from cluster_job import TwoTypes

def simulated(beta):
    panel = hhjax.simulate(hhjax.solve(TwoTypes(beta=beta)), n=20_000)
    return panel.mean(panel["savings"])

summarised = lambda beta, n: hhjax.moments(TwoTypes(beta=beta), n=n)["mean_savings"]
both = jax.value_and_grad(lambda beta: summarised(beta, 20_000) + summarised(beta, 5000))(0.9)
found = simulated(0.9), jax.jit(simulated)(0.9), simulated(0.9) + summarised(0.9, 20_000), *both
print([float(x) for x in found])
"""


@pytest.mark.slow
def test_more_cores_than_types_give_the_results_of_one():
    def run(cores):
        command = [sys.executable, "-c", MANY_CORES, cores]
        ran = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True, check=False)
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout)

    assert_allclose(run("5"), run("1"), rtol=1e-11)


@pytest.mark.parametrize("processes", [1, 2])
def test_households_sit_in_the_slots_that_hold_their_types_solution(processes, monkeypatch):
    model = cluster_job.TwoTypes()
    monkeypatch.setattr(jax, "device_count", lambda: 4)
    monkeypatch.setattr(jax, "process_count", lambda: processes)
    spread = declared.Engine().population(model, 20_000, None)
    assert spread.seating.slot_cells.tolist() == [0, 1, 0, 1]
    seating = declared._beside_the_solution(model, spread).seating
    assert seating.slot_cells.tolist() == {1: [0, 1], 2: [0, 1, 1, 1]}[processes]
    for cell in (0, 1):
        assert np.array_equal(np.unique(seating.members[cell]), np.flatnonzero(seating.cells == cell))


def test_an_accelerators_blocks_follow_its_memory(monkeypatch):
    monkeypatch.setattr(staging, "on_cpu", lambda: False)

    def block(gigabytes):
        monkeypatch.setattr(staging, "device_bytes", lambda: 1e9 * gigabytes)
        return staging.block_elements()

    assert 16 * block(2) == 4 * block(8) == block(32) > staging._CPU_BLOCK
    assert block(11.9) == block(12)
    assert block(80) == block(np.inf)


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": 4}, 4),
        ("0::/slurm/job_7/task_0", {"slurm/job_7/memory.max": 8, "slurm/job_7/task_0/memory.max": "max"}, 8),
        ("5:cpu:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 2}, 2),
        ("0::/user", {"another/memory.max": 1}, None),
    ],
    ids=["container", "SLURM", "SLURM, first version of control groups", "no limit"],
)
def test_the_memory_limit_of_a_job_is_found(groups, files, limit, tmp_path):
    written = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": x for name, x in files.items()}
    for name, text in written.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory._limits_of_the_job(tmp_path), default=None) == limit


def test_spare_cores_repeat_a_solve_only_as_far_as_memory_allows(monkeypatch):
    model = MODEL.with_grids(M=10**6)
    one = memory._bytes_needed(memory.outline(model), True, 0)[0]
    monkeypatch.setattr(jax, "device_count", lambda: 64)
    for room, devices in ((np.inf, 20), (21 * one, 5), (2 * one, 1)):
        monkeypatch.setattr(memory, "available_bytes", lambda room=room: room)
        assert memory.devices_per_cell(model, 100_000) == devices


def test_a_float32_calibration_converges_near_float64s():
    with jax.enable_x64(False):
        fit = hhjax.calibrate(MODEL, {"mean_savings": 0.5}, ["beta"], n=N, progress=False)
        assert hhjax.moments(fit.model, n=N)["mean_C"].dtype == np.float32
    assert fit.converged
    # Savings rise with patience, so float64's estimate lies between these two.
    betas = float(fit.parameters["beta"]) / np.array([1.005, 0.995])
    low, high = (hhjax.moments(MODEL.replace(beta=beta), n=N)["mean_savings"] for beta in betas)
    assert low.dtype == np.float64 and low < 0.5 < high


@pytest.mark.slow
def test_float32_finds_every_allocation_of_the_us_model():
    found = {}
    for precision in (32, 64):
        with jax.enable_x64(precision == 64):
            found[precision] = checked_tables(as_arrays(hhjax.models.TimeAllocation()), hhjax.Method())
    assert_allclose(found[32]["married"].shares, found[64]["married"].shares, atol=2e-3)


SUMS = """
import jax, hhjax, numpy as np
{first}
hhjax.solve(hhjax.models.BufferStock(T=2))
x = np.random.default_rng(0).normal(size=(40_000, 3)).astype("float32")
found = jax.jit(jax.vmap(lambda row: ((jax.numpy.eye(3) @ row) ** 2).sum()))(x)
print(np.allclose(found, (x**2).sum(axis=1), rtol=1e-4))
"""


@pytest.mark.parametrize("started", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sums_are_right_without_setup_or_else_it_warns(started, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    program = SUMS.format(first="jax.numpy.ones(2) + 1" if started else "")
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    right, warned = ran.stdout.strip() == "True", "sums wrongly" in ran.stderr
    assert right or (started and warned)
    assert started or not warned


LATE_CORE = """
import time, jax, hhjax
from hhjax.engine.devices import on_devices, on_every_device
hhjax.setup(cores=2)

def wait(seconds):
    time.sleep(float(seconds[0]))
    return seconds

work = lambda _, seconds: jax.pure_callback(wait, seconds, seconds)
gathered = jax.jit(lambda seconds: on_every_device(on_devices(work, 2, None, seconds), 2))
print(gathered(jax.numpy.array([0, 65])).tolist())
"""


@pytest.mark.slow
def test_a_core_may_finish_over_a_minute_after_another(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    ran = subprocess.run([sys.executable, "-c", LATE_CORE], capture_output=True, text=True, check=False)
    assert (ran.returncode, ran.stdout.strip()) == (0, "[0, 65]"), ran.stderr
    assert "stuck" not in ran.stderr


@pytest.mark.slow
def test_solving_simulating_and_the_gradient_lower_for_cuda_without_callbacks(monkeypatch):
    monkeypatch.setattr(staging, "on_cpu", lambda: False)
    model = hhjax.models.Remarriage(T=3).with_grids(A=7, psi=5, mu=5, psi_bargaining=9)

    def married(sigma):
        panel = hhjax.simulate(hhjax.solve(model.replace(sigma_psi=sigma)), n=50)
        return panel.mean(panel["married"])

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(jax.value_and_grad(married)), platforms=["cuda"])(0.1)
        text = program.mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)\b|f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)
