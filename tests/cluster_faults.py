"""One of two processes that are unlike: cluster_faults.py SCENE PORT PROCESS FOLDER.

Each works in a folder of its own, as on a node's own disk, and prints what it saw as JSON.
"""

import gc
import json
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from cluster_job import TwoTypes

import hhjax
from hhjax import cli
from hhjax.agreement import check_same
from hhjax.estimation.journal import Journal

TARGETS = {"mean_savings": 0.5}
PATIENCE = 5  # the seconds for which JAX waits at exit, beside a slow disk
JOB = """
model = "cluster_job:TwoTypes"
n = 100
targets = "targets.csv"
[calibrate]
free = ["beta"]
"""


def outcome(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except hhjax.HhjaxError as error:
        return f"{type(error).__name__}: {error}"


def calibrate(targets=TARGETS, **options):
    fit = hhjax.calibrate(TwoTypes(), targets, ["beta"], n=100, progress=False, **options)
    return fit.history.objective.tolist()


def command(*arguments):
    Path("job.toml").write_text(JOB)
    Path("targets.csv").write_text("moment,value\nmean_savings,0.5\n")
    return cli.main([*arguments, "job.toml", "--cluster"])


def refusals(process):
    """All of these end before anything large compiles."""
    model, targets = TwoTypes(beta=0.9 + process / 100), {"mean_savings": 0.5 + process}

    def recall(point, path="run.json"):
        return (
            Journal(path, {}, lambda: "code", shared={})
            .recall("trial", np.array([point]), lambda: 1)
            .tolist()
        )

    recall(0)
    seen = {
        "solve": outcome(hhjax.solve, model),
        "moments": outcome(hhjax.moments, TwoTypes(), n=100, seed=process),
        "calibrate": outcome(calibrate, targets),
        "sample": outcome(hhjax.sample, TwoTypes(), targets, ["beta"], n=100, bounds={"beta": (0.5, 1)}),
        "rounding": outcome(check_same, {"x": 1 + process * 1e-13}),
        "alone": recall(0) if process == 0 else 1,
        "resume": outcome(recall, 1),
        "unwritable": outcome(recall, 0, "missing/run.json"),
    }
    print(json.dumps(seen), flush=True)
    if process == 0:
        return command("calibrate", "--output", "job.toml")
    return command("calibrate")


def estimate():
    from cohabitation.inputs import PLAIN, two_people

    options = {"max_steps": 0, "checkpoint": "../likelihood.json", "progress": False}
    return hhjax.maximise_likelihood(PLAIN, two_people(), ["rho"], **options).objective


def work(process):
    solution, mean = hhjax.solve(TwoTypes(), progress=True), lambda found: found["mean_savings"]
    saved = lambda beta: mean(hhjax.moments(TwoTypes(beta=beta), n=100))
    seen = {
        "simulate": outcome(hhjax.simulate, solution, initial=pd.DataFrame({"A": [1.0, process]})),
        "grad": outcome(jax.grad(saved), 0.9 + process / 100),
        "jit": float(jax.jit(lambda: saved(0.9))()),
        "plain": float(saved(0.9)),
        "begun": calibrate(checkpoint="../run.json", max_steps=1),
        "resumed": calibrate(checkpoint="../run.json"),
        "unbroken": calibrate(),
    }
    if process == 0:  # these do not need the other process
        assert calibrate(checkpoint="../run.json") == seen["resumed"]
        alone = hhjax.models.BufferStock(T=2).with_grids(M=8, C=8, quadrature=2)
        hhjax.calibrate(alone, TARGETS, ["beta"], n=100, max_steps=0, checkpoint="alone.json", progress=False)
    print(json.dumps(seen), flush=True)


def likelihood(process):
    from hhjax.models.cohabitation import ghk

    ghk.block_elements = lambda: 1  # a block for each person
    print(json.dumps({"unbroken": estimate(), "resumed": estimate()}), flush=True)


def slow_disk(process):
    fill = cli.fill_folder
    cli.fill_folder = lambda *arguments: (time.sleep(3 * PATIENCE), fill(*arguments))
    return command("run", "--output", "results")


if __name__ == "__main__":
    scene, port, process, folder = sys.argv[1:]
    os.chdir(folder)
    cluster = {"coordinator_address": f"127.0.0.1:{port}", "num_processes": 2, "process_id": int(process)}
    patience = PATIENCE if scene == "slow_disk" else 120
    hhjax.setup(cores=1, cluster=cluster | {"shutdown_timeout_seconds": patience})
    jax.config.update("jax_disable_most_optimizations", True)
    gc.disable()
    sys.exit(globals()[scene](int(process)))
