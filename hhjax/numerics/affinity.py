"""Whether a formula is a straight line in one variable, whatever the values of the rest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array

# A selection bends only if its condition moves, and that takes a comparison first.
_LINEAR = {"add", "sub", "neg", "select_n", "convert_element_type", "broadcast_in_dim", "reshape", "squeeze"}


def _keeps_lines(step: JaxprEqn, moving: list[bool]) -> bool:
    if not all(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in step.outvars):  # type: ignore[attr-defined]
        return False
    match step.primitive.name:
        case "mul":
            return not all(moving)
        case "div":
            return not moving[1]
        case "jit" | "pjit":
            return _is_affine(step.params["jaxpr"].jaxpr, moving)
        case name:
            return name in _LINEAR


def _is_affine(program: Jaxpr, moving: list[bool]) -> bool:
    moved = {x for x, moves in zip(program.invars, moving, strict=True) if moves}
    for step in program.eqns:
        if any(reads := [isinstance(x, Var) and x in moved for x in step.invars]):
            if not _keeps_lines(step, reads):
                return False
            moved.update(step.outvars)
    return True


def is_affine(formula: Callable[[Array], Array]) -> bool:
    """By the operations that it uses, so a line that is written in a roundabout way may not pass."""
    return _is_affine(jax.make_jaxpr(formula)(0.0).jaxpr, [True])
