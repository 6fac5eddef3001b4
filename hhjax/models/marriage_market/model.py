"""The marriage market of Ciscato (2018). Numbers in brackets are the paper's equations."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hhjax.declaration.model import Model, parameter
from hhjax.models.marriage_market.people import ByCouple, ByType, Person, by_sex
from hhjax.models.marriage_market.solver import MarketSolver
from hhjax.models.marriage_market.stocks import Equilibrium
from hhjax.models.marriage_market.summary import exact_moments, panel_moments
from hhjax.panel import Panel


class MarriageMarket(Model):
    """Search, marriage and divorce among overlapping generations, in a steady state.

    Men and women differ in education, age and wage. A period is two years, from age 22. The
    defaults are the paper's, but for the wage process, which it does not print: **that is
    illustrative**. `hhjax.models.marriage_market.estimate_wages` estimates one from a panel.

    The grid `wage` counts the equally likely bins of wages at each age and education. The grid
    `l` holds the hours that a wife can work; by default only full time, as in the paper.
    """

    T: int = parameter(15, at_least=2)
    beta: float = parameter(0.9216, at_least=0)
    theta: float = parameter(0.5, above=0, below=1)  # the wife's share of the surplus

    lambda_0: float = parameter(1.51609, at_least=0)  # the meeting rate
    lambda_1: float = parameter(0.0, at_least=0)  # its decay with each period of age gap
    search_m: float = parameter(1.0, at_least=0)  # by age; zero where singles no longer search
    search_w: float = parameter(1.0, at_least=0)
    kappa: float = parameter(3.62684)  # the cost of marrying, in units of sigma_0
    sigma_0: float = parameter(0.81349, above=0)  # the scale of shocks at a meeting
    sigma: float = parameter(2.5, above=0)  # and in a marriage

    gamma_0: float = parameter(0.0)  # a constant in the joint utility; the paper has none
    gamma_1: float = parameter(1.27116, at_least=0)  # the public good's weight if neither is a graduate,
    gamma_2: float = parameter(0.64163, at_least=0)  # only she is,
    gamma_3: float = parameter(0.47448, at_least=0)  # only he is,
    gamma_4: float = parameter(1.59724, at_least=0)  # or both are
    gamma_5: float = parameter(-2.50573)  # joint utility if only she is a graduate,
    gamma_6: float = parameter(1.40787)  # only he is,
    gamma_7: float = parameter(2.23136)  # or both are
    gamma_8: float = parameter(0.60954)  # on his age, which is 1 in the first period
    gamma_9: float = parameter(0.09651)  # on its square
    gamma_10: float = parameter(0.56616)  # on her age
    gamma_11: float = parameter(-0.13216)  # on its square

    gamma_home: float = parameter(0.0)  # what each gains from a wife at home, times 1 - l
    gamma_leisure: float = parameter(0.0)  # what she alone gains
    sigma_l: float = parameter(0.5, above=0)  # the scale of shocks to the choice of l

    college_m: float = parameter(0.3595, at_least=0, at_most=1)
    college_w: float = parameter(0.3217, at_least=0, at_most=1)
    psi_m: float = parameter(1.0, at_least=0, at_most=1)  # survival; all leave after period T - 1
    psi_w: float = parameter(1.0, at_least=0, at_most=1)
    sex_ratio: float = parameter(1.0, above=0)  # men who enter, for each woman

    # Illustrative: the mean, spread and rank correlation of log wages, without and with a degree.
    mu_m: Array = parameter((0.0, 0.4))
    mu_w: Array = parameter((-0.3, 0.1))
    sigma_m: Array = parameter((0.5, 0.55), above=0)
    sigma_w: Array = parameter((0.5, 0.55), above=0)
    rho_m: Array = parameter((0.7, 0.75), above=-1, below=1)
    rho_w: Array = parameter((0.7, 0.75), above=-1, below=1)

    max_steps: int = parameter(500, at_least=1)  # of the search for the steady state

    default_grids: ClassVar = {"wage": 10, "l": 1}
    units: ClassVar = {"age": "years", "age_spouse": "years", "l_w": "share of full time"}
    _solver: ClassVar = MarketSolver()

    def moments(self, panel: Panel) -> Mapping[str, Array]:
        """The paper's moments in a simulated panel. `hhjax.moments` uses this only if you override it."""
        return panel_moments(panel, self._bins, with_hours=len(self._hours) > 1)

    def market_moments(self, equilibrium: Equilibrium) -> Mapping[str, Array]:
        """The same moments from the exact stocks and flows: what `hhjax.moments` returns."""
        return exact_moments(equilibrium)

    @property
    def _needs_panel(self) -> bool:
        return type(self).moments is not MarriageMarket.moments

    @property
    def _bins(self) -> int:
        return self.grids["wage"]  # type: ignore[return-value]

    @property
    def _hours(self) -> Float[np.ndarray, " levels"]:
        grid = self.grids["l"]
        return np.array(grid) if isinstance(grid, tuple) else np.linspace(1, 0, grid or 1)[::-1]

    def _public_weight(self, he: Person, she: Person) -> Array:
        """(5.14). A couple spends the share weight / (1 + weight) of its income on the public good."""
        return _by_education(he, she, self.gamma_1, self.gamma_2, self.gamma_3, self.gamma_4)

    def _utilities(self, he: Person, she: Person) -> tuple[Array, Array]:
        """His and hers with all private consumption, for each level of her hours: (5.13), (5.15)."""
        homophily = (
            self.gamma_0
            + _by_education(he, she, 0.0, self.gamma_5, self.gamma_6, self.gamma_7)
            + (self.gamma_8 + self.gamma_9 * (he.t + 1)) * (he.t + 1)
            + (self.gamma_10 + self.gamma_11 * (she.t + 1)) * (she.t + 1)
        )
        l = jnp.asarray(self._hours, float).reshape(-1, *(1,) * homophily.ndim)
        goods = (1 + self._public_weight(he, she)) * jnp.log(he.wage + she.wage * l)
        shared = homophily / 2 + goods + self.gamma_home * (1 - l)
        return shared, shared + self.gamma_leisure * (1 - l)

    def _appeal(self, surplus: ByCouple) -> ByCouple:
        """The log odds that a meeting ends in marriage: (3.25)."""
        return surplus / self.sigma_0 - self.kappa

    def _meeting_rate(self, searchers: ByType) -> Float[Array, "his_ages her_ages 1 1"]:
        """(5.16), scaled by (5.17) so that there are lambda_0 N_m N_w meetings in all."""
        age, search = jnp.arange(self.T, dtype=float), by_sex(self, "search", self.T)
        nearness = jnp.exp(-self.lambda_1 * jnp.abs(age[:, None] - age)) * search[0][:, None] * search[1]
        by_age = searchers.sum(axis=2) / searchers.sum(axis=(1, 2))[:, None]
        return (self.lambda_0 * nearness / jnp.sum(nearness * by_age[0][:, None] * by_age[1]))[
            ..., None, None
        ]


def _by_education(he: Person, she: Person, neither: float, hers: float, his: float, both: float) -> Array:
    return jnp.where(
        he.education, jnp.where(she.education, both, his), jnp.where(she.education, hers, neither)
    )
