"""Panels and fits in a file. Every name here is part of the format, and stays."""

import dataclasses
import warnings
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hhjax.declaration.model import Model
from hhjax.errors import InputError
from hhjax.estimation.fit import Fit
from hhjax.estimation.free import free_parameters
from hhjax.estimation.objective import Simulator
from hhjax.files.archive import Archive, Record
from hhjax.files.stored_models import model_record, restore_model
from hhjax.numerics.precision import precision
from hhjax.panel import Panel, make_panel
from hhjax.smoothing import Smoothing, as_record
from hhjax.solver import Summary

_FIT_SCALARS = ("objective", "converged", "reason", "log_likelihood", "mixture_only")


def panel_parts(panel: Panel) -> tuple[Record, dict[str, Any]]:
    record = {
        "seed": panel._seed,
        "households": panel.shape[0],
        "smoothing": as_record(panel._smoothing),
        "columns": panel._order,
        "flags": panel._flags,
        "only_where": {name: rule for name, *rule in panel._only_where},
        "choices": {name: len(chosen) for name, (_, chosen) in panel._choices.items()},
    }
    if panel._reform_period:
        before = panel._model_before and model_record(panel._model_before)
        record["reform"] = {"period": panel._reform_period, "model_before": before}
    arrays: dict[str, Any] = {"weight": panel._weight, "off_grid": panel._off_grid}
    arrays |= {f"columns/{name}": panel._columns[name] for name in panel._order}
    for name, (values, chosen) in panel._choices.items():
        arrays[f"choices/{name}/values"] = values
        for k, indicator in enumerate(map(np.asarray, chosen)):
            is_plain = np.array_equal(indicator, indicator > 0)
            arrays[f"choices/{name}/{k}"] = indicator > 0 if is_plain else indicator
    return record, arrays


def restore_panel(archive: Archive, model: Model) -> Panel:
    record = archive.record
    if record["precision"] > precision():
        warnings.warn(
            f"{archive.path} is in 64 bits and is rounded to JAX's 32. To keep it, first call hhjax.setup().",
            stacklevel=3,
        )
    read = lambda name: jnp.asarray(archive[name])
    as_floats = lambda name: jnp.asarray(archive[name].astype(jnp.result_type(float), copy=False))
    panel = make_panel(
        model,
        {name: read(f"columns/{name}") for name in record["columns"]},
        Smoothing(**record["smoothing"]),
        weight=read("weight"),
        choices={
            name: (read(f"choices/{name}/values"), [as_floats(f"choices/{name}/{k}") for k in range(count)])
            for name, count in record["choices"].items()
        },
        off_grid=read("off_grid"),
        only_where=record["only_where"],
        flags=record["flags"],
    )
    seed = None if record["seed"] is None else jnp.asarray(np.uint32(record["seed"]))
    if reform := record.get("reform"):
        before = _model_before(reform["model_before"], record["model"], type(model))
        panel = dataclasses.replace(panel, _reform_period=reform["period"], _model_before=before)
    return dataclasses.replace(panel, _seed=seed)


def _model_before(stored: Record | None, after: Record, class_after: type[Model]) -> Model | None:
    """The panel opens without it. Only `lifetime_utility` needs it, and says so."""
    if stored is None:
        return None
    is_one_class = all(stored[key] == after[key] for key in ("class", "module"))
    try:
        return restore_model(stored, class_after if is_one_class else None)
    except InputError:
        return None


def _plain(column: Any) -> np.ndarray:
    array = np.asarray(column)
    return np.array(array.tolist()) if array.dtype == object else array


def fit_parts(fit: Fit) -> tuple[Record, dict[str, Any]]:
    series = {"parameters": fit.parameters, "moments": fit.moments, "targets": fit.targets}
    record: Record = {
        "seed": fit.seed,
        "households": fit._households,
        "parameters": list(fit.parameters.index),
        "moments": list(fit.moments.index),
        "titles": {name: [values.name, values.index.name] for name, values in series.items()},
        "history": list(fit.history.columns),
        "on_bounds": fit._on_bounds,
        "covariance_degrees": fit._covariance_degrees if np.isfinite(fit._covariance_degrees) else None,
        "simulation": None,
    }
    arrays = {**series, "weights": fit.weights, "jacobian": fit.jacobian, "covariance": fit._covariance}
    arrays |= {name: getattr(fit, name) for name in _FIT_SCALARS}
    arrays |= {f"history/{name}": column for name, column in fit.history.items()}
    if (simulator := fit._simulator) is not None:
        initial = None if simulator.initial is None else dict(simulator.initial)
        record["simulation"] = {
            "grids": simulator.model.grids,
            "free": simulator.free.listed,
            "households": simulator.n,
            "smoothing": as_record(simulator.smoothing),
            "own_summary": simulator.summary is not None,
            "initial": None if initial is None else list(initial),
        }
        arrays |= {f"initial/{name}": column for name, column in (initial or {}).items()}
    return record, {name: _plain(x) for name, x in arrays.items() if x is not None}


def _lost_summary(_: Panel) -> NoReturn:
    raise InputError(
        "This fit's moments came from a summary function, and a file holds no code. "
        "Pass it to hhjax.load with summary=, or leave out simulation noise with replications=0."
    )


def _restore_simulator(archive: Archive, model: Model, summary: Summary | None) -> Simulator:
    record, stored = archive.record, archive.record["simulation"]
    grids = {name: grid for name, grid in stored["grids"].items() if grid != record["model"]["grids"][name]}
    initial = stored["initial"]
    return Simulator(
        model=model.with_grids(**grids),
        free=free_parameters(model, stored["free"], None),
        names=tuple(record["moments"]),
        n=stored["households"],
        seed=record["seed"],
        summary=(summary or _lost_summary) if stored["own_summary"] else None,
        initial=None if initial is None else {name: archive[f"initial/{name}"] for name in initial},
        smoothing=Smoothing(**stored["smoothing"]),
    )


def restore_fit(archive: Archive, model: Model, summary: Summary | None) -> Fit:
    record = archive.record

    def series(name: str, labels: str) -> pd.Series:
        title, index_title = record["titles"][name]
        return pd.Series(archive[name], pd.Index(record[labels], name=index_title), name=title)

    parameters, moments = series("parameters", "parameters"), series("moments", "moments")
    return Fit(
        model=model,
        parameters=parameters,
        moments=moments,
        targets=series("targets", "moments"),
        weights=pd.DataFrame(archive["weights"], moments.index, moments.index),
        jacobian=pd.DataFrame(archive["jacobian"], moments.index, parameters.index),
        history=pd.DataFrame({name: archive[f"history/{name}"] for name in record["history"]}),
        **{name: x.item() for name in _FIT_SCALARS if (x := archive.get(name)) is not None},
        _covariance=archive.get("covariance"),
        _simulator=record["simulation"] and _restore_simulator(archive, model, summary),
        _households=record["households"],
        _seed=record["seed"],
        _precision=record["precision"],
        _on_bounds=tuple(record.get("on_bounds", ())),
        _covariance_degrees=record.get("covariance_degrees") or np.inf,
    )
