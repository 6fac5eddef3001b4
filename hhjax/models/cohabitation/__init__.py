"""Cohabitation, marriage and divorce with learning about match quality.

Equation numbers are those of Brien, Lillard and Stern (1998), "Notes for Cohabitation Model".
"""

from hhjax.models.cohabitation.model import Cohabitation

__all__ = ["Cohabitation"]
