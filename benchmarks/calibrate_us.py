"""Calibrate TimeAllocation to the US data, from all 13 parameters moved 10 to 20% at random.

Usage: python benchmarks/calibrate_us.py [multistart] [SEED ...]
The first seed includes compilation. With `multistart`, calibrate adds two starts of its own to each.
"""

import sys
from functools import partial

from measure import moved_at_random, peak_gib, timed, yard

import hhjax
from hhjax.models import TimeAllocation

hhjax.setup(precision=64, cores=2)
free = TimeAllocation.calibrated
starts = 3 if "multistart" in sys.argv else 1
for seed in [int(x) for x in sys.argv[1:] if x != "multistart"] or (3, 7, 8):
    start, unit = moved_at_random(TimeAllocation(), free, seed), yard()
    fit, seconds = timed(partial(hhjax.calibrate, start, hhjax.us_targets(), free, starts=starts))
    print(f"Start {seed}: {seconds:.0f} s, {seconds / unit:.0f} yards, peak {peak_gib():.1f} GiB")
    print(fit, fit.history.groupby("stage").objective.agg(["first", "min", "size"]), sep="\n\n", flush=True)
