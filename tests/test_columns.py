"""Taking a Jacobian's columns in turn changes no derivative, under any order of transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hhjax.numerics.columns import column_by_column

POINT = np.random.default_rng(0).normal(size=5)


def kinked(x, wrap):
    """It closes over a moving matrix, a fixed one and whole numbers, and has a result that never moves."""
    matrix, order = jnp.outer(x, jnp.cos(x)), jnp.argsort(x)

    def compute():
        kept = jnp.where(x > 0, jnp.exp(x[order]), x**3)
        return {"mixed": matrix @ kept + jnp.asarray(np.tri(5)) @ x, "fixed": jnp.ones(2), "unread": 2 * x}

    found = wrap(compute)
    return found["mixed"] * found["fixed"].sum()


def along_ones(f):
    return lambda x: jax.jvp(f, (x,), (jnp.ones(5),))[1]


def at_two_points(f):
    return lambda x: jax.vmap(f)(jnp.stack([x, -2 * x]))


@pytest.mark.parametrize(
    "transformations",
    [
        (jax.jacfwd,),
        (jax.jacrev,),
        (jax.jit, jax.jacfwd, jax.jit),
        (jax.checkpoint, jax.jacrev),
        (jax.jacfwd, jax.jacfwd),
        (jax.jacfwd, jax.jacrev),
        (jax.jacrev, jax.jacfwd),
        (along_ones, jax.jacrev),
        (along_ones, at_two_points),
        (jax.jacfwd, at_two_points),
        (at_two_points, jax.jacfwd),
    ],
    ids=lambda steps: " ".join(step.__name__ for step in steps),
)
def test_derivatives_are_those_of_plain_autodiff(transformations):
    def result(wrap):
        f = lambda x: kinked(x, wrap)
        for transform in transformations:
            f = transform(f)
        return jax.jit(f)(POINT)

    assert_allclose(result(column_by_column), result(lambda compute: compute()), rtol=1e-12, atol=1e-12)


def test_a_jacobian_loops_over_its_columns_and_linearises_outside_the_loop():
    traced = jax.make_jaxpr(jax.jacfwd(lambda x: kinked(x, column_by_column)))(POINT)
    (loop,) = (step for step in traced.eqns if step.primitive.name == "scan")
    assert loop.params["length"] == len(POINT)
    assert " exp " in str(traced) and " exp " not in str(loop.params["jaxpr"])
