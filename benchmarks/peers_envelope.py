"""The upper envelope alone, beside the four routines of upper-envelope. It needs the extra `benchmarks`.

All get the same folded rows, and return value and consumption at as many levels of resources as a row
has nodes. The error is the mean gap in value from a brute-force search, on the first rows.
"""

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pandas as pd
from measure import warm
from upper_envelope.jax import drued_jorg_jax, fues_jax
from upper_envelope.numba import drued_jorg_numba, fues_numba

import hhjax
from hhjax.household import EndogenousGrid, upper_envelope

CHECKED_ROWS = 5


def future(savings, wage):
    """The value of saving and its slope, for someone who may work up to three more years."""
    years = np.arange(4).reshape(-1, *(1,) * np.broadcast(savings, wage).ndim)
    wealth = 1 + savings + years * wage
    values = 3 * np.log(wealth) - 0.9 * years
    return values.max(axis=0), 3 / np.take_along_axis(wealth, values.argmax(axis=0)[None], 0)[0]


def brute_force(resources, wage):
    savings = resources[:, None] * np.linspace(0, 1, 20_000, endpoint=False)
    return np.max(np.log(resources[:, None] - savings) + future(savings, wage)[0], axis=1)


def consume_all(C, at_zero):
    return jnp.log(C) + at_zero


@jax.jit
def here(m, c, v, at_zero, queries):
    queries = jnp.broadcast_to(queries[:, None], m.shape)
    found = upper_envelope(EndogenousGrid(m, v, 1 / c), queries, consume_all(queries[:, :1], at_zero))
    left = jnp.clip(found.segment - 1, 0, len(m) - 2)
    m0, m1, c0, c1 = (jnp.take_along_axis(x, left + k, 0, mode="clip") for x in (m, c) for k in (0, 1))
    return found.value, jnp.where(found.segment == 0, queries, c0 + (queries - m0) * (c1 - c0) / (m1 - m0))


def by_row(routine):
    return jax.jit(jax.vmap(routine, (0, 0, 0, 0, None)))


@by_row
def with_drued_jorg_jax(m, c, v, at_zero, queries):
    _, c, v = drued_jorg_jax(m, c, v, queries, at_zero, consume_all, (at_zero,))
    return v[1:], c[1:]


@by_row
def with_fues_jax(m, c, v, at_zero, queries):
    m, c, v = fues_jax(m, c, v, at_zero, consume_all, (at_zero,))
    m = jnp.nan_to_num(m, nan=jnp.inf)
    return jnp.interp(queries, m, v), jnp.interp(queries, m, c)


@numba.njit
def consume_all_numba(C, at_zero):
    return np.log(C) + at_zero


@numba.njit
def with_drued_jorg_numba(m, c, v, at_zero, queries):
    found = np.empty((2, *m.shape))
    for k in range(len(m)):
        _, C, V = drued_jorg_numba(m[k], c[k], v[k], queries, at_zero[k], consume_all_numba, (at_zero[k],))
        found[0, k], found[1, k] = V[1:], C[1:]
    return found


@numba.njit
def with_fues_numba(m, c, v, at_zero, queries):
    found = np.empty((2, *m.shape))
    for k in range(len(m)):
        M, C, V = fues_numba(m[k], c[k], v[k], at_zero[k], consume_all_numba, (at_zero[k],))
        kept = ~np.isnan(M)
        found[0, k], found[1, k] = np.interp(queries, M[kept], V[kept]), np.interp(queries, M[kept], C[kept])
    return found


def race(rows, nodes):
    wages, savings = np.random.default_rng(0).uniform(2, 4, (rows, 1)), 15 * np.linspace(0, 1, nodes) ** 2
    ahead, slope = future(savings, wages)
    queries = np.linspace(1, 15, nodes)
    inputs = (savings + 1 / slope, 1 / slope, ahead - np.log(slope), ahead[:, 0].copy(), queries)
    truth = np.stack([brute_force(queries, wage) for wage in wages[:CHECKED_ROWS, 0]])
    # Each gets the rows in the layout and the kind of array that it likes best.
    in_jax, in_columns = [jnp.asarray(x) for x in inputs], [jnp.asarray(x.T) for x in inputs]
    (value, _), seconds = warm(lambda: here(*in_columns))
    results = {"hhjax": (value.T, seconds)}
    for name, work in {
        "drued_jorg_jax": lambda: with_drued_jorg_jax(*in_jax),
        "fues_jax": lambda: with_fues_jax(*in_jax),
        "drued_jorg_numba": lambda: with_drued_jorg_numba(*inputs),
        "fues_numba": lambda: with_fues_numba(*inputs),
    }.items():
        (value, _), seconds = warm(work)
        results[name] = value, seconds
    table = {
        name: {"ms": 1e3 * seconds, "error": np.mean(np.abs(np.asarray(value)[:CHECKED_ROWS] - truth))}
        for name, (value, seconds) in results.items()
    }
    table = pd.DataFrame(table).T.assign(ratio=lambda x: x.ms / x.ms["hhjax"])
    print(f"{rows} rows of {nodes} nodes", table, sep="\n", end="\n\n", flush=True)


hhjax.setup(precision=64, cores=2)
for shape in ((2000, 30), (100, 500), (1, 500)):
    race(*shape)
