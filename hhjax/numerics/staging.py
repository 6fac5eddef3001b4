"""Control over how XLA stages a computation. Nothing here changes a result but for its rounding."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

Result = TypeVar("Result")

# A handful of float64 arrays of this length stay in one core's L2 and L3 caches.
_CPU_BLOCK = 2**15
# An accelerator is busy long before the largest block. Below it, a block gets one element for so many
# bytes of memory: the 64 or so arrays that are alive at once then fill an eighth to a quarter of it.
_LARGEST_BLOCK, _BYTES_PER_ELEMENT = 2**24, 2048


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def device_bytes() -> float:
    """The memory that JAX may use on one accelerator."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def block_elements() -> int:
    """How many elements the arrays of one block should hold on this platform."""
    if on_cpu():
        return _CPU_BLOCK
    # A power of two, so that like devices whose limits differ a little compile one program.
    return 2 ** int(math.log2(min(device_bytes() / _BYTES_PER_ELEMENT, _LARGEST_BLOCK)))


def when(condition: Array, compute: Callable[[], Result]) -> Result:
    """The result of `compute` if `condition` holds, else zeros at no cost."""
    # JAX goes over a branch twice to trace it, and twice for each derivative or batch. `jit` keeps the first.
    traced = jax.jit(compute)
    shapes = traced.eval_shape()
    zeros = lambda: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return lax.cond(condition, traced, zeros)


def _opaque_identity(x: Array) -> Array:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(lambda kept: kept)(x)


# XLA's CPU compiler fuses a producer into every gather or slice that reads it, and so computes it
# many times over. It drops `optimization_barrier` before it fuses, but it never fuses across a call
# that it may not inline. As a primitive, that call costs nothing to differentiate or batch.
_keep = Primitive("keep_in_memory")
_keep.def_impl(lambda x: x)
_keep.def_abstract_eval(lambda x: x)
ad.deflinear2(_keep, lambda cotangent, _: [_keep.bind(cotangent)])
batching.defvectorized(_keep)
mlir.register_lowering(_keep, lambda _, x: [x])
mlir.register_lowering(_keep, mlir.lower_fun(_opaque_identity, multiple_results=False), platform="cpu")


def stage(arrays: Result) -> Result:
    """Work out each array once and keep it in memory. Only a CPU needs this."""
    return jax.tree.map(_keep.bind, arrays)


def divisor_near(count: int, target: int) -> int:
    """The divisor of `count` that is nearest to `target` by ratio."""
    small = [k for k in range(1, math.isqrt(count) + 1) if count % k == 0]
    return min([*small, *(count // k for k in small)], key=lambda k: abs(math.log(k / max(target, 1))))


def map_blocks(compute: Callable[[Int[Array, " block"]], Any], count: int, most: int) -> Any:
    """Apply `compute` to 0..count-1 in even blocks, joined on axis 0.

    A block holds up to `most`, or a quarter more if that saves a block. The last one repeats its
    final index, where `lax.map` would compile a second body.
    """
    blocks = max(1, math.ceil(count / max(most, 1) - 0.25))
    if blocks == 1:
        return compute(jnp.arange(count, dtype=jnp.int32))
    size = -(-count // blocks)
    indices = jnp.minimum(jnp.arange(blocks * size, dtype=jnp.int32), count - 1)
    results = lax.map(compute, indices.reshape(blocks, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)
