"""What bounds a solve: its stages beside the rates of one core. It reaches into the engine.

TimeAllocation runs on the paper's grid sizes, for one pair of skills and the last 20 periods.
"""

import math
import os
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from measure import timed, warm

import hhjax
from hhjax.declaration.model import as_arrays
from hhjax.engine.continuation import discounted, expected_value, value_of_entering_married
from hhjax.engine.marriage import outside_options
from hhjax.engine.problem import Period
from hhjax.engine.tables import tables_at
from hhjax.engine.tabulation import tabulate_all
from hhjax.engine.values import as_channels, as_members, solve_values
from hhjax.numerics.interpolation import as_column, pick

PERIODS, CELL = 20, 6

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
hhjax.setup(precision=64, cores=1)
model = as_arrays(hhjax.models.TimeAllocation().with_grids(A=30, psi=11, mu=11, K=10))


def repeated(step, start, times=200):
    """Nanoseconds for each element of `step`, on arrays that stay in the cache."""
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, times, lambda _, y: step(y), x))
    return 1e9 * warm(lambda: loop(start))[1] / times / start.size


def machine():
    small, square = jnp.linspace(1, 2, 2**15), jnp.full((512, 512), 1 / 512)
    order = jnp.asarray(np.random.default_rng(0).permutation(2**12), jnp.int32)
    print(f"Memory, read and write: {16 / repeated(lambda x: x + 1, jnp.zeros(2**27), 40):.1f} GB/s")
    print(f"Matrix product: {2 * 512 / repeated(lambda x: x @ square, square, 10):.0f} GFLOP/s")
    print(f"A pass in cache: {repeated(lambda x: 0.5 * x + 1, small):.2f} ns an element")
    print(f"A division: {repeated(lambda x: 3 / x, small):.2f} ns")
    print(f"A table look-up: {repeated(lambda k: pick(order, k), jnp.tile(order, 8)):.2f} ns")


def choices(status, model, t, tables, expected):
    problem = Period(model, t, CELL).problems[status]
    mu = as_column(problem.weights, expected[0])
    future = as_channels(mu, discounted(problem, expected))
    return jnp.stack(as_members(mu, solve_values(problem, tables_at(tables, t)[status], future, 0.0)))


def bargaining(model, t, values):
    period, singles = Period(model, t, CELL), {s: x[0] for s, x in values.items() if s != "married"}
    return value_of_entering_married(period.main, values["married"], outside_options(period, singles)[1], 0.0)


def expectations(model, t, values):
    return {
        status: expected_value(Period(model, t, CELL).problems[status], x) for status, x in values.items()
    }


machine()
tables, seconds = warm(lambda: tabulate_all(model, hhjax.Method()))
print(f"Tables, once a solve: {seconds:.2f} s")
problems, spent = Period(model, 0, CELL).problems, Counter()
expected = {status: jnp.zeros((x.members, *x.shape)) for status, x in problems.items()}
jitted = {choices: jax.jit(choices, static_argnums=0)} | {f: jax.jit(f) for f in (bargaining, expectations)}


def run(label, stage, *arguments):
    result = jax.block_until_ready(jitted[stage](*arguments))
    spent[label] += timed(lambda: jitted[stage](*arguments))[1]
    return result


for t in jnp.arange(model.T - 1, model.T - 1 - PERIODS, -1):
    values = {
        s: run("couples' choices" if s == "married" else "singles' choices", choices, s, model, t, tables, x)
        for s, x in expected.items()
    }
    values["married"] = run("bargaining", bargaining, model, t, values)
    expected = run("expectations", expectations, model, t, values)
for label, seconds in spent.most_common():
    print(
        f"{label}: {1e9 * seconds / PERIODS / math.prod(problems['married'].shape):.1f} ns a couple's state"
    )
