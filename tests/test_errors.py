"""Bad input names its cause, and a failed computation says where."""

import subprocess
import sys
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hhjax
from hhjax.engine.outline import outline
from hhjax.engine.probes import complaints_of_pooling
from hhjax.models import BufferStock, Pension, Remarriage, TimeAllocation


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sigma_psi": -1}, "sigma_psi is -1.0, but must be at least 0"),
        ({"kappa_w": 1.2}, "kappa_w is 1.2, but must be at least 0 and at most 1"),
        ({"sigma_phi": 1}, "Unknown parameter 'sigma_phi' of TimeAllocation. Did you mean 'sigma_psi'"),
        ({"rho": np.nan}, "rho must be finite"),
        ({"rho": "two"}, "rho must be a number"),
        ({"T": 2.5}, "T must be a whole number of at least 1"),
        ({"beta": [0.9, 0.9]}, "beta has shape .2,.: give one value, or one for each of the 40 periods"),
        ({"commitment": "limted"}, "Did you mean 'limited'"),
    ],
)
def test_bad_parameters(parameters, message):
    for build in (TimeAllocation, TimeAllocation().replace):
        with pytest.raises(hhjax.InputError, match=message):
            build(**parameters)


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ({"A": [0, 2, 1, 3]}, "Grid A must rise strictly, but 1 follows 2: sort"),
        ({"A": [1, 2, 3, 4]}, "start it at 0"),
        ({"A": 3}, "Grid A needs a flat list of at least 4"),
        ({"mu": [0, 0.5, 1.1]}, r"keep the weights within \[0, 1\]"),
        ({"psi": [0, np.inf]}, "not finite"),
        ({"Psi": 5}, "Did you mean 'psi'"),
        ({"quadrature": 0}, "Grid quadrature must be a whole number of at least 1"),
        ({"K": 7.5}, "Grid K must be a whole number"),
    ],
)
def test_bad_grids(grids, message):
    with pytest.raises(hhjax.InputError, match=message):
        TimeAllocation().with_grids(**grids)


def test_twins_that_cannot_be_had_are_refused():
    with pytest.raises(hhjax.InputError, match="twins must be True, False or None, not 'no'"):
        hhjax.Smoothing(twins="no")
    with pytest.raises(hhjax.InputError, match="Pension has a solver of its own, without twins"):
        hhjax.moments(Pension(), smoothing=hhjax.Smoothing(twins=True))


def test_what_cannot_fit_is_refused_with_its_size():
    huge = TimeAllocation().with_grids(A=500, psi=101, mu=101, K=50)
    for verb in (hhjax.solve, hhjax.moments):
        with pytest.raises(hhjax.TooLargeError, match=r"needs about [\d,.]+ GiB.*A=500.*with_grids"):
            verb(huge)
    with pytest.raises(hhjax.TooLargeError, match="Simulate fewer households"):
        hhjax.moments(TimeAllocation(), n=10**9)


class Fragile(BufferStock):
    """Its parameters can break the budget, the utility function or an output."""

    pole: float = -1.0
    curvature: float = -1.0
    least_C: float = 0.0

    def declare(self):
        economy = super().declare()
        household = replace(
            economy.household,
            assets=replace(economy.household.assets, resources=lambda M: M + 0 * jnp.sqrt(M - self.pole)),
            utility=lambda C: jnp.log(C) + jnp.maximum(self.curvature, 0) * C**2,
            outputs={"excess": lambda C: jnp.log(C - self.least_C)},
        )
        return replace(economy, household=household)


FRAGILE = Fragile(T=3, pole=[-1.0] * 3).with_grids(M=10)


def test_a_value_that_is_not_finite_is_reported_with_period_and_state():
    broken = FRAGILE.replace(pole=[-1, 0.1, -1])
    with pytest.raises(hhjax.NumericalError, match="not finite in period 1 at M=0"):
        hhjax.solve(broken)
    with pytest.raises(hhjax.NumericalError, match="not finite in period 1 at M=0"):
        hhjax.moments(broken, n=50)
    assert np.isnan(jax.jit(lambda model: hhjax.moments(model, n=50))(broken)["mean_C"])


def test_convex_utility_is_reported():
    with pytest.raises(hhjax.NumericalError, match=r"within-period problem.*C=.*strictly concave"):
        hhjax.solve(FRAGILE.replace(curvature=1))


