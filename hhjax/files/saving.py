"""Saving and loading models, solutions, panels and fits."""

import platform
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from hhjax import __version__
from hhjax.declaration.checks import opening_stored
from hhjax.declaration.model import Model, check_model
from hhjax.errors import InputError
from hhjax.estimation.fit import Fit
from hhjax.files.archive import Record, open_archive, write_archive
from hhjax.files.disk import as_path
from hhjax.files.stored_models import model_record, restore_model
from hhjax.files.stored_results import fit_parts, panel_parts, restore_fit, restore_panel
from hhjax.files.stored_solutions import restore_solution, solution_parts
from hhjax.numerics.precision import precision, precision_of
from hhjax.numerics.tracing import is_traced
from hhjax.panel import Panel
from hhjax.smoothing import is_batched
from hhjax.solution import Solution
from hhjax.solver import Summary


def origin(model: Model, seed: int | None = None) -> Record:
    """What makes a result in this process."""
    versions = {"hhjax": __version__, "python": platform.python_version()}
    versions |= {package.__name__: package.__version__ for package in (jax, jaxlib, np)}
    return {"model": model_record(model), "seed": seed, "precision": precision(), "versions": versions}


def _parts(thing: Any) -> tuple[Record, dict[str, Any]]:
    if isinstance(thing, Model):
        check_model(thing)
        return {"kind": "model", **origin(thing)}, {}
    if isinstance(thing, Fit):
        record, arrays = fit_parts(thing)
        return {"kind": "fit", **origin(thing.model), **record, "precision": thing._precision}, arrays
    if not isinstance(thing, Solution | Panel):
        raise InputError(f"hhjax.save takes a model, solution, panel or fit, not {type(thing).__name__}.")
    if is_batched(thing._smoothing):
        raise InputError("This is a batch of results from vmap. Save them one by one.")
    if isinstance(thing, Panel):
        kind, (record, arrays) = "panel", panel_parts(thing)
    else:
        kind, (record, arrays) = "solution", solution_parts(thing)
    return {"kind": kind, **origin(thing.model), **record, "precision": precision_of(arrays)}, arrays


def save(path: str | Path, thing: Model | Solution | Panel | Fit) -> None:
    """Write a model, solution, panel or fit to a file that every later release can load.

    The file holds numbers and names, and no code. It takes the place of any file at `path`
    in one step, so a failure leaves the old one whole.
    """
    if isinstance(thing, str | Path):
        raise InputError("The path comes first: hhjax.save(path, thing).")
    if is_traced(thing):
        raise InputError("hhjax.save cannot run under jit, vmap or grad.")
    write_archive(as_path(path), *_parts(thing))


def load(path: str | Path, *, model: type[Model] | None = None, summary: Summary | None = None) -> Any:
    """Read the model, solution, panel or fit that `save` wrote. It runs no code from the file.

    Args:
        path: The file.
        model: The class of your own model. By default the one of the stored name that has
            been defined or imported.
        summary: For a fit that `calibrate` made with `summary=`, that function. Only the
            simulation noise in `Fit.inference` needs it.

    Warns:
        UserWarning: If a solution is solved again, because the solver, your model's code or
            the precision has changed, or if a panel is rounded to 32 bits.

    Raises:
        InputError: If the file is damaged or from a newer release, or the class is not found.
    """
    with open_archive(as_path(path)) as archive, opening_stored():
        kind = archive.record.get("kind")
        if kind not in ("model", "solution", "panel", "fit"):
            raise InputError(f"{path} holds a {kind}, which this release cannot load. Upgrade hhjax.")
        restored = restore_model(archive.record["model"], model)
        if kind == "solution":
            return restore_solution(archive, restored)
        if kind == "panel":
            return restore_panel(archive, restored)
        return restore_fit(archive, restored, summary) if kind == "fit" else restored


def provenance(path: str | Path) -> dict[str, Any]:
    """What made a saved file. It needs no model's class and reads no array.

    Returns:
        Its `kind`, `seed`, `precision` and `versions`, and its `model` with `class`,
        `parameters` and `grids`.
    """
    with open_archive(as_path(path)) as archive:
        return {name: archive.record[name] for name in ("kind", "model", "seed", "precision", "versions")}
