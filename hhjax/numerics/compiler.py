"""Options for XLA's CPU compiler. It reads them from the environment once, as JAX starts."""

import os
import warnings
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxlib.version import __version_info__ as jaxlib_version

from hhjax.numerics.staging import on_cpu

# These releases hand sums to a library, YNNPACK, that gets some of them wrong on large arrays, in
# either precision (jax-ml/jax issue 39103). Later ones may not know the option, and would abort on it.
_HAS_FAULTY_SUMS = jaxlib_version <= (0, 11, 0)
_OWN_SUMS = "--xla_cpu_experimental_ynn_fusion_type=-reduce"


def _request(option: str) -> None:
    """Add an option, unless the user has set it."""
    options = os.environ.get("XLA_FLAGS", "")
    if option.partition("=")[0] not in options:
        os.environ["XLA_FLAGS"] = f"{options} {option}".strip()


def use_wide_vectors() -> None:
    # XLA stops at 256 bits by default, which costs a quarter of the speed with AVX-512.
    _request("--xla_cpu_prefer_vector_width=512")


def wait_for_slow_cores() -> None:
    # By default XLA aborts the process once a core has waited a minute for another. Types that take
    # unequal work, or a busy machine, open such a gap in any call of several minutes.
    _request("--xla_cpu_collective_call_warn_stuck_timeout_seconds=600")
    _request("--xla_cpu_collective_call_terminate_timeout_seconds=21600")


def avoid_faulty_sums() -> None:
    if _HAS_FAULTY_SUMS:
        _request(_OWN_SUMS)


def quick_compiling() -> dict[str, Any]:
    """For a program whose time goes to the maths library: it compiles a third faster and runs as fast.

    It keeps to one thread, and so leaves a core to the large program that compiles beside it.
    """
    older_generator = {"xla_cpu_use_fusion_emitters": False} if jaxlib_version < (0, 11) else {}
    options = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
    return options | older_generator if on_cpu() else {}


@cache
def warn_of_faulty_sums() -> None:
    """Warn, once, if JAX started too early for `avoid_faulty_sums` and gets a known case wrong."""
    if not (_HAS_FAULTY_SUMS and on_cpu()):
        return
    x = np.log(np.random.default_rng(0).dirichlet(np.ones(3), 40_000)).astype(np.float32)
    # Compiled ahead of time, so that it runs even while a user's function is traced.
    slopes = jax.jit(jax.vmap(jax.jacfwd(jax.nn.log_softmax))).lower(x).compile()(x)
    if not np.allclose(np.asarray(slopes), np.eye(3) - np.exp(x)[:, None], atol=1e-4):
        warnings.warn(
            f"JAX {jax.__version__} computes some sums wrongly on this CPU, so results may be wrong. "
            f"Call hhjax.setup() before anything makes a JAX array, or set XLA_FLAGS={_OWN_SUMS}.",
            stacklevel=2,
        )
