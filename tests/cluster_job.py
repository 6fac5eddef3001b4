"""One process of the cluster test: cluster_job.py PORT PROCESS CHECKPOINT [TRIALS BEFORE IT DIES]."""

import gc
import json
import os
import sys

import jax

import hhjax
from hhjax.estimation.objective import Simulator

N = 10_001


def tiny_model():
    return hhjax.models.BufferStock(T=4).with_grids(M=20, C=16, quadrature=3)


class TwoTypes(hhjax.Model):
    beta: float = 0.95

    def declare(self):
        resources = lambda A, skill, t: A + (1 + 2 * skill) / (1 + t)
        assets = hhjax.Assets("A", jax.numpy.linspace(0, 8, 20), resources=resources)
        household = hhjax.Household(assets=assets, utility=lambda C: -1 / C, consumption_range=(0.1, 20))
        initial = lambda draw: {"A": draw.uniform()}
        return hhjax.Economy(
            periods=3, discount=self.beta, household=household, types={"skill": [0.5, 0.5]}, initial=initial
        )


def work(checkpoint):
    model = tiny_model()
    fit = hhjax.calibrate(model, {"mean_savings": 0.5}, ["beta"], n=N, checkpoint=checkpoint, progress=False)
    moments = {name: float(x) for name, x in hhjax.moments(model, n=N).items()}
    moments["simulated"] = float(hhjax.simulate(hhjax.solve(TwoTypes()), n=N)["savings"].mean())
    return moments | {"gradient": fit.jacobian.iloc[0, 0], "beta": fit.parameters["beta"]}


def die_after(trials):
    evaluate, left = Simulator.moments, iter(range(trials))
    Simulator.moments = lambda *arguments: os._exit(9) if next(left, None) is None else evaluate(*arguments)


if __name__ == "__main__":
    port, process, checkpoint, *trials = sys.argv[1:]
    cluster = {"coordinator_address": f"127.0.0.1:{port}", "num_processes": 2, "process_id": int(process)}
    hhjax.setup(
        cores=1,
        cache=f"{checkpoint}.compiled",
        cluster=cluster | {"heartbeat_timeout_seconds": 30, "shutdown_timeout_seconds": 60},
    )
    jax.config.update("jax_disable_most_optimizations", True)
    gc.disable()
    if trials:
        die_after(int(trials[0]))
    try:
        print(json.dumps(work(checkpoint)))
    except hhjax.ClusterError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(2)
