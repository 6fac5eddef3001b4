"""The cache folder spares a new process the tracing, and never serves a program for other economics."""

import subprocess
import sys
import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax import programs
from hhjax.declaration.model import as_arrays
from hhjax.engine.fingerprint import declaration_text
from hhjax.engine.tabulation import table_shapes, tabulate_all
from hhjax.estimation.free import free_parameters
from hhjax.estimation.objective import Simulator
from hhjax.files import traces

# These tests stand for new processes, by editing a global and forgetting the programs.
pytestmark = pytest.mark.filterwarnings("ignore:.*changed after .* was first used")

N = 60


def with_slope(factor):
    log = jax.custom_jvp(jnp.log)
    log.defjvp(lambda primals, tangents: (log(*primals), factor * tangents[0] / primals[0]))
    return lambda C: log(C)


# Outside the class, where no look at its source would see an edit.
OUTSIDE = {
    "profile": np.ones(5000),
    "pay": lambda wage: wage,
    "income": lambda A, skill: A + 2.0 * skill,
    "utility": with_slope(1.0),
    "shock": lambda x, z: x + 0.1 * z,
    "start": lambda draw: 2 * draw.uniform(),
    "shares": [0.2, 0.3, 0.5],
    "names": ("x", "y"),
    "resolution": None,
}
EDITS = {
    "pay": lambda wage: 2 * wage,
    "profile": np.where(np.arange(5000) == 2, 1 + 1e-12, 1),
    "income": lambda A, skill: skill + 2.0 * A,
    "utility": with_slope(2.0),
    "shock": lambda x, z: z + 0.1 * x,
    "start": lambda draw: 2 * draw.normal(),
    "shares": [0.3, 0.2, 0.5],
    "names": ("y", "x"),
    "resolution": 9,
}


class Saver(hhjax.Model):
    wage: float = 1.0
    default_grids: ClassVar = {"A": 8, "C": 8, "quadrature": 2}

    def declare(self):
        state = hhjax.Continuous([-1, 1], shock=OUTSIDE["shock"], resolution=OUTSIDE["resolution"])
        pay = lambda t: OUTSIDE["pay"](self.wage) * jnp.asarray(OUTSIDE["profile"])[t]
        resources = lambda A, skill, t: OUTSIDE["income"](A, skill) + pay(t)
        household = hhjax.Household(
            assets=hhjax.Assets("A", self.nodes("A", lambda u: 5 * u), resources=resources),
            states=dict.fromkeys(OUTSIDE["names"], state),
            utility=OUTSIDE["utility"],
            consumption_range=(0.01, 50),
        )
        return hhjax.Economy(
            periods=3,
            discount=0.95,
            household=household,
            types={"skill": OUTSIDE["shares"]},
            initial=lambda draw: {"A": OUTSIDE["start"](draw), "x": 0, "y": 0},
        )


def budget(panel):
    return {"income": panel.mean(panel["resources"] - panel["A"])}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_folder", tmp_path / "cache")
    yield tmp_path / "cache"
    programs._ready.clear()


@pytest.mark.parametrize("part", EDITS)
def test_any_edit_changes_the_fingerprint_and_no_parameter_does(part, monkeypatch):
    text = lambda wage: declaration_text(as_arrays(Saver(wage=wage)), N)
    before = text(1.0)
    assert text(2.0) == before
    monkeypatch.setitem(OUTSIDE, part, EDITS[part])
    assert text(1.0) != before


@pytest.mark.parametrize("part", ["pay", "income", "shock"])
def test_an_edit_to_a_derivatives_rule_changes_the_fingerprint_of_slopes(part, monkeypatch):
    def text(factor):
        log = with_slope(factor)
        formulas = {
            "pay": log,
            "income": lambda A, skill: log(A) + skill,
            "shock": lambda x, z: x + log(z),
        }
        monkeypatch.setitem(OUTSIDE, part, formulas[part])
        return declaration_text(as_arrays(Saver()), N, slopes=True)

    assert text(1.0) == text(1.0) != text(2.0)


def test_the_fingerprint_sees_the_globals_of_a_helper_under_jit(monkeypatch):
    monkeypatch.setitem(OUTSIDE, "pay", jax.jit(lambda wage: wage * OUTSIDE["shares"][0]))
    text = lambda: declaration_text(as_arrays(Saver()), N)
    before = text()
    monkeypatch.setitem(OUTSIDE, "shares", EDITS["shares"])
    with monkeypatch.context() as patch:
        patch.setitem(OUTSIDE, "pay", jax.jit(lambda wage: wage * 0.3))
        expected = text()
    assert text() == expected != before


