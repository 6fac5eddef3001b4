"""Solve, simulate and estimate dynamic household models in JAX.

These names, `hhjax.models` and `hhjax.household` are the public API. All else is private.
"""

# Each name is imported on first use, so that `hhjax --help` does not wait for JAX. A public
# name therefore stands twice: as an import for type checkers and editors, and in a list below.

import importlib as _importlib
import sys as _sys
import types as _types
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hhjax import accuracy as accuracy
    from hhjax import experiments as experiments
    from hhjax import household as household
    from hhjax import models as models
    from hhjax import plots as plots
    from hhjax.declaration.economy import Assets as Assets
    from hhjax.declaration.economy import Continuous as Continuous
    from hhjax.declaration.economy import Economy as Economy
    from hhjax.declaration.economy import Household as Household
    from hhjax.declaration.economy import Markov as Markov
    from hhjax.declaration.economy import Marriage as Marriage
    from hhjax.declaration.economy import Meeting as Meeting
    from hhjax.declaration.model import Model as Model
    from hhjax.declaration.model import parameter as parameter
    from hhjax.engine.population import Draw as Draw
    from hhjax.errors import CalibrationWarning as CalibrationWarning
    from hhjax.errors import ClusterError as ClusterError
    from hhjax.errors import HhjaxError as HhjaxError
    from hhjax.errors import InputError as InputError
    from hhjax.errors import NumericalError as NumericalError
    from hhjax.errors import TooLargeError as TooLargeError
    from hhjax.estimation.calibration import calibrate as calibrate
    from hhjax.estimation.fit import Fit as Fit
    from hhjax.estimation.inference import Bootstrap as Bootstrap
    from hhjax.estimation.inference import Inference as Inference
    from hhjax.estimation.likelihood import Likelihood as Likelihood
    from hhjax.estimation.likelihood import log_likelihood as log_likelihood
    from hhjax.estimation.maximum_likelihood import maximise_likelihood as maximise_likelihood
    from hhjax.estimation.moments import moments as moments
    from hhjax.estimation.resampling import bootstrap as bootstrap
    from hhjax.estimation.sampling import Posterior as Posterior
    from hhjax.estimation.sampling import sample as sample
    from hhjax.estimation.targets import read_targets as read_targets
    from hhjax.estimation.targets import us_targets as us_targets
    from hhjax.files.export import write_table as write_table
    from hhjax.files.saving import load as load
    from hhjax.files.saving import provenance as provenance
    from hhjax.files.saving import save as save
    from hhjax.files.tables import read_table as read_table
    from hhjax.formulas import crra as crra
    from hhjax.formulas import lognormal as lognormal
    from hhjax.method import Method as Method
    from hhjax.panel import Panel as Panel
    from hhjax.runtime import setup as setup
    from hhjax.simulation import simulate as simulate
    from hhjax.smoothing import Smoothing as Smoothing
    from hhjax.solution import Solution as Solution
    from hhjax.solution import solve as solve
    from hhjax.within_period import within_period as within_period

__version__ = "0.1.0"

_MODULES = ["accuracy", "experiments", "household", "models", "plots"]
_HOMES = {
    "Assets": "declaration.economy",
    "Bootstrap": "estimation.inference",
    "CalibrationWarning": "errors",
    "ClusterError": "errors",
    "Continuous": "declaration.economy",
    "Draw": "engine.population",
    "Economy": "declaration.economy",
    "Fit": "estimation.fit",
    "HhjaxError": "errors",
    "Household": "declaration.economy",
    "Inference": "estimation.inference",
    "InputError": "errors",
    "Likelihood": "estimation.likelihood",
    "Markov": "declaration.economy",
    "Marriage": "declaration.economy",
    "Meeting": "declaration.economy",
    "Method": "method",
    "Model": "declaration.model",
    "NumericalError": "errors",
    "Panel": "panel",
    "Posterior": "estimation.sampling",
    "Smoothing": "smoothing",
    "Solution": "solution",
    "TooLargeError": "errors",
    "bootstrap": "estimation.resampling",
    "calibrate": "estimation.calibration",
    "crra": "formulas",
    "load": "files.saving",
    "log_likelihood": "estimation.likelihood",
    "lognormal": "formulas",
    "maximise_likelihood": "estimation.maximum_likelihood",
    "moments": "estimation.moments",
    "parameter": "declaration.model",
    "provenance": "files.saving",
    "read_table": "files.tables",
    "read_targets": "estimation.targets",
    "save": "files.saving",
    "sample": "estimation.sampling",
    "setup": "runtime",
    "simulate": "simulation",
    "solve": "solution",
    "us_targets": "estimation.targets",
    "within_period": "within_period",
    "write_table": "files.export",
}

if not TYPE_CHECKING:  # a type checker would read a computed list as empty
    __all__ = [*_MODULES, *_HOMES]


class _LazyPackage(_types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _MODULES and name not in _HOMES:
            raise AttributeError(f"module 'hhjax' has no attribute {name!r}", name=name, obj=self)
        module = _importlib.import_module(f"hhjax.{_HOMES.get(name, name)}")
        setattr(self, name, module if name in _MODULES else getattr(module, name))
        return vars(self)[name]

    def __setattr__(self, name: str, value: object) -> None:
        # Python binds an imported module to its package, which would hide a function of that name.
        if not (name in _HOMES and isinstance(value, _types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*_MODULES, *_HOMES, "__version__"]


_sys.modules[__name__].__class__ = _LazyPackage
