"""Settings of the JAX runtime."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from hhjax.cluster import join
from hhjax.errors import InputError, check_count
from hhjax.files.traces import keep_traces_in
from hhjax.numerics.compiler import avoid_faulty_sums, use_wide_vectors, wait_for_slow_cores


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def setup(
    precision: int = 64,
    *,
    cores: int | None = None,
    cache: str | Path | None = None,
    cluster: bool | Mapping[str, Any] = False,
) -> None:
    """Configure JAX for hhjax. Call it first, before anything makes a JAX array.

    Args:
        precision: 64 or 32 bits.
        cores: How many CPU cores solve different types at once; by default all. Without
            `setup`, JAX has one CPU device and types are solved in turn.
        cache: A folder in which traced and compiled programs persist between processes. It holds
            code that will be run, so name one that only you can write to.
        cluster: Join other processes that run the same program: True under SLURM or Open
            MPI, or else the arguments of `jax.distributed.initialize`.
    """
    if precision not in (32, 64):
        raise InputError(f"precision must be 32 or 64, not {precision!r}.")
    wanted = _usable_cores() if cores is None else check_count("cores", cores)
    use_wide_vectors()
    avoid_faulty_sums()
    wait_for_slow_cores()
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        running = len(jax.devices("cpu"))
        message = (
            f"JAX has already started with {running} CPU device(s), not {wanted}: call hhjax.setup() first."
        )
        if running != wanted and cores is not None:
            raise InputError(message) from None
        if running != wanted:
            warnings.warn(message, stacklevel=2)
    jax.config.update("jax_enable_x64", precision == 64)
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", str(Path(cache).expanduser()))
        keep_traces_in(Path(cache).expanduser().absolute())
        # Most of a small model's programs compile in under JAX's threshold of one second.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    join(cluster)
