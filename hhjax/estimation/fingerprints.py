"""What tells the arguments of one estimation from another's, for its checkpoint."""

import hashlib
from typing import Any

import jax
import numpy as np
import pandas as pd

from hhjax.declaration.model import Model
from hhjax.edits import notice_edits
from hhjax.estimation.objective import Simulator
from hhjax.files.stored_models import is_built_in
from hhjax.solver import Summary

_NONE_OF_THE_USERS = "hhjax"


def fingerprint(thing: Any, depth: int = 0) -> Any:
    """The names and plain values in a summary, an optimiser or a table of initial states.

    Checkpoints hold this, so it must stay as it is. What it misses is left to `code_behind`.
    """
    if isinstance(thing, tuple) and depth < 6:
        return [fingerprint(part, depth + 1) for part in thing]
    if hasattr(thing, "keys"):
        return {str(k): fingerprint(thing[k], depth + 1) for k in thing.keys()}  # noqa: SIM118
    if isinstance(thing, np.ndarray | pd.Series | jax.Array | list) and np.asarray(thing, object).ndim:
        return hashlib.sha256(repr(np.asarray(thing).tolist()).encode()).hexdigest()
    if callable(thing):
        cells = getattr(thing, "__closure__", None) or ()
        closed = [fingerprint(cell.cell_contents, depth + 1) for cell in cells] if depth < 6 else []
        return [getattr(thing, "__qualname__", type(thing).__name__), closed]
    return thing if isinstance(thing, str | int | float | None) else type(thing).__name__


def shipped_code(model: Model, summary: Summary | None = None) -> str | None:
    """A constant if no code of the user's takes part, and else None."""
    return _NONE_OF_THE_USERS if is_built_in(type(model)) and summary is None else None


def code_behind(simulator: Simulator) -> str | None:
    """A text that changes with whatever the moments are made from, or None if there is no telling."""
    # After an edit, the compiled programs need not be those of the code as it is now.
    if notice_edits(type(simulator.model)) or notice_edits(simulator.summary):
        return None
    try:
        code = shipped_code(simulator.model, simulator.summary) or simulator.traceable().fingerprint({})
    except Exception:
        # Some code cannot be exported, and a mistake in it is reported when it first runs.
        return None
    initial = {} if simulator.initial is None else dict(simulator.initial)
    return code and f"{code} {fingerprint({name: np.ravel(x) for name, x in initial.items()})}"
