"""Results as pandas tables."""

import numpy as np
import pandas as pd

from hhjax.engine.problem import Period
from hhjax.engine.records import column_names, single_columns
from hhjax.panel import Panel


def panel_frame(panel: Panel) -> pd.DataFrame:
    period = Period(panel.model, 0, 0)
    households, periods = panel.shape
    alive = np.asarray(panel["alive"]).ravel()
    table = {"household": np.repeat(np.arange(households), periods)[alive]}
    table |= {
        name: np.asarray(panel[name]).ravel()[alive]
        for name in ("t", "age", *period.types, *column_names(period))
    }
    if period.economy.marriage:
        married = table["married"] = table["married"] > 0
        table["divorce"] = table["divorce"] > 0
        of_couple, of_singles = {"mu", *period.main.columns}, set(single_columns(period))
        for name in of_couple ^ of_singles:
            table[name][married == (name in of_singles)] = np.nan
    return pd.DataFrame(table, copy=False)
