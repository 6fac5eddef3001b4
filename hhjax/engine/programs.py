"""The first call of the engine's large programs, most of which is tracing and compiling."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hhjax.declaration.model import Model
from hhjax.engine.tabulation import tabulate_all
from hhjax.method import Method
from hhjax.numerics.tracing import is_traced, without_collecting_garbage

_compiled: set[Any] = set()


def compile_beside_tables(program: Any, model: Model, method: Method, *rest: Any) -> None:
    """Make ready `tabulate_all` and the jitted `program(model, tables, *rest)`.

    Tracing and half of compiling keep only one core busy, so the two overlap. JAX keeps the
    results for the calls that follow.
    """
    leaves, structure = jax.tree.flatten((model, rest))
    sizes = [np.shape(x) if hasattr(x, "shape") else x for x in leaves]
    key = (program, method, structure, jnp.result_type(float), *sizes)
    # An array that is made under jit is traced, whatever the arguments are.
    if key in _compiled or is_traced((model, rest, jnp.zeros(1) + 1)):
        return
    with without_collecting_garbage(), ThreadPoolExecutor(1) as pool:
        tables = tabulate_all.lower(model, method)
        beside = pool.submit(tables.compile)
        program.lower(model, tables.out_info, *rest).compile()
        beside.result()
    _compiled.add(key)
