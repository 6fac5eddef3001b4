"""Checks of the states that a user hands to any solver."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hhjax.errors import InputError, unknown
from hhjax.numerics.tracing import is_traced


class Rule(NamedTuple):
    """A test of a state's values, and the same in words."""

    allows: Callable[[Float[np.ndarray, "*shape"]], Bool[np.ndarray, "*shape"]]
    words: str


FINITE = Rule(np.isfinite, "finite")
POSITIVE = Rule(lambda x: np.isfinite(x) & (x > 0), "finite and above 0")


def whole(least: int, most: float = np.inf) -> Rule:
    reach = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
    return Rule(
        lambda x: np.isfinite(x) & (x == np.round(x)) & (x >= least) & (x <= most), f"a whole number {reach}"
    )


def check_given(
    given: Mapping[str, Any],
    rules: Mapping[str, Rule],
    needed: Sequence[str],
    optional: Sequence[str] = (),
    whose: str = "",
) -> tuple[int, ...]:
    """The shape that `given` broadcasts to. A value with no rule must be finite; a traced one passes."""
    for name in given.keys() - {*needed, *optional}:
        raise unknown("state", name, [*needed, *optional], whose and f"of {whose}")
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"Give a value for {', '.join(missing)}.")
    for name, value in given.items():
        if is_traced(value):
            continue
        try:
            x = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, not {value!r}.") from None
        rule = rules.get(name, FINITE)
        for wrong in x[~rule.allows(x)][:1]:
            raise InputError(f"{name} is {wrong:g}, but must be {rule.words}.")
    shapes = {name: np.shape(x) for name, x in given.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"The shapes do not broadcast together: {listed}.") from None
