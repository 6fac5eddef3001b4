"""Section 3 of the notes, on seeded random parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from cohabitation.case import PLAIN, N, T, at, lives

seeds = pytest.mark.parametrize("seed", range(5))

# Periods, durations, beliefs and signals, on axes 0 to 3.
t, duration, belief, signal = np.ix_(
    [1, 5, T - 2, T - 1], [2, 3, 6], np.linspace(-1, 1, 6), np.linspace(-3, 3, 13)
)
NEW, COUPLE = (
    {"t": t, "epsilon": signal},
    {"t": t, "epsilon": signal, "duration": duration, "theta_hat": belief},
)


def drawn(seed, **changes):
    """Under Assumption 2, with flows and costs that depend on nothing but the status."""
    rng = np.random.default_rng(seed)
    ranges = {"beta": (0.8, 0.95), "rho": (0.1, 0.8), "sigma_theta": (0.7, 1.3), "sigma_eta": (0.9, 1.5)}
    ranges |= {"mu": (-0.3, 0.3), "alpha_cohabit": (-0.3, -0.1), "D_cohabit": (0.2, 0.8)}
    values = {name: rng.uniform(*ends) for name, ends in ranges.items()}
    values |= {
        "D_married": np.full(T, rng.uniform(2, 3)),
        "alpha_children": (0, 0, 0),
        "delta_children": (0, 0),
    }
    return PLAIN.replace(**values | changes)


@seeds
def test_theorem_1_values_rise_at_bounded_slopes(seed):
    model = drawn(seed, alpha_children=PLAIN.alpha_children, delta_children=PLAIN.delta_children)
    found = at(hhjax.solve(model), "cohabiting", **COUPLE)
    bound = (1 - model.beta ** (T + model.T_after - t)) / (1 - model.beta)
    assert np.ptp(found["V_single"], axis=(2, 3)).max() == 0
    for name in ("V_cohabiting", "V_married"):
        by_signal, by_belief = np.diff(found[name], axis=3) / 0.5, np.diff(found[name], axis=2) / 0.4
        # The lower bounds are all but reached in bad matches, where interpolation rings a little.
        assert np.all((by_signal >= 1 - bound / 1000) & (by_signal <= bound))
        assert np.all((by_belief >= -bound / 1000) & (by_belief <= bound))


@seeds
def test_theorems_2_3_and_8_choices_follow_thresholds(seed):
    solution = hhjax.solve(drawn(seed))
    for status, states in (("single", NEW), ("cohabiting", COUPLE), ("married", COUPLE)):
        found = at(solution, status, **states)
        together, marry = found["epsilon_together"], found.get("epsilon_marry", found["epsilon_together"])
        assert np.isfinite(together).all() and np.all(marry >= together)
        assert np.array_equal(found["V"] > found["V_single"], signal > together)
        assert np.array_equal(found["married"] > 0, signal > marry)
        there = at(solution, status, **states | {"epsilon": together})
        assert_allclose(
            np.maximum(there.get("V_cohabiting", -np.inf), there["V_married"]), there["V_single"], atol=2e-3
        )


@seeds
def test_theorems_4_and_5_a_status_that_is_better_in_one_way_alone_wins(seed):
    lead = lambda found: found["V_married"] - found["V_cohabiting"]
    dearer = lead(at(hhjax.solve(drawn(seed, alpha_cohabit=0.0)), "single", **NEW))
    assert np.all(dearer[:-1] < 0) and np.abs(dearer[-1]).max() < 1e-12
    sweeter = hhjax.solve(drawn(seed, D_cohabit=1.0, D_married=np.ones(T)))
    assert np.all(lead(at(sweeter, "single", **NEW)) > 0) and np.all(
        lead(at(sweeter, "cohabiting", **COUPLE)) > 0
    )


@seeds
def test_theorem_6_the_married_put_up_with_more(seed):
    solution = hhjax.solve(drawn(seed))
    cohabiting, married = (
        at(solution, status, **COUPLE)["epsilon_together"] for status in ("cohabiting", "married")
    )
    assert np.all(married < cohabiting)
    assert np.all(np.diff(married, axis=2) < 0)


@seeds
def test_theorems_7_and_9_marriage_gains_with_the_signal_and_cohabitation_lies_between(seed):
    found = at(hhjax.solve(drawn(seed, alpha_cohabit=-0.05)), "single", **NEW)
    assert np.all(np.diff(found["V_married"] - found["V_cohabiting"], axis=3)[:-1] > 0)
    assert np.all(found["epsilon_together"][:-1] < found["epsilon_marry"][:-1])


def periods_cohabited(p):
    """In the current relationship."""
    count = np.zeros((N, T))
    for now in range(1, T):
        count[:, now] = (count[:, now - 1] + p["cohabiting"][:, now]) * (p["cohabiting"] + p["married"])[
            :, now
        ]
    return count


def test_marriages_that_follow_cohabitation_end_more_often():
    p = lives(PLAIN)
    assert min(p["cohabiting"].mean(), p["married"].mean(), 1 - (p["cohabiting"] + p["married"]).mean()) > 0.1
    after, direct = (p.hazard("divorce", p["married"] * (p["cohabited"] == k)) for k in (1, 0))
    assert after > 1.1 * direct


def test_theorem_11_holds_in_older_marriages_and_12_fails_just_after_a_wedding():
    p = lives(PLAIN)
    count, first = periods_cohabited(p), p["married"] * (p["duration"] >= p["t"] - 1)
    by_count = lambda rows: [p.hazard("divorce", first * rows * (count == k)) for k in range(3)]
    direct, *after = by_count(p["duration"] >= 6)
    assert direct < min(after)
    # Whoever married last has only just had a signal good enough to marry on.
    _, earlier, latest = by_count(p["duration"] == 3)
    assert latest < earlier / 1.5


@pytest.mark.parametrize("seed", range(2))
def test_theorems_14_and_16_separations_follow_costs_and_flows(seed):
    model = drawn(seed)
    p = lives(model)
    for length in (1, 2, 4):
        rows = p["duration"] == length
        assert p.hazard("separation", p["cohabiting"] * rows) > p.hazard("divorce", p["married"] * rows)
    dearer = lives(model.replace(D_married=model.D_married + 0.5))
    assert dearer.hazard("divorce", dearer["married"]) < p.hazard("divorce", p["married"])
    for status, change in (("cohabiting", "alpha_cohabit"), ("married", "alpha_married")):
        better = lives(model.replace(**{change: getattr(model, change) + 0.05}))
        entry = lambda q, status=status: q.hazard(status, 1 - q["cohabiting"] - q["married"])
        assert entry(better) > entry(p)


@seeds
def test_theorem_18_staying_single_is_no_rarer_after_longer(seed):
    for effect in (0.0, 0.05):
        solution = hhjax.solve(drawn(seed, alpha_duration=(effect, 0, 0)))
        steps = np.diff(at(solution, "single", t=t, epsilon=0.0, duration=[2, 3, 4])["epsilon_together"])
        assert steps.min() > -1e-12 and (steps.max() > 1e-3) == (effect > 0)


def test_theorem_19_old_marriages_grow_safer():
    """Impatience stands in for a distant horizon."""
    quality = np.random.default_rng(0).normal(size=N)
    p = lives(drawn(0, beta=0.6), married=1, duration=10, theta_hat=quality, epsilon=quality)
    intact = np.cumprod(p["married"], axis=1)
    assert np.all(np.diff([p.hazard("divorce", intact * (p["t"] == now)) for now in (1, 3, 5, 7)]) < 0)
