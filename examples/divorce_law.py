"""Divorce-law reform with children: who may leave a marriage, and who gets the assets."""

from typing import ClassVar

import jax.numpy as jnp
import pandas as pd

import hhjax


class DivorceLaw(hhjax.Model):
    """She earns less than he does, less still with children, and keeps them after a divorce."""

    T: int = 20
    commitment: str = "limited"  # either spouse may leave; under "mutual" both must want to
    share_w: float = hhjax.parameter(0.5, at_least=0, at_most=1)  # her share of the assets
    beta: float = hhjax.parameter(0.98, above=0, below=1)
    sigma_love: float = hhjax.parameter(0.1, above=0)
    child_penalty: float = 0.3  # the share of her earnings that children cost
    support: float = 0.15  # what a divorced father pays
    harm: float = 0.5  # the utility that divorce costs a parent

    default_grids: ClassVar = {"A": 16, "love": 15, "mu": 11}
    units: ClassVar = dict.fromkeys(["A", "C"], "his annual earnings") | {"love": "utils", "married": "share"}

    def declare(self):
        def household(income, births, **own):
            def next_kids(kids, t):
                chance = jnp.where(kids == 1, 0.95, births * (t < 10))
                return [1 - chance, chance]

            nodes = self.nodes("A", lambda u: 12 * u**2)
            assets = hhjax.Assets("A", nodes, resources=lambda A, kids: 1.03 * A + income(kids))
            states = own.pop("states", {}) | {"kids": hhjax.Markov([0, 1], next_kids)}
            return hhjax.Household(assets=assets, states=states, consumption_range=(0.05, 30), **own)

        earnings_w = lambda kids: 0.7 * (1 - self.child_penalty * kids)
        alone = {"births": 0, "utility": lambda C: jnp.log(C)}
        levels = self.nodes("love", lambda u: jnp.sinh(5 * u - 2.5) / 3)  # dense where couples part
        love = hhjax.Continuous(levels, shock=lambda x, z: x + self.sigma_love * z, resolution=60)
        couple = household(
            lambda kids: 1 + earnings_w(kids),
            births=0.2,
            states={"love": love},
            spending=("c_w", "c_m"),
            utility=lambda c_w, c_m: (jnp.log(c_w), jnp.log(c_m)),
            bonus=lambda love: love,
        )
        marriage = hhjax.Marriage(
            single_w=household(lambda kids: earnings_w(kids) + self.support * kids, **alone),
            single_m=household(lambda kids: 1 - self.support * kids, **alone),
            mu=self.nodes("mu", lambda u: 0.2 + 0.6 * u),
            commitment=self.commitment,
            share_w=self.share_w,
            divorce_cost=lambda kids: self.harm * kids,
        )
        initial = lambda draw: {"A": 3 * draw.uniform(), "kids": 0, "love": 0.2, "mu": 0.5}
        return hhjax.Economy(
            periods=self.T,
            first_age=25,
            discount=self.beta,
            household=couple,
            marriage=marriage,
            initial=initial,
        )

    def moments(self, panel):
        married = panel["married"]
        return {
            "divorced_at_40": panel.mean(1 - married, where=panel.aged(40, 40)),
            "assets": panel.mean(panel["A"], where=married),
            "her_weight": panel.mean(panel["mu"], where=married),
            "divorcee_consumption": panel.mean(panel["C_single_w"], where=1 - married),
        }


def main():
    hhjax.setup()
    # The targets are made up. They hold under unilateral divorce with equal division.
    targets = {"divorced_at_40": 0.25, "assets": 1.5}
    fit = hhjax.calibrate(DivorceLaw(), targets, free=["sigma_love", "beta"], n=4000)
    print(fit)

    laws = {}
    for consent, commitment in (("unilateral", "limited"), ("mutual consent", "mutual")):
        for division, share_w in (("equal", 0.5), ("she gets 30%", 0.3)):
            model = fit.model.replace(commitment=commitment, share_w=share_w)
            panel = hhjax.simulate(hhjax.solve(model), n=4000)
            welfare = hhjax.accuracy.lifetime_utility(panel).mean()
            laws[consent, division] = {**model.moments(panel), **welfare}
    print(pd.DataFrame(laws).astype(float).round(3))


if __name__ == "__main__":
    main()
