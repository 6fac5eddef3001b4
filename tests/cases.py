"""Outside results, each file with its source and tolerances, and the comparison with them."""

import json
from pathlib import Path

import numpy as np

import hhjax

STATISTICS = {
    "median": np.median,
    "p90": lambda errors: np.quantile(errors, 0.9),
    "max": np.max,
    "share_wrong": lambda errors: np.mean(errors > 1e-6),
}


def load(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text(encoding="utf-8"))


def model_of(case):
    return getattr(hhjax.models, case["model"])(**case["parameters"]).with_grids(**case["grids"])


def assert_within(label, got, expected, tolerance):
    got, expected = np.atleast_1d(np.asarray(got, float), np.asarray(expected, float))
    known = ~np.isnan(expected)
    errors = np.abs(got - expected)[known] / (np.abs(expected[known]) if tolerance.get("relative") else 1)
    for name in tolerance.keys() - {"relative"}:
        assert STATISTICS[name](errors) <= tolerance[name], f"{label} {name}"


def assert_table(solution, table):
    got = solution.at(status=table.get("status"), **{k: np.array(v) for k, v in table["state"].items()})
    for name, expected in table["expected"].items():
        assert_within(name, got[name], expected, table["tolerance"][name])
