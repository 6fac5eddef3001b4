"""Time to fit: `calibrate` beside SciPy's Nelder-Mead and finite-difference least squares.

All three minimise one objective from one start, on the small model of `recovery.py` with 13 free parameters.
Programs are compiled before the clock starts. It draws docs/figures/time-to-fit.png.
"""

import contextlib
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from measure import timed
from recovery import SMALL, N, problem
from scipy import optimize

import hhjax
from hhjax.estimation.objective import Simulator

SECONDS, FREE = 180, SMALL.calibrated

warnings.simplefilter("ignore", hhjax.CalibrationWarning)
_, targets, start = problem(SMALL, N, 0, FREE)
scale = np.array([getattr(start, name) for name in FREE])
root, wanted = np.sqrt(targets.weight.to_numpy()), targets.value.to_numpy()


class Clock:
    """Notes every objective with its time, and ends a search that is out of time."""

    def __init__(self):
        self.began, self.trials = time.perf_counter(), []

    def note(self, moments):
        gaps = root * (moments - wanted)
        self.trials.append((time.perf_counter() - self.began, gaps @ gaps))
        if self.trials[-1][0] > SECONDS:
            raise TimeoutError
        return gaps

    def gaps(self, point):
        try:
            return self.note(np.array(moments_at(point)))
        except (hhjax.InputError, hhjax.NumericalError):
            return np.full(len(wanted), 1e3)


def moments_at(point):
    found = hhjax.moments(start.replace(**dict(zip(FREE, point * scale, strict=True))), n=N)
    return [found[name] for name in targets.index]


def calibrate(**options):
    return hhjax.calibrate(start, targets, FREE, n=N, progress=False, **options)


def by_gradients(clock):
    plain = Simulator.moments
    Simulator.moments = lambda *arguments: clock.note(plain(*arguments)) / root + wanted
    try:
        calibrate()
    finally:
        Simulator.moments = plain


ones = np.ones(len(FREE))
SEARCHES = {
    "hhjax.calibrate": by_gradients,
    # SciPy's own step of 1e-8 sees no household switch.
    "Least squares, 2% differences": lambda clock: optimize.least_squares(clock.gaps, ones, diff_step=0.02),
    "Nelder-Mead": lambda clock: optimize.minimize(
        lambda point: np.sum(clock.gaps(point) ** 2), ones, method="Nelder-Mead", options={"adaptive": True}
    ),
}

moments_at(ones)
first, again = (timed(lambda: calibrate(max_steps=0))[1] for _ in range(2))
print(f"Compiling the Jacobian took {first - again:.0f} s.", flush=True)

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name, search in SEARCHES.items():
    clock = Clock()
    with contextlib.suppress(TimeoutError):
        search(clock)
    seconds, objectives = np.array(clock.trials).T
    best = np.minimum.accumulate(objectives)
    reached = ", ".join(f"{x} after {seconds[best <= x][0]:.0f} s" for x in (100, 10, 1) if best[-1] <= x)
    print(f"{name}: {best[0]:.0f} to {best[-1]:.3g} in {seconds[-1]:.0f} s; {reached}", flush=True)
    axes.step(seconds, best, where="post", label=name)
axes.set(xlabel="Seconds, without compilation", ylabel="Best objective so far", yscale="log")
axes.legend()
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "time-to-fit.png", dpi=80)
