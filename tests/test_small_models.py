"""BufferStock and Unitary against independent solutions and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_table, load, model_of
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import BufferStock

BUFFER_STOCK = model_of(load("buffer_stock"))


@pytest.mark.parametrize("name", ["buffer_stock", "unitary", "unitary_restricted", "unitary_as_printed"])
def test_reference_solutions(name):
    case = load(name)
    assert_table(hhjax.solve(model_of(case)), case["tables"][0])


@pytest.mark.parametrize("rho", [1 - 1e-7, 1.0, 1 + 1e-7, 4.0])
def test_without_risk_consumption_has_its_closed_form(rho):
    model = BUFFER_STOCK.replace(rho=rho, sigma_psi=0, sigma_xi=0, G=1)
    M, years = np.array([3.0, 10.0]), np.arange(model.T)
    wealth = M + np.sum(model.R ** -years[1:])
    expected = wealth / np.sum(((model.beta * model.R) ** (1 / rho) / model.R) ** years)
    assert_allclose(hhjax.solve(model).at(t=0, M=M)["C"], expected, rtol=1e-5)


def test_solving_and_asking_work_under_jit_vmap_and_grad():
    consumption = lambda rho: hhjax.solve(BUFFER_STOCK.replace(rho=rho)).at(t=3, M=2.0)["C"]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(consumption)))(jnp.array([1.5, 3.0]))
    assert_allclose(values[0], consumption(1.5), rtol=1e-10)
    assert_allclose(slopes[1], (consumption(3.0001) - consumption(2.9999)) / 2e-4, rtol=1e-4)


def test_the_tables_alone_reuse_the_solvers_program_and_have_derivatives(caplog):
    def marginal(rho):
        return hhjax.within_period(BUFFER_STOCK.replace(rho=rho), C=2.0, exact=False)["dU_dC"]

    hhjax.solve(BUFFER_STOCK)
    with jax.log_compiles():
        assert_allclose(marginal(3.0), 2.0**-3, rtol=1e-6)
    assert "Compiling jit(_within_period)" in caplog.text
    assert "Compiling jit(tabulate_all)" not in caplog.text
    assert_allclose(jax.jit(jax.jacfwd(marginal))(3.0), -np.log(2) * 2.0**-3, rtol=1e-6)


class ByInterest(BufferStock):
    r: float = 0.05

    def declare(self):
        return BufferStock.declare(self.replace(R=1 + self.r))


def test_a_subclass_can_pass_a_derived_parameter_to_its_parents_declaration():
    states = {"t": 0, "M": np.array([1.0, 3.0])}
    own, plain = (
        hhjax.solve(m.with_grids(M=12)).at(**states) for m in (ByInterest(T=3), BufferStock(T=3, R=1.05))
    )
    assert_allclose(own["C"], plain["C"], rtol=1e-12)
