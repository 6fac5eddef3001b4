"""The first call of the engine's large programs, most of which is tracing and compiling."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.declaration.model import Model
from hhjax.engine.devices import whole_on
from hhjax.engine.diagnosis import check_tables
from hhjax.engine.tables import Tables
from hhjax.engine.tabulation import tabulate_all
from hhjax.files.traces import Trace, keeps_traces, kept_trace, surroundings
from hhjax.method import Method
from hhjax.numerics.staging import block_elements
from hhjax.numerics.tracing import is_traced, without_collecting_garbage


class _Program(NamedTuple):
    run: Callable
    lower: Callable[..., jax.stages.Lowered]


_ready: dict[Any, tuple[Callable, Callable]] = {}


def run_on_tables(
    program: Any, model: Model, method: Method, *rest: Any, users_code: Callable[[], str], **static: Any
) -> tuple[dict[str, Tables], Any]:
    """The checked tables, and the jitted `program(model, tables, *rest, **static)`.

    `users_code` gives the fingerprint of all the user's code that the program runs.
    """
    tabulate, run = partial(tabulate_all, method=method), partial(program, **static)
    # An array that is made under jit is traced, whatever the arguments are.
    if not is_traced((model, rest, jnp.zeros(1) + 1)):
        # A program that advances a bar calls back into this process.
        keep = keeps_traces() and not static["progress"]
        leaves, structure = jax.tree.flatten((model, rest))
        kinds = (structure, *((np.shape(x), x.dtype) for x in leaves))
        key = (program, method, *static.values(), kinds, keep and surroundings())
        if key not in _ready:
            with without_collecting_garbage():
                name = _name(users_code, method, kinds) if keep else None
                _ready[key] = _compile(tabulate, run, model, rest, name)
        tabulate, run = _ready[key]
    tables = tabulate(model)
    check_tables(model, tables)
    return tables, run(model, tables, *rest)


def _name(users_code: Callable[[], str], method: Method, kinds: tuple) -> str | None:
    try:
        return repr([users_code(), method, kinds, block_elements()])
    except Exception:
        # Code that cannot be exported is traced in each process, and a mistake in it is reported there.
        return None


def _compile(tabulate: partial, run: partial, model: Model, rest: tuple, name: str | None) -> tuple:
    """Half of compiling a program keeps only one core busy, so the tables are compiled beside it.

    JAX keeps the results for the calls that follow.
    """
    first, tables = _prepare(tabulate, name, model)
    second, _ = _prepare(run, name, model, tables, *rest)
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(second.lower().compile)
        first.lower().compile()
        beside.result()
    return first.run, second.run


def _prepare(program: partial, name: str | None, *inputs: Any) -> tuple[_Program, Any]:
    """A program and the shapes of its result."""
    jitted: Any = program.func
    if name is None:
        traced = jitted.trace(*inputs, **program.keywords)
        return _Program(program, traced.lower), traced.out_info
    trace: Trace = kept_trace(jitted.__name__.strip("_"), name, program, *inputs)
    flat = jax.jit(trace.program.call, **whole_on(trace.program.nr_devices))
    traced = flat.trace(*jax.tree.leaves(inputs))
    return _Program(lambda *inputs: trace.filled(flat(*jax.tree.leaves(inputs))), traced.lower), trace.filled(
        traced.out_info
    )
