"""What a gradient of the objective and a Jacobian of the moments cost, in evaluations of the objective.

Usage: python benchmarks/derivative_cost.py [default]
All 13 parameters of TimeAllocation are free. It runs on the small model of `recovery.py`, or
on the default grids with 10,000 households.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
from measure import in_turns, peak_gib
from recovery import SMALL, N

import hhjax
from hhjax.models import TimeAllocation

warnings.simplefilter("ignore", hhjax.CalibrationWarning)
model, n, rounds = (TimeAllocation(), 10_000, 1) if "default" in sys.argv[1:] else (SMALL, N, 5)
targets, start = hhjax.us_targets(), {name: getattr(model, name) for name in model.calibrated}


def objective(values):
    found = hhjax.moments(model.replace(**values), n=n)
    gaps = jnp.stack([found[name] for name in targets.index]) - targets.value.to_numpy()
    return jnp.sum(targets.weight.to_numpy() * gaps**2)


def value_and_jacobian():
    return hhjax.calibrate(model, targets, list(start), n=n, max_steps=0, coarse=False, progress=False)


gradient = jax.jit(jax.grad(objective))
one, reverse, both = in_turns(
    lambda: objective(start), lambda: gradient(start), value_and_jacobian, rounds=rounds
)
print(f"An evaluation takes {one:.2f} s, and memory peaks at {peak_gib():.1f} GiB.")
print(f"A gradient takes {reverse / one:.2f} evaluations and a Jacobian {both / one - 1:.1f}.")
