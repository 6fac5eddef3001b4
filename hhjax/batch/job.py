"""From a run file's settings to a model and its targets."""

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from hhjax import models
from hhjax.declaration.model import Model
from hhjax.errors import InputError, unknown
from hhjax.estimation.targets import read_targets, us_targets
from hhjax.smoothing import Smoothing
from hhjax.solver import DEFAULT_HOUSEHOLDS


class Job(NamedTuple):
    model: Model
    method: str
    n: int
    seed: int
    targets: pd.DataFrame | None
    calibration: dict[str, Any]
    """Arguments for `calibrate`."""


def _import(source: str, folder: Path) -> Any:
    """A module by its name, or by the path of its file. Its neighbours can be imported too."""
    file = (folder / source).resolve() if source.endswith(".py") else None
    if file is not None and not file.is_file():
        raise InputError(f"Cannot find the model's file {file}.")
    if file is None and (source.startswith(".") or "/" in source):
        raise InputError(f"{source} is no module's name. End the path of a file in .py.")
    name = source if file is None else file.stem
    sys.path.insert(0, str(folder.resolve() if file is None else file.parent))
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise  # the user's module was found, and one of its own imports was not
        raise InputError(f"Cannot find the module {name}, beside the run file or installed.") from None
    if file is not None and Path(getattr(module, "__file__", None) or "").resolve() != file:
        raise InputError(f"Python already has a module called {name}. Rename {file}.")
    return module


def model_class(name: str, folder: Path) -> type[Model]:
    """A built-in model, or a user's as "module:Class", "module.Class" or "file.py:Class"."""
    if name.endswith(".py"):
        raise InputError(f'Name the model\'s class too, as in model = "{name}:Worker".')
    source, _, class_name = name.rpartition(":" if ":" in name else ".")
    if not source or not class_name:
        if name not in models.__all__:
            hint = 'Name your own as "file.py:Class" or "module:Class".'
            raise InputError(f"{unknown('model', name, models.__all__)} {hint}")
        return getattr(models, name)
    module = _import(source, folder)
    is_model = lambda x: isinstance(x, type) and issubclass(x, Model) and x is not Model
    if not is_model(getattr(module, class_name, None)):
        raise unknown(
            "model", class_name, [k for k, x in vars(module).items() if is_model(x)], f"in {source}"
        )
    return getattr(module, class_name)


def make_job(settings: Mapping[str, Any]) -> Job:
    """With no settings it is the US model."""
    targets = read_targets(**settings["targets"]) if "targets" in settings else None
    cls = model_class(settings.get("model", "TimeAllocation"), settings["folder"])
    model = cls(**settings.get("parameters", {})).with_grids(**settings.get("grids", {}))
    calibration = dict(settings["calibrate"])
    if isinstance(smoothing := calibration.get("smoothing"), dict):
        calibration["smoothing"] = Smoothing(**smoothing)
    if isinstance(model, models.TimeAllocation):
        calibration.setdefault("free", model.calibrated)
    if targets is None and cls.moments is models.TimeAllocation.moments:
        targets = us_targets()
    n, seed = settings.get("n", DEFAULT_HOUSEHOLDS), settings.get("seed", 0)
    return Job(model, settings.get("method", "iegm"), n, seed, targets, calibration)
