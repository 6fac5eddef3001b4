"""The upper envelope alone, beside the four routines of upper-envelope. It needs the extra `benchmarks`.

All get the same rows of a non-concave problem, and return value and consumption at the same resources.
The error is the mean relative gap in value from a brute-force search, on the first rows.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np
from measure import race, warm
from upper_envelope.jax import drued_jorg_jax, fues_jax
from upper_envelope.numba import drued_jorg_numba, fues_numba

import hhjax
from hhjax.household import EndogenousGrid, envelope_policy, upper_envelope

CHECKED_ROWS, RESOURCES = 5, np.linspace(1, 15, 100)
NODES = (8, 10, 12, 14, 16, 20, 30, 45, 60, 90, 130, 200)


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
    grid, queries = EndogenousGrid(m, v, 1 / c), queries[:, None]
    found = upper_envelope(grid, queries, consume_all(queries, at_zero))
    return found.value, envelope_policy(grid, c, queries, queries, found.segment)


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
    # FUES leaves the value below its first node, where all is consumed, to the caller.
    v = jnp.where(queries < m[1], consume_all(queries, at_zero), jnp.interp(queries, m, v))
    return v, jnp.interp(queries, m, c)


@numba.njit
def consume_all_numba(C, at_zero):
    return np.log(C) + at_zero


@numba.njit
def with_drued_jorg_numba(m, c, v, at_zero, queries):
    found = np.empty((2, len(m), len(queries)))
    for k in range(len(m)):
        _, C, V = drued_jorg_numba(m[k], c[k], v[k], queries, at_zero[k], consume_all_numba, (at_zero[k],))
        found[0, k], found[1, k] = V[1:], C[1:]
    return found


@numba.njit
def with_fues_numba(m, c, v, at_zero, queries):
    found = np.empty((2, len(m), len(queries)))
    for k in range(len(m)):
        M, C, V = fues_numba(m[k], c[k], v[k], at_zero[k], consume_all_numba, (at_zero[k],))
        kept = ~np.isnan(M)
        found[0, k], found[1, k] = np.interp(queries, M[kept], V[kept]), np.interp(queries, M[kept], C[kept])
        corner = np.searchsorted(queries, M[1])
        found[0, k, :corner] = consume_all_numba(queries[:corner], at_zero[k])
    return found


NUMBA = (with_drued_jorg_numba, with_fues_numba)


def in_turn(routine):
    """One row at a time in a compiled loop, as periods would come. The numba routines always go so."""
    axis = -1 if routine is here else 0

    def one_row(queries, row):
        return [x.squeeze(axis) for x in routine(*(jnp.expand_dims(x, axis) for x in row), queries)]

    looped = jax.jit(lambda *inputs: jax.lax.map(partial(one_row, inputs[-1]), inputs[:-1]))
    return routine if routine in NUMBA else looped


@partial(jax.jit, keep_unused=True)
def next_to_nothing(m, c, v, at_zero, queries):
    """Arguments and results like the envelope's, to time the call itself."""
    return queries + at_zero, queries - at_zero


def endogenous_rows(wages, nodes):
    """Resources, consumption and value at each node, and the value of saving nothing."""
    savings = 15 * np.linspace(0, 1, nodes) ** 2
    ahead, slope = future(savings, wages)
    return savings + 1 / slope, 1 / slope, ahead - np.log(slope), ahead[:, 0].copy()


def run(routine, wages, nodes):
    inputs = (*endogenous_rows(wages, nodes), RESOURCES)
    # Each gets the rows in the layout and the kind of array that it likes best.
    if routine not in NUMBA:
        inputs = [jnp.asarray(x.T if routine is here else x) for x in inputs]
    (value, _), seconds = warm(lambda: routine(*inputs))
    return np.asarray(value.T if routine is here else value)[:CHECKED_ROWS], seconds


ROUTINES = {
    "hhjax": here,
    "drued_jorg_jax": with_drued_jorg_jax,
    "drued_jorg_numba": with_drued_jorg_numba,
    "fues_jax": with_fues_jax,
    "fues_numba": with_fues_numba,
}

hhjax.setup(precision=64, cores=2)
for rows, looped in ((1000, False), (1000, True), (1, False)):
    print(f"Rows: {rows}" + ", in turn" * looped)
    wages = np.random.default_rng(0).uniform(2, 4, (rows, 1))
    folded = {k: np.mean(np.diff(endogenous_rows(wages, k)[0]).min(axis=1) < 0) for k in NODES}
    print("Share that fold, by nodes:", ", ".join(f"{k}: {share:.0%}" for k, share in folded.items()))
    truth = np.stack([brute_force(RESOURCES, wage) for wage in wages[:CHECKED_ROWS, 0]])
    routines = {name: in_turn(routine) if looped else routine for name, routine in ROUTINES.items()}
    ladders = {(name, ""): (partial(run, routine, wages), NODES) for name, routine in routines.items()}
    race(truth, ladders, (1e-3, 1e-4, 1e-5))

one_row = [jnp.asarray(x) for x in (*endogenous_rows(wages, NODES[0]), RESOURCES)]
seconds = min(warm(lambda: next_to_nothing(*one_row))[1] for _ in NODES)
print(f"A JAX program that does next to nothing with one row: {1e3 * seconds:.4f} ms")
