"""How time and memory grow with cores, with nodes on each axis and with households.

Usage: python benchmarks/scaling.py [cores] [nodes] [households]
Times are warm. Memory is what the compiled program needs, by XLA's own analysis.
"""

import os
import sys

import jax
from measure import in_new_process, in_turns, program_gib, timed

import hhjax
from hhjax.models import TimeAllocation

BASE = {"A": 16, "psi": 7, "mu": 5, "K": 6, "psi_bargaining": 25}


def solve_on(cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    hhjax.setup(precision=64, cores=cores)
    model = TimeAllocation(T=20)
    timed(lambda: hhjax.solve(model))
    return min(timed(lambda: hhjax.solve(model))[1] for _ in range(2))


def compiled(work, *arguments):
    program = jax.jit(work).lower(*arguments).compile()
    return lambda: program(*arguments), program_gib(program)


def compare(label, large, small, rounds=3):
    before, seconds, after = in_turns(small[0], large[0], small[0], rounds=rounds)
    base = min(before, after)
    print(f"{label}: {seconds / base:.1f} times {base:.2f} s, ", end="")
    print(f"{large[1] / small[1]:.1f} times {small[1]:.3f} GiB", flush=True)


def cores():
    one, two = (in_new_process(solve_on, count) for count in (1, 2))
    print(f"One core takes {one:.1f} s and two {two:.1f} s: {one / two:.2f} times as fast.", flush=True)


def nodes():
    def solving(grids):
        model = TimeAllocation(T=10).with_grids(**BASE | grids)
        return compiled(lambda rho: hhjax.solve(model.replace(rho=rho)), model.rho)

    base = solving({})
    for names in (["A"], ["mu"], ["psi", "psi_bargaining"]):
        compare(f"{names[0]} x 10", solving({name: 10 * BASE[name] for name in names}), base)
    # One grid serves both spouses' human capital.
    compare("K_w x 10 and K_m x 10", solving({"K": 10 * BASE["K"]}), base, rounds=1)


def households():
    solution = hhjax.solve(TimeAllocation(T=10).with_grids(**BASE))
    simulating = lambda n: compiled(lambda solved: hhjax.simulate(solved, n=n), solution)
    compare("households x 10", simulating(500_000), simulating(50_000))


if __name__ == "__main__":
    hhjax.setup(precision=64, cores=2)
    for part in sys.argv[1:] or ("cores", "nodes", "households"):
        {"cores": cores, "nodes": nodes, "households": households}[part]()
