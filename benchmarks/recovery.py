"""Recover known parameters of TimeAllocation from its own moments, on a small version of it.

Usage: python benchmarks/recovery.py [SEED ...]
The truth is the paper's parameters moved up to 10%, and the start is 10 to 20% from the truth.
"""

import sys

import pandas as pd
from measure import moved_at_random, timed

import hhjax
from hhjax.models import TimeAllocation

hhjax.setup(precision=64, cores=2)

N = 4000
# The moments end at age 44.
SMALL = TimeAllocation(T=20).with_grids(**TimeAllocation.coarse_grids)
# Each of these has a partner that moves the moments in almost the same way.
WEAK = ("eta_w", "eta_m", "alpha_Q")


def problem(seed, free):
    """The truth, the targets that it gives under the US weights, and a start."""
    truth = moved_at_random(SMALL, SMALL.calibrated, 100 + seed, 0.0, 0.1)
    found, targets = hhjax.moments(truth, n=N), hhjax.us_targets()
    targets["value"] = [float(found[name]) for name in targets.index]
    return truth, targets, moved_at_random(truth, free, seed)


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or (0, 1, 2)):
        for free in ([name for name in SMALL.calibrated if name not in WEAK], SMALL.calibrated):
            truth, targets, start = problem(seed, free)
            fit, seconds = timed(lambda: hhjax.calibrate(start, targets, free, n=N, progress=False))  # noqa: B023
            errors = 100 * (fit.parameters / pd.Series(truth.parameters)[list(free)] - 1)
            first, trials = fit.history.objective.iloc[0], len(fit.history)
            print(f"Seed {seed}, {len(free)} free: {first:.0f} to {fit.objective:.2g}", end=" ")
            print(f"in {trials} trials and {seconds:.0f} s. Errors in percent:")
            print(errors.astype(float).round(2).to_dict(), flush=True)
