"""One economy, with its money in different units, gives one answer or else an error."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.estimation import free
from hhjax.estimation.optimisers import LeastSquares
from hhjax.estimation.units import natural_units

N, DOLLARS = 2000, 30_000.0


class Worker(hhjax.Model):
    wage: float = 1.0
    rho: float = 2.0
    effort: float = hhjax.parameter(0.8, above=0)
    gift: float = 0.2
    constant: float = 0.0
    utils: float = 1.0

    def declare(self):
        resources = lambda A, work: 1.03 * A + self.wage * (0.3 + 0.7 * work) + self.gift
        household = hhjax.Household(
            assets=hhjax.Assets("A", self.wage * 10 * np.linspace(0, 1, 20) ** 2, resources=resources),
            choices={"work": [0, 1]},
            utility=lambda C: self.utils * C ** (1 - self.rho) / (1 - self.rho) + self.constant,
            bonus=lambda work: -self.utils * self.effort * work,
            inverse_marginal_utility=lambda W: (W / self.utils) ** (-1 / self.rho),
            consumption_range=(0.1 * self.wage, 20 * self.wage),
        )
        initial = lambda draw: {"A": 3 * self.wage * draw.uniform()}
        return hhjax.Economy(periods=4, discount=0.96, household=household, initial=initial)

    def moments(self, panel):
        works = panel.indicator("work", lambda work: work > 0)
        return {"employment": panel.mean(works), "C": panel.mean(panel["C"] / self.wage)}


def worker(wage, rho=2.0, effort=0.6, gift=0.2, **others):
    return Worker(wage=wage, rho=rho, effort=effort * wage ** (1 - rho), gift=gift * wage, **others)


def moments(model):
    return {name: float(x) for name, x in hhjax.moments(model, n=N).items()}


def calibrate(start, names, **options):
    return hhjax.calibrate(start, moments(worker(1.0)), names, n=N, progress=False, **options)


@pytest.mark.parametrize("wage", [1.0, DOLLARS, 1e9])
@pytest.mark.parametrize(("name", "start"), [("effort", 0.5), ("effort", 0.75), ("gift", 0.0)])
def test_calibration_finds_a_parameter_of_any_size(wage, name, start):
    fit = calibrate(worker(wage, **{name: start}), [name])
    assert fit.converged and "on a bound" not in repr(fit)
    assert_allclose(fit.parameters, worker(wage).parameters[name], rtol=0.01)


def test_a_declared_inverse_serves_in_dollars():
    at = lambda wage: hhjax.solve(worker(wage, rho=8.0), method="egm").at(t=0, A=wage * np.arange(5.0))["C"]
    assert_allclose(at(DOLLARS) / DOLLARS, at(1.0), rtol=1e-5)


def test_random_starts_stay_near_a_small_parameter():
    start = worker(DOLLARS, effort=0.5)
    firsts = calibrate(start, ["effort"], starts=4).history.groupby("start").effort.first()
    assert firsts.nunique() == 4
    assert_allclose(firsts, start.effort, rtol=0.3)


def test_a_checkpoint_with_the_widest_gap_to_a_bound_resumes(tmp_path, monkeypatch):
    path, start = tmp_path / "run.json", worker(DOLLARS, effort=0.5)
    with monkeypatch.context() as earlier, pytest.warns(hhjax.CalibrationWarning, match="max_steps"):
        earlier.setattr(free, "_declared_range", lambda *_: (1e-6, np.inf))
        calibrate(start, ["effort"], starts=4, checkpoint=path, max_steps=1)
    with pytest.raises(hhjax.InputError, match="other settings: bounds"):
        calibrate(start, ["effort"], starts=4, checkpoint=path)
    stored = json.loads(path.read_text()) | {"software": "an earlier release"}
    path.write_text(json.dumps(stored))
    assert calibrate(start, ["effort"], starts=4, checkpoint=path).converged
    assert json.loads(path.read_text())["results"].items() > stored["results"].items()


@pytest.mark.parametrize(
    ("curve", "widened"),
    [(lambda x: x, True), (np.tanh, False), (lambda x: np.where(x < 2, x, np.nan), False)],
    ids=["straight", "levels off", "fails"],
)
def test_a_weak_parameter_keeps_its_scale_unless_its_slope_holds_far_away(curve, widened):
    at, slopes, start = lambda x: 1 + 1e-4 * curve(x), np.full((1, 1), 1e-4), np.zeros(1)
    problem = LeastSquares(lambda x: at(x) - 2, lambda _: slopes, None, start - np.inf, start + np.inf, None)
    assert natural_units(problem, start, at, slopes, np.ones(1)) == [1024 if widened else 1]


@pytest.mark.slow
def test_the_derivative_in_risk_aversion_does_not_depend_on_the_unit():
    def slopes(wage):
        model = worker(wage)
        with pytest.warns(hhjax.CalibrationWarning, match="max_steps"):
            G = calibrate(model, ["rho", "effort"], max_steps=0).jacobian
        # Effort keeps its size beside the utility of one wage.
        return G["rho"] - G["effort"] * model.effort * np.log(wage)

    assert slopes(1.0).abs().min() > 0
    # Choices are recorded in float32, and this difference is a thousandth of its terms.
    assert_allclose(slopes(DOLLARS), slopes(1.0), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_32_bits_hold_where_utility_times_money_is_vast(mode):
    def slope(wage, utils):
        employment = lambda x: hhjax.moments(worker(wage, effort=x, utils=utils), n=N)["employment"]
        return float(mode(employment)(0.6))

    expected = slope(1.0, 1.0)
    assert expected < 0
    with jax.enable_x64(False):
        assert_allclose(slope(1e9, 1e21), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("bits", "sound", "lost"),
    [
        (32, worker(DOLLARS), worker(DOLLARS, rho=5)),
        (32, worker(1.0, utils=1e-10), worker(1.0, rho=0.5, utils=1e-25)),
        (32, worker(1.0, constant=1), worker(DOLLARS, rho=3, constant=0.5)),
        (64, worker(DOLLARS, constant=1), worker(DOLLARS, rho=5, constant=0.25)),
    ],
    ids=["below the guards", "nothing is consumed", "beside a constant", "beside a constant in 64 bits"],
)
def test_a_marginal_utility_that_floats_cannot_hold_is_an_error(bits, sound, lost):
    expected = moments(worker(1.0))
    with jax.enable_x64(bits == 64):
        assert moments(sound) == pytest.approx(expected, rel=0.005)
        with pytest.raises(hhjax.NumericalError, match=r"too small for this precision.* Measure money"):
            moments(lost)


def test_such_a_model_fails_under_jit_and_in_queries_too():
    lost = worker(DOLLARS, rho=5, constant=0.25)
    assert np.isnan(jax.jit(lambda model: hhjax.moments(model, n=N))(lost)["C"])
    solution = hhjax.solve(lost)
    with pytest.raises(hhjax.NumericalError, match="too small for this precision at A=30000, t=0"):
        solution.at(t=0, A=DOLLARS)


def test_consumption_near_the_stand_in_for_infinity_is_an_error():
    assert moments(worker(1e14)) == pytest.approx(moments(worker(1.0)), rel=1e-6)
    capped, complaint = worker(1e16), r"over 1e\+15.* Measure money in larger units"
    solution = hhjax.solve(capped)
    with pytest.raises(hhjax.NumericalError, match=complaint):
        moments(capped)
    with pytest.raises(hhjax.NumericalError, match=complaint):
        hhjax.simulate(solution, n=N)
    with pytest.raises(hhjax.NumericalError, match=complaint):
        solution.at(t=0, A=0.0)
    assert np.isnan(jax.jit(lambda model: hhjax.moments(model, n=N))(capped)["C"])


def test_cells_too_narrow_for_32_bits_do_not_spoil_the_rest():
    """The value does not rise over the first few cells."""
    model = hhjax.models.BufferStock(rho=1.005).with_grids(M=20 * np.linspace(0, 1, 600) ** 3)
    consumption = lambda: np.asarray(hhjax.solve(model).at(t=0, M=np.array([2.0, 3, 5, 10]))["C"])
    expected = consumption()
    with jax.enable_x64(False):
        assert_allclose(consumption(), expected, rtol=0.02)


@pytest.mark.slow
def test_a_large_level_of_utility_does_not_spoil_32_bits():
    """Utility is near -100 here and a life's near -3,500, while a cell of the grid adds 0.01."""

    def value_and_slope():
        model = hhjax.models.BufferStock(T=60, rho=1.01).with_grids(quadrature=3)
        savings = lambda beta: hhjax.moments(model.replace(beta=beta), initial={"M": np.linspace(1, 3, 200)})
        return [float(x["mean_savings"]) for x in jax.jvp(savings, (0.98,), (1.0,))]

    expected = value_and_slope()
    with jax.enable_x64(False):
        assert_allclose(value_and_slope(), expected, rtol=0.005)


