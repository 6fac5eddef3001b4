"""Derivatives where savings jump between two plans: `python benchmarks/savings_jumps.py [limit]`.

Each slope is in a parameter's log, with 30,000 households, as a share of the central difference of ±1%.
Both are means over the seeds. `limit` takes the share at the borrowing limit instead. That bends
within 1%, so its slope is a mean over the interval.
"""

import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from measure import timed

import hhjax

hhjax.setup(precision=64, cores=2)

SEEDS = range(12)


class Saver(hhjax.Model):
    beta: float = 0.97

    default_grids: ClassVar = {"A": 150}

    def economy(self, periods, resources, initial, **household):
        assets = hhjax.Assets("A", self.nodes("A", lambda u: 12 * u**1.5), resources=resources)
        own = hhjax.Household(
            assets=assets, utility=lambda C: jnp.log(C), consumption_range=(0.01, 50), **household
        )
        return hhjax.Economy(periods=periods, discount=self.beta, household=own, initial=initial)

    def moments(self, panel):
        return {"employment": panel.mean(panel.indicator("work", lambda work: work > 0))}


class Retiree(Saver):
    """Retires for good, and faces no risk."""

    T: int = 12
    effort: float = 0.8

    def declare(self):
        next_status = lambda work, retired: [work * (1 - retired), 1 - work * (1 - retired)]
        return self.economy(
            self.T,
            lambda A, work, retired: 1.03 * A + 0.1 + work * (1 - retired),
            lambda draw: {"A": 6 * draw.uniform(), "retired": 0},
            states={"retired": hhjax.Markov([0, 1], next_status)},
            choices={"work": [0, 1]},
            bonus=lambda work: -self.effort * work,
        )


class Worker(Saver):
    """Chooses each year whether to work at a risky wage."""

    effort: float = 0.6

    def declare(self):
        wage = hhjax.Continuous(np.linspace(-1.5, 1.5, 21), shock=lambda x, z: 0.9 * x + 0.15 * z)
        return self.economy(
            15,
            lambda A, work, wage: 1.03 * A + work * jnp.exp(wage) + (1 - work) * 0.3,
            lambda draw: {"A": 3 * draw.uniform(), "wage": 0.3 * draw.normal()},
            states={"wage": wage},
            choices={"work": [0, 1]},
            bonus=lambda work: -self.effort * work,
        )


class Claimant(Saver):
    """Earns little after five years, and may count on a consumption floor then."""

    floor: float = 0.5

    def declare(self):
        resources = lambda A, t: jnp.maximum(1.03 * A + jnp.where(t < 5, 1, 0.1), self.floor)
        return self.economy(10, resources, lambda draw: {"A": 3 * draw.uniform()})

    def moments(self, panel):
        return {"assets": panel.mean(panel["A"])}


def report(model, name):
    def moment(log, seed):
        moved = model.replace(**{name: getattr(model, name) * jnp.exp(log)})
        return sum(hhjax.moments(moved, n=30_000, seed=seed).values())

    wide = np.mean([moment(0.01, seed) - moment(-0.01, seed) for seed in SEEDS]) / 0.02
    slope = jax.jit(jax.jacfwd(moment))
    slopes, seconds = np.array([timed(lambda seed=seed: slope(0.0, seed)) for seed in SEEDS]).T
    shares, label = slopes / wide, f"{type(model).__name__}, {model.grids['A']} nodes"
    print(
        f"{label}: {shares.mean():.2f} of {wide:.2f}, with a standard deviation of {shares.std(ddof=1):.2f}"
    )
    print(f"  {seconds[0]:.0f} s at first, then {seconds[-1]:.1f} s", flush=True)


def at_the_limit(panel):
    return {"share": panel.share_below(panel["savings"], 0.0, where=panel["t"] < panel.shape[1] - 1)}


def report_limit(model, name):
    def share(log, choice):
        moved = model.replace(**{name: getattr(model, name) * jnp.exp(log)})
        smoothing = hhjax.Smoothing(choice=choice)
        return hhjax.moments(moved, n=100_000, summary=at_the_limit, smoothing=smoothing)["share"]

    logs = np.linspace(-0.01, 0.01, 25)
    both = jax.jit(lambda log, choice: jax.jvp(lambda x: share(x, choice), (log,), (1.0,)))
    for choice in (0.01, 0.003, 0.001):
        values, slopes = np.array([both(log, choice) for log in logs]).T
        ratio = np.trapezoid(slopes, logs) / (values[-1] - values[0])
        print(f"{values.mean():.0%} at the limit, in {name}, with choice={choice}: {ratio:.2f}", flush=True)


if "limit" in sys.argv[1:]:
    for name in ("beta", "effort"):
        report_limit(Worker(beta=0.9), name)
else:
    for nodes in (50, 100, 200, 600):
        report(Retiree().with_grids(A=nodes), "effort")
    report(Retiree(T=30, effort=0.9).with_grids(A=500), "effort")
    report(Worker(), "effort")
    for nodes in (50, 100, 150, 200, 600):
        report(Claimant().with_grids(A=nodes), "floor")
