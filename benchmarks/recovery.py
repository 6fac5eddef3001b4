"""Recover known parameters of TimeAllocation from its own moments, with 20 periods and the default grids.

Usage: python benchmarks/recovery.py [SEED ...]
The truth is the paper's parameters moved up to 10%, and the start is 10 to 20% from the truth.
"""

import sys
from functools import partial

import pandas as pd
from measure import moved_at_random, timed

import hhjax
from hhjax.models import TimeAllocation

hhjax.setup(precision=64, cores=2)

# The moments by age end at 44.
SHORT, HOUSEHOLDS = TimeAllocation(T=20), 10_000
# For the benchmarks that need hundreds of evaluations.
SMALL, N = SHORT.with_grids(**SHORT.coarse_grids), 4000
# Each of these has a partner that moves the moments in almost the same way.
WEAK = ("eta_w", "eta_m", "alpha_Q")


def problem(model, n, seed, free):
    """The truth, the targets that it gives under the US weights, and a start."""
    truth = moved_at_random(model, model.calibrated, 100 + seed, 0.0, 0.1)
    found, targets = hhjax.moments(truth, n=n), hhjax.us_targets()
    targets["value"] = [float(found[name]) for name in targets.index]
    return truth, targets, moved_at_random(truth, free, seed)


def noise(truth, targets):
    """An objective far below this cannot tell parameters apart in data from as many households."""
    found = hhjax.moments(truth, n=HOUSEHOLDS, seed=1)
    return sum(row.weight * (float(found[name]) - row.value) ** 2 for name, row in targets.iterrows())


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or (0, 1, 2)):
        for free in ([name for name in SHORT.calibrated if name not in WEAK], SHORT.calibrated):
            truth, targets, start = problem(SHORT, HOUSEHOLDS, seed, free)
            fit, seconds = timed(partial(hhjax.calibrate, start, targets, free, n=HOUSEHOLDS, progress=False))
            errors = 100 * (fit.parameters / pd.Series(truth.parameters)[list(free)] - 1)
            first, trials = fit.history.objective.iloc[0], len(fit.history)
            print(f"Seed {seed}, {len(free)} free: {first:.0f} to {fit.objective:.2g}", end=" ")
            print(f"in {trials} trials and {seconds:.0f} s. Errors in percent:")
            loose = fit.inference((0.01 * fit.targets) ** 2, replications=0).table.eval("se / abs(estimate)")
            table = pd.DataFrame({"error": errors, "se, were the targets 1% off": 100 * loose})
            print(table.astype(float).round(2).T.to_string())
            print(f"Largest error of those not weak: {errors[loose <= 0.5].abs().max():.2f}%", flush=True)
        print(f"Other shocks give the truth an objective of {noise(truth, targets):.2g}.", flush=True)
