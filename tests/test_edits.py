"""Edits that a compiled program cannot follow are named, and what is stored after them is not trusted."""

import functools
import sys
import types
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hhjax
from hhjax.edits import notice_edits
from hhjax.estimation.journal import Journal

TAX, UNREAD = 0.0, 1
TABLE, FRAME = {"rates": np.ones(3)}, pd.DataFrame({"wage": [1.0, 2.0]})
SETTINGS = types.SimpleNamespace(floor=0.1, label="a")
HERE = sys.modules[__name__]


@jax.jit
def net(wage):
    return (1 - TAX) * wage


def gross(wage):
    return 2 * wage


def new_saver():
    class Saver(hhjax.Model):
        wage: float = 1.0
        support: ClassVar = 0.0

        def income(self):
            return functools.partial(net)(gross(self.wage)) + self.support + 0 * SETTINGS.floor

        def declare(self):
            resources = lambda A: A + self.income() + 0 * TABLE["rates"][0] * FRAME.wage[0]
            assets = hhjax.Assets("A", jnp.linspace(0, 5, 6), resources=resources)
            household = hhjax.Household(
                assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.1, 20)
            )
            return hhjax.Economy(periods=2, discount=0.9, household=household, initial=lambda draw: {"A": 1})

    return Saver


EDITS = {
    "TAX": lambda patch, _: patch.setattr(HERE, "TAX", 0.3),
    "gross": lambda patch, _: patch.setattr(HERE, "gross", lambda wage: 3 * wage),
    "TABLE.'rates'.": lambda patch, _: patch.setitem(TABLE, "rates", np.array([1, 1, 1 + 1e-12])),
    "FRAME": lambda patch, _: patch.setattr(HERE, "FRAME", FRAME + 1),
    "SETTINGS.floor": lambda patch, _: patch.setattr(SETTINGS, "floor", 0.2),
    "support": lambda patch, cls: patch.setattr(cls, "support", 0.5),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_named_once(name, monkeypatch):
    saver = new_saver()
    assert not notice_edits(saver)
    EDITS[name](monkeypatch, saver)
    with pytest.warns(RuntimeWarning, match=f"^{name} changed after Saver"):
        assert notice_edits(saver)
    assert notice_edits(saver)
    assert not notice_edits(new_saver())


def test_what_the_code_does_not_read_and_a_definition_run_again_are_no_edits(monkeypatch):
    saver = new_saver()
    notice_edits(saver)
    monkeypatch.setattr(HERE, "UNREAD", 2)
    monkeypatch.setattr(SETTINGS, "label", "b")
    monkeypatch.setattr(HERE, "gross", lambda wage: 2 * wage)
    monkeypatch.setitem(TABLE, "rates", np.ones(3))
    assert not notice_edits(saver)


def test_a_solution_that_is_saved_after_an_edit_is_solved_again(tmp_path, monkeypatch):
    solution = hhjax.solve(new_saver()())
    monkeypatch.setattr(HERE, "gross", lambda wage: 3 * wage)
    with pytest.warns(RuntimeWarning, match="gross changed"):
        hhjax.save(tmp_path / "stale.hhjax", solution)
    with pytest.warns(UserWarning, match="the code of Saver has changed"):
        loaded = hhjax.load(tmp_path / "stale.hhjax", model=new_saver())
    assert_allclose(loaded.at(t=0, A=2.0)["C"], (2 + 3 + 3) / 1.9, rtol=1e-2)


def test_a_parameter_that_is_edited_in_place_warns():
    model = hhjax.models.BufferStock(T=3, G=[1.0, 1.0, 1.0])
    model.G[1] = 0.5
    with pytest.warns(RuntimeWarning, match="edited in place"):
        hhjax.within_period(model, C=1.0)


def test_a_checkpoint_is_refused_for_an_edit_that_moves_only_its_first_trials(tmp_path):
    opened = lambda code: Journal(tmp_path / "run.json", {}, lambda: code)
    journal = opened("old")
    for x in (4.0, 3.0, 1.0, 0.5):
        journal.recall("moments", np.array([x]), lambda x=x: [x])
    assert opened("new").verify({"moments": lambda point: point}, ["mean"])
    with pytest.raises(hhjax.InputError, match="gave 3 for mean now gives 2"):
        opened("new").verify({"moments": lambda point: np.minimum(point, 2)}, ["mean"])
