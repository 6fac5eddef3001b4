"""The model's parameters, grids and moments."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hhjax.declaration.model import Grid, Model, parameter
from hhjax.models.cohabitation.solver import CohabitationSolver
from hhjax.models.cohabitation.states import COVARIATE_EFFECTS, covariate_names
from hhjax.numerics.tracing import is_traced
from hhjax.panel import Panel


class Cohabitation(Model):
    """A person is single, cohabiting or married, and learns the quality of a match by living in it.

    After Brien, Lillard and Stern (1998), who give no values: the defaults are illustrative.
    A triple is for (single, cohabiting, married) and a pair for (cohabiting, married).
    """

    T: int = parameter(20, at_least=2)
    T_after: int = 20  # the periods lived after the last decision
    first_age: int = 18
    max_duration: int = parameter(5, at_least=1)
    max_children: int = parameter(3, at_least=1)
    max_child_age: int = parameter(3, at_least=1)
    covariates: str = ""  # their names, such as "religious, education"; each has a grid
    beta: float = parameter(0.9, above=0)

    # Match quality and its signals, (1.1)
    mu: float = 0.0
    sigma_mu: float = parameter(0.3, at_least=0)
    sigma_theta: float = parameter(1.0, above=0)
    sigma_eta: float = parameter(1.0, above=0)
    rho: float = parameter(0.8, at_least=0, below=1)

    # Flows, (2.2)
    alpha_cohabit: float = -0.2
    alpha_married: float = 0.0
    alpha_children: Any = (0.0, 0.1, 0.1)
    alpha_youngest: Any = (0.0, 0.0, 0.0)
    alpha_duration: Any = (0.0, 0.0, 0.0)
    alpha_t: Any = (0.0, 0.0)
    alpha_x: Any = ((0.0, 0.0),)  # a row for each covariate

    # Separation costs, (2.3)
    D_cohabit: float = parameter(0.5, at_least=0)
    D_married: float = parameter(2.5, at_least=0)
    delta_children: Any = (0.1, 0.2)
    delta_youngest: Any = (0.0, 0.0)
    delta_x: Any = ((0.0, 0.0),)

    # The log odds of a conception, (2.5)
    gamma_0: Any = (-3.5, -2.2, -1.2)
    gamma_children: Any = (-0.4, -0.4, -0.4)
    gamma_youngest: Any = (0.0, 0.0, 0.0)
    gamma_duration: Any = (0.0, 0.0, 0.0)
    gamma_t: Any = (-0.03, -0.03, -0.03)
    gamma_x: Any = ((0.0, 0.0, 0.0),)

    default_grids: ClassVar = {"quadrature": 3, "theta_hat": 25, "epsilon": 25}
    units: ClassVar = {
        **dict.fromkeys(("mu", "theta_hat", "epsilon", "epsilon_together", "epsilon_marry"), "utils"),
        **dict.fromkeys(("V_single", "V_cohabiting", "V_married"), "utils"),
        **dict.fromkeys(("duration", "youngest"), "periods"),
    }
    _solver: ClassVar = CohabitationSolver()

    def __post_init__(self) -> None:
        super().__post_init__()
        # Effects that are all zero follow the number of covariates, so only the others need giving.
        for name in COVARIATE_EFFECTS:
            effect = getattr(self, name)
            if np.ndim(effect) == 2 and not is_traced(effect) and not effect.any():
                rows = max(len(covariate_names(self)), 1)
                object.__setattr__(self, name, np.zeros((rows, effect.shape[1])))

    @property
    def grids(self) -> dict[str, Grid]:
        """Every grid by name: its count or its nodes. A covariate's are 0 and 1 by default."""
        return dict.fromkeys(covariate_names(self), 2) | super().grids

    def moments(self, panel: Panel) -> Mapping[str, Array]:
        """Shares of all rows, and events per period at risk, which are 0 if nobody is at risk."""
        before = lambda name: jnp.pad(panel[name][:, :-1], ((0, 0), (1, 0)))

        def rate(event: Array, at_risk: Array) -> Array:
            exposed = panel.mean(at_risk)
            return panel.mean(event * at_risk) / jnp.where(exposed > 0, exposed, 1)

        return {
            "share_cohabiting": panel.mean(panel["cohabiting"]),
            "share_married": panel.mean(panel["married"]),
            "share_cohabited_first": rate(panel["cohabited"], panel["married"]),
            "marriage_rate_cohabiting": rate(panel["married"], before("cohabiting")),
            "separation_rate": rate(panel["separation"], before("cohabiting")),
            "divorce_rate": rate(panel["divorce"], before("married")),
            "birth_rate": rate(panel["birth"], panel["t"] > 0),
        }