def test_failures_in_a_simulation_name_the_household():
    with pytest.raises(hhjax.NumericalError, match=r"excess is not finite for household \d+ in period 0"):
        hhjax.simulate(hhjax.solve(FRAGILE.replace(least_C=50)), initial={"M": [1.0, 2.0]})
    with pytest.raises(
        hhjax.NumericalError, match=r"period 0, household 1 at M=-0.5 cannot reach the borrowing limit"
    ):
        hhjax.simulate(hhjax.solve(FRAGILE), initial={"M": [1.0, -0.5]})


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ({"t": 3, "M": 1}, "t is 3, but must be a whole number from 0 to 2"),
        ({"t": 0}, "Give a value for M"),
        ({"t": 0, "m": 1}, "Did you mean 'M'"),
        ({"t": 0, "M": np.nan}, "M is nan, but must be finite"),
        ({"t": [0, 1], "M": [1, 2, 3]}, "do not broadcast"),
        ({"t": 0, "M": 1, "status": "married"}, "leave out status"),
    ],
)
def test_bad_queries(states, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.solve(FRAGILE).at(**states)


def test_a_misspelt_argument_in_a_declaration():
    class Misspelt(BufferStock):
        def declare(self):
            economy = super().declare()
            return replace(economy, household=replace(economy.household, utility=lambda c: jnp.log(c)))

    with pytest.raises(hhjax.InputError, match=r"Unknown argument 'c' of utility. Did you mean 'C'"):
        Misspelt()


def edited(base, part, **changes):
    """A model whose economy, or the part of it that is named, has other fields."""

    class Edited(base):
        def declare(self):
            economy = super().declare()
            return replace(
                economy, **({part: replace(getattr(economy, part), **changes)} if part else changes)
            )

    return Edited(T=2)


@pytest.mark.parametrize(
    ("base", "part", "changes", "message"),
    [
        (BufferStock, "", {"discount": -0.5}, "discount is -0.5, but must be at least 0"),
        (BufferStock, "", {"survival": lambda t: 0.9}, "survival must be one number. To vary it by age"),
        (BufferStock, "", {"discount": [0.9, 0.8]}, "discount must be one number"),
        (BufferStock, "household", {"taste_shock": -0.2}, "taste_shock is -0.2, but must be at least 0"),
        (BufferStock, "household", {"choices": {"work": []}}, "Choice work needs a flat list"),
        (
            BufferStock,
            "household",
            {"bonus": lambda t: (t, t)},
            r"of \(t\) on line .* gives 2 values, but needs 1",
        ),
        (BufferStock, "household", {"outputs": {"x": lambda C: (C, C)}}, "gives 2 values, but needs 1"),
        (Remarriage, "marriage", {"share_w": 50}, "share_w is 50, but must be from 0 to 1"),
        (Remarriage, "marriage", {"nash_power": 1.5}, "nash_power is 1.5, but must be from 0 to 1"),
    ],
)
def test_bad_fields_of_a_declaration(base, part, changes, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.moments(edited(base, part, **changes), n=10)


def growing_by(growth):
    assets = hhjax.Assets("M", np.arange(5.0), resources=lambda M: M, shocks=["z"], growth=growth)
    return edited(BufferStock, "household", assets=assets)


class Unbounded(BufferStock):
    T: int = 3
    beta: float = 0.9
    alive: float = 1.0
    top: float = 4.0

    def declare(self):
        economy = super().declare()
        assets = replace(economy.household.assets, nodes=jnp.array([0, 1, 2, self.top]))
        return replace(economy, survival=self.alive, household=replace(economy.household, assets=assets))


def starting_at_indices(values=(0.5, 1, 1.5), indices=(0, 1)):
    model = edited(BufferStock, "household", states={"y": hhjax.Markov(values, np.eye(3))})
    return edited(type(model), "", initial=lambda draw: {"M": 1, "y": draw.choice(indices, [0.5, 0.5])})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Unbounded(beta=[0.9, -0.1, 0.9]), "discount reaches -0.1 in period 1, but"),
        (lambda: Unbounded(alive=[1, 1.2, 1]), "survival reaches 1.2 in period 1, but"),
        (lambda: Unbounded(top=[4, 4, 1.5]), "nodes reaches -0.5 in period 2, but each grid should rise"),
        (lambda: Unbounded(top=[4, 2, 4]), "nodes reaches 0 in period 1"),
        (lambda: growing_by(lambda t: 0.5 - t), "growth reaches -0.5 in period 1"),
        (lambda: starting_at_indices([0.5, 1.5, 3], [1, 1]), r"initial y takes the whole numbers \[1\]"),
        (starting_at_indices, r"initial y takes the whole numbers \[0, 1\].* not their indices"),
        (lambda: growing_by(lambda z: 0.1 * z), r"growth reaches -0\.375.* standard normal"),
        (lambda: growing_by(lambda z: jnp.max(1 + z, 0)), "formula for growth mixes the households"),
        (lambda: edited(Remarriage, "marriage", share_w=lambda A: A / 10), "share_w reaches 2, but"),
        (
            lambda: edited(Remarriage, "", initial=lambda _: {"A": 1, "psi": 0, "mu": 50}),
            "mu reaches 50, but",
        ),
    ],
)
@pytest.mark.parametrize("verb", [hhjax.solve, hhjax.moments])
def test_a_formula_that_leaves_its_range_warns(model, message, verb):
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match=message):
        verb(model())


