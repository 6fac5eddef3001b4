"""How far a solution can be trusted. These take and give plain data, so they do not run under jit."""

from hhjax.accuracy.euler import euler_errors
from hhjax.accuracy.policies import policy_errors
from hhjax.accuracy.refinement import Refinement, refine
from hhjax.accuracy.welfare import lifetime_utility, wealth_compensation

__all__ = ["Refinement", "euler_errors", "lifetime_utility", "policy_errors", "refine", "wealth_compensation"]
