"""Every method solves the same problem, and the inverse table is as accurate as it should be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import load, model_of
from numpy.testing import assert_allclose

import hhjax
from hhjax import Method
from hhjax.household import invert_marginal_utility
from hhjax.numerics.scalar import falling_root, maximise

M = np.linspace(0.5, 5, 100)
UNRESTRICTED, RESTRICTED = (
    model_of(load(name)).with_grids(M=40) for name in ("unitary", "unitary_restricted")
)


def consumption(model, method):
    return np.asarray(hhjax.solve(model, method=method).at(t=0, M=M)["C"])


@pytest.mark.parametrize(
    ("model", "exact"),
    [(RESTRICTED, "egm"), (UNRESTRICTED, Method("egm-numerical", allocation="nested"))],
    ids=["restricted", "unrestricted"],
)
def test_25_nodes_are_within_1e_4_of_the_exact_inverse(model, exact):
    assert np.mean(np.abs(consumption(model, Method(nodes=25)) - consumption(model, exact))) < 1e-4


@pytest.mark.parametrize("method", ["iegm", "egm-numerical", "vfi", Method("vfi", allocation="simultaneous")])
def test_methods_agree_within_grid_error(method):
    """The grid's own error is that of the analytical EGM against the outside solution."""
    table = load("unitary_restricted")["tables"][0]
    states = {name: np.array(x) for name, x in table["state"].items()}
    analytical, other = (hhjax.solve(RESTRICTED, method=k).at(**states)["C"] for k in ("egm", method))
    assert np.mean(np.abs(other - analytical)) < np.mean(
        np.abs(analytical - np.array(table["expected"]["C"]))
    )


def test_a_declared_inverse_is_checked():
    with pytest.raises(hhjax.InputError, match="does not invert marginal utility"):
        hhjax.solve(UNRESTRICTED, method="egm")
    with pytest.raises(hhjax.InputError, match="inverse_marginal_utility for married"):
        hhjax.solve(hhjax.models.Remarriage(), method="egm")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hhjax.solve(RESTRICTED, method="VFI"), "Did you mean 'vfi'"),
        (lambda: Method(allocation="nested"), "allocation 'nested' for the method iegm"),
        (lambda: Method("vfi", nodes=25), "variants of iegm"),
        (lambda: Method(nodes=[0, 1, 2]), "positive nodes"),
    ],
)
def test_bad_methods(make, message):
    with pytest.raises(hhjax.InputError, match=message):
        make()


def test_a_table_by_roots_on_chosen_nodes_is_exact_for_crra_in_logs():
    method = Method(inverse="roots", nodes=[0.01, 0.3, 1, 40], interpolation="log")
    assert_allclose(consumption(RESTRICTED, method), consumption(RESTRICTED, "egm"), rtol=1e-6)


@pytest.mark.parametrize(("interpolation", "power"), [("linear", 1), ("reciprocal", -1)])
def test_the_papers_interpolations(interpolation, power):
    C = np.linspace(0.5, 5, 10)
    W = (C[1:] ** -1.5 + C[:-1] ** -1.5) / 2
    expected = ((C[1:] ** power + C[:-1] ** power) / 2) ** power
    found = jax.jit(lambda: invert_marginal_utility(C, C**-1.5, interpolation)(W))()
    assert_allclose(found, expected, rtol=1e-6)


def test_searches_and_their_derivatives_have_their_closed_forms():
    def saved(wealth):
        return maximise(lambda a: jnp.log(wealth - a) + 0.5 * jnp.log(1 + a), 0 * wealth, 0.99 * wealth)

    def root(level):
        f = lambda x: -x - x**3 / 10
        return falling_root(f, level, (jnp.array(-2.0), jnp.array(2.0)), (f(-2.0), f(2.0)))

    both = lambda f, x: jax.jit(jax.vmap(jax.value_and_grad(f)))(jnp.array(x))
    assert_allclose(both(saved, [1.0, 5.0]), [[0, 1], [0, 1 / 3]], atol=1e-5)
    assert_allclose(both(root, [-1.1, 2.8 + 2.2]), [[1, -3], [-1 / 1.3, -1 / 2.2]], rtol=1e-9)
