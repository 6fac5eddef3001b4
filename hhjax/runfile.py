"""Run files: what the command line should do, in TOML."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from hhjax import models
from hhjax.declaration.model import Model
from hhjax.errors import InputError, check_count, unknown
from hhjax.estimation.targets import read_targets, us_targets
from hhjax.solver import DEFAULT_HOUSEHOLDS

_KEYS = {
    "model": str,
    "n": int,
    "seed": int,
    "targets": str,
    "parameters": dict,
    "grids": dict,
    "calibrate": dict,
}
_CALIBRATE_KEYS = {
    "free": list,
    "bounds": dict,
    "weights": str,
    "starts": int,
    "max_steps": int,
    "checkpoint": str,
}
_KINDS = {str: "text in quotes", int: "a whole number", dict: "a table", list: "a list"}


class Job(NamedTuple):
    model: Model
    n: int
    seed: int
    targets: pd.DataFrame | None
    calibration: dict[str, Any]
    """Arguments for `calibrate`."""


def _check_keys(table: Mapping[str, Any], keys: Mapping[str, type], where: str) -> None:
    for name, value in table.items():
        if name not in keys:
            raise unknown("key", name, keys, where)
        if not isinstance(value, keys[name]):
            raise InputError(f"{name} {where} must be {_KINDS[keys[name]]}, not {value!r}.")


def _load(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the run file {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None


def read_job(path: str | None) -> Job:
    """The job in a run file, whose own paths count from its folder. None is the US model."""
    settings, folder = ({}, Path()) if path is None else (_load(Path(path)), Path(path).parent)
    _check_keys(settings, _KEYS, f"in {path}")
    calibration = dict(settings.get("calibrate", {}))
    _check_keys(calibration, _CALIBRATE_KEYS, "under [calibrate]")
    name = settings.get("model", "TimeAllocation")
    if name not in models.__all__:
        raise unknown("model", name, models.__all__)
    model = getattr(models, name)(**settings.get("parameters", {})).with_grids(**settings.get("grids", {}))
    targets = read_targets(folder / settings["targets"]) if "targets" in settings else None
    if isinstance(model, models.TimeAllocation):
        targets = us_targets() if targets is None else targets
        calibration.setdefault("free", model.calibrated)
    if "checkpoint" in calibration:
        calibration["checkpoint"] = folder / calibration["checkpoint"]
    n = check_count("n", settings.get("n", DEFAULT_HOUSEHOLDS))
    return Job(model, n, check_count("seed", settings.get("seed", 0), 0), targets, calibration)
