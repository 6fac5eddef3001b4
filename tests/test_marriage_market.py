"""One market with every feature on serves nearly all tests, so that it compiles once."""

import itertools
import json
import math
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import plain_market as plain
import pytest
from matplotlib.figure import Figure
from scipy import special

import hhjax
from hhjax.batch.commands import run
from hhjax.batch.job import Job
from hhjax.declaration.model import continuous_parameters
from hhjax.models import MarriageMarket
from hhjax.models.marriage_market import equilibrium, estimate_wages, invert, psid_targets

T, BINS, HOURS = 8, 3, (0.0, 0.5, 1.0)
AGES = np.arange(T)
MODEL = MarriageMarket(
    T=T,
    theta=0.35,
    lambda_0=0.8,
    lambda_1=0.15,
    kappa=1.0,
    sigma_0=2.0,
    gamma_0=0.5,
    gamma_8=0.3,
    gamma_9=-0.02,
    gamma_10=0.2,
    gamma_11=-0.04,
    gamma_home=0.3,
    gamma_leisure=0.4,
    sex_ratio=1.1,
    psi_m=1 - 0.01 * AGES - 0.01,
    psi_w=0.98,
    search_w=AGES < T - 1,
    mu_m=np.array([0.0, 0.4]) + 0.05 * AGES[:, None],
    rho_w=np.array([0.5, 0.9]) + 0.01 * AGES[:, None],
).with_grids(wage=BINS, l=HOURS)
FREE = ["lambda_0", "kappa", "gamma_0", "gamma_5", "gamma_6", "gamma_7"]
FLOWS = ("marriages", "divorces")

pytestmark = pytest.mark.filterwarnings("ignore:A marriage market was solved")


def quickly(function):
    """Compiled in half the time."""
    return jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": False})


def solved(model):
    return jax.device_get(equilibrium(hhjax.solve(model)))


def stocks_of(market, *more):
    return {name: getattr(market, name) for name in ("singles_m", "singles_w", "couples", *more)}


@pytest.fixture(scope="module")
def market():
    return solved(MODEL)


@pytest.fixture(scope="module")
def panel():
    return hhjax.simulate(hhjax.solve(MODEL), n=100_000, seed=1)


@pytest.mark.parametrize("theta", [0.35, 0.5, 0.9])
def test_the_equilibrium_conditions_hold(theta):
    model = MODEL.replace(theta=theta)
    e, men, women = solved(model), plain.Side(model, "m"), plain.Side(model, "w")
    searching_m, searching_w = men.searchers(e.singles_m), women.searchers(e.singles_w)
    rate = plain.meeting_rates(model, men, women, searching_m, searching_w)
    at_risk, errors = plain.at_risk(men, women, e.couples), []
    prospects_m, prospects_w = dict.fromkeys(men.types, 0.0), dict.fromkeys(women.types, 0.0)
    pair_mass = 1 / (T * 2 * BINS) ** 2
    for i, j in itertools.product(men.types, women.types):
        S = e.surplus[i + j]
        new = rate[i, j] * searching_m[i] * searching_w[j] * plain.logistic(S / model.sigma_0 - model.kappa)
        parted = at_risk[i + j] * plain.logistic(-S / model.sigma)
        masses = [e.marriages[i + j] - new, e.divorces[i + j] - parted]
        masses.append(e.couples[i + j] - (new + at_risk[i + j] - parted))
        errors += [e.meeting_rate[i + j] - rate[i, j], *(x / pair_mass for x in masses)]

        meeting = rate[i, j] * plain.option_value(S, model.sigma_0, model.kappa)
        prospects_m[i] += (1 - theta) * meeting * searching_w[j]
        prospects_w[j] += theta * meeting * searching_m[i]
        moves = itertools.product(men.moves[i], women.moves[j])
        later = model.beta * sum(
            p * q * plain.option_value(e.surplus[a + b], model.sigma) for (a, p), (b, q) in moves
        )
        later_m = (1 - theta) * later + model.beta * men.expect(e.V_single_m, i) - e.V_single_m[i]
        later_w = theta * later + model.beta * women.expect(e.V_single_w, j) - e.V_single_w[j]
        by_hours = [
            sum(plain.bargain(model, i, j, men.wage[i], women.wage[j], l, later_m, later_w)[0]) for l in HOURS
        ]
        odds = [math.exp(x / model.sigma_l) for x in by_hours]
        errors += [
            S - model.sigma_l * math.log(sum(odds)),
            *(e.probabilities[i + j] - np.array(odds) / sum(odds)),
        ]
    for side, singles, married, V, prospects in (
        (men, e.singles_m, e.couples.sum(axis=(3, 4, 5)), e.V_single_m, prospects_m),
        (women, e.singles_w, e.couples.sum(axis=(0, 1, 2)), e.V_single_w, prospects_w),
    ):
        for i in side.types:
            errors.append((singles[i] + married[i]) / side.mass[i] - 1)
            errors.append(
                V[i] - math.log(side.wage[i]) - model.beta * (side.expect(V, i) + side.expect(prospects, i))
            )
    assert 0.2 < e.couples.sum() < 0.8
    assert np.abs(errors).max() < 1e-9