NEAR_LOG = hhjax.models.Remarriage(T=40, rho_w=1.02, rho_m=1.02, Y_w=0.8)


@pytest.mark.slow
@pytest.mark.parametrize("rho_m", [1.02, 2.0])
def test_nor_does_it_spoil_a_couples_gains_from_marriage(rho_m):
    model = NEAR_LOG.replace(rho_m=rho_m).with_grids(A=20, psi=7, mu=5, psi_bargaining=13, quadrature=3)
    states = {"t": 0, "A": np.array([1.0, 3, 6])}

    def answers():
        solution = hhjax.solve(model)
        return solution.at(status="married", psi=0.1, mu=0.5, **states), solution.at(
            status="single_w", **states
        )

    couple, single = answers()
    with jax.enable_x64(False):
        rounded_couple, rounded_single = answers()
    assert couple["V_w"].max() < -1000
    assert_allclose(rounded_single["V"], single["V"], rtol=1e-6)
    # The couple's tables mix their utilities, so his value has the rounding of hers.
    for name in ("V", "V_w", "V_m"):
        assert_allclose(rounded_couple[name], couple[name], atol=1e-6 * np.abs(couple["V_w"]).max())
    # 32 bits hold a value near -1,000 to 1e-4. A difference must do better.
    for name in ("S_w", "S_m"):
        assert_allclose(rounded_couple[name], couple[name], atol=5e-5)
    assert_allclose(rounded_couple["C"], couple["C"], rtol=2e-4)


