"""What a user's code computes, as a text that is far quicker to make than a trace of the engine.

The engine sees a model only through its declaration, whose formulas work element by element. So
two models whose formulas trace alike on single numbers give the engine the same program.
Tracing sees through helpers, globals and data files, which a look at the source would miss.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hhjax.declaration.economy import households, type_names
from hhjax.declaration.formulas import arguments, call
from hhjax.declaration.model import Model, declare_at, varying_by_age
from hhjax.engine.population import Draw
from hhjax.numerics.tracing import tracing_afresh


def trace_text(function: Callable, *inputs: Any, slopes: bool = False) -> str:
    """What `function` computes from arrays like `inputs`, with every constant and no line numbers.

    With `slopes` its derivatives count too, as the user may have written their rules.
    """
    leaves, structure = jax.tree.flatten(inputs)
    layout: list[str] = []

    def flat(*leaves: Array) -> list[Array]:
        found = function(*jax.tree.unflatten(structure, leaves))
        return _arrays_in(found, layout)

    def with_slopes(*leaves: Array) -> Any:
        return eqx.filter_jvp(flat, leaves, tuple(2 * x if eqx.is_inexact_array(x) else None for x in leaves))

    # An export holds its constants itself, where a plain lowering may take them as arguments.
    with tracing_afresh():
        exported = jax.export.export(jax.jit(with_slopes if slopes else flat))(*leaves)
    return f"{layout}\n{jax.jit(exported.call, keep_unused=True).lower(*leaves).as_text()}"


def _arrays_in(found: Any, layout: list[str]) -> list[Array]:
    """The arrays among `found`. All else, with the names and their order, goes into `layout`."""
    if isinstance(found, jax.Array | np.ndarray | np.generic):
        layout.append("array")
        return [jnp.asarray(found)]
    if isinstance(found, str | int | float | None):
        layout.append(repr(found))
        return []
    layout.append(f"{type(found).__name__} of {len(found)}")
    parts = found.items() if isinstance(found, Mapping) else found
    return [x for part in parts for x in _arrays_in(part, layout)]


def declaration_text(model: Model, n: int = 0, slopes: bool = False) -> str:
    """All that the engine can learn of `model`, whatever its parameters, if it simulates `n` households."""
    numbers = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((), jnp.int32)
    return trace_text(partial(_declared, n=n), model, *numbers, jax.random.key(0), slopes=slopes)


def _declared(model: Model, real: Float[Array, ""], t: Int[Array, ""], key: Array, n: int) -> list:
    economy = declare_at(model, t)
    kinds = households(economy)
    whole = {"t", *(name for status in kinds for name in type_names(economy, status))}
    # Each argument differs from the others in value and slope, so that a swap of two shows.
    inputs = lambda f: {name: (t if name in whole else real) * k for k, name in enumerate(arguments(f), 1)}

    def evaluated(part: Any, field: str = "") -> Any:
        if callable(part) and field == "initial":
            draw = Draw(key, n)
            return [part(draw), draw._weights] if n else None
        if callable(part) and field == "shock":
            return part(real, 2 * real)
        if callable(part):
            return [arguments(part), call(part, inputs(part))]
        if dataclasses.is_dataclass(part):
            return [type(part).__name__, {name: evaluated(x, name) for name, x in vars(part).items()}]
        return {name: evaluated(x) for name, x in part.items()} if isinstance(part, Mapping) else part

    def bend(utility: Callable) -> Any:
        """The engine takes two derivatives of utility, and the user may have written their rules."""
        given = inputs(utility)
        total = lambda moving: sum(jax.tree.leaves(call(utility, given | moving)), jnp.zeros(()))
        moving = {name: x for name, x in given.items() if name not in whole}
        return jax.jvp(jax.grad(total), (moving,), (moving,))

    bends = [bend(household.utility) for household in kinds.values()]
    return [model.grids, varying_by_age(model), evaluated(economy), bends]
