"""The first call of the engine's large programs, most of which is tracing and compiling."""

import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.declaration.model import Model
from hhjax.engine.devices import whole_on
from hhjax.engine.diagnosis import check_tables
from hhjax.engine.outline import outline
from hhjax.engine.tables import Tables
from hhjax.engine.tabulation import table_shapes, tabulate_all
from hhjax.files.traces import keeps_traces, kept_trace, surroundings
from hhjax.method import Method
from hhjax.numerics.compiler import quick_compiling
from hhjax.numerics.staging import block_elements
from hhjax.numerics.tracing import is_traced, tracing_quickly


class _Program(NamedTuple):
    run: Callable
    lowered: jax.stages.Lowered


_ready: dict[Any, Any] = {}


def run_on_tables(
    program: Any, model: Model, method: Method, *rest: Any, users_code: Callable[[], str], **static: Any
) -> tuple[dict[str, Tables], Any]:
    """The checked tables, and the jitted `program(model, tables, *rest, **static, differentiable)`.

    `users_code` gives the fingerprint of all the user's code that the program runs.
    """
    traced = _is_transformed(model, rest)
    tabulate: Any = partial(tabulate_all, method=method, thorough=traced)
    run: Any = partial(program, **static, differentiable=traced)
    if not traced:
        # A program that advances a bar calls back into this process.
        keep = keeps_traces() and not static["progress"]
        kinds = _kinds((model, rest))
        key = (program, method, *static.values(), kinds, keep and surroundings())
        if key not in _ready:
            with tracing_quickly():
                name = _name(users_code, method, kinds, outline(model)) if keep else None
                _ready[key] = _compile(tabulate, run, model, rest, name)
        tabulate, run = _ready[key]
    tables = _made_sure(tabulate(model), model, method)
    return tables, run(model, tables, *rest)


def checked_tables(model: Model, method: Method) -> dict[str, Tables]:
    """The tables alone, by the program that `run_on_tables` compiles when it keeps no traces."""
    shared = _outermost(inspect.unwrap(tabulate_all), "method", "thorough", **quick_compiling())
    traced = _is_transformed(model)
    tables = (tabulate_all if traced else shared)(model, method=method, thorough=traced)
    return _made_sure(tables, model, method)


def _made_sure(tables: dict[str, Tables], model: Model, method: Method) -> dict[str, Tables]:
    """A thorough search for allocations takes a third longer to compile, so it waits for a failure."""
    if not is_traced(tables) and not all(np.asarray(x.valid).all() for x in tables.values()):
        tables = tabulate_all(model, method=method, thorough=True)
    check_tables(model, tables)
    return tables


def run_kept(program: Any, *inputs: Any, users_code: Callable[[], str | None]) -> Any:
    """The jitted `program` on plain arrays, by way of its trace in the cache folder if there is one.

    Here `users_code` stands for the structure of `inputs` too, whose own text may hold an address.
    """
    if not keeps_traces():
        return program(*inputs)
    structure, *shapes = _kinds(inputs)
    key = (program, structure, *shapes, surroundings())
    if key not in _ready:
        name = _name(users_code, shapes)
        _ready[key] = program if name is None else _lower(partial(program), name, lambda: inputs).run
    return _ready[key](*inputs)


def _is_transformed(*inputs: Any) -> bool:
    # An array that is made under jit is traced, whatever the arguments are.
    return is_traced((inputs, jnp.zeros(1) + 1))


def _kinds(inputs: Any) -> tuple:
    leaves, structure = jax.tree.flatten(inputs)
    return (structure, *((x.shape, x.dtype) for x in leaves))


def _name(users_code: Callable[[], str | None], *settings: Any) -> str | None:
    """What tells a kept program from all others, or None if it cannot be kept."""
    try:
        code = users_code()
    except Exception:
        # Code that cannot be exported is traced in each process, and a mistake in it is reported there.
        return None
    return code and repr([code, settings, block_elements()])


def _compile(tabulate: partial, run: partial, model: Model, rest: tuple, name: str | None) -> tuple:
    """Half of compiling the program keeps only one core busy, so the tables are made ready beside it.

    JAX keeps the results for the calls that follow.
    """
    large = _lower(run, name, lambda: (model, table_shapes(model, tabulate.keywords["method"]), *rest))
    with ThreadPoolExecutor(1) as pool:
        beside = pool.submit(large.lowered.compile)
        small = _lower(tabulate, name, lambda: (model,), **quick_compiling())
        small.lowered.compile()
        beside.result()
    return small.run, large.run


def _lower(program: partial, name: str | None, inputs: Callable[[], tuple], **options: Any) -> _Program:
    function = inspect.unwrap(program.func)
    if name is None:
        jitted = _outermost(function, *program.keywords, **options)
        return _Program(partial(jitted, **program.keywords), jitted.lower(*inputs(), **program.keywords))
    trace = kept_trace(function.__name__.strip("_"), name, partial(function, **program.keywords), inputs)
    flat = jax.jit(trace.program.call, compiler_options=options, **whole_on(trace.program.nr_devices))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in trace.program.in_avals]
    return _Program(lambda *arguments: trace.filled(flat(*jax.tree.leaves(arguments))), flat.lower(*shapes))


@cache
def _outermost(function: Callable, *static: str, **options: Any) -> Any:
    """Only a program that is not inside another can have compiler options."""
    return jax.jit(function, static_argnames=static, compiler_options=options)
