"""The steps of the interpolated endogenous grid method, as pure functions to use alone.

allocate -> invert_marginal_utility -> egm_step -> upper_envelope -> choose
-> limited_commitment (or another protocol) -> transition_matrix and expect
"""

from hhjax.household.allocation import Allocation, allocate
from hhjax.household.bargaining import (
    Bargain,
    full_commitment,
    limited_commitment,
    mutual_consent,
    nash_bargain,
)
from hhjax.household.choice import Choice, choose
from hhjax.household.deposit import optimal_deposit
from hhjax.household.egm import EndogenousGrid, egm_step
from hhjax.household.envelope import envelope_policy, optimal_savings, upper_envelope
from hhjax.household.expectation import expect, transition_matrix
from hhjax.household.inverse import InverseMarginalUtility, invert_marginal_utility
from hhjax.household.segments import Envelope
from hhjax.household.two_assets import Continuation, DepositPlan
from hhjax.numerics.quadrature import gauss_hermite

__all__ = [
    "Allocation",
    "Bargain",
    "Choice",
    "Continuation",
    "DepositPlan",
    "EndogenousGrid",
    "Envelope",
    "InverseMarginalUtility",
    "allocate",
    "choose",
    "egm_step",
    "envelope_policy",
    "expect",
    "full_commitment",
    "gauss_hermite",
    "invert_marginal_utility",
    "limited_commitment",
    "mutual_consent",
    "nash_bargain",
    "optimal_deposit",
    "optimal_savings",
    "transition_matrix",
    "upper_envelope",
]
