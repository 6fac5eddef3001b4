"""`hhjax run` and `hhjax calibrate`."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import pandas as pd

import hhjax
from hhjax.batch.folder import write_fit, write_run
from hhjax.batch.job import Job
from hhjax.declared import solver_of
from hhjax.errors import HhjaxError, InputError, NumericalError
from hhjax.estimation.inference import Inference
from hhjax.estimation.moments import check_targets_exist
from hhjax.estimation.targets import match_moments
from hhjax.files.saving import origin
from hhjax.solver import summarise


class Report(NamedTuple):
    facts: dict[str, Any]
    text: str
    status: int
    write: Callable[[Path], None]
    """Fills an output folder."""

    def json(self) -> str:
        return json.dumps(_finite(self.facts), allow_nan=False)


def _finite(x: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(x, dict):
        return {name: _finite(value) for name, value in x.items()}
    return None if isinstance(x, float) and not math.isfinite(x) else x


def _table(moments: Mapping[str, float], targets: Mapping[str, float]) -> str:
    width = max(map(len, ["moment", *moments]))
    number = lambda x: f"{x:>12,.0f}" if abs(x) >= 1000 else f"{x:>12.4g}"
    rows = [
        f"{k:<{width}}{number(x)}{number(targets[k]) if k in targets else ''}" for k, x in moments.items()
    ]
    return "\n".join([f"{'moment':<{width}}{'model':>12}{'data' if targets else '':>12}".rstrip(), *rows])


def run(job: Job, *, keep: bool, progress: bool) -> Report:
    """To `keep` the panel takes more memory than its moments alone."""
    name, panel = type(job.model).__name__, None
    given = {} if job.targets is None else job.targets["value"].to_dict()
    if given:
        check_targets_exist(job.model, given, job.n)
    print(f"Compiling, then solving {name} and simulating {job.n:,} households.", file=sys.stderr)
    if keep:
        panel = hhjax.simulate(
            hhjax.solve(job.model, method=job.method, progress=progress), n=job.n, seed=job.seed
        )
    if panel is not None and solver_of(job.model).simulates(job.model, None):
        found = eqx.filter_jit(summarise)(panel, None, jnp.array(True))
        if bad := [name for name, value in found.items() if not math.isfinite(value)]:
            raise NumericalError(f"These moments are not finite: {', '.join(bad)}. Simulate more households.")
    else:
        found = hhjax.moments(job.model, n=job.n, seed=job.seed, method=job.method, progress=progress)
    targets = dict(zip(match_moments(given, found), given.values(), strict=True))
    moments = {name: float(found[name]) for name in dict.fromkeys([*targets, *found])}
    facts = {"moments": moments, "targets": targets, "n": job.n, **origin(job.model, job.seed)}
    table = pd.DataFrame({"model": moments, "target": targets}, list(moments)).dropna(axis=1, how="all")
    return Report(facts, _table(moments, targets), 0, partial(write_run, panel, table.rename_axis("moment")))


def _inference(fit: hhjax.Fit) -> Inference | None:
    """A failure here must not cost the user the calibration."""
    try:
        return fit.inference()
    except HhjaxError as error:
        warnings.warn(f"There are no standard errors. {error}", stacklevel=1)
        return None


def calibrate(job: Job) -> Report:
    if job.targets is None or "free" not in job.calibration:
        raise InputError("To calibrate, the run file needs `targets`, and `free` under [calibrate].")
    if job.method != "iegm":
        raise InputError(f"calibrate solves by iegm, not {job.method}: leave out `method`.")
    fit = hhjax.calibrate(job.model, job.targets, n=job.n, seed=job.seed, **job.calibration)
    facts = {name: getattr(fit, name).to_dict() for name in ("moments", "targets", "parameters")}
    facts |= {name: getattr(fit, name) for name in ("objective", "converged", "reason")}
    text, inference = repr(fit), _inference(fit) if "se" in job.targets else None
    if inference is not None:
        facts["standard_errors"], text = inference.table["se"].to_dict(), f"{text}\n\n{inference}"
    facts |= {"n": job.n, **origin(fit.model, job.seed)}
    return Report(facts, text, 0 if fit.converged else 1, partial(write_fit, fit, inference))
