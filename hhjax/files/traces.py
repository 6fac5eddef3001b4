"""Traced programs in the cache folder. JAX's own cache saves compiling them, but not tracing."""

import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.export import Exported

from hhjax.engine.devices import unpinned
from hhjax.errors import InputError
from hhjax.files.disk import replacing
from hhjax.numerics.tracing import tracing_afresh
from hhjax.stamp import digest, package_stamp

_folder: Path | None = None


class Trace(NamedTuple):
    program: Exported
    """From the leaves of the arguments to those of the result."""
    result: Any
    """The result's pytree, with a number for each leaf."""
    complaints: list[tuple[str, type[Warning]]]
    """The warnings that tracing gave, which every process that uses the trace must see."""

    def filled(self, leaves: Any) -> Any:
        # An export pins its results to their device, where they could not meet those that span several.
        leaves = unpinned(leaves) if self.program.nr_devices == 1 else leaves
        return jax.tree.map(lambda k: leaves[k], self.result)


def keep_traces_in(folder: Path) -> None:
    global _folder
    _folder = folder
    # Now, as an upgrade could change the files under a running session.
    package_stamp()


def keeps_traces() -> bool:
    return _folder is not None and jax.process_count() == 1 and not jax.config.values["jax_disable_jit"]


def surroundings() -> str:
    """All that a trace depends on besides the program, its arguments and the user's code."""
    options = sorted((name, repr(x)) for name, x in jax.config.values.items() if "cache" not in name)
    versions = [library.__version__ for library in (jax, eqx, np)]
    return repr([package_stamp(), versions, options, jax.default_backend(), jax.device_count()])


def kept_trace(name: str, key: str, function: Callable, inputs: Callable[[], tuple]) -> Trace:
    """The trace that is stored under `key`. If there is none, `function(*inputs())` is traced and stored."""
    assert _folder is not None
    path = _folder / f"{name}-{digest([surroundings(), key])}-trace"
    if (trace := _read(path)) is None:
        trace = _trace(function, inputs())
        _write(path, trace)
    for message, category in trace.complaints:
        warnings.warn(message, category, stacklevel=1)
    return trace


def _trace(function: Callable, inputs: tuple) -> Trace:
    leaves, structure = jax.tree.flatten(inputs)
    results = []

    def flat(*leaves: Any) -> list:
        found, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(jax.tree.unflatten(result, range(len(found))))
        return found

    with tracing_afresh(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        exported = jax.export.export(jax.jit(flat))(*leaves)
    # A class of the user's own might not be there to unpickle.
    kind = lambda x: next(base for base in x.category.__mro__ if base.__module__ == "builtins")
    return Trace(exported, results[0], list(dict.fromkeys((str(x.message), kind(x)) for x in caught)))


def _read(path: Path) -> Trace | None:
    """None for a file that is missing or damaged."""
    try:
        check, _, body = path.read_bytes().partition(b"\n")
    except OSError:
        return None
    if check != _checksum(body):
        return None
    # Like the machine code beside it, this is trusted to come from the user's own runs.
    program, *rest = pickle.loads(body)
    return Trace(jax.export.deserialize(program), *rest)


def _write(path: Path, trace: Trace) -> None:
    body = pickle.dumps((trace.program.serialize(), *trace[1:]))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(_checksum(body) + b"\n" + body)
    except (OSError, InputError) as error:
        warnings.warn(f"The next process will trace this program again. {error}", stacklevel=2)


def _checksum(body: bytes) -> bytes:
    return digest([body.hex()]).encode()
