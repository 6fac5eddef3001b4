"""Solve, simulate and estimate dynamic household models in JAX.

These names, `hhjax.models` and `hhjax.household` are the public API. All else is private.
"""

from hhjax import household, models
from hhjax.declaration.economy import Assets, Continuous, Economy, Household, Markov, Marriage
from hhjax.declaration.model import Model, parameter
from hhjax.engine.population import Draw
from hhjax.errors import CalibrationWarning, HhjaxError, InputError, NumericalError, TooLargeError
from hhjax.estimation.calibration import calibrate
from hhjax.estimation.fit import Fit
from hhjax.estimation.inference import Bootstrap, Inference, bootstrap
from hhjax.estimation.moments import moments
from hhjax.estimation.targets import read_targets, us_targets
from hhjax.formulas import crra, lognormal
from hhjax.panel import Panel
from hhjax.runtime import setup
from hhjax.simulation import simulate
from hhjax.smoothing import Smoothing
from hhjax.solution import Solution, solve
from hhjax.within_period import within_period

__version__ = "0.1.0"

__all__ = [
    "Assets",
    "Bootstrap",
    "CalibrationWarning",
    "Continuous",
    "Draw",
    "Economy",
    "Fit",
    "HhjaxError",
    "Household",
    "Inference",
    "InputError",
    "Markov",
    "Marriage",
    "Model",
    "NumericalError",
    "Panel",
    "Smoothing",
    "Solution",
    "TooLargeError",
    "bootstrap",
    "calibrate",
    "crra",
    "household",
    "lognormal",
    "models",
    "moments",
    "parameter",
    "read_targets",
    "setup",
    "simulate",
    "solve",
    "us_targets",
    "within_period",
]
