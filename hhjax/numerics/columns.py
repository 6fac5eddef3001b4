"""A Jacobian's columns in turn, for work of which a CPU's cache holds one. Only rounding can change."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from hhjax.numerics import staging

Result = TypeVar("Result")


def _run(*inputs: Array, jaxpr: Jaxpr) -> list[Array]:
    """The inputs begin with the arrays that `jaxpr` closed over."""
    fixed = len(jaxpr.constvars)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, inputs[:fixed]))(*inputs[fixed:])


def _run_with(jaxpr: Jaxpr, inputs: Sequence[Any], replaced: Mapping[int, Array]) -> list[Array]:
    return _run(*(replaced.get(k, x) for k, x in enumerate(inputs)), jaxpr=jaxpr)


def _batch(inputs: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Jaxpr) -> tuple[list, list[int]]:
    batched = {k: jnp.moveaxis(inputs[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
    run = partial(_run_with, jaxpr, inputs)
    only_tangents = min(batched) >= len(jaxpr.constvars)
    outputs = lax.map(run, batched) if only_tangents else jax.vmap(run)(batched)
    return outputs, [0] * len(outputs)


def _jvp(inputs: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Jaxpr) -> tuple[list, list]:
    moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    return jax.jvp(partial(_run_with, jaxpr, inputs), ({k: inputs[k] for k in moving},), (moving,))


def _transpose(cotangents: Sequence[Any], *inputs: Any, jaxpr: Jaxpr) -> list[Array | None]:
    unknown = {k: x.aval for k, x in enumerate(inputs) if ad.is_undefined_primal(x)}
    pull = jax.linear_transpose(partial(_run_with, jaxpr, inputs), unknown)
    (found,) = pull([ad.instantiate_zeros(x) for x in cotangents])
    return [found.get(k) for k in range(len(inputs))]


# A call of a linear map, which `vmap` turns into a loop. JAX's `sequential_vmap` has no reverse mode.
_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_run)
_linear_map.def_abstract_eval(lambda *_, jaxpr: [x.aval for x in jaxpr.outvars])
batching.primitive_batchers[_linear_map] = _batch
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transpose
mlir.register_lowering(_linear_map, mlir.lower_fun(_run))


def column_by_column(compute: Callable[[], Result]) -> Result:
    """`compute()`, whose results are floats. A Jacobian linearises it once and loops over the columns.

    Side by side, the columns would push each other out of the cache, and XLA would move their axis
    before and after every batch of matrix products.
    """
    if not staging.on_cpu():
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    differentiable = jax.custom_jvp(lambda *inputs: _run(*inputs, jaxpr=traced.jaxpr))

    def rule(inputs: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        run = partial(_run_with, traced.jaxpr, inputs)
        values, push = jax.linearize(run, {k: inputs[k] for k in moving})
        linear = jax.make_jaxpr(push)(moving)
        return values, _linear_map.bind(*linear.consts, *moving.values(), jaxpr=linear.jaxpr)

    differentiable.defjvp(rule, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), differentiable(*traced.consts))
