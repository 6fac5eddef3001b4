"""TimeAllocation's elasticities by autodiff, against wide central differences of the exact model.

It runs on the grids and households from which `calibrate` takes its derivatives.
"""

import numpy as np
import pandas as pd
from measure import timed

import hhjax
from hhjax.models import TimeAllocation

N, STEP = 10_000, 0.05

hhjax.setup(precision=64, cores=2)
model, targets = TimeAllocation().with_grids(**TimeAllocation.coarse_grids), hhjax.us_targets()
values = pd.Series({name: getattr(model, name) for name in model.calibrated})


def moments(**changes):
    return pd.Series({k: float(x) for k, x in hhjax.moments(model.replace(**changes), n=N).items()})


def autodiff(smoothing):
    """With no steps, `calibrate` just takes the Jacobian at its start."""
    options = {"n": N, "max_steps": 0, "smoothing": smoothing, "progress": False}
    fit = hhjax.calibrate(model, targets, model.calibrated, **options)
    return (fit.jacobian * values).div(fit.moments, axis=0)


def difference(name):
    up, down = (np.log(moments(**{name: values[name] * np.exp(h)})) for h in (STEP, -STEP))
    return (up - down) / (2 * STEP)


smoothed, first = timed(lambda: autodiff(True))
plain, again = timed(lambda: autodiff(False))
wide, seconds = timed(
    lambda: pd.DataFrame({name: difference(name) for name in values.index}).loc[targets.index]
)
evaluation = seconds / (2 * len(values))
print(f"Evaluation {evaluation:.1f} s; Jacobian {again / evaluation - 1:.1f} evaluations")
print(f"Compiling took {first - again:.0f} s")
print(wide.round(2).to_string(), smoothed.round(2).to_string(), sep="\n\n")
large = wide.abs() > 0.1
for label, found in (("smoothed", smoothed), ("plain autodiff", plain)):
    wrong = (large & (np.sign(found) != np.sign(wide))).sum().sum()
    error = np.linalg.norm(found - wide) / np.linalg.norm(wide)
    print(f"{label}: {error:.0%} off; {wrong} of {large.sum().sum()} entries above 0.1 have the wrong sign")
