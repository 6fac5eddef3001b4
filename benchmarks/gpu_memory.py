"""Estimates of TimeAllocation's memory on one GPU, made without one.

Programs are compiled for the CPU with an accelerator's block sizes, and are never run.
A GPU's compiler fuses and schedules in its own way, so the figures are a guide only.
"""

import jax
import jax.numpy as jnp
from measure import program_gib

import hhjax
from hhjax.engine import memory
from hhjax.models import TimeAllocation
from hhjax.numerics import staging

PAPER = {"A": 30, "psi": 11, "mu": 11, "K": 10}

hhjax.setup(precision=32, cores=1)
jax.config.update("jax_disable_most_optimizations", True)
staging.on_cpu, memory.available_bytes = lambda: False, lambda: float("inf")
model = TimeAllocation()


def moments(values, grids):
    changed = model.with_grids(**grids).replace(**dict(zip(model.calibrated, values, strict=True)))
    return jnp.stack(list(hhjax.moments(changed, n=100_000).values()))


PROGRAMS = {
    "solve, paper's grid": lambda values: hhjax.solve(model.with_grids(**PAPER).replace(rho=values[0])),
    "moments, default grid": lambda values: moments(values, {}),
    "gradient, default grid": jax.grad(lambda values: moments(values, {}).sum()),
    "13 Jacobian columns, default grid": jax.jacfwd(lambda values: moments(values, {})),
}

for gigabytes in (80, 16):
    # JAX takes three quarters of a GPU's memory.
    staging.device_bytes = lambda limit=0.75e9 * gigabytes: limit
    for label, work in PROGRAMS.items():
        jax.clear_caches()
        program = jax.jit(work).lower(jnp.ones(len(model.calibrated))).compile()
        print(f"{gigabytes} GB GPU, {label}: {program_gib(program):.1f} GiB", flush=True)
