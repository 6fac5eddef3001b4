"""Write a tiny file of each kind in today's format, for every later release to open.

Run it once for each new version of the format, and never change the files of an earlier one.
"""

from pathlib import Path

import hhjax
from hhjax.files.archive import _VERSION
from hhjax.models import BufferStock

hhjax.setup(cores=1)
model = BufferStock(T=6).with_grids(M=20)
solution = hhjax.solve(model)
things = {
    "model": model.replace(beta=[0.9, 0.91, 0.92, 0.93, 0.94, 0.95]).with_grids(M=[0.0, 1.0, 4.0, 9.0]),
    "solution": solution,
    "panel": hhjax.simulate(solution, n=3, seed=7),
    "fit": hhjax.calibrate(model, {"mean_savings": 0.8}, ["beta"], covariance=[0.02**2], n=500, seed=3),
}
for kind, thing in things.items():
    hhjax.save(Path(__file__).parent / f"{kind}-{_VERSION}.hhjax", thing)
