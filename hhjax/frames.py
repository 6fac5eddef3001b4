"""Results as pandas tables."""

import numpy as np
import pandas as pd

from hhjax.panel import Panel


def panel_frame(panel: Panel) -> pd.DataFrame:
    households, periods = panel.shape
    alive = np.asarray(panel["alive"]).ravel()
    table = {"household": np.repeat(np.arange(households), periods)[alive]}
    table |= {name: np.asarray(panel[name]).ravel()[alive] for name in panel._order}
    table |= {name: table[name] > 0 for name in panel._flags}
    for name, condition, holds in panel._only_where:
        table[name] = np.where((table[condition] > 0) == holds, table[name], np.nan)
    return pd.DataFrame(table, copy=False)