def test_a_finite_population_that_pairs_at_random_settles_on_the_stocks(market):
    men, women = plain.Side(MODEL, "m"), plain.Side(MODEL, "w")
    rate, S, couples = (
        x.reshape(len(men.types), -1) for x in (market.meeting_rate, market.surplus, market.couples)
    )
    rules = rate, special.expit(S / MODEL.sigma_0 - MODEL.kappa), special.expit(S / MODEL.sigma)
    history = list(plain.live_on(men, women, *rules, entrants=6000, periods=70, rng=np.random.default_rng(0)))
    found = np.mean(history[20:], axis=0)
    assert found.sum() == pytest.approx(couples.sum(), rel=0.005)
    # In standard errors of independent counts; couples last, so the true ones are a little larger.
    score = (found - couples) / np.sqrt(couples / (50 * 6000 * T) + 1e-18)
    assert score.std() < 1.15 and np.abs(score).max() < 5.5


def test_a_simulated_panel_has_the_exact_moments(panel):
    exact = jax.device_get(hhjax.moments(MODEL))
    found = hhjax.moments(MODEL, n=100_000, seed=1, summary=lambda panel: panel.model.moments(panel))
    assert found.keys() == exact.keys()
    for name, value in exact.items():
        assert float(found[name]) == pytest.approx(value, abs=0.002 if "rate" in name else 0.007), name


def test_the_frame_reproduces_the_stocks_and_keeps_the_budget(panel, market):
    frame = panel.to_frame()
    wives = frame[frame.female & frame.married]
    by_ages = pd.crosstab(wives.age_spouse, wives.age).to_numpy() / frame.female.sum()
    assert by_ages == pytest.approx(market.couples.sum(axis=(1, 2, 4, 5)) / market.people_w.sum(), abs=1.5e-3)
    some = wives.head(6)
    states = {"t": some.t, "education_w": some.education, "wage_w": some.wage, "wage_m": some.wage_spouse}
    states |= {"t_m": (some.age_spouse - 22) / 2, "education_m": some.education_spouse}
    policy = hhjax.solve(MODEL).at(status="married", **states)
    usual = np.asarray(policy["l_w"]) == some.l_w.to_numpy()
    assert usual.any()
    assert some[["C", "Q"]][usual].T.to_numpy() == pytest.approx(
        np.stack([policy["C_w"], policy["Q"]])[:, usual]
    )
    assert frame.loc[~frame.married, "wage_spouse"].isna().all()
    assert (frame.wage == frame.C)[~frame.married].all()


def test_moments_follow_their_definitions_whatever_n_and_seed(market):
    found = hhjax.moments(MODEL, n=3, seed=5)
    assert found == hhjax.moments(MODEL)
    only_she = np.s_[:, 0, :, :, 1]
    lowest = np.array([0.75, 0, 0])
    expected = {
        "marriage_rate": 2 * market.marriages.sum() / (market.people_m.sum() + market.people_w.sum()),
        "divorce_rate": market.divorces.sum() / market.couples.sum(),
        "couples_wife_college": market.couples[only_she].sum() / market.couples.sum(),
        "divorce_rate_wife_college": market.divorces[only_she].sum() / market.couples[only_she].sum(),
        "single_m_age_26": market.singles_m[2].sum() / market.people_m[2].sum(),
        "single_w_college": market.singles_w[:, 1].sum() / market.people_w[:, 1].sum(),
        "single_w_quartile_1": (market.singles_w * lowest).sum() / (market.people_w * lowest).sum(),
        "hours_w": np.sum(market.couples * (market.probabilities @ HOURS)) / market.couples.sum(),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-12)


