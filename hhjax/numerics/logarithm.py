"""A logarithm that XLA can vectorise: its own float64 one calls libm element by element."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _from_bits(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    # x = 2^exponent * m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m-1)/(m+1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (m - 1) / (m + 1)
    series = jnp.full_like(s, 2 / 19)
    for power in range(17, 0, -2):
        series = series * (s * s) + 2 / power
    # Adding x - x hands a NaN or an infinity on as NaN.
    return s * series + exponent.astype(jnp.int32) * math.log(2) + (x - x)


# Reverse mode drops a `custom_jvp` inside a loop. A second derivative would then meet the bits, and be zero.
_log = Primitive("log_from_bits")
_log.def_impl(_from_bits)
_log.def_abstract_eval(lambda x: x)
ad.defjvp(_log, lambda tangent, x: tangent / x)
batching.defvectorized(_log)
mlir.register_lowering(_log, mlir.lower_fun(_from_bits, multiple_results=False))


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The natural logarithm of positive, normal numbers, to within a few ulps."""
    return _log.bind(x) if x.dtype == jnp.float64 else jnp.log(x)
