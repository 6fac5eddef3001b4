"""Spreading cells of types over devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array


def arrange(cells: int) -> tuple[int, int]:
    """How many devices to use and how many slots each works through. Spare slots repeat a cell."""
    rounds = -(-cells // jax.device_count())
    # Every process of a cluster must take part.
    everyone = jax.process_count() > 1 and cells > 1
    return jax.device_count() if everyone else -(-cells // rounds), rounds


def cell_of_slot(cells: int) -> np.ndarray:
    devices, rounds = arrange(cells)
    return np.minimum(np.arange(devices * rounds, dtype=np.int32), cells - 1)


def spans_processes(devices: int) -> bool:
    """Whether work that `arrange` gave this many devices needs every process of a cluster."""
    return devices > 1 and jax.process_count() > 1


def slots_here(slots: int) -> int:
    """How many of them this process works through."""
    return slots // jax.device_count() * jax.local_device_count() if spans_processes(slots) else slots


def fit_slots(tree: Any, slot_cells: Array) -> Any:
    """A solution's arrays, which lead with its own slots, for the slots of a simulation."""
    return jax.tree.map(lambda x: x if len(x) == len(slot_cells) else jnp.asarray(x)[slot_cells], tree)


def _mesh(devices: int) -> Mesh:
    return Mesh(np.array(jax.devices()[:devices]), ("cells",))


def on_devices(work: Callable[[Any, Any], Any], devices: int, shared: Any, split: Any) -> Any:
    """Run `work(shared, split)` with axis 0 of `split` and of the result dealt among devices."""
    if devices == 1:
        return work(shared, split)
    dealt = PartitionSpec("cells")
    result = jax.shard_map(
        work, mesh=_mesh(devices), in_specs=(PartitionSpec(), dealt), out_specs=dealt, check_vma=False
    )(shared, split)
    # No process can read another's share.
    return result if jax.process_count() == 1 else on_every_device(result, devices)


def on_every_device(tree: Any, devices: int) -> Any:
    """Whole copies of what `on_devices` dealt out. Reading across shares is several times slower."""
    if devices == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(_mesh(devices), PartitionSpec()))


def whole_on(devices: int) -> dict[str, Any]:
    """The arguments with which `jax.jit` copies every input to that many devices."""
    return {} if devices == 1 else {"in_shardings": NamedSharding(_mesh(devices), PartitionSpec())}


def to_this_process(x: Any) -> Any:
    """A plain copy of an array that the processes of a cluster hold together."""
    return x if isinstance(x, np.ndarray | jax.core.Tracer) or x.is_fully_addressable else np.asarray(x)


# As a primitive, this also reaches the arrays beneath a grad or vmap that is not under jit.
_unpin = Primitive("unpin")
_unpin.def_impl(lambda x: jax.device_put(np.asarray(x)) if getattr(x, "committed", False) else x)
_unpin.def_abstract_eval(lambda x: x)
ad.deflinear2(_unpin, lambda cotangent, _: [_unpin.bind(cotangent)])
batching.defvectorized(_unpin)
mlir.register_lowering(_unpin, lambda _, x: [x])


def unpinned(tree: Any) -> Any:
    """Arrays, and their derivatives, that are tied to no device.

    JAX refuses to combine arrays that are tied to different devices, and each program takes as many
    as suit it. So this goes on what users hand in and get back.
    """
    if jax.device_count() == 1:
        return tree
    is_tied = lambda x: isinstance(x, jax.core.Tracer) or getattr(x, "committed", False)
    return jax.tree.map(lambda x: _unpin.bind(x) if is_tied(x) else x, tree)


def read_slot(x: Array, slot: Array | int, t: Array | int) -> Array:
    """`x[slot, t]`, taken from the device that holds it so that the rest does not move."""
    if isinstance(slot, int) and isinstance(t, int) and not isinstance(x, np.ndarray | jax.core.Tracer):
        for shard in x.addressable_shards:
            held = range(len(x))[shard.index[0]]
            if slot in held and len(held) < len(x):
                return jnp.asarray(np.asarray(shard.data[slot - held.start, t]))
    return x[slot, t]
