"""Cheap derivatives for long formulas that work element by element."""

from collections.abc import Callable
from functools import reduce, wraps
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from hhjax.numerics.staging import stage


def by_partials(formula: Callable[..., Array]) -> Callable[..., Array]:
    """`formula`, differentiated by working out its partial derivatives once.

    Each column of a Jacobian then costs one product for each argument, where autodiff would
    repeat the whole formula. The arguments must broadcast against each other, and the
    formula must read no other array.
    """
    differentiable = jax.custom_jvp(formula)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: x for k, x in enumerate(jax.tree.leaves(tangents)) if not isinstance(x, SymbolicZero)}
        shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))

        def of_moving(own: dict[int, Array]) -> Array:
            return formula(*jax.tree.unflatten(structure, [own.get(k, x) for k, x in enumerate(leaves)]))

        value, pull = jax.vjp(of_moving, {k: jnp.broadcast_to(leaves[k], shape) for k in moving})
        (partials,) = stage(pull(jnp.ones_like(value)))
        return value, reduce(add, [(partials[k] * x).astype(value.dtype) for k, x in moving.items()])

    differentiable.defjvp(rule, symbolic_zeros=True)

    @jax.jit
    @wraps(formula)
    def apply(*arguments: Any) -> Array:
        return differentiable(*arguments)

    return apply
