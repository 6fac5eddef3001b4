"""The buffer-stock model, as in Hallengreen, Jørgensen and Olesen (2024), supplement A."""

from typing import ClassVar

from hhjax.declaration.economy import Assets, Economy, Household
from hhjax.declaration.model import Model, parameter
from hhjax.formulas import crra, lognormal


class BufferStock(Model):
    """One consumer with permanent and transitory income risk, who cannot borrow.

    Resources M, consumption C and the value V are divided by permanent income.
    """

    T: int = parameter(20, at_least=1)
    beta: float = parameter(0.99, above=0)
    rho: float = parameter(1.5, above=0)
    R: float = parameter(1.03, above=0)
    G: float = parameter(1.02, above=0)  # the growth of permanent income into a period
    sigma_psi: float = parameter(0.1, at_least=0)  # permanent shocks
    sigma_xi: float = parameter(0.1, at_least=0)  # transitory shocks

    default_grids: ClassVar = {"M": 600, "C": 256}
    units: ClassVar = dict.fromkeys(("M", "C", "savings", "resources"), "years of permanent income")

    def declare(self) -> Economy:
        growth = lambda psi: self.G * lognormal(psi, self.sigma_psi)
        income = lambda xi: lognormal(xi, self.sigma_xi)
        assets = Assets(
            "M",
            self.nodes("M", lambda u: 20 * u**2),
            resources=lambda M: M,
            shocks=("psi", "xi"),
            arrival=lambda savings, psi, xi: self.R * savings / growth(psi) + income(xi),
            growth=lambda psi: growth(psi) ** (1 - self.rho),
        )
        return Economy(
            periods=self.T,
            discount=self.beta,
            household=Household(
                assets=assets,
                utility=lambda C: crra(C, self.rho),
                consumption_range=(0.01, 100),
                inverse_marginal_utility=lambda W: W ** (-1 / self.rho),
            ),
            initial=lambda draw: {"M": self.R * 2.5 * draw.uniform() + income(draw.normal())},
        )
