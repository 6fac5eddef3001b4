"""What `calibrate` spends before its first step on TimeAllocation's coarse grids, with and without a cache.

That is one evaluation and one Jacobian in 13 parameters. Each row is a new process.
"""

import tempfile
import warnings

from measure import in_new_process, timed

import hhjax
from hhjax.models import TimeAllocation


def run(cache):
    hhjax.setup(precision=64, cores=2, cache=cache)
    warnings.simplefilter("ignore", hhjax.CalibrationWarning)
    model = TimeAllocation().with_grids(**TimeAllocation.coarse_grids)
    options = {"n": 10_000, "max_steps": 0, "progress": False}
    start = lambda: hhjax.calibrate(model, hhjax.us_targets(), model.calibrated, **options).objective
    return [timed(start)[1] for _ in range(2)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        for label, folder in {"no cache": None, "filling the cache": cache, "from the cache": cache}.items():
            first, again = in_new_process(run, folder)
            print(f"{label}: {again:.0f} s warm, {first - again:.0f} s more at first", flush=True)