@pytest.mark.slow
def test_a_kept_jacobian_serves_a_new_process_and_follows_edits(folder, monkeypatch):
    def slope(wage, summary=budget):
        model = Saver(wage=wage)
        free = free_parameters(model, ["wage"], None)
        programs._ready.clear()
        simulator = Simulator(model, free, ("income",), N, 0, summary, None, hhjax.Smoothing())
        return simulator.jacobian(np.array([wage])).item()

    monkeypatch.setitem(OUTSIDE, "pay", with_slope(1.0))
    assert_allclose(slope(2.0), 1 / 2)
    with monkeypatch.context() as patch:
        patch.setattr(traces, "_trace", None)
        assert_allclose(slope(4.0, lambda panel: budget(panel)), 1 / 4)
    monkeypatch.setitem(OUTSIDE, "pay", with_slope(3.0))
    assert_allclose(slope(4.0), 3 / 4)


@pytest.mark.slow
def test_kept_programs_follow_edits_and_outlast_damage(folder, monkeypatch):
    income = lambda wage, summary=budget: hhjax.moments(Saver(wage=wage), n=N, summary=summary)["income"]
    assert_allclose(income(1.0), 1 + 2 * 1.3)
    kept = sorted(folder.iterdir())
    assert len(kept) == 2

    programs._ready.clear()
    with monkeypatch.context() as patch:
        patch.setattr(traces, "_trace", None)
        assert_allclose(income(3.0, lambda panel: budget(panel)), 3 + 2 * 1.3)

    programs._ready.clear()
    kept[0].write_bytes(kept[0].read_bytes()[:-9])
    assert_allclose(income(1.0), 1 + 2 * 1.3)
    assert traces._read(kept[0]) is not None
    assert_allclose(income(1.0, lambda panel: {"income": 2 * budget(panel)["income"]}), 2 + 4 * 1.3)

    programs._ready.clear()
    monkeypatch.setitem(OUTSIDE, "profile", np.full(5000, 1.5))
    assert_allclose(income(1.0), 1.5 + 2 * 1.3)


def test_a_kept_trace_gives_its_warnings_again(folder, monkeypatch):
    def doubled(x):
        warnings.warn("A slope is lost.", RuntimeWarning, stacklevel=1)
        return 2 * x

    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="A slope is lost"):
            traces.kept_trace("doubled", "key", doubled, lambda: (np.ones(2),))
        monkeypatch.setattr(traces, "_trace", None)


def test_a_kept_solve_answers_and_simulates(folder):
    solution = hhjax.solve(Saver())
    assert len(list(folder.iterdir())) == 2
    assert_allclose(solution.at(t=2, A=1.0, skill=2, x=0, y=0)["C"], 6)
    assert_allclose(budget(hhjax.simulate(solution, n=N))["income"], 1 + 2 * 1.3)


def test_a_summary_that_cannot_be_kept_still_runs(folder):
    scaled = lambda k: hhjax.moments(Saver(), n=N, summary=lambda panel: {"x": k * budget(panel)["income"]})
    assert_allclose(jax.grad(lambda k: scaled(k)["x"])(1.0), 1 + 2 * 1.3)
    assert not folder.exists()


NEW_PROCESS = """
import sys, hhjax
hhjax.setup(cores=1, cache=sys.argv[1])
model = hhjax.models.BufferStock(T=2).with_grids(M=8, C=8, quadrature=2)
print(hhjax.moments(model, n=20))
"""


@pytest.mark.slow
def test_a_new_process_finds_what_the_last_one_kept(tmp_path):
    run = lambda: subprocess.run(
        [sys.executable, "-c", NEW_PROCESS, tmp_path], capture_output=True, check=True
    )
    kept = lambda: {path: path.stat().st_mtime_ns for path in tmp_path.glob("*-trace")}
    first, files = run().stdout, kept()
    assert len(files) == 2
    assert (run().stdout, kept()) == (first, files)


@pytest.mark.parametrize("method", [hhjax.Method(), hhjax.Method(interpolation="linear", nodes=9)])
def test_the_tables_shapes_are_known_before_they_are_traced(method):
    model = as_arrays(hhjax.models.Unitary(T=2))
    assert table_shapes(model, method) == tabulate_all.eval_shape(model, method)
