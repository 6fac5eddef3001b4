"""What the benchmarks share: a clock, peak memory, and the yard.

A yard is the time of a fixed scalar workload on one core. Times in yards can be set beside
those from another machine, to within about 20%.
"""

import resource
import sys
import time

import jax
import numpy as np


def timed(work):
    """The result of `work()` and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - began


def warm(work):
    """The result of `work()` and its least seconds once compiled, from about a second of repeats."""
    timed(work)
    result, seconds = timed(work)
    return result, min([seconds, *(timed(work)[1] for _ in range(min(int(1 / seconds), 50)))])


def yard():
    """The best of seven runs of ten million linear interpolations in a table of 200 knots."""
    rng = np.random.default_rng(0)
    knots, queries = np.sort(rng.random(200)), rng.random(100_000)

    def workload():
        for _ in range(100):
            np.interp(queries, knots, knots)

    return min(timed(workload)[1] for _ in range(7))


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def moved_at_random(model, names, seed):
    """The model with each parameter in `names` moved 10 to 20%, up or down."""
    rng = np.random.default_rng(seed)
    moves = 1 + rng.choice([-1, 1], len(names)) * rng.uniform(0.1, 0.2, len(names))
    return model.replace(**{name: getattr(model, name) * x for name, x in zip(names, moves, strict=True)})
