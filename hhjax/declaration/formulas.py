"""Calling a declared function with the variables that its arguments name."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from hhjax.errors import InputError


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


def _check_count(formula: Any, values: tuple | list, due: int) -> None:
    if len(values) != due:
        code = getattr(formula, "__code__", None)
        where = f" on line {code.co_firstlineno} of {code.co_filename}" if code else ""
        raise InputError(
            f"The formula of ({', '.join(arguments(formula))}){where} gives {len(values)} values, but needs "
            f"{due}. Only a couple's utility, bonus, bequest and divorce_cost are pairs."
        )


def evaluate(formula: Any, variables: Mapping[str, Any]) -> Float[Array, "..."]:
    """A formula's one value, as floats."""
    value = call(formula, variables)
    if callable(formula) and isinstance(value, tuple):
        _check_count(formula, value, 1)
        (value,) = value
    return jnp.asarray(value, float)


def per_member(formula: Any, variables: Mapping[str, Any], members: int) -> list[Array]:
    """A formula's value for each member, whether it gives one for all or one each."""
    value = call(formula, variables)
    values = value if isinstance(value, tuple | list) else [value] * members
    _check_count(formula, values, members)
    return [jnp.asarray(x, float) for x in values]
