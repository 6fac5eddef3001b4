"""TimeAllocation against the authors' program and independent first-order conditions."""

import numpy as np
import pytest
from cases import assert_table, load, model_of
from numpy.testing import assert_allclose

import hhjax

STATES, WITHIN = load("time_allocation_states"), load("time_allocation_within_period")
MODEL = model_of(STATES).replace(**WITHIN["parameters"])
METHODS = pytest.mark.parametrize(("exact", "tolerance"), [(True, 1e-6), (False, 1e-3)])


OPTIMISE = True


@pytest.fixture(scope="module")
def solution():
    return hhjax.solve(model_of(STATES))


@pytest.mark.parametrize("table", STATES["tables"], ids=lambda table: table["status"])
def test_values_and_choices_match_the_authors_program(solution, table):
    assert_table(solution, table)


@METHODS
def test_couples_allocations(exact, tolerance):
    expected = {name: np.array(x) for name, x in WITHIN["couples"].items()}
    given = {name: expected.pop(name) for name in ("C", "l_w", "l_m", "mu")}
    got = hhjax.within_period(MODEL, status="married", exact=exact, **given)
    for name, values in expected.items():
        assert_allclose(got[name], values, rtol=tolerance, err_msg=name)


@METHODS
@pytest.mark.parametrize("sex", "wm")
def test_singles_allocations(sex, exact, tolerance):
    rows = np.array(WITHIN["singles"]["sex"]) == sex
    expected = {name: np.array(x)[rows] for name, x in WITHIN["singles"].items() if name != "sex"}
    got = hhjax.within_period(
        MODEL, status=f"single_{sex}", exact=exact, C=expected.pop("C"), l=expected.pop("l")
    )
    for name, values in expected.items():
        assert_allclose(got[name], values, rtol=tolerance, err_msg=name)


def test_a_poor_full_time_single_does_no_home_production():
    paper = MODEL.replace(**{**hhjax.models.TimeAllocation().parameters, "T": MODEL.T})
    got = hhjax.within_period(paper, status="single_w", C=np.geomspace(1e-4, 0.5, 9), l=40 / 112)
    assert np.all(got["h"][:7] < 1e-9) and np.all(got["c"][:7] < 1e-9) and got["h"][-1] > 0.01


@pytest.mark.slow
def test_the_shipped_estimates_fit_better_than_the_papers():
    model, targets = hhjax.models.TimeAllocation, hhjax.us_targets()
    found = hhjax.moments(model(**model.us_estimates))
    assert sum(row.weight * (found[row.Index] - row.value) ** 2 for row in targets.itertuples()) <= 40
