"""Time and memory of TimeAllocation on the paper's grid sizes, in float64 on two cores."""

from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import TimeAllocation

AUTHORS_SOLVE_YARDS = 3050  # see docs/performance.md

hhjax.setup(precision=64, cores=2)
model, unit = TimeAllocation().with_grids(A=30, psi=11, mu=11, K=10), yard()
print(f"One yard is {unit:.3f} s.")


def report(label, work):
    result, seconds = timed(work)
    print(f"{label:<34}{seconds:7.1f} s{seconds / unit:7.1f} yards   peak {peak_gib():.1f} GiB", flush=True)
    return result, seconds / unit


solution, yards = report("solve, with compilation", lambda: hhjax.solve(model))
print(f"That is {AUTHORS_SOLVE_YARDS / yards:.0f} times as fast as the authors' C++.")
for label in ("simulate, with compilation", "simulate again", "simulate again"):
    report(label, lambda: hhjax.simulate(solution, n=100_000).shape)
solution = None
report("solve again", lambda: hhjax.solve(model.replace(sigma_psi=6.0)))