def test_queries_agree_with_the_plain_household_on_and_between_nodes(market):
    solution, i, j = hhjax.solve(MODEL), (3, 1, 1), (2, 0, 2)
    wages = np.full(6, market.wages_w[j])
    wages[1:] *= [0.999999, 1.000001, 0.8, 1.5, 30]
    states = {"t": j[0], "t_m": i[0], "education_m": i[1], "education_w": j[1], "wage_m": market.wages_m[i]}
    found = jax.device_get(solution.at(status="married", wage_w=wages, **states))
    alone = jax.device_get(solution.at(status="single_w", t=j[0], education=j[1], wage=wages))
    assert found["surplus"][:3] == pytest.approx(market.surplus[i + j], abs=1e-4)
    assert found["probabilities"][0] == pytest.approx(market.probabilities[i + j])
    assert alone["V"][0] == pytest.approx(market.V_single_w[j])
    assert found["V_w"] - alone["V"] == pytest.approx(MODEL.theta * found["surplus"])
    assert found["C_w"] + found["C_m"] + found["Q"] == pytest.approx(market.wages_m[i] + wages * found["l_w"])
    now_m = market.V_single_m[i] - MODEL.beta * plain.Side(MODEL, "m").expect(market.V_single_m, i)
    for k, wage in enumerate(wages):
        now_w = math.log(wage) + alone["prospects"][k]
        goods = plain.bargain(MODEL, i, j, market.wages_m[i], wage, found["l_w"][k], -now_m, -now_w)[1]
        assert [found[name][k] for name in ("C_m", "C_w", "Q")] == pytest.approx(goods, rel=1e-9)


def test_flows_give_back_the_surplus_and_the_meeting_rates(market):
    # The model that inverts knows nothing of preferences or meetings.
    found = invert(MODEL.replace(lambda_0=0.1, lambda_1=0.0, gamma_0=9.0), **stocks_of(market, *FLOWS))
    both_older = np.indices(market.couples.shape)[[0, 3]].min(axis=0) > 0
    assert np.array_equal(found.identified, both_older)
    assert np.isnan(found.surplus[~both_older]).all()
    assert found.surplus[both_older] == pytest.approx(market.surplus[both_older], abs=1e-8)
    assert found.meeting_rate[both_older] == pytest.approx(market.meeting_rate[both_older], abs=1e-8)
    assert np.all(found.least_meeting_rate <= market.meeting_rate)


def test_stocks_give_back_the_surplus_unless_meetings_are_too_few(market):
    found = invert(MODEL.replace(gamma_0=9.0), **stocks_of(market))
    assert found.identified.mean() > 0.98
    assert found.surplus[found.identified] == pytest.approx(market.surplus[found.identified], abs=1e-6)
    least = found.least_meeting_rate.max()
    invert(MODEL, **stocks_of(market), meeting_rate=1.001 * least)
    with pytest.raises(hhjax.InputError, match=r"bound \(4.2\) fails.* 2 times as high"):
        invert(MODEL, **stocks_of(market), meeting_rate=least / 2)
    lenient = invert(MODEL, **stocks_of(market), meeting_rate=least / 2, strict=False)
    assert np.array_equal(lenient.identified, found.least_meeting_rate <= least / 2)


def test_stocks_show_a_surplus_that_is_lost_in_their_rounding_as_infinite():
    model = MODEL.replace(gamma_0=14.0, lambda_0=0.4)
    market = solved(model)
    found, truth = invert(model, **stocks_of(market)), market.surplus
    finite, infinite = np.isfinite(found.surplus), np.isinf(found.surplus)
    assert finite.any() and truth[infinite].min() > 15 * min(model.sigma, model.sigma_0)
    assert found.surplus[finite] == pytest.approx(truth[finite], abs=0.1)


def test_the_inversion_refuses_impossible_data(market):
    data = stocks_of(market, *FLOWS)
    for change, message in [
        ({"divorces": 2 * market.couples}, "More couples divorce than were at risk"),
        ({"divorces": None}, "both marriages and divorces"),
        ({"couples": market.couples[1:]}, "couples has shape"),
        ({"singles_w": -market.singles_w}, "singles_w must be finite and at least 0"),
    ]:
        with pytest.raises(hhjax.InputError, match=message):
            invert(MODEL, **data | change)


