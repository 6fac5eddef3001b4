"""Results as pandas tables."""

import numpy as np
import pandas as pd

from hhjax.declaration.economy import SEXES
from hhjax.engine.lives import column_name
from hhjax.engine.policy import utility_names
from hhjax.engine.problem import Period, Problem
from hhjax.panel import Panel


def _variables(problem: Problem) -> list[str]:
    results = ["resources", "C", "savings", *problem.uses, *problem.household.outputs]
    return [*problem.axes, *problem.choices, *results, *utility_names(problem)]


def panel_frame(panel: Panel) -> pd.DataFrame:
    period = Period(panel.model, 0, 0)
    households, periods = panel.shape
    alive = np.asarray(panel["alive"]).ravel()
    column = lambda name: np.asarray(panel[name]).ravel()[alive]
    table = {"household": np.repeat(np.arange(households), periods)[alive]}
    table |= {name: column(name) for name in ("t", "age", *period.types)}
    of_couple = dict.fromkeys(_variables(period.main))
    if not period.economy.marriage:
        return pd.DataFrame(table | {name: column(name) for name in of_couple}, copy=False)

    married = column("married") > 0
    table |= {"married": married, "divorce": column("divorce") > 0}
    of_singles = dict.fromkeys(
        column_name(name, sex, of_couple) for sex in SEXES for name in _variables(period.problems[f"single_{sex}"])
    )
    for name in ["mu", *of_couple, *(name for name in of_singles if name not in of_couple)]:
        table[name] = column(name)
        if name not in of_singles:
            table[name][~married] = np.nan
        elif name not in of_couple:
            table[name][married] = np.nan
    return pd.DataFrame(table, copy=False)
