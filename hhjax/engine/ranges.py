"""Warnings for declared numbers and formulas that leave their range, and so give results with no meaning."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.formulas import arguments, evaluate
from hhjax.declaration.model import Model
from hhjax.engine.continuation import growth_factors, resolved_state
from hhjax.engine.outline import structure_of
from hhjax.engine.population import Draw
from hhjax.engine.probes import complaints_of_pooling
from hhjax.engine.problem import Period
from hhjax.numerics.tracing import is_traced, known

_DRAWS, _ROUNDING = 1000, 1e-6
_SHARE = (-_ROUNDING, 1 + _ROUNDING, "should be from 0 to 1")
_NOT_NEGATIVE = (-_ROUNDING, np.inf, "should be at least 0")
_RANGES = {
    "growth": (0, np.inf, "should be positive. It is a factor, and its shocks are standard normal"),
    "discount": _NOT_NEGATIVE,
    "taste_shock": _NOT_NEGATIVE,
    "step between nodes": (1e-37, np.inf, "each grid should rise"),
    "survival": _SHARE,
    "share_w": _SHARE,
    "nash_power": _SHARE,
    "initial mu": _SHARE,
}

_seen: set[Any] = set()


def _ends(parts: list[Any]) -> Float[Array, " 2"]:
    values = jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in parts])
    return jnp.stack([values.min(), values.max()])


def _extremes_in(period: Period) -> dict[str, Float[Array, " 2"]]:
    economy, problems = period.economy, period.problems.values()
    marriage = economy.marriage
    found: dict[str, list[Any]] = {"growth": [growth_factors(x) for x in period.growing]}
    if marriage and (callable(marriage.share_w) or period.varies):
        found["share_w"] = [evaluate(marriage.share_w, period.main.variables(period.main.grid()))]
    # Building a model checks the rest in period 0.
    if period.varies:
        found["discount"] = [economy.discount]
        found["survival"] = [jnp.where(period.t < economy.periods - 1, economy.survival, 0)]
        found["nash_power"] = [marriage.nash_power] if marriage else []
        found["taste_shock"] = [x for p in problems if (x := p.household.taste_shock) is not None]
        grids = [x for p in problems for x in (p.weights, p.savings, *p.nodes.values())]
        found["step between nodes"] = [jnp.diff(nodes) for nodes in grids]
    return {name: _ends(parts) for name, parts in found.items() if parts}


def _first_values(period: Period) -> dict[str, Array]:
    """Of the weight and the Markov states."""
    # There may be none, or `initial` may need its own number of households. A solve works without it.
    with suppress(Exception):
        drawn = period.economy.initial(Draw(jax.random.key(0), _DRAWS))
        return {name: evaluate(drawn[name], {}) for name in ("mu", *period.main.markov) if name in drawn}
    return {}


@jax.jit
def _survey(model: Model) -> tuple[dict[str, Float[Array, "periods 2"]], dict[str, tuple[Array, Array]]]:
    """For the first cell of types: extremes by period, and each Markov state's first and possible values."""
    start = Period(model, 0, 0)
    extremes = jax.vmap(lambda t: _extremes_in(Period(model, t, 0)))(jnp.arange(start.economy.periods))
    first = _first_values(start)
    if "mu" in first:
        extremes["initial mu"] = _ends([first.pop("mu")])[None]
    return extremes, {name: (x, start.main.nodes[name]) for name, x in first.items()}


def _complaints(
    extremes: Mapping[str, np.ndarray], markov: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> list[str]:
    found = []
    for name, ends in extremes.items():
        least, most, advice = _RANGES[name]
        for t, side in np.argwhere(~((least <= ends) & (ends <= most)))[:1]:
            when = f" in period {t}" if t else ""
            found.append(f"The declared {name} reaches {ends[t, side]:g}{when}, but {advice}.")
    for name, (drawn, values) in markov.items():
        first = np.unique(drawn)
        are_indices = np.isin(first, np.arange(len(values))).all()
        if are_indices and not np.isclose(first[:, None], values, 1e-6).any(axis=1).all():
            found.append(
                f"The initial {name} takes the whole numbers {first.astype(int).tolist()}, and each becomes "
                f"the nearest of {values.round(6).tolist()}. Give a Markov state's values, not their indices."
            )
    return found


def _of_match_quality(model: Model) -> list[str]:
    couple = Period(model, 0, 0).main
    marriage = couple.period.economy.marriage
    qualities = [name for name in couple.shocked() if name in arguments(couple.household.bonus)]
    is_resolved = resolved_state(couple) in qualities or model.grids["quadrature"]
    if not marriage or marriage.commitment == "full" or is_resolved:
        return []
    return [
        f"A divorce bends the couple's value in {name}, and the few nodes of its shock misjudge that on any "
        "grid. Give it a resolution, such as 60."
        for name in qualities[:1]
    ]


def warn_of_formulas_out_of_range(model: Model) -> None:
    """Once for each set of grids and settings, as a small model solves in less time than this takes."""
    key = structure_of(model)
    if key in _seen or is_traced(model):
        return
    found: Any = known(_survey(model)) if any(_survey.eval_shape(model)) else ({}, {})
    if found is not None:
        for complaint in _complaints(*found) + complaints_of_pooling(model) + _of_match_quality(model):
            warnings.warn(complaint, RuntimeWarning, stacklevel=1)
        _seen.add(key)
