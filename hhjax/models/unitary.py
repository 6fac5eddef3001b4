"""The two-person household of Hallengreen, Jørgensen and Olesen (2026), section 2."""

from typing import ClassVar

from jaxtyping import Array

from hhjax.declaration.economy import Assets, Economy, Household
from hhjax.declaration.model import Model, parameter
from hhjax.formulas import crra, lognormal


class Unitary(Model):
    """A couple with a fixed weight `mu` on her, two private goods and a public one.

    The defaults are Table 1's unrestricted model. The restricted one has rho_m = 2.5 and
    phi_w = phi_m = alpha = 1. With `ces`, the aggregate of goods takes the outer power
    1 / phi, as in the paper's results; without, it is equation (3) as printed.
    """

    T: int = parameter(20, at_least=1)
    beta: float = parameter(0.98, above=0)
    R: float = parameter(1.03, above=0)
    mu: float = parameter(0.3, at_least=0, at_most=1)
    rho_w: float = parameter(2.5, above=0)
    rho_m: float = parameter(1.5, above=0)
    phi_w: float = parameter(0.8, above=0, at_most=1)
    phi_m: float = parameter(0.5, above=0, at_most=1)
    alpha: float = parameter(0.5, above=0, at_most=1)
    ces: bool = True
    Y_w: float = parameter(1.0, at_least=0)
    Y_m: float = parameter(1.0, at_least=0)
    sigma_w: float = parameter(0.1, at_least=0)
    sigma_m: float = parameter(0.1, at_least=0)

    default_grids: ClassVar = {"M": 600, "C": 128}
    units: ClassVar = dict.fromkeys(("M", "C", "c", "savings", "resources"), "units of income")

    def declare(self) -> Economy:
        def own(c_j: Array, c: Array, rho: float, phi: float) -> Array:
            goods = self.alpha * c_j**phi + (1 - self.alpha) * c**phi
            return crra(goods ** (1 / phi) if self.ces else goods, rho)

        def utility(c_w: Array, c_m: Array, c: Array) -> Array:
            hers, his = own(c_w, c, self.rho_w, self.phi_w), own(c_m, c, self.rho_m, self.phi_m)
            return self.mu * hers + (1 - self.mu) * his

        def arrival(savings: Array, z_w: Array, z_m: Array) -> Array:
            return (
                self.R * savings
                + self.Y_w * lognormal(z_w, self.sigma_w)
                + self.Y_m * lognormal(z_m, self.sigma_m)
            )

        def restricted_inverse(W: Array) -> Array:
            """U(C) is a multiple of CRRA utility in the restricted model, and only there."""
            rho = self.rho_w
            return (self.mu ** (1 / rho) + (1 - self.mu) ** (1 / rho)) * W ** (-1 / rho)

        nodes = self.nodes("M", lambda u: 30 * u**2)
        household = Household(
            assets=Assets("M", nodes, resources=lambda M: M, shocks=("z_w", "z_m"), arrival=arrival),
            spending=("c_w", "c_m", "c"),
            utility=utility,
            consumption_range=(0.01, 100),
            inverse_marginal_utility=restricted_inverse,
        )
        return Economy(
            periods=self.T,
            discount=self.beta,
            household=household,
            initial=lambda draw: {"M": arrival(5 * draw.uniform(), draw.normal(), draw.normal())},
        )
