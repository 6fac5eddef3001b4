"""Derivatives of moments of working wives' earnings, written in two ways, beside central differences.

TimeAllocation with 20 periods, the coarse grids and 20,000 households. Slopes are in a parameter's log.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hhjax
from hhjax.models import TimeAllocation
from hhjax.models.time_allocation import HOURS, SKILLS

hhjax.setup(precision=64, cores=2)

MODEL, FREE = TimeAllocation(T=20).with_grids(**TimeAllocation.coarse_grids), ("lambda_w", "gamma_w", "phi_w")


def summary(panel):
    model, married = panel.model, panel["married"]
    skill = jnp.asarray(SKILLS)[panel["type_w"]]
    wage = jnp.exp(model.lambda_w + model.sigma_e * skill + model.gamma_w * panel["K_w"])
    chose = [panel.indicator("l_w", lambda l, hours=hours: jnp.isclose(l, hours)) for hours in HOURS[1:]]
    ways = {
        "the column": (panel["earnings_w"], married * sum(chose)),
        "by option": (jnp.stack([wage * hours for hours in HOURS[1:]]), married * jnp.stack(chose)),
    }
    found = {}
    for way, (earnings, works) in ways.items():
        logs = jnp.log(model.money_unit * earnings)
        found[f"mean, {way}"] = panel.mean(earnings, where=works)
        found[f"mean of logs, {way}"] = panel.mean(logs, where=works)
        found[f"variance of logs, {way}"] = panel.variance(logs, where=works)
        found[f"median, {way}"] = panel.quantile(earnings, 0.5, where=works)
    return found


def moments(logs):
    moved = {name: getattr(MODEL, name) * jnp.exp(x) for name, x in zip(FREE, logs, strict=True)}
    return hhjax.moments(MODEL.replace(**moved), n=20_000, summary=summary)


def difference(move):
    up, down = (pd.Series(moments(x), dtype=float) for x in (move, -move))
    return (up - down) / (2 * move.sum())


slopes = pd.DataFrame(jax.jit(jax.jacfwd(moments))(np.zeros(len(FREE))), FREE, dtype=float)
for name, move in zip(FREE, np.eye(len(FREE)), strict=True):
    table = {"derivative": slopes.loc[name], "±2%": difference(0.02 * move), "±5%": difference(0.05 * move)}
    print(f"{name}\n{pd.DataFrame(table).round(3)}\n", flush=True)
