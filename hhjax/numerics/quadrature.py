"""Rules for expectations over a standard normal shock."""

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss

Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]


def gauss_hermite(count: int) -> Rule:
    """Gauss-Hermite nodes of a standard normal variable, and their probabilities."""
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def dense_normal(count: int) -> Rule:
    """Even nodes, for integrands with a kink, on which Gauss-Hermite converges badly."""
    nodes = np.linspace(-5, 5, count)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def product_rule(rules: list[Rule]) -> tuple[list[np.ndarray], np.ndarray]:
    """The nodes of each of several independent shocks, and their joint probabilities."""
    nodes = [x.ravel() for x in np.meshgrid(*(rule[0] for rule in rules), indexing="ij")]
    weights = np.ones(1)
    for _, probabilities in rules:
        weights = np.outer(weights, probabilities).ravel()
    return nodes, weights
