"""A model of your own: declared, solved, simulated and calibrated with the public API."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

import hhjax


class Worker(hhjax.Model):
    """Saves, and chooses each year whether to work at a risky wage."""

    T: int = 15
    beta: float = hhjax.parameter(0.96, above=0, below=1)
    effort: float = hhjax.parameter(0.6, above=0)
    sigma: float = hhjax.parameter(0.15, at_least=0)
    pension: float = 0.3

    default_grids: ClassVar = {"A": 30, "wage": 11}

    def declare(self):
        household = hhjax.Household(
            assets=hhjax.Assets(
                "A",
                self.nodes("A", lambda u: 20 * u**2),
                resources=lambda A, log_wage, work: (
                    1.03 * A + work * jnp.exp(log_wage) + (1 - work) * self.pension
                ),
            ),
            states={
                "log_wage": hhjax.Continuous(
                    self.nodes("wage", lambda u: 3 * u - 1.5), shock=lambda x, z: 0.9 * x + self.sigma * z
                )
            },
            choices={"work": [0, 1]},
            utility=lambda C: jnp.log(C),
            bonus=lambda work: -self.effort * work,
            consumption_range=(0.01, 50),
        )
        initial = lambda draw: {"A": 3 * draw.uniform(), "log_wage": 0.3 * draw.normal()}
        return hhjax.Economy(
            periods=self.T, first_age=55, discount=self.beta, household=household, initial=initial
        )

    def moments(self, panel):
        works = panel.indicator("work", lambda work: work == 1)
        return {
            "employment": panel.mean(works),
            "assets_60_64": panel.mean(panel["A"], where=panel.aged(60, 64)),
        }


hhjax.setup()
# Any parameter may have one value for each period: here the pension rises at 65.
model = Worker(pension=np.where(np.arange(55, 70) < 65, 0.3, 0.5))
frame = hhjax.simulate(hhjax.solve(model), n=5000).to_frame()
print(frame.groupby("age")[["work", "A", "C"]].mean().round(2))

fit = hhjax.calibrate(model, {"employment": 0.6, "assets_60_64": 1.5}, free=["effort", "beta"], n=5000)
print(fit)
print(fit.inference(covariance={"employment": 0.01**2, "assets_60_64": 0.05**2}))
