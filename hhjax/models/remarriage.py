"""Limited commitment with remarriage: Hallengreen, Jørgensen and Olesen (2024), supplement B."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Array

from hhjax.declaration.economy import Assets, Continuous, Economy, Household, Marriage, Meeting
from hhjax.declaration.model import Model, parameter
from hhjax.errors import unknown
from hhjax.formulas import crra, lognormal
from hhjax.numerics.grids import crowd_middle

if TYPE_CHECKING:
    from hhjax.panel import Panel


class Remarriage(Model):
    """Couples who save, renegotiate and divorce, and singles who meet new partners.

    The defaults are Table B.1's. A partner has one's own assets if `partner` is "equal",
    and those times a shock of mean one if it is "lognormal".
    """

    T: int = parameter(20, at_least=1)
    R: float = parameter(1.03, above=0)
    beta: float = parameter(1 / 1.03, above=0)
    Y_w: float = parameter(1.0, at_least=0)
    Y_m: float = parameter(1.0, at_least=0)
    # Preferences (B.5)
    rho_w: float = parameter(2.0, above=0)
    rho_m: float = parameter(2.0, above=0)
    phi_w: float = parameter(0.2, above=0, at_most=1)
    phi_m: float = parameter(0.2, above=0, at_most=1)
    alpha1_w: float = parameter(1.0, at_least=0)  # the weight on private consumption
    alpha1_m: float = parameter(1.0, at_least=0)
    alpha2_w: float = parameter(1.0, at_least=0)  # and on public
    alpha2_m: float = parameter(1.0, at_least=0)
    # Marriage
    sigma_psi: float = parameter(0.1, at_least=0)
    kappa_w: float = parameter(0.5, at_least=0, at_most=1)
    chi: float = 0.0  # what divorce costs each spouse, in utility
    commitment: str = "limited"
    # Meetings
    p_meet: float = parameter(0.1, at_least=0, at_most=1)
    psi_meet: float = 0.0  # the mean of love at a meeting
    psi_meet_scale: float = parameter(1.0, at_least=0)  # and its spread, in units of sigma_psi
    nash_power: float = parameter(0.5, above=0, below=1)
    partner: str = "equal"
    sigma_partner: float = parameter(0.5, at_least=0)

    default_grids: ClassVar = {"A": 50, "psi": 21, "mu": 21, "psi_bargaining": 121}
    units: ClassVar = {
        "psi": "utils",
        **dict.fromkeys(("A", "C", "c", "savings", "resources"), "units of income"),
    }

    def declare(self) -> Economy:
        love = Continuous(
            self.nodes("psi", lambda u: 2 * crowd_middle(u)),
            shock=lambda psi, z: psi + self.sigma_psi * z,
            resolution=len(self.nodes("psi_bargaining", lambda u: u)),
        )
        couple = Household(
            assets=self._assets(self.Y_w + self.Y_m),
            states={"psi": love},
            spending=("c_w", "c_m", "c"),
            utility=lambda c_w, c_m, c: (self._utility("w", c_w, c), self._utility("m", c_m, c)),
            bonus=lambda psi: psi,
            consumption_range=(0.01, 100),
        )
        marriage = Marriage(
            single_w=self._single("w"),
            single_m=self._single("m"),
            mu=self.nodes("mu", lambda u: (1 - np.cos(np.pi * u)) / 2),
            commitment=self.commitment,
            share_w=self.kappa_w,
            divorce_cost=self.chi,
            nash_power=self.nash_power,
            meeting=self._meeting(),
        )
        initial = lambda draw: {"A": 7.5 * draw.uniform(), "psi": 0, "mu": 0.5}
        return Economy(
            periods=self.T, discount=self.beta, household=couple, marriage=marriage, initial=initial
        )

    def _single(self, sex: str) -> Household:
        return Household(
            assets=self._assets(self.Y_w if sex == "w" else self.Y_m),
            spending=("c_j", "c"),
            utility=lambda c_j, c: self._utility(sex, c_j, c),
            consumption_range=(0.01, 100),
        )

    def _meeting(self) -> Meeting:
        love = {"psi": lambda z_love: self.psi_meet + self.psi_meet_scale * self.sigma_psi * z_love}
        if self.partner == "equal":
            return Meeting(probability=self.p_meet, shocks=("z_love",), couple=love)
        if self.partner != "lognormal":
            raise unknown("partner", self.partner, ("equal", "lognormal"))
        wealth = {"A": lambda A, z_wealth: A * lognormal(z_wealth, self.sigma_partner)}
        return Meeting(probability=self.p_meet, shocks=("z_love", "z_wealth"), couple=love, partner=wealth)

    def _assets(self, income: float) -> Assets:
        return Assets("A", self.nodes("A", lambda u: 20 * u**2), resources=lambda A: self.R * A + income)

    def _utility(self, sex: str, c_j: Array, c: Array) -> Array:
        alpha1, alpha2, phi, rho = (getattr(self, f"{k}_{sex}") for k in ("alpha1", "alpha2", "phi", "rho"))
        return crra(alpha1 * c_j**phi + alpha2 * c**phi, rho)

    def moments(self, panel: "Panel") -> Mapping[str, Array]:
        """Means over all periods. The two rates are per couple and per single woman."""
        married, divorce, wedding = panel["married"], panel["divorce"], panel["wedding"]
        came_married = married + divorce - wedding
        return {
            "share_married": panel.mean(married),
            "divorce_rate": panel.mean(divorce) / panel.mean(came_married).clip(1e-12),
            "marriage_rate": panel.mean(wedding) / panel.mean(1 - came_married).clip(1e-12),
            "mean_C": panel.mean(panel["C"], where=married),
            "mean_savings": panel.mean(panel["savings"], where=married),
            "mean_mu": panel.mean(panel["mu"], where=married),
            "mean_c_w": panel.mean(panel["c_w"]),
        }
