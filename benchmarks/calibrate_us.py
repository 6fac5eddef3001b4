"""Calibrate TimeAllocation to the US data, from all 13 parameters moved 10 to 20% at random.

Usage: python benchmarks/calibrate_us.py [SEED ...]
"""

import sys

import numpy as np
from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import TimeAllocation

hhjax.setup(precision=64, cores=2)
paper, free, unit = TimeAllocation(), TimeAllocation.calibrated, yard()
for seed in map(int, sys.argv[1:] or (0, 1, 2)):
    rng = np.random.default_rng(seed)
    moves = 1 + rng.choice([-1, 1], len(free)) * rng.uniform(0.1, 0.2, len(free))
    start = paper.replace(**{name: getattr(paper, name) * x for name, x in zip(free, moves, strict=True)})
    fit, seconds = timed(lambda start=start: hhjax.calibrate(start, hhjax.us_targets(), free))
    print(f"Start {seed}: {seconds:.0f} s, {seconds / unit:.0f} yards, peak {peak_gib():.1f} GiB")
    print(fit, fit.history.groupby("stage").objective.agg(["first", "min", "size"]), sep="\n\n", flush=True)
