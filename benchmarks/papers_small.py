"""Table 1 of the 2024 paper, and Tables 2 and 3 of the 2026 paper, on their grids."""

import numpy as np
import pandas as pd
from measure import warm

import hhjax
from hhjax import Method, accuracy
from hhjax.models import BufferStock, Remarriage, Unitary

N = 10_000
CLASSICAL = {"VFI": "vfi", "EGM": "egm", "EGM, numerical": "egm-numerical"}


def skewed(low, high, count):
    """The papers' grids, which crowd the low end."""
    nodes = [low]
    for i in range(1, count):
        nodes.append(nodes[-1] + (high - nodes[-1]) / (count - i) ** 1.1)
    return nodes


def compare(model, methods, errors):
    rows = {}
    for label, method in methods.items():
        solution, seconds = warm(lambda method=method: hhjax.solve(model, method=method))
        rows[label] = {"ms": 1000 * seconds, **errors(solution)}
    return pd.DataFrame(rows).T


def table_1():
    buffer_stock, remarriage = BufferStock().with_grids(quadrature=5), Remarriage().with_grids(quadrature=5)
    cases = (
        (buffer_stock.with_grids(M=skewed(0, 5, 100)), {"M": 500}, (0.1, 10), CLASSICAL),
        (
            remarriage,
            {"A": 150, "psi": 61, "mu": 31},
            (1e-6, 30),
            {k: x for k, x in CLASSICAL.items() if x != "egm"},
        ),
    )
    lifetime = lambda solution: accuracy.lifetime_utility(hhjax.simulate(solution, n=N)).iloc[:, 0].mean()
    for model, dense, ends, classical in cases:
        truth = lifetime(hhjax.solve(model.with_grids(**dense), method="vfi"))
        methods = classical | {"iEGM": "iegm"}
        for kind in ("linear", "reciprocal"):
            for count in (20, 50, 100, 200):
                methods[f"iEGM, {kind}, {count}"] = Method(nodes=skewed(*ends, count), interpolation=kind)
        loss = lambda solution, truth=truth: {"Accuracy (%)": 100 * abs(lifetime(solution) / truth - 1)}
        yield f"Table 1 (2024), {type(model).__name__}", compare(model, methods, loss)


def tables_2_and_3():
    unrestricted = Unitary().with_grids(M=skewed(0, 15, 40), quadrature=5)
    restricted = unrestricted.replace(rho_m=2.5, phi_w=1, phi_m=1, alpha=1)
    nested = {"VFI, nested": Method("vfi", allocation="nested")}
    nested["VFI, simultaneous"] = Method("vfi", allocation="simultaneous")
    nested["EGM, numerical, nested"] = Method("egm-numerical", allocation="nested")
    tables = {
        f"iEGM, linear, {k}": Method(nodes=skewed(0.1, 20, k), interpolation="linear")
        for k in (25, 50, 75, 100, 200)
    }
    tables |= {"iEGM, cubic, 25": Method(nodes=25), "iEGM": "iegm"}
    points = {"M": np.linspace(0.5, 5, 100)}
    for label, model, exact in (
        ("restricted", restricted, "egm"),
        ("unrestricted", unrestricted, nested["EGM, numerical, nested"]),
    ):
        truth = hhjax.solve(model.with_grids(M=skewed(0, 20, 1000)), method="vfi")
        same_grid = hhjax.solve(model, method=exact)

        def errors(solution, truth=truth, same_grid=same_grid):
            return {
                "MAD(C)": accuracy.policy_errors(solution, truth, points)["mad_C"],
                "Comp(A)": 100 * accuracy.wealth_compensation(solution, truth, n=N) / 2,
                "MAD(C), exact inverse": accuracy.policy_errors(solution, same_grid, points)["mad_C"],
            }

        classical = {k: x for k, x in CLASSICAL.items() if x != "egm" or x == exact}
        yield f"Tables 2 and 3 (2026), {label}", compare(model, nested | classical | tables, errors)
