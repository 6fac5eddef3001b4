"""Several processes that work as one, through jax.distributed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax

from hhjax.errors import ClusterError, InputError


def join(cluster: bool | Mapping[str, Any]) -> None:
    if not isinstance(cluster, bool | Mapping):
        raise InputError(
            f"cluster must be True or the arguments of jax.distributed.initialize, not {cluster!r}."
        )
    if cluster is False or jax.distributed.is_initialized():
        return
    options = {} if cluster is True else dict(cluster)
    if "coordinator_address" in options:
        # The coordinator would otherwise listen on every interface.
        options.setdefault("coordinator_bind_address", options["coordinator_address"])
    try:
        jax.distributed.initialize(**options)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot join the cluster: {error} Outside SLURM and Open MPI, give cluster= a mapping with "
            "coordinator_address, num_processes and process_id, and call hhjax.setup first."
        ) from None


def is_first_process() -> bool:
    """Whether this process is the one that prints and writes."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


@contextmanager
def naming_lost_processes() -> Iterator[None]:
    """A process that dies shows in the others as a failed transfer."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not jax.distributed.is_initialized() or not any(x in str(error).lower() for x in ("gloo", "nccl")):
            raise
        raise ClusterError(
            "Another process of the cluster has stopped or cannot be reached. Start all of them again; "
            "a calibration then resumes from its checkpoint."
        ) from error
