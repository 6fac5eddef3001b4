"""Derivatives of moments of working wives' earnings, written in two ways, with and without twins.

TimeAllocation with 20 periods, the coarse grids and 20,000 households. Slopes are in a parameter's log,
and are shown as shares of central differences of ±5%. Both are means over the seeds.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measure import peak_gib, timed

import hhjax
from hhjax.models import TimeAllocation
from hhjax.models.time_allocation import HOURS, SKILLS

hhjax.setup(precision=64, cores=2)

MODEL, FREE = TimeAllocation(T=20).with_grids(**TimeAllocation.coarse_grids), ("lambda_w", "gamma_w", "phi_w")
SEEDS = range(6)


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


def moments(logs, seed, twins=None):
    moved = {name: getattr(MODEL, name) * jnp.exp(x) for name, x in zip(FREE, logs, strict=True)}
    smoothing = hhjax.Smoothing(twins=twins)
    return hhjax.moments(MODEL.replace(**moved), n=20_000, seed=seed, summary=summary, smoothing=smoothing)


def differences(width):
    at = lambda logs: pd.DataFrame([moments(logs, seed) for seed in SEEDS], dtype=float).mean()
    moves = zip(FREE, width * np.eye(len(FREE)), strict=True)
    return pd.DataFrame({name: (at(move) - at(-move)) / (2 * width) for name, move in moves}).T.stack()


jacobian = jax.jit(jax.jacfwd(moments), static_argnums=2)
wide = differences(0.05)
shares = {"±2%": differences(0.02) / wide}
for twins in (False, True):
    runs = [timed(partial(jacobian, np.zeros(len(FREE)), seed, twins)) for seed in SEEDS]
    slopes = pd.concat([pd.DataFrame(found, FREE, dtype=float).stack() / wide for found, _ in runs], axis=1)
    shares |= {f"twins {twins}": slopes.mean(axis=1), f"its sd, {twins}": slopes.std(axis=1)}
    first, *again = (seconds for _, seconds in runs)
    print(f"twins={twins}: {first:.0f} s at first, then {np.median(again):.1f} s; peak {peak_gib():.1f} GiB")
print(pd.DataFrame(shares).swaplevel().sort_index().round(2).to_string())
