"""What the benchmarks share: a clock, peak memory, and the yard.

A yard is the time of a fixed scalar workload on one core. Times in yards can be set beside
those from another machine, to within about 20%.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd


def timed(work):
    """The result of `work()` and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - began


def warm(work):
    """The result of `work()` and its least seconds once compiled, from about a second of repeats."""
    timed(work)
    result, seconds = timed(work)
    return result, min([seconds, *(timed(work)[1] for _ in range(min(int(1 / seconds), 2000)))])


def in_turns(*works, rounds=5):
    """The least warm seconds of each work. They take turns, so a machine's drift spares their ratio."""
    return np.min([[timed(work)[1] for work in works] for _ in range(1 + rounds)][1:], axis=0)


def race(truth, ladders, accuracies):
    """Run each program on its ladder of grid sizes, and print its least time to each accuracy."""
    runs = []
    for (program, variant), (solve, sizes) in ladders.items():
        for nodes in sizes:
            found, seconds = solve(nodes)
            runs.append((program, variant, nodes, np.mean(np.abs(found / truth - 1)), 1e3 * seconds))
    runs = pd.DataFrame(runs, columns=["program", "variant", "nodes", "error", "ms"])
    print(runs.to_string(index=False))
    best = {f"{x:.0e}": runs[runs.error <= x].groupby("program").ms.min() for x in accuracies}
    print("Least ms to reach an error of", pd.DataFrame(best).round(3), sep="\n", end="\n\n", flush=True)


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


def program_gib(compiled):
    """The memory of a compiled program's arguments, results and working arrays, on one device."""
    sizes = compiled.memory_analysis()
    return (sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes) / 2**30


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def moved_at_random(model, names, seed, least=0.1, most=0.2):
    """The model with each parameter in `names` moved by a share between `least` and `most`, up or down."""
    rng = np.random.default_rng(seed)
    moves = 1 + rng.choice([-1, 1], len(names)) * rng.uniform(least, most, len(names))
    return model.replace(**{name: getattr(model, name) * x for name, x in zip(names, moves, strict=True)})