def test_the_gradient_in_every_parameter_matches_central_differences():
    model = MODEL.replace(theta=0.5, search_w=MODEL.search_w + 0.1)
    rng = np.random.default_rng(0)
    weights = {name: rng.normal() for name in hhjax.moments(model)}
    total = lambda model: sum(weights[name] * x for name, x in hhjax.moments(model).items())
    exact = lambda model: sum(weights[name] * float(x) for name, x in hhjax.moments(model).items())
    gradient = quickly(jax.grad(total))(model)
    for name, value in continuous_parameters(model).items():
        step = 2e-5 * rng.choice([-1, 1], np.shape(value))
        up, down = (exact(model.replace(**{name: value + s})) for s in (step, -step))
        slope = np.sum(np.asarray(getattr(gradient, name)) * step) / 2e-5
        assert slope == pytest.approx((up - down) / 4e-5, rel=1e-5, abs=1e-6), name


def test_calibrate_recovers_known_parameters_with_an_exact_jacobian():
    names = list(psid_targets().index)
    at = lambda model: pd.Series(jax.device_get(hhjax.moments(model)), dtype=float)[names]
    start = MODEL.replace(**{name: 1.2 * getattr(MODEL, name) for name in FREE})
    fit = hhjax.calibrate(start, at(MODEL), FREE, weights=at(MODEL) ** -2, tolerance=1e-7, progress=False)
    assert fit.converged and "MarriageMarket, exact moments" in repr(fit)
    assert fit.parameters.to_dict() == pytest.approx({name: getattr(MODEL, name) for name in FREE}, abs=1e-4)
    for name, value in fit.parameters.items():
        up, down = (at(fit.model.replace(**{name: value + s})) for s in (1e-4, -1e-4))
        assert fit.jacobian[name].to_numpy() == pytest.approx(
            (up - down).to_numpy() / 2e-4, rel=1e-5, abs=1e-7
        )


@pytest.mark.filterwarnings("ignore::hhjax.CalibrationWarning")
def test_calibrate_fits_the_psid_better_than_the_paper():
    targets = psid_targets()
    paper = json.loads((Path(__file__).parent / "reference" / "marriage_market.json").read_text())["moments"]
    gaps = lambda moments: sum((moments[name] / value - 1) ** 2 for name, value in targets["value"].items())
    fit = hhjax.calibrate(MODEL, targets, FREE, bounds={"lambda_0": (0, 1)}, max_steps=25, progress=False)
    assert hhjax.solve(fit.model)._arrays.meeting_probability.max() <= 1
    assert fit.objective == pytest.approx(gaps(fit.moments))
    assert fit.objective < gaps(paper) < gaps(jax.device_get(hhjax.moments(MODEL)))


def wage_panel(people, rng):
    """Continuous wages whose mean, spread and rank correlation differ in every cell."""
    female, education = rng.integers(2, size=(2, people))
    z, rows = rng.normal(size=people), []
    for t in range(3):
        log_wage = 2 + 0.1 * t + 0.4 * education - 0.3 * female + (0.4 + 0.1 * t + 0.1 * education) * z
        columns = {"female": female, "education": education, "t": t, "wage": np.exp(log_wage)}
        rows.append(pd.DataFrame({"household": np.arange(people), **columns}))
        r = 2 * np.sin(np.pi / 6 * (0.5 + 0.1 * t + 0.2 * education - 0.15 * female))
        z = r * z + np.sqrt(1 - r**2) * rng.normal(size=people)
    return pd.concat(rows).sample(frac=0.9, random_state=0)


