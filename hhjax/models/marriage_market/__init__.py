"""The marriage market in equilibrium, and the tools that take it to data."""

from hhjax.models.marriage_market.data import estimate_wages, psid_targets
from hhjax.models.marriage_market.inversion import Inversion, invert
from hhjax.models.marriage_market.model import MarriageMarket
from hhjax.models.marriage_market.stocks import Equilibrium, equilibrium

__all__ = [
    "Equilibrium",
    "Inversion",
    "MarriageMarket",
    "equilibrium",
    "estimate_wages",
    "invert",
    "psid_targets",
]
