"""The pension model: what a larger bonus on deposits does to saving and to retirement."""

import pandas as pd

import hhjax
from hhjax.models import Pension

hhjax.setup()
# Coarse grids keep this quick. Leave out with_grids for the default ones.
model = Pension(sigma_theta=0.1, sigma_taste=0.05).with_grids(m=60, n=80, quadrature=4)

lives = {}
for chi in (0.1, 0.3):
    solution = hhjax.solve(model.replace(chi=chi))  # the second does not compile again
    lives[f"chi={chi}"] = hhjax.simulate(solution, n=2000, seed=0).to_frame()

profiles = {name: frame.groupby("t")[["work", "c", "d", "a", "n"]].mean() for name, frame in lives.items()}
print(pd.concat(profiles, axis=1).round(2))
for name, frame in lives.items():
    print(f"{name}: {frame.groupby('household').work.sum().mean():.1f} periods of work")