def test_the_wage_process_is_recovered_from_an_unbalanced_panel():
    data = wage_panel(80_000, np.random.default_rng(0))
    data.iloc[:50, -1], data.iloc[50:100, -1] = 0, np.nan
    model, (t, education) = MarriageMarket(T=3, **estimate_wages(data)), np.indices((3, 2))
    for female, sex in enumerate("mw"):
        found = lambda name, sex=sex: getattr(model, f"{name}_{sex}")
        assert found("mu") == pytest.approx(2 + 0.1 * t + 0.4 * education - 0.3 * female, abs=0.02)
        assert found("sigma") == pytest.approx(0.4 + 0.1 * t + 0.1 * education, abs=0.015)
        assert found("rho")[:2] == pytest.approx(
            (0.5 + 0.1 * t + 0.2 * education - 0.15 * female)[:2], abs=0.025
        )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.drop(columns="t"), "lacks the columns t"),
        (lambda x: x.assign(education=x.education + 1), "education holds 2"),
        (lambda x: x.assign(wage=-x.wage), "wage holds"),
        (lambda x: pd.concat([x, x.head(1)]), "two rows"),
        (lambda x: x[(x.female == 0) | (x.t != 1)], "Fewer than 3 women with education 0"),
        (lambda x: x.head(0), "Fewer than 3 men"),
        (lambda x: x.assign(wage=1.0), "all equal"),
    ],
)
def test_a_bad_wage_panel_is_refused(spoil, message):
    with pytest.raises(hhjax.InputError, match=message):
        estimate_wages(spoil(wage_panel(200, np.random.default_rng(0))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MarriageMarket(theta=1.0), "theta is 1.0"),
        (lambda: MarriageMarket(kappa=np.ones(15)), "kappa must be one number"),
        (lambda: MarriageMarket(mu_m=[1, 2, 3]), "mu_m has shape"),
        (lambda: MarriageMarket(psi_w=[1, 1]), "psi_w has shape"),
        (lambda: MarriageMarket(search_m=0), "zero at every age"),
        (lambda: MarriageMarket().with_grids(wage=[1, 2]), "count of bins"),
        (lambda: MarriageMarket().with_grids(l=[0, 0.5]), "end at 1"),
        (lambda: hhjax.solve(MarriageMarket().with_grids(wage=100_000)), "GiB"),
        (lambda: hhjax.solve(MODEL).at(t=0), "Give a status"),
        (lambda: hhjax.solve(MODEL).at(t=0, status="single_m", wage=1), "value for education"),
        (lambda: hhjax.solve(MODEL).at(t=T, status="single_m", education=0, wage=1), "from 0 to 7"),
        (lambda: hhjax.solve(MODEL).at(t=0, status="single_m", education=0, wage=0), "above 0"),
        (lambda: hhjax.solve(MODEL.replace(max_steps=3)), r"residual is \S+ after 3 steps"),
        (lambda: hhjax.moments(MODEL.replace(lambda_0=3.0, gamma_0=5.0)), "would marry with probability"),
        (lambda: hhjax.solve(MODEL.replace(mu_w=[800, 800])), "not finite"),
        (lambda: equilibrium(MODEL), "needs hhjax.solve"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(make, message):
    with pytest.raises(hhjax.HhjaxError, match=message):
        make()


def test_float32_agrees_with_float64(market):
    with jax.enable_x64(False):
        found = jax.device_get(quickly(lambda model: equilibrium(hhjax.solve(model)))(MODEL))
    assert found.surplus.dtype == np.float32 and found.residual < 1e-4
    assert found.surplus == pytest.approx(market.surplus, abs=1e-3)


def test_a_saved_solution_comes_back_whole(market, tmp_path):
    hhjax.save(tmp_path / "market.hhjax", hhjax.solve(MODEL))
    assert np.array_equal(equilibrium(hhjax.load(tmp_path / "market.hhjax")).couples, market.couples)


def test_the_common_plots_draw_it(market, panel):
    states = {"status": "single_m", "t": 2, "education": 1, "wage": np.repeat(market.wages_m[2, 1], 2)}
    (values,) = hhjax.plots.policy(hhjax.solve(MODEL), "V", ax=Figure().subplots(), **states).lines
    assert values.get_ydata()[::2] == pytest.approx(market.V_single_m[2, 1])
    _, women = hhjax.plots.profile(panel, "married", by="female", ax=Figure().subplots()).lines
    single = market.singles_w.sum(axis=(1, 2)) / market.people_w.sum(axis=(1, 2))
    assert women.get_ydata() == pytest.approx(1 - single, abs=0.01)


def test_meetings_at_their_extremes():
    none = hhjax.moments(MODEL.replace(lambda_0=0.0))
    assert (none["marriage_rate"], none["divorce_rate"], none["single_w"]) == (0, 0, 1)
    with pytest.warns(RuntimeWarning, match="probability above one"):
        hhjax.solve(MODEL.replace(lambda_0=1.5, kappa=30.0))


def test_the_command_line_gives_the_exact_moments_though_it_keeps_a_panel():
    job = Job(MODEL, "iegm", 100, 0, None, {})
    assert run(job, keep=True, progress=False).facts["moments"] == hhjax.moments(MODEL)
