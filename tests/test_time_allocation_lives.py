"""Seeded properties of TimeAllocation's simulated lives, on small grids."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.models import TimeAllocation

pytestmark = pytest.mark.slow

MODEL = TimeAllocation(T=20).with_grids(A=12, psi=9, mu=9, K=7)
N = 20_000


@pytest.fixture(scope="module")
def solution():
    return hhjax.solve(MODEL)


@pytest.fixture(scope="module")
def frame(solution):
    return hhjax.simulate(solution, n=N, seed=3).to_frame()


def tax(dollars, tops):
    widths = np.diff(np.minimum(dollars.to_numpy()[:, None], [0, *tops, np.inf]))
    return widths @ [0.15, 0.28, 0.31, 0.36, 0.396]


def assert_budget(rows, suffix, earnings, goods, tops):
    income = np.where(earnings > 0, earnings - tax(1e4 * earnings, tops) / 1e4, 1e-4)
    assert_allclose(
        rows[f"savings{suffix}"] + rows[f"C{suffix}"], 1.03 * rows[f"A{suffix}"] + income, rtol=1e-12
    )
    assert_allclose(rows[goods].sum(axis=1), rows[f"C{suffix}"], rtol=1e-12)
    assert rows[f"savings{suffix}"].min() == 0 and rows[goods].min().min() > 0


def test_budgets_hold_in_every_row(frame):
    assert len(frame) == N * MODEL.T
    couples, singles = frame[frame.married], frame[~frame.married]
    assert_budget(
        couples,
        "",
        couples.earnings_w + couples.earnings_m,
        ["c_w", "c_m", "c"],
        [43_850, 105_950, 161_450, 288_350],
    )
    skills = np.polynomial.hermite.hermgauss(4)[0] * 2**0.5
    for sex in "wm":
        goods = [f"c_{sex}", f"c_single_{sex}"]
        assert_budget(
            singles, f"_single_{sex}", singles[f"earnings_{sex}"], goods, [26_250, 63_550, 132_600, 288_350]
        )
        assert_allclose(frame[f"l_{sex}"] + frame[f"h_{sex}"] + frame[f"f_{sex}"], 1, rtol=1e-12)
        mean, gamma = getattr(MODEL, f"lambda_{sex}"), getattr(MODEL, f"gamma_{sex}")
        wage = np.exp(mean + MODEL.sigma_e * skills[frame[f"type_{sex}"]] + gamma * frame[f"K_{sex}"])
        assert_allclose(frame[f"earnings_{sex}"], wage * frame[f"l_{sex}"], rtol=1e-12)


def test_states_follow_their_laws_of_motion(frame):
    now, before = frame[frame.t > 0].reset_index(), frame[frame.t < MODEL.T - 1].reset_index()
    assert_allclose(now.A[now.married], before.savings[now.married])
    assert_allclose(now.A_single_w[now.divorce], before.savings[now.divorce] / 2)
    assert_allclose(now.A_single_m[~before.married], before.savings_single_m[~before.married])
    assert now.divorce.equals(before.married & ~now.married) and not (now.married & ~before.married).any()
    drifted = 0.9 * before.K_w + before.l_w
    shock = np.log(now.K_w / drifted)[drifted > 0]
    assert_allclose([shock.mean(), shock.std()], [-0.005, 0.1], atol=6e-4)
    assert np.all(frame[frame.t == MODEL.T - 1].filter(like="savings").fillna(0) == 0)


def test_the_frame_is_blank_only_where_a_column_does_not_apply(frame):
    assert frame.C.isna().equals(~frame.married) and frame.C_single_w.isna().equals(frame.married)
    assert frame[["l_w", "h_m", "K_w", "u_m", "age"]].notna().all().all()
    first = frame[frame.t == 0]
    assert_allclose(first.married.mean(), 0.8, atol=2e-3)
    assert_allclose(
        first.type_m.value_counts(normalize=True).sort_index(), [0.0459, 0.4541, 0.4541, 0.0459], atol=3e-4
    )


def test_mean_lifetime_utility_equals_the_solved_value(solution, frame):
    """Values are about 30 to 100, and one year of consumption is worth about 7."""
    first = frame[(frame.t == 0) & frame.married]
    solved = solution.at(t=0, status="married", **first[["type_w", "type_m", "A", "K_w", "K_m", "psi", "mu"]])
    for sex in "wm":
        lifetime = (frame[f"u_{sex}"] * 0.98**frame.t).groupby(frame.household).sum()
        errors = lifetime[first.household].to_numpy() - solved[f"V_{sex}"]
        sampling_error, grid_error = errors.std() / len(errors) ** 0.5, 1.0
        assert abs(errors.mean()) < 3 * sampling_error + grid_error
    # Singles face no shocks to love, so this is a far sharper test.
    single = frame[(frame.t == 0) & ~frame.married]
    solved = solution.at(t=0, status="single_m", type=single.type_m, K=0, A=0)["V"]
    errors = lifetime[single.household].to_numpy() - solved
    assert abs(errors.mean()) < 3 * errors.std() / len(errors) ** 0.5 + 0.02


def test_the_panel_agrees_with_at(solution, frame):
    now, before = frame[frame.t == 8].reset_index(), frame[frame.t == 7].reset_index()
    states = now[now.married][["type_w", "type_m", "A", "K_w", "K_m", "psi"]]
    asked = solution.at(t=8, status="married", mu=now.mu[now.married], **states)
    for name in ("C", "l_w", "h_m", "Q"):
        assert_allclose(asked[name], now[name][now.married], rtol=1e-9)
    bargained = solution.at(t=8, status="married", mu=before.mu[now.married], **states)
    assert_allclose(bargained["mu_post"], now.mu[now.married], rtol=1e-9)
    assert not bargained["divorce"].any() and (now.mu != before.mu)[now.married].any()


def test_new_parameters_and_seeds_do_not_compile(solution, frame, caplog):
    with jax.log_compiles():
        other = hhjax.simulate(hhjax.solve(MODEL.replace(sigma_psi=3, rho=2)), n=N, seed=4)
    assert "Compiling" not in caplog.text
    assert other["married"].mean() > frame.married.mean() + 0.02
