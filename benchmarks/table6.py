"""Table 6 of the paper beside hhjax's moments on the paper's nodes and on the default grids."""

import numpy as np
import pandas as pd

import hhjax
from hhjax.models import TimeAllocation

PRINTED = [39.15, 51.17, 48.36, 68.49, 3.68, 0.647, 0.891, 1465, 1835, 1540, 1074, 42775, 0.688]


def skewed(low, high, count, power):
    """The paper's rule for nodes: each step is the distance left over a power of the steps left."""
    nodes = [low]
    for left in range(count - 1, 0, -1):
        nodes.append(nodes[-1] + (high - nodes[-1]) / left**power)
    return np.array(nodes)


hhjax.setup()
lower_mu = skewed(1e-6, 0.5, 6, 1.3)
on_papers_nodes = TimeAllocation().with_grids(
    A=skewed(0, 300, 30, 1.1),
    K=skewed(0, 10, 10, 1.1),
    psi=np.linspace(-100, 100, 11),
    mu=np.concatenate([lower_mu, 1 - lower_mu[-2::-1]]),
    quadrature=5,
)
table = pd.DataFrame({"data": hhjax.us_targets().value, "Table 6": PRINTED})
for label, model in (("paper's grid", on_papers_nodes), ("default grid", TimeAllocation())):
    table[label] = pd.Series({name: float(x) for name, x in hhjax.moments(model).items()})
    print(table.to_string(float_format="{:.5g}".format), flush=True)
