"""Figures. Each draws on `ax`, or on new matplotlib axes, and returns the axes.

Labels take their units from the model's `units`. matplotlib is imported with the first figure.
"""

from hhjax.plots.couples import bargaining, surpluses
from hhjax.plots.fits import fit, history, sensitivity
from hhjax.plots.lives import impulse_response, profile
from hhjax.plots.policies import envelope, inverse, policy

__all__ = [
    "bargaining",
    "envelope",
    "fit",
    "history",
    "impulse_response",
    "inverse",
    "policy",
    "profile",
    "sensitivity",
    "surpluses",
]
