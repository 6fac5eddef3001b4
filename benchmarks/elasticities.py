"""TimeAllocation's elasticities by autodiff, against wide central differences of the exact model.

Usage: python benchmarks/elasticities.py [interval | twins] [coarse] [SEED]
It runs on the default grids, or on the coarse ones from which `calibrate` takes its steps.
A seed moves the parameters by up to 10%.
Differences of two widths show how far the exact model has one slope at all.
A wide difference is the mean slope over its interval. `interval` sets it beside that mean by autodiff.
`twins` follows each jump by a twin, which this model's own moments otherwise go without.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measure import moved_at_random, timed

import hhjax
from hhjax.models import TimeAllocation

N, WIDE, NARROW = 10_000, 0.05, 0.02

hhjax.setup(precision=64, cores=2)
model, targets = TimeAllocation(), hhjax.us_targets()
if "coarse" in sys.argv[1:]:
    model = model.with_grids(**model.coarse_grids)
if sys.argv[-1].isdigit():
    model = moved_at_random(model, model.calibrated, 200 + int(sys.argv[-1]), 0.0, 0.1)
values = pd.Series({name: getattr(model, name) for name in model.calibrated})


def log_moments(steps):
    moved = {name: x * jnp.exp(step) for (name, x), step in zip(values.items(), steps, strict=True)}
    found = hhjax.moments(model.replace(**moved), n=N)
    return jnp.log(jnp.stack([found[moment] for moment in targets.index]))


def by_parameter(column):
    """`column(direction)` for the direction of each parameter."""
    columns = {name: np.asarray(column(1.0 * (values.index == name))) for name in values.index}
    return pd.DataFrame(columns, targets.index)


def differences(step):
    return by_parameter(lambda move: log_moments(step * move) - log_moments(-step * move)) / (2 * step)


def autodiff(smoothing):
    """With no steps, `calibrate` just takes the Jacobian at its start."""
    options = {"n": N, "max_steps": 0, "coarse": False, "smoothing": smoothing, "progress": False}
    fit = hhjax.calibrate(model, targets, model.calibrated, **options)
    return (fit.jacobian * values).div(fit.moments, axis=0)


def compare(label, found, reference):
    large, error = reference.abs() > 0.1, np.linalg.norm(found - reference) / np.linalg.norm(reference)
    wrong = (large & (np.sign(found) != np.sign(reference))).sum().sum()
    print(f"  {label}: {error:.0%} off; {wrong} of {large.sum().sum()} entries above 0.1 have the wrong sign")


def along_the_interval():
    slope = jax.jit(lambda step, move: jax.jvp(log_moments, (step * move,), (move,))[1])
    gauss_node = WIDE / 3**0.5
    mean = (by_parameter(partial(slope, -gauss_node)) + by_parameter(partial(slope, gauss_node))) / 2
    wide = differences(WIDE)
    print(wide.round(2).to_string(), mean.round(2).to_string(), sep="\n\n")
    print(f"Against differences of {WIDE:.0%}:")
    compare("the derivative's mean at two Gauss nodes of the interval", mean, wide)


def with_twins():
    found = autodiff(hhjax.Smoothing(twins=True))
    for step in (WIDE, NARROW):
        compare(f"twins, against differences of {step:.0%}", found, differences(step))


def at_the_centre():
    smoothed, first = timed(lambda: autodiff(True))
    plain, again = timed(lambda: autodiff(False))
    wide, seconds = timed(lambda: differences(WIDE))
    evaluation = seconds / (2 * len(values))
    print(f"Evaluation {evaluation:.1f} s; Jacobian {again / evaluation - 1:.1f} evaluations")
    print(f"Compiling took {first - again:.0f} s")
    print(wide.round(2).to_string(), smoothed.round(2).to_string(), sep="\n\n", flush=True)
    narrow = differences(NARROW)
    others = {x: autodiff(hhjax.Smoothing(choice=x * hhjax.Smoothing().choice)) for x in (0.7, 1.4)}
    for step, reference, other in ((WIDE, wide, narrow), (NARROW, narrow, wide)):
        print(f"Against differences of {step:.0%}:")
        compare("smoothed", smoothed, reference)
        for factor, found in others.items():
            compare(f"{factor} times the bandwidth of choices", found, reference)
        compare("plain autodiff", plain, reference)
        compare("differences of the other width", other, reference)


if "interval" in sys.argv[1:]:
    along_the_interval()
elif "twins" in sys.argv[1:]:
    with_twins()
else:
    at_the_centre()
