"""Warnings for declared formulas that leave their range, and so give finite results with no meaning."""

import warnings
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.formulas import evaluate
from hhjax.declaration.model import Model
from hhjax.engine.continuation import growth_factors
from hhjax.engine.population import Draw
from hhjax.engine.problem import Period
from hhjax.numerics.tracing import is_traced, known

_SHARE = (0, 1, "should be from 0 to 1")
_RANGES = {
    "growth": (0, np.inf, "should be positive. It is a factor, and its shocks are standard normal"),
    "share_w": _SHARE,
    "initial mu": _SHARE,
}
_DRAWS, _ROUNDING = 1000, 1e-6

_seen: set[Any] = set()


@jax.jit
def _extremes(model: Model) -> dict[str, Float[Array, " 2"]]:
    """In period 0, for the first cell of types."""
    period, found = Period(model, 0, 0), {}
    if period.growing:
        found["growth"] = jnp.concatenate([growth_factors(x).ravel() for x in period.growing])
    if marriage := period.economy.marriage:
        if callable(marriage.share_w):
            found["share_w"] = evaluate(marriage.share_w, period.main.variables(period.main.grid()))
        # There may be none, or `initial` may need its own number of households. A solve works without it.
        with suppress(Exception):
            found["initial mu"] = evaluate(period.economy.initial(Draw(jax.random.key(0), _DRAWS))["mu"], {})
    return {name: jnp.array([x.min(), x.max()]) for name, x in found.items()}


def warn_of_formulas_out_of_range(model: Model) -> None:
    """Once for each set of grids and settings, as a small model solves in less time than this takes."""
    structure = jax.tree.structure(model)
    if structure in _seen or is_traced(model):
        return
    found = known(_extremes(model)) if _extremes.eval_shape(model) else {}
    for name, ends in (found or {}).items():
        least, most, advice = _RANGES[name]
        for value in [x for x in ends if not least - _ROUNDING <= x <= most + _ROUNDING][:1]:
            warnings.warn(
                f"The declared {name} reaches {value:g}, but {advice}.", RuntimeWarning, stacklevel=1
            )
    if found is not None:
        _seen.add(structure)
