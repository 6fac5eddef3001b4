"""Which results of a program jump as an input crosses a threshold, which autodiff cannot see."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}


class _Response(IntEnum):
    """To the input. An operation passes on the greatest among its operands, unless it makes a greater one."""

    NONE = 0
    INDEX = 1
    """A step if nothing smooth joins it, as it does in `jnp.interp` or a Gini coefficient."""
    SMOOTH = 2
    CONDITION = 3
    STEP = 4


def _of_operation(step: JaxprEqn, reads: list[_Response], at_zero: bool) -> list[_Response]:
    name, most = step.primitive.name, max(reads)
    if name == "jit":
        return _of_program(step.params["jaxpr"].jaxpr, reads, at_zero)
    if name in ("stop_gradient", "is_finite"):
        return [_Response.NONE]
    if name in _COMPARISONS and most <= _Response.SMOOTH:
        # A test for NaN, or of one number such as a denominator, guards a result and sorts no rows.
        is_guard = step.invars[0] is step.invars[1] or step.outvars[0].aval.size == 1  # type: ignore[attr-defined]
        with_zero = any(isinstance(x, Literal) and np.all(x.val == 0) for x in step.invars)
        return [_Response.NONE if is_guard or (with_zero and not at_zero) else _Response.CONDITION]
    if name == "select_n" and reads[0] == _Response.CONDITION and any(reads[1:]):
        # Pieces that move with the input usually meet, as in a tax schedule or a guarded logarithm.
        return [max(reads[1:])]
    kinds = [getattr(x.aval.dtype, "kind", "u") for x in step.outvars]  # type: ignore[attr-defined]
    if most == _Response.SMOOTH:
        return [_Response.INDEX if kind in "biu" or name in _ROUNDINGS else most for kind in kinds]
    return [_Response.STEP if most == _Response.CONDITION and kind != "b" else most for kind in kinds]


def _of_program(program: Jaxpr, inputs: Sequence[_Response], at_zero: bool) -> list[_Response]:
    found = dict(zip(program.invars, inputs, strict=True))
    read = lambda x: found.get(x, _Response.NONE) if isinstance(x, Var) else _Response.NONE
    for step in program.eqns:
        if any(reads := [read(x) for x in step.invars]):
            found.update(zip(step.outvars, _of_operation(step, reads, at_zero), strict=True))
    return [read(x) for x in program.outvars]


def steps_in(program: Jaxpr, position: int, at_zero: bool = True) -> list[bool]:
    """For each result, whether it rests on a comparison or a rounding of the input at `position`.

    Comparisons with zero count only `at_zero`. It does not look inside loops, branches or custom derivatives.
    """
    inputs = [_Response.SMOOTH if k == position else _Response.NONE for k in range(len(program.invars))]
    return [
        response not in (_Response.NONE, _Response.SMOOTH)
        for response in _of_program(program, inputs, at_zero)
    ]
