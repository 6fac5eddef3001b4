"""Tables 4 and 8 and Figures 1 to 4 of the 2026 paper."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from measure import timed

import hhjax
from hhjax import Method, accuracy, experiments
from hhjax.models import TimeAllocation, Unitary

N = 20_000
INCOME = 9.46  # the paper's expected income of a couple, in $10,000
SHOCK_PERIOD = 6  # the shock at age 30 hits human capital at the end of that year


def figures_1_and_2():
    C = np.linspace(0.5, 5, 10)
    W = hhjax.within_period(Unitary(), C=C)["dU_dC"]
    figure = Figure((8, 3), layout="constrained")
    names = ("Total consumption C", "Marginal value of wealth W")
    for ax, title, turn in zip(
        figure.subplots(1, 2), ("Marginal utility", "Axes flipped"), (1, -1), strict=True
    ):
        ax.plot(*(C, W)[::turn], "o-")
        ax.set(title=title, xlabel=names[::turn][0], ylabel=names[::turn][1])
    yield "figure-1", figure

    C, mu = np.meshgrid(np.geomspace(1, 30, 25), np.linspace(0.05, 0.95, 19))
    full_time = 40 / 112
    W = hhjax.within_period(TimeAllocation(), status="married", C=C, mu=mu, l_w=full_time, l_m=full_time)[
        "dU_dC"
    ]
    figure = Figure((9, 4), layout="constrained")
    axes = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    names = ("C ($10,000)", "W")
    for ax, title, turn in zip(
        axes, ("Marginal utility, both full time", "Axes flipped"), (1, -1), strict=True
    ):
        x, z = (C, np.asarray(W))[::turn]
        ax.plot_surface(x, mu, z, cmap="viridis")
        ax.set(title=title, xlabel=names[::turn][0], ylabel="Her weight", zlabel=names[::turn][1])
        ax.set_box_aspect(None, zoom=0.85)
    yield "figure-2", figure


def table_4():
    """On a tenth of the paper's states, against the default grids."""
    truth = hhjax.solve(TimeAllocation())
    model, rows = TimeAllocation().with_grids(A=16, psi=7, mu=7, K=7), {}
    methods = {"VFI": "vfi", "EGM, numerical": "egm-numerical", "iEGM, 25": Method(nodes=25), "iEGM": "iegm"}
    # Match quality is dense around the margin of divorce, where couples renegotiate.
    axes = {"type_w": range(4), "type_m": range(4), "A": (2, 20, 80), "K_w": (1, 3), "K_m": (1, 3)}
    axes |= {"mu": np.linspace(0.1, 0.9, 5), "psi": np.linspace(-20, 4, 25)}
    states = dict(zip(axes, np.ix_(*axes.values()), strict=True))
    for label, method in methods.items():
        hhjax.solve(model, method=method)
        solution, seconds = timed(lambda method=method: hhjax.solve(model, method=method))
        errors = accuracy.policy_errors(solution, truth, states)
        rows[label] = {
            "s": seconds,
            **errors.reindex(["error_choices", "error_divorce", "mad_mu_post", "mad_C"]),
            "Comp(A)": 100 * accuracy.wealth_compensation(solution, truth, n=N) / INCOME,
        }
    yield "Table 4 (2026)", pd.DataFrame(rows).T


def per_person(panel, sex, amount):
    """A household's `amount(suffix)`, equivalised as in the paper."""
    return jnp.where(panel["married"] > 0, amount("") / 2**0.7, amount(f"_single_{sex}"))


def consumption(panel, sex):
    return per_person(panel, sex, lambda of: panel[f"C{of}"])


def income(panel, sex):
    return per_person(panel, sex, lambda of: panel[f"resources{of}"] - panel[f"A{of}"])


def inequality(panel, measure):
    low, high = np.quantile([measure(panel, sex) for sex in "wm"], [0.1, 0.9])
    return high / low


def table_8_and_figures_3_and_4():
    own = lambda name: lambda panel, sex: panel[f"{name}_{sex}"]
    shown = {
        "Human capital": own("K"),
        "Hours": own("l"),
        "Earnings": own("earnings"),
        "Consumption": consumption,
    }
    groups = {"Less skilled": lambda type: type < 2, "High skilled": lambda type: type >= 2}
    figures = {group: Figure((11, 2.8), layout="constrained") for group in groups}
    axes = {group: figure.subplots(1, len(shown)) for group, figure in figures.items()}
    changes = {}
    for regime, style in (("limited", "-"), ("full", "--")):
        solution = hhjax.solve(TimeAllocation(commitment=regime))
        baseline = hhjax.simulate(solution, n=N)
        for group, hit in groups.items():
            shock = {
                "K_w": lambda K_w, type_w, hit=hit: jnp.where(hit(type_w), 0.75 * K_w, K_w),
                "K_m": lambda K_m, type_m, hit=hit: jnp.where(hit(type_m), 0.75 * K_m, K_m),
            }
            treated = experiments.surprise(solution, SHOCK_PERIOD, shock=shock, n=N)
            for name, measure in (("income", income), ("consumption", consumption)):
                change = inequality(treated, measure) - inequality(baseline, measure)
                changes.setdefault(f"{group}, {name}", {})[regime] = float(change)
            pooled = lambda f, hit=hit: lambda p: sum(hit(p[f"type_{sex}"]) * f(p, sex) for sex in "wm")
            outcomes = {name: pooled(f) for name, f in shown.items()}
            response = experiments.impulse_response(baseline, treated, outcomes, relative=True).loc["all"]
            for ax, name in zip(axes[group], shown, strict=True):
                ax.plot(100 * response[name], style, color="C0", label=f"{regime} commitment")
                ax.set(title=name, xlabel="Age")
    yield "Table 8 (2026)", pd.DataFrame(changes)
    for number, (group, figure) in enumerate(figures.items(), 3):
        axes[group][0].set_ylabel(f"{group}: change (%)")
        axes[group][0].legend(frameon=False)
        yield f"figure-{number}", figure