def test_a_sum_that_serves_a_derivative_mixes_no_households():
    assert complaints_of_pooling(growing_by(lambda z: jax.grad(lambda x: jnp.exp(x).sum())(z))) == []


@pytest.mark.parametrize("law", [lambda: [0.25] * 4, lambda: 1.0, lambda: np.eye(3).tolist()])
def test_a_transition_needs_a_chance_for_each_value(law):
    with pytest.raises(hhjax.InputError, match="transition of y must return a list of 3 probabilities"):
        hhjax.solve(edited(BufferStock, "household", states={"y": hhjax.Markov([0, 1, 2], law)}))


def test_a_transition_with_too_few_chances_warns():
    model = edited(BufferStock, "household", states={"y": hhjax.Markov([0, 1, 2], lambda: [0.5, 0.5])})
    with pytest.warns(UserWarning, match="It has 2, so the last values are never reached"):
        jax.eval_shape(hhjax.solve, model)


def test_importing_makes_no_array_and_changes_no_setting():
    program = (
        "import jax; before = dict(jax.config.values); import hhjax, hhjax.models;"
        "assert before == jax.config.values; jax.config.update('jax_num_cpu_devices', 3);"
        "assert jax.device_count() == 3 and not jax.live_arrays()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_shock_takes_the_state_and_then_the_draw():
    shocked = lambda shock: edited(
        BufferStock, "household", states={"y": hhjax.Continuous([0, 1], shock=shock)}
    )
    with pytest.raises(hhjax.InputError, match="shock of y is called with the state and then"):
        shocked(lambda y, z, t: y + t * z)
    with pytest.warns(UserWarning, match="the other way round"):
        shocked(lambda z, y: 0.9 * y + 0.1 * z)


@pytest.fixture(scope="module")
def saver():
    return hhjax.solve(BufferStock(T=3).with_grids(M=24, quadrature=3))


def test_a_traced_period_that_does_not_exist_gives_nan(saver):
    found = jax.vmap(lambda t: saver.at(t=t, M=2.0)["C"])(jnp.array([-1, 0, 0.5, 2, 3]))
    assert np.isnan(found[::2]).all()
    np.testing.assert_allclose(found[1::2], saver.at(t=[0, 2], M=2.0)["C"])


def test_a_batch_of_results_is_named(saver):
    solutions = jax.vmap(lambda _: saver)(jnp.arange(2))
    panels = jax.vmap(lambda seed: hhjax.simulate(saver, n=50, seed=seed))(jnp.arange(2))
    for use in (lambda: solutions.at(t=0, M=1.0), lambda: hhjax.simulate(solutions), panels.to_frame):
        with pytest.raises(hhjax.InputError, match="batch of results from vmap"):
            use()
    with pytest.warns(UserWarning, match="pools a batch of panels"):
        np.testing.assert_allclose(panels.mean(panels["C"]), panels["C"].mean())


def test_names_that_results_would_overwrite_warn():
    with pytest.warns(UserWarning, match="own u_w in place of yours"):
        edited(Remarriage, "household", outputs={"u_w": 1.0})
    single = replace(Remarriage().declare().marriage.single_w, outputs={"k": 1.0, "k_j": 2.0})
    model = edited(type(edited(Remarriage, "marriage", single_w=single)), "household", outputs={"k_w": 1.0})
    with pytest.warns(UserWarning, match="share the column k_w"):
        outline(model)
