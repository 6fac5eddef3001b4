"""The US model of Hallengreen, Jørgensen and Olesen (2026), section 4.

Equation numbers are the paper's. docs/models/time-allocation.md lists where its text and
its results differ; this follows the results.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.declaration.economy import Assets, Continuous, Economy, Household, Marriage
from hhjax.declaration.model import Model, parameter
from hhjax.formulas import crra, lognormal
from hhjax.numerics.grids import crowd_middle, subdivide
from hhjax.numerics.jumps import nearly_linear
from hhjax.numerics.quadrature import gauss_hermite

if TYPE_CHECKING:
    from hhjax.panel import Panel

WAKING_HOURS = 112  # a week
FULL_TIME = 40 / WAKING_HOURS
HOURS = (0.0, FULL_TIME / 2, FULL_TIME)
SKILLS, SKILL_SHARES = gauss_hermite(4)

# Marginal tax rates, and the dollar earnings from which each applies (supplement D).
TAX_RATES = (0.15, 0.28, 0.31, 0.36, 0.396)
SINGLE_BRACKETS = (0, 26_250, 63_550, 132_600, 288_350)
COUPLE_BRACKETS = (0, 43_850, 105_950, 161_450, 288_350)


class TimeAllocation(Model):
    """Couples and singles who work, keep house, save, renegotiate and divorce, from age 25.

    Money is in units of `money_unit` dollars, and time in shares of the endowment `Tbar`.
    """

    T: int = parameter(40, at_least=1)
    beta: float = parameter(0.98, above=0)
    r: float = parameter(0.03, above=-1)
    # Preferences (41)
    rho: float = parameter(1.5, above=0)
    eta_w: float = parameter(2.2842, above=0)
    eta_m: float = parameter(2.7501768, above=0)
    phi_w: float = parameter(3.2182, above=0)
    phi_m: float = parameter(3.28996586, above=0)
    alpha_Q: float = parameter(12.0311, above=0)
    Q_shift: float = parameter(0.5, at_least=0)
    # Home production (42)
    alpha_c: float = parameter(0.4037, above=0, below=1)
    alpha_h: float = parameter(0.9505, above=0, below=2)
    omega: float = parameter(0.38, above=0, below=1)
    zeta: float = parameter(0.4, above=0, below=1)
    # Wages (43) and human capital (44)
    lambda_w: float = 1.8229
    lambda_m: float = 1.96927887
    sigma_e: float = parameter(0.5327, at_least=0)
    gamma_w: float = 0.1239
    gamma_m: float = 0.26329989
    delta: float = parameter(0.1, at_least=0, at_most=1)
    sigma_eps: float = parameter(0.1, at_least=0)
    K_max: float = parameter(10.0, above=0)
    # Marriage (45, 46)
    sigma_psi: float = parameter(7.1848, at_least=0)
    psi_max: float = parameter(100.0, above=0)
    kappa_w: float = parameter(0.5, at_least=0, at_most=1)
    initially_married: float = parameter(0.8, at_least=0, at_most=1)
    commitment: str = "limited"
    # Units
    money_unit: float = parameter(10_000.0, above=0)
    Tbar: float = parameter(1.0, above=0)
    floor: float = parameter(1e-4, at_least=0)  # the income of a household with no worker

    default_grids: ClassVar = {"A": 16, "psi": 11, "mu": 13, "K": 9, "psi_bargaining": 51}
    coarse_grids: ClassVar = {"A": 8, "psi": 7, "mu": 5, "K": 6, "psi_bargaining": 25}
    units: ClassVar = {
        **dict.fromkeys(
            ("A", "C", "c", "savings", "resources", "earnings"), "money units, $10,000 by default"
        ),
        **dict.fromkeys(("l", "h", "f"), "share of waking time"),
        "psi": "utils",
    }
    calibrated: ClassVar = (
        *("lambda_w", "lambda_m", "gamma_w", "gamma_m", "sigma_e", "eta_w", "eta_m"),
        *("phi_w", "phi_m", "alpha_Q", "alpha_c", "alpha_h", "sigma_psi"),
    )
    """The 13 parameters of Table 7."""
    us_estimates: ClassVar = MappingProxyType(
        {"lambda_w": 1.7754, "lambda_m": 2.1344, "gamma_w": 0.1387, "gamma_m": 0.21495, "sigma_e": 0.51538}
        | {"eta_w": 1.7333, "eta_m": 0.32948, "phi_w": 5.0357, "phi_m": 17.022}
        | {"alpha_Q": 11.779, "alpha_c": 0.41145, "alpha_h": 0.91993, "sigma_psi": 3.5902}
    )
    """Their values as calibrated to `hhjax.us_targets()` on the default grids."""

    def declare(self) -> Economy:
        return Economy(
            periods=self.T,
            first_age=25,
            discount=self.beta,
            types={"type_w": SKILL_SHARES, "type_m": SKILL_SHARES},
            household=self._couple(),
            marriage=Marriage(
                single_w=self._single("w"),
                single_m=self._single("m"),
                mu=self.nodes("mu", lambda u: jax.nn.sigmoid(4.5 * crowd_middle(u))),
                commitment=self.commitment,
                share_w=self.kappa_w,
            ),
            initial=lambda draw: {"married": self.initially_married, "A": 0, "K_w": 0, "K_m": 0, "psi": 0},
        )

    def _couple(self) -> Household:
        def Q(c: Array, h_w: Array, h_m: Array) -> Array:
            hers, his = self.alpha_h * h_w**self.zeta, (2 - self.alpha_h) * h_m**self.zeta
            return self._home_good(c, (hers + his) ** (1 / self.zeta))

        def utility(
            c_w: Array, c_m: Array, c: Array, h_w: Array, h_m: Array, f_w: Array, f_m: Array
        ) -> tuple:
            return self._utility("w", c_w, f_w, Q(c, h_w, h_m)), self._utility("m", c_m, f_m, Q(c, h_w, h_m))

        def resources(
            A: Array, type_w: Array, type_m: Array, K_w: Array, K_m: Array, l_w: Array, l_m: Array
        ) -> Array:
            earnings = self._earnings("w", type_w, K_w, l_w) + self._earnings("m", type_m, K_m, l_m)
            return self._resources(A, earnings, COUPLE_BRACKETS)

        return Household(
            assets=Assets("A", self._asset_nodes(), resources=resources),
            states={
                "psi": Continuous(
                    self.nodes("psi", lambda u: self.psi_max * crowd_middle(u)),
                    shock=lambda psi, z: jnp.clip(psi + self.sigma_psi * z, -self.psi_max, self.psi_max),
                    resolution=len(self.nodes("psi_bargaining", lambda u: u)),
                ),
                "K_w": self._human_capital(lambda K_w, l_w: self._experience(K_w, l_w)),
                "K_m": self._human_capital(lambda K_m, l_m: self._experience(K_m, l_m)),
            },
            choices={"l_w": HOURS, "l_m": HOURS},
            spending=("c_w", "c_m", "c"),
            endowments={("h_w", "f_w"): lambda l_w: 1 - l_w, ("h_m", "f_m"): lambda l_m: 1 - l_m},
            utility=utility,
            bonus=lambda psi: psi,
            consumption_range=self._consumption_range(),
            outputs={
                "Q": Q,
                "earnings_w": lambda type_w, K_w, l_w: self._earnings("w", type_w, K_w, l_w),
                "earnings_m": lambda type_m, K_m, l_m: self._earnings("m", type_m, K_m, l_m),
            },
        )

    def _single(self, sex: str) -> Household:
        def Q(c: Array, h: Array) -> Array:
            return self._home_good(c, (self.alpha_h if sex == "w" else 2 - self.alpha_h) * h)

        earnings = partial(self._earnings, sex)
        # Singles get finer grids: they cost next to nothing, and they set the outside options.
        return Household(
            assets=Assets(
                "A",
                subdivide(self._asset_nodes() / 2, 2),
                resources=lambda A, type, K, l: self._resources(A, earnings(type, K, l), SINGLE_BRACKETS),
            ),
            states={"K": self._human_capital(self._experience, finer=4)},
            choices={"l": HOURS},
            spending=("c_j", "c"),
            endowments={("h", "f"): lambda l: 1 - l},
            utility=lambda c_j, c, h, f: self._utility(sex, c_j, f, Q(c, h)),
            consumption_range=self._consumption_range(),
            outputs={"Q": Q, "earnings": earnings},
        )

    def _utility(self, sex: str, c_j: Array, f: Array, Q: Array) -> Array:
        phi, eta = (self.phi_w, self.eta_w) if sex == "w" else (self.phi_m, self.eta_m)
        return crra(c_j, self.rho) + phi * crra(self.Tbar * f, eta) + self.alpha_Q * jnp.log(Q + self.Q_shift)

    def _home_good(self, c: Array, housework: Array) -> Array:
        inputs = self.alpha_c * c**self.omega + (1 - self.alpha_c) * (self.Tbar * housework) ** self.omega
        return inputs ** (1 / self.omega)

    def _earnings(self, sex: str, type: Array, K: Array, l: Array) -> Array:
        mean, gamma = (self.lambda_w, self.gamma_w) if sex == "w" else (self.lambda_m, self.gamma_m)
        return jnp.exp(mean + self.sigma_e * jnp.asarray(SKILLS, float)[type] + gamma * K) * l * self.Tbar

    def _resources(self, A: Array, earnings: Array, brackets: tuple[int, ...]) -> Array:
        """The budget (47, 48)."""
        steps = zip(np.diff(TAX_RATES, prepend=0).tolist(), brackets, strict=True)
        tax = sum(rise * jnp.maximum(earnings - start / self.money_unit, 0) for rise, start in steps)
        return (1 + self.r) * A + jnp.where(earnings > 0, earnings - tax, self.floor)

    def _experience(self, K: Array, l: Array) -> Array:
        return jnp.minimum((1 - self.delta) * K + l, self.K_max)

    def _human_capital(self, drift: Callable, finer: int = 1) -> Continuous:
        return Continuous(
            subdivide(self.nodes("K", lambda u: self.K_max * (6**u - 1) / 5), finer),
            drift=drift,
            shock=lambda K, z: jnp.minimum(K * lognormal(z, self.sigma_eps), self.K_max),
        )

    def _asset_nodes(self) -> Array:
        return self.nodes("A", lambda u: 3e6 / self.money_unit * u**3)

    def _consumption_range(self) -> tuple[float, float]:
        return 1 / self.money_unit, 1e7 / self.money_unit

    @nearly_linear
    def moments(self, panel: "Panel") -> Mapping[str, Array]:
        """The 13 moments of Table 6."""
        married, dollars = panel["married"], self.money_unit
        young, prime, surveyed = panel.aged(25, 34), panel.aged(35, 44), panel.aged(25, 41)
        yearly_hours = 52 * WAKING_HOURS
        moments = {}
        for sex in "wm":
            full_time = married * panel.indicator(f"l_{sex}", lambda l: l > 0.75 * FULL_TIME)
            earnings = panel[f"earnings_{sex}"] * dollars / 1000
            moments[f"earnings_{sex}_25_34"] = panel.mean(earnings, where=full_time * young)
            moments[f"earnings_{sex}_35_44"] = panel.mean(earnings, where=full_time * prime)
            employed = panel.indicator(f"l_{sex}", lambda l: l > 0)
            moments[f"employment_{sex}_35_44"] = panel.mean(employed, where=married * prime)
            moments[f"work_hours_{sex}"] = yearly_hours * panel.mean(panel[f"l_{sex}"], where=surveyed)
            moments[f"home_hours_{sex}"] = yearly_hours * panel.mean(panel[f"h_{sex}"], where=surveyed)
        per_person = [
            married * panel["C"] / 2**0.7 + (1 - married) * panel[f"C_single_{sex}"] for sex in "wm"
        ]
        low, high = panel.quantile(jnp.stack(per_person), [0.1, 0.9])
        moments["consumption_p90_p10"] = high / low
        moments["consumption_usd"] = panel.mean(panel["C"] * dollars / 2**0.5, where=married)
        moments["share_married_35_44"] = panel.mean(married, where=prime)
        return moments
