"""Time and first-order errors of Pension without shocks, on its default grids and beside G2EGM.

The errors are Druedahl and Jørgensen's: log10 |c - c*| / c on a box of states in every period but
the last, where working is optimal. c* is the consumption that the condition asks for, given the
solution's own choices in later periods.
"""

import time

import jax
import numpy as np
from measure import peak_gib, timed, yard

import hhjax
from hhjax.models import Pension

G2EGM_YARDS, G2EGM_ERROR = 130, -6.233  # 600 nodes an axis; see docs/performance.md

hhjax.setup(precision=64, cores=2)
model, unit = Pension(), yard()
print(f"One yard is {unit:.3f} s. G2EGM takes {G2EGM_YARDS} yards for a mean Euler error of {G2EGM_ERROR}.")


def report(label, work):
    began = time.process_time()
    result, seconds = timed(work)
    cpu = time.process_time() - began
    print(f"{label:<32}{seconds:6.2f} s{cpu:7.2f} CPU s{seconds / unit:6.1f} yards{peak_gib():5.1f} GiB")
    return result


report("solve, with compilation", lambda: hhjax.solve(model))
report("solve with wage risk, 16 nodes", lambda: hhjax.solve(model.replace(sigma_theta=0.1)))
solution = report("solve again", lambda: hhjax.solve(model))
for label in ("simulate, with compilation", "simulate again"):
    report(label, lambda: hhjax.simulate(solution, n=100_000))


def advance(t, n, plan):
    """The next period's states, and the plan there."""
    n = model.R_b * (n + plan["d"] + np.asarray(model.bonus(plan["d"])))
    t = np.minimum(t + 1, model.T - 1)
    return t, n, jax.device_get(solution.at(t=t, m=model.R_a * plan["a"] + model.theta_mean, n=n))


def consumption(plan):
    return np.where(plan["prob_work"] > 0.5, plan["c_work"], plan["c_retire"])


def balance_value(t, n, plan):
    """The marginal value of the balance, followed until it is paid out or a deposit prices it."""
    value, discount, open_ = np.zeros(plan["d"].shape), 1.0, np.ones(plan["d"].shape, bool)
    while open_.any():
        t, n, plan = advance(t, n, plan)
        discount *= model.beta * model.R_b
        paid = (plan["prob_work"] < 0.5) | (t == model.T - 1)
        rate = np.where(paid, 1, 1 + model.chi / (1 + plan["d"]))
        value = np.where(open_, discount * consumption(plan) ** -model.rho / rate, value)
        open_ &= ~paid & (plan["d"] == 0)
    return value


def summarise(label, marginal, where):
    errors = np.log10(np.abs(marginal ** (-1 / model.rho) / plan["c_work"] - 1) + 1e-16)[where]
    low, median, high = np.quantile(errors, [0.05, 0.5, 0.95])
    exact = errors < -13
    print(f"{label}: mean {errors.mean():.2f}, median {median:.2f}, 5% {low:.2f}, 95% {high:.2f}")
    print(f"  {exact.mean():.0%} of {len(errors):,} are exact; the rest average {errors[~exact].mean():.2f}")


t, m, n = np.ix_(np.arange(model.T - 1), np.linspace(0.5, 5, 100), np.linspace(0.01, 5, 100))
plan = jax.device_get(solution.at(t=t, m=m, n=n))
works, tomorrow = plan["prob_work"] > 0.5, consumption(advance(t, n, plan)[2])
summarise("Euler equation", model.beta * model.R_a * tomorrow**-model.rho, works & (plan["a"] >= 1e-3))
rate = 1 + model.chi / (1 + plan["d"])
summarise("Deposit condition", rate * balance_value(t, n, plan), works & (plan["d"] >= 1e-3))
