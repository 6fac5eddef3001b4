"""Calling a declared function with the variables that its arguments name."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def arguments(formula: Any) -> tuple[str, ...]:
    """The variables that a formula reads. Arguments with a default are its own business."""
    if not callable(formula):
        return ()
    parameters = inspect.signature(formula).parameters.values()
    return tuple(p.name for p in parameters if p.default is p.empty)


def call(formula: Any, variables: Mapping[str, Any]) -> Any:
    if not callable(formula):
        return formula
    return formula(**{name: variables[name] for name in arguments(formula)})


def evaluate(formula: Any, variables: Mapping[str, Any]) -> Float[Array, "..."]:
    """A formula's one value, as floats."""
    return jnp.asarray(call(formula, variables), float)


def per_member(formula: Any, variables: Mapping[str, Any], members: int) -> list[Array]:
    """A formula's value for each member, whether it gives one for all or one each."""
    value = call(formula, variables)
    values = value if isinstance(value, tuple | list) else [value] * members
    return [jnp.asarray(x, float) for x in values]
