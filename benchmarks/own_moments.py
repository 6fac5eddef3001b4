"""Derivatives of a user's moments, with and without twins: `python benchmarks/own_moments.py [marital]`.

By default they are of working wives' earnings in TimeAllocation, written in two ways. With `marital` they are
of a woman's consumption through weddings and divorces in Remarriage. Slopes are in a parameter's log, with
20,000 households, and are shown as shares of central differences of ±5%. Both are means over the seeds.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measure import peak_gib, timed

import hhjax
from hhjax.models import Remarriage, TimeAllocation
from hhjax.models.time_allocation import HOURS, SKILLS

hhjax.setup(precision=64, cores=2)

SEEDS = range(6)


def of_earnings(panel):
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


def of_consumption(panel):
    married, last = panel["married"], panel.model.T - 1
    C = married * panel["C"] + (1 - married) * panel["C_single_w"]
    change = jnp.log(C / jnp.roll(C, 1, axis=1))
    return {
        "mean": panel.mean(C),
        "mean, by adding the columns": panel.mean(panel["C"] + panel["C_single_w"]),
        "variance of logs": panel.variance(jnp.log(C)),
        "lower quartile": panel.quantile(C, 0.25),
        "never single": panel.mean(married.prod(axis=1, keepdims=True), where=panel.aged(last, last)),
        "change at divorce": panel.mean(change, where=panel["divorce"] * panel.aged(1, last)),
    }


if sys.argv[1:] == ["marital"]:
    MODEL = Remarriage(Y_w=0.7, Y_m=1.3, chi=0.1).with_grids(A=20, psi=13, mu=11, psi_bargaining=61)
    FREE, SUMMARY = ("sigma_psi", "chi", "p_meet"), of_consumption
else:
    MODEL = TimeAllocation(T=20).with_grids(**TimeAllocation.coarse_grids)
    FREE, SUMMARY = ("lambda_w", "gamma_w", "phi_w"), of_earnings


def moments(logs, seed, twins=None):
    moved = {name: getattr(MODEL, name) * jnp.exp(x) for name, x in zip(FREE, logs, strict=True)}
    smoothing = hhjax.Smoothing(twins=twins)
    return hhjax.moments(MODEL.replace(**moved), n=20_000, seed=seed, summary=SUMMARY, smoothing=smoothing)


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
