"""Cohabitation in float64 on two cores: `size`, `recovery` or `accuracy`."""

import sys
import time

import numpy as np
import pandas as pd
from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import Cohabitation

hhjax.setup(precision=64, cores=2)


def size():
    """Section 6 of the notes: 240 types, and 7 by 7 nodes. With 14 by 14, more than its count is stored."""
    model, unit = Cohabitation(covariates="race, religion, education, region"), yard()
    model = model.replace(max_children=4, max_child_age=5, alpha_x=np.full((4, 2), 0.02))
    print(f"One yard is {unit:.3f} s.")
    for nodes in (7, 14):
        sized = model.with_grids(education=3, region=4, quadrature=5, theta_hat=nodes, epsilon=nodes)
        for label in ("with compilation", "again"):
            stored, seconds = timed(lambda sized=sized: hhjax.solve(sized)._arrays.together.size // model.T)
            print(
                f"{nodes} nodes, {stored / 1e6:.1f} million stored a period, {label}: "
                f"{seconds:.1f} s, {seconds / unit:.1f} yards, peak {peak_gib():.1f} GiB"
            )


def recovery(checkpoint=None):
    """Six parameters from 6,000 histories, a third of them cut short. It takes a checkpoint's path."""
    truth, rng = Cohabitation(T=12), np.random.default_rng(0)
    data = hhjax.simulate(hhjax.solve(truth), n=6000, seed=1).to_frame()
    last = np.where(rng.random(6000) < 1 / 3, rng.integers(5, truth.T, 6000), truth.T)
    data = data[data.t <= last[data.household]]
    start = {"alpha_cohabit": -0.15, "alpha_married": 0.1, "D_cohabit": 0.7, "D_married": 3.2}
    start |= {"sigma_theta": 1.3, "rho": 0.65}
    model = truth.replace(**start)
    fit, seconds = timed(lambda: hhjax.maximise_likelihood(model, data, list(start), checkpoint=checkpoint))
    table = fit.inference().table[["estimate", "se"]]
    table = table.assign(start=start.values(), truth=[getattr(truth, name) for name in start])
    print(fit, table.assign(z=(table.estimate - table.truth) / table.se).round(4), sep="\n\n")
    print(f"{len(data):,} rows, {len(fit.history)} trials, {seconds:.0f} s, peak {peak_gib():.1f} GiB")
    print(f"The whole process took {time.process_time():.0f} CPU seconds.")


def divorce_rates(panel):
    """By whether the couple cohabited first: in all, and in the third period of the earliest matches."""
    married, cohabited, cohabiting = (panel[name] for name in ("married", "cohabited", "cohabiting"))
    rate = lambda at_risk: (panel["divorce"][:, 1:] * at_risk[:, :-1]).sum() / at_risk[:, :-1].sum()
    young = married * (panel["t"] == 2) * (panel["duration"] == 2)
    return panel.model.moments(panel) | {
        "divorce, direct": rate(married * (1 - cohabited)),
        "divorce, cohabited": rate(married * cohabited),
        "third period, direct": rate(young * (1 - cohabiting[:, 1:2])),
        "third period, cohabited": rate(young * cohabiting[:, 1:2]),
    }


def accuracy():
    """Moments on the default grids and on ones three times as fine, and with less persistent signals."""
    model = Cohabitation()
    models = {"default": model, "fine": model.with_grids(theta_hat=73, epsilon=73)}
    models["rho=0.5"] = model.replace(rho=0.5, sigma_eta=1.5)
    found = {name: hhjax.moments(m, n=200_000, summary=divorce_rates) for name, m in models.items()}
    print(pd.DataFrame(found, dtype=float).round(4))


{"size": size, "recovery": recovery, "accuracy": accuracy}[sys.argv[1]](*sys.argv[2:])
