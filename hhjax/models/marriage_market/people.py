"""The two sides of the market: how many people are of each type, and how their wages move.

Arrays run over sex (men, then women), age and kind. A kind is a level of education and a bin
of wages, numbered education * bins + bin. The bins of one age and education are equally likely.
"""

from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

if TYPE_CHECKING:
    from hhjax.models.marriage_market.model import MarriageMarket

ByType = Float[Array, "2 ages kinds"]
ByCouple = Float[Array, "his_ages her_ages his_kinds her_kinds"]

SEXES = ("m", "w")
FIRST_AGE, YEARS_IN_PERIOD = 22, 2

_ANGLES = 40


class Person(NamedTuple):
    """The traits of any number of people. They broadcast."""

    t: Array
    education: Array
    wage: Array


class People(NamedTuple):
    mass: ByType
    log_wage: ByType
    survival: Float[Array, "2 ages"]
    transition: Float[Array, "2 ages kinds next_kinds"]

    @property
    def traits(self) -> Person:
        _, t, kind = jnp.indices(self.mass.shape)
        return Person(t, kind // (self.mass.shape[-1] // 2), jnp.exp(self.log_wage))

    def expect(self, x: ByType) -> ByType:
        """Next period's expected `x`, which is zero for those who leave."""
        ahead = jnp.pad(x[:, 1:], ((0, 0), (0, 1), (0, 0)))
        return self.survival[..., None] * jnp.sum(self.transition * ahead[:, :, None], axis=-1)

    def searching(self, single: ByType) -> ByType:
        """The share of each type that was single last period or has just entered: (3.21), (3.22)."""
        moved = jnp.sum(self.transition * single[..., None], axis=-2)
        return jnp.pad(moved[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=1)


def his(x: Array) -> Array:
    """The men's part of an array by type, on the axes of couples."""
    return x[0][:, None, :, None]


def hers(x: Array) -> Array:
    return x[1][None, :, None, :]


def over_partners(x: ByCouple, mass: ByType) -> ByType:
    """For each type, the sum of `x` over the other sex with weights `mass`."""
    return jnp.stack([jnp.sum(x * hers(mass), axis=(1, 3)), jnp.sum(x * his(mass), axis=(0, 2))])


def sandwich(left: Array, x: Array, right: Array) -> Array:
    """left @ x @ right' on the last two axes, at full precision on GPUs too."""
    product = jnp.matmul(left, x, precision=lax.Precision.HIGHEST)
    return jnp.matmul(product, right.mT, precision=lax.Precision.HIGHEST)


def _edges(bins: int) -> Float[np.ndarray, " edges"]:
    return np.array([-np.inf, *(NormalDist().inv_cdf(k / bins) for k in range(1, bins)), np.inf])


def _standard_nodes(bins: int) -> Float[np.ndarray, " bins"]:
    """The mean of a standard normal variable in each bin, stretched to a variance of one."""
    means = -np.diff(np.exp(-(_edges(bins) ** 2) / 2))
    return means / means.std()


def copula_transition(
    rank_correlation: Float[Array, "*batch"], bins: int
) -> Float[Array, "*batch bins bins"]:
    """The chances of moving between bins under a Gaussian copula. Rows and columns sum to one.

    The bivariate normal distribution function departs from independence by an integral over the
    arcsine of the correlation (Plackett's identity), which is zero on the outer edges.
    """
    top = jnp.arcsin(2 * jnp.sin(jnp.pi / 6 * rank_correlation))[..., None, None, None]
    points, weights = (jnp.asarray(x, top.dtype) for x in leggauss(_ANGLES))
    inner = jnp.asarray(_edges(bins)[1:-1], top.dtype)
    x, y, angle = inner[:, None, None], inner[None, :, None], top * (points + 1) / 2
    density = jnp.exp((x * y * jnp.sin(angle) - (x**2 + y**2) / 2) / jnp.cos(angle) ** 2)
    excess = jnp.sum(top * weights * density, axis=-1) / (4 * jnp.pi)
    excess = jnp.pad(excess, [(0, 0)] * rank_correlation.ndim + [(1, 1)] * 2)
    # Rounding can leave the chance of a far move just below zero.
    return jnp.maximum(1 / bins + bins * jnp.diff(jnp.diff(excess, axis=-1), axis=-2), 0)


def move_couples(his_transition: Array, couples: Array, people: People) -> Array:
    """Where the couples with husbands of one age are next period, by the wife's age then."""
    moved = sandwich(his_transition.mT, couples, people.transition[1].mT)
    return jnp.concatenate([jnp.zeros_like(moved[..., :1, :, :]), moved[..., :-1, :, :]], axis=-3)


def by_sex(model: "MarriageMarket", name: str, *shape: int) -> Array:
    return jnp.stack([jnp.broadcast_to(getattr(model, f"{name}_{sex}"), shape) for sex in SEXES])


def people_of(model: "MarriageMarket") -> People:
    ages, bins = model.T, model._bins
    survival = by_sex(model, "psi", ages) * (np.arange(ages) < ages - 1)
    entering = jnp.stack([model.sex_ratio, 1])[:, None] / ages
    cohort = entering * jnp.cumprod(jnp.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1), axis=1)
    college = by_sex(model, "college", 1)
    mass = cohort[..., None] * jnp.repeat(jnp.hstack([1 - college, college]), bins, axis=1)[:, None] / bins

    mean, spread, rank_correlation = (by_sex(model, name, ages, 2) for name in ("mu", "sigma", "rho"))
    log_wage = mean[..., None] + spread[..., None] * jnp.asarray(_standard_nodes(bins), mean.dtype)
    same_education = jnp.eye(2, dtype=mean.dtype)[:, None, :, None]
    transition = copula_transition(rank_correlation, bins)[..., None, :] * same_education
    return People(mass, log_wage.reshape(mass.shape), survival, transition.reshape(*mass.shape, -1))