@pytest.mark.slow
def test_nor_the_derivatives_of_marriage_and_divorce():
    """Among 2,000 households, rounding alone moves the first slope by up to 1%, depending on the seed."""

    def slopes():
        found = jax.jvp(lambda beta: hhjax.moments(NEAR_LOG.replace(beta=beta), n=40_000), (0.97,), (1.0,))[1]
        return [float(found[name]) for name in ("marriage_rate", "divorce_rate", "mean_savings")]

    expected = slopes()
    with jax.enable_x64(False):
        assert_allclose(slopes(), expected, rtol=0.005)


def test_derivatives_on_very_fine_grids_warn_in_32_bits():
    model = hhjax.models.BufferStock(T=2).with_grids(M=6000, quadrature=2)
    solve = lambda beta: hhjax.solve(model.replace(beta=beta))
    with jax.enable_x64(False):
        jax.eval_shape(solve, 0.9)
        with pytest.warns(RuntimeWarning, match="rounding can spoil derivatives on the 6,000 nodes of M"):
            jax.eval_shape(lambda beta: jax.jvp(solve, (beta,), (beta,)), 0.9)


def test_a_solution_in_64_bits_is_not_simulated_in_32():
    solution = hhjax.solve(worker(1.0))
    with jax.enable_x64(False), pytest.raises(hhjax.InputError, match="Solve again"):
        hhjax.simulate(solution, n=N)
