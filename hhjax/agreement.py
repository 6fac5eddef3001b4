"""Keeping the processes of a cluster to the same inputs.

Each function waits for every process, so it belongs only where they compute together anyway.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hhjax.cluster import is_first_process, naming_lost_processes
from hhjax.errors import ClusterError, InputError
from hhjax.numerics.tracing import known
from hhjax.stamp import digest


@naming_lost_processes()
def _largest(own: np.ndarray) -> np.ndarray:
    """Of each element, among the processes. Those of `multihost_utils` need as many devices in each."""
    mesh = Mesh(np.array(jax.devices()), ("all",))
    dealt, whole = NamedSharding(mesh, PartitionSpec("all")), NamedSharding(mesh, PartitionSpec())
    rows = jax.make_array_from_callback((mesh.size, len(own)), dealt, lambda _: own[None])
    return np.asarray(jax.jit(jnp.max, static_argnums=1, out_shardings=whole)(rows, 0))


def _sent_by_first(value: Any) -> Any:
    raw = json.dumps(value).encode() if is_first_process() else b""
    (size,) = _largest(np.array([len(raw)], np.int32)).tolist()
    # Each length compiles anew, so there are few.
    padded = np.frombuffer(raw.ljust(max(2 ** size.bit_length(), 2**12), b"\0"), np.uint8)
    return json.loads(_largest(padded)[:size].tobytes())


def by_first_process(work: Callable[[], None]) -> None:
    """Process 0 does the `work`, and all get its error."""
    try:
        if is_first_process():
            work()
    except Exception as error:
        _sent_by_first([str(error), isinstance(error, InputError)])
        raise
    complaint, of_input = _sent_by_first([None, False])
    if complaint is not None:
        raise (InputError if of_input else ClusterError)(f"In process 0 of the cluster: {complaint}")


def _parts(tree: Any) -> tuple[str, np.ndarray]:
    """A digest of all that is exact in `tree`, and its real numbers."""
    exact, reals = [], [np.zeros(0)]
    for path, leaf in jax.tree.leaves_with_path(tree):
        x = np.asarray(leaf)
        if x.dtype.kind == "f":
            reals.append(x.ravel())
        held = "" if x.dtype.kind == "f" else hashlib.sha256(x.tobytes()).hexdigest()
        exact.append(f"{jax.tree_util.keystr(path)} {x.shape} {x.dtype} {held}")
    return digest(exact), np.concatenate(reals)


def check_same(inputs: Mapping[str, Any]) -> None:
    """Raise in every process if these pytrees differ among them. Under jit or vmap there is no telling."""
    # An array that is made under jit is traced, whatever the inputs are.
    if any(known(x) is None for x in [jnp.zeros(1) + 1, *jax.tree.leaves(dict(inputs))]):
        return
    own = {name: _parts(jax.tree.map(known, x)) for name, x in inputs.items()}
    summed = hashlib.sha256(b"".join(exact.encode() + reals.tobytes() for exact, reals in own.values()))
    mark = np.frombuffer(summed.digest(), np.uint8)
    highest, inverse_of_lowest = _largest(np.concatenate([mark, ~mark])).reshape(2, -1)
    if np.array_equal(highest, ~inverse_of_lowest):
        return
    # Machines with other processors round otherwise, which is no mistake.
    slack = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5

    def differs(name: str, exact: str, reals: list[float]) -> bool:
        if name not in own or own[name][0] != exact:
            return True
        return not np.allclose(own[name][1], reals, slack, slack**2, equal_nan=True)

    first = _sent_by_first([(name, exact, reals.tolist()) for name, (exact, reals) in own.items()])
    anywhere = _largest(np.array([differs(*entry) for entry in first], np.uint8))
    if names := [name for (name, *_), differing in zip(first, anywhere, strict=True) if differing]:
        raise ClusterError(
            f"The processes of the cluster compute this together, but differ in: {', '.join(names)}. "
            "Give all of them the same inputs: seed any random numbers, and let all read the same files."
        )
