"""What a user hears of a wrong model, query or table."""

import numpy as np
import pandas as pd
import pytest

import hhjax
from cohabitation.case import PLAIN, RICH, T
from hhjax.models import BufferStock, Cohabitation


def two_people(row=None, **cells):
    table = pd.DataFrame({"household": list("aaaabbb"), "t": [0, 1, 2, 3, 4, 5, 6], "x": 0.25, "birth": 0})
    table = table.assign(cohabiting=[0, 1, 0, 0, 0, 0, 0], married=[0, 0, 1, 1, 0, 1, 1]).astype(object)
    for name, value in cells.items():
        table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (two_people(6, married=0, cohabiting=1), "Person b in period 6: married to cohabiting is impossible"),
        (two_people().drop(2), "Person a in period 3: there is a gap since period 1"),
        (two_people(6, t=5), "Person b in period 5: there is a duplicate row"),
        (two_people(2, cohabiting=1), "Person a in period 2: the row is both"),
        (two_people(5, birth=np.nan), "Person b in period 5: birth is nan, but must be 0 or 1"),
        (two_people(1, married="yes"), "Person a in period 1: married is yes"),
        (two_people(6, t=T), "Person b in period 12: t is 12, but must be a whole number from 0 to 11"),
        (two_people(5, x=1), "Person b in period 5: x changes"),
        (two_people().assign(x=2), "x is 2, but must be from 0 to 1.* 7 rows"),
        (two_people(3, children=1), "Person a in period 3: children does not agree with the births"),
        (two_people(4, children=1), "Person b in period 4: a first row needs youngest"),
        (two_people(3, household=None), "Row 3 of the data has no household"),
        (two_people().drop(columns=["x", "birth"]), "lack the columns birth, x"),
        (two_people()[1:4], "no choice to explain"),
        (two_people()[:0], "no choice to explain"),
        ([1, 2], "must be a DataFrame"),
    ],
)
def test_faulty_histories_are_named(data, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.log_likelihood(PLAIN, data)


def test_faulty_options_of_the_likelihood():
    with pytest.raises(hhjax.InputError, match="BufferStock has no likelihood"):
        hhjax.log_likelihood(BufferStock(), two_people())
    for name, value in (("draws", 0), ("mixture", 0.0), ("tolerance", 0), ("optimiser", "adam")):
        with pytest.raises(hhjax.InputError, match=f"{name} must be"):
            hhjax.maximise_likelihood(PLAIN, two_people(), ["rho"], **{name: value})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"rho": 1.0}, "below 1"),
        ({"rho": np.zeros(20)}, "rho cannot vary by age"),
        ({"alpha_children": 0.1}, r"one value for each of \(single, cohabiting, married\)"),
        ({"alpha_x": [[0.1, 0.2]]}, "name them with covariates="),
        ({"covariates": "a, b", "delta_x": [[0.1, 0.2]]}, r"a row of 2 for each covariate \(a, b\)"),
        ({"covariates": "age"}, "'age' needs a name of its own"),
    ],
)
def test_faulty_parameters(parameters, message):
    with pytest.raises(hhjax.InputError, match=message):
        Cohabitation(**parameters)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"status": "maried"}, "Did you mean 'married'"),
        ({"status": "married"}, "Give a value for theta_hat, duration"),
        ({"theta_hat": 0.0}, "Unknown state 'theta_hat'"),
        ({"children": 1}, "youngest must be at least 1"),
        ({"x": 1.5}, "x is 1.5, but must be from 0 to 1"),
        ({"mu_type": 2}, "from 0 to 1"),
    ],
)
def test_faulty_queries(changes, message):
    with pytest.raises(hhjax.InputError, match=message):
        hhjax.solve(RICH).at(**{"t": 1, "status": "single", "epsilon": 0.0, "x": 0.25} | changes)


def test_overflow_and_size_are_reported():
    with pytest.raises(hhjax.NumericalError, match="not finite in period 11"):
        hhjax.solve(PLAIN.replace(beta=1e200))
    with pytest.raises(hhjax.TooLargeError, match="2,000,000 types"):
        hhjax.solve(PLAIN.with_grids(x=1_000_000, epsilon=2001))
