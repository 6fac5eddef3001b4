"""Calibrate TimeAllocation to the US data, from all 13 parameters moved 10 to 20% at random.

Usage: python benchmarks/calibrate_us.py [SEED ...]
The first start includes compilation.
"""

import sys

from measure import moved_at_random, peak_gib, timed, yard

import hhjax
from hhjax.models import TimeAllocation

hhjax.setup(precision=64, cores=2)
free = TimeAllocation.calibrated
for seed in map(int, sys.argv[1:] or (0, 1, 2)):
    start, unit = moved_at_random(TimeAllocation(), free, seed), yard()
    fit, seconds = timed(lambda start=start: hhjax.calibrate(start, hhjax.us_targets(), free))
    print(f"Start {seed}: {seconds:.0f} s, {seconds / unit:.0f} yards, peak {peak_gib():.1f} GiB")
    print(fit, fit.history.groupby("stage").objective.agg(["first", "min", "size"]), sep="\n\n", flush=True)
