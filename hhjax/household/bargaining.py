"""Bargaining over the woman's weight mu, given each spouse's surplus on a grid of weights.

Surpluses run along axis 0 and are linear between nodes. Hers rises with mu and his falls.
Any further axes are a batch, so `vmap` and broadcasting both work. An incoming `mu` of
None stands for every node in turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hhjax.numerics.division import quotient
from hhjax.numerics.interpolation import as_column, linear_stencil, pick, takes
from hhjax.numerics.smoothing import indicator
from hhjax.numerics.staging import stage

Nodes = Float[Array, " nodes"]
Surplus = Float[Array, "nodes *batch"]
Values = Float[Array, "*batch"]

_ROUNDING = 1e-6


class Bargain(NamedTuple):
    """The outcome. Where the couple parts, the rest is what came nearest to an agreement."""

    mu: Values
    surplus_w: Values
    surplus_m: Values
    together: Bool[Array, "*batch"]
    margin: Values
    """The utility by which the marriage holds; negative where it ends."""


class _Point(NamedTuple):
    mu: Values
    surplus_w: Values
    surplus_m: Values


def _point(nodes: Nodes, S_w: Surplus, S_m: Surplus, cell: Int[Array, "*batch"], share: Values) -> _Point:
    ends = [(pick(nodes, cell), pick(nodes, cell + 1)), _ends(S_w, cell), _ends(S_m, cell)]
    return _Point(*((1 - share) * left + share * right for left, right in ends))


def _ends(row: Surplus, cell: Int[Array, "*batch"]) -> tuple[Values, Values]:
    left, right = takes(row, cell[None], 2)
    return left[0], right[0]


def _incoming(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None) -> _Point:
    if mu is None:
        return _Point(as_column(nodes, S_w), S_w, S_m)
    mu = jnp.broadcast_to(jnp.asarray(mu, float), S_w.shape[1:])
    line = linear_stencil(nodes, jnp.clip(mu, nodes[0], nodes[-1]))
    return _point(nodes, S_w, S_m, line.start, line.weights[1])._replace(mu=mu)


def _rises_in(row: Surplus) -> Int[Array, "*batch"]:
    """The cell in which a row first reaches zero, or the end cell nearest to doing so."""
    cell = jnp.full(row.shape[1:], len(row) - 2, jnp.int32)
    for k in range(len(row) - 2, 0, -1):
        cell = jnp.where(row[k] >= 0, k - 1, cell)
    return stage(cell)


def _zero_share(left: Values, right: Values) -> Values:
    """Where in its cell a rising line reaches zero, held to the cell."""
    crosses = (left < 0) & (right >= 0)
    return jnp.where(crosses, quotient(left, jnp.where(crosses, left - right, -1)), left < 0)


def _acceptable(nodes: Nodes, S_w: Surplus, S_m: Surplus) -> tuple[_Point, _Point, Array]:
    """The lowest weight that she accepts, the highest that he does, and whether any suits both."""
    hers, his = _rises_in(S_w), len(nodes) - 2 - _rises_in(S_m[::-1])
    shares = stage((_zero_share(*_ends(S_w, hers)), 1 - _zero_share(*_ends(S_m, his)[::-1])))
    low, high = stage((_point(nodes, S_w, S_m, hers, shares[0]), _point(nodes, S_w, S_m, his, shares[1])))
    can_be_content = (jnp.maximum(*_ends(S_w, hers)) >= 0) & (jnp.maximum(*_ends(S_m, his)) >= 0)
    return low, high, stage(can_be_content & (low.mu <= high.mu))


def _even_split(nodes: Nodes, S_w: Surplus, S_m: Surplus) -> tuple[_Point, Values]:
    """The weight that is best for the worse-off spouse, and that spouse's surplus."""
    cell = _rises_in(S_w - S_m)
    (w0, w1), (m0, m1) = _ends(S_w, cell), _ends(S_m, cell)
    point = _point(nodes, S_w, S_m, cell, _zero_share(w0 - m0, w1 - m1))
    return point, jnp.minimum(point.surplus_w, point.surplus_m)


def _where(condition: Array, a: _Point, b: _Point) -> _Point:
    return _Point(*(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def limited_commitment(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None = None) -> Bargain:
    """Keep mu if both accept it, else move it just enough, else divorce.

    This is equation (39) and supplement B of Hallengreen, Jørgensen and Olesen (2026).
    """
    agreed, together = _least_move(nodes, S_w, S_m, mu)
    nearest, margin = _even_split(nodes, S_w, S_m)
    return Bargain(*_where(together, agreed, nearest), together, margin)


def _least_move(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None) -> tuple[_Point, Array]:
    low, high, together = _acceptable(nodes, S_w, S_m)
    kept = _incoming(nodes, S_w, S_m, mu)
    she_objects = (kept.mu < low.mu) & (S_w[0] < 0)
    he_objects = (kept.mu > high.mu) & (S_m[-1] < 0)
    return _where(she_objects, low, _where(he_objects, high, kept)), together


def nash_bargain(nodes: Nodes, S_w: Surplus, S_m: Surplus, power: ArrayLike = 0.5) -> Bargain:
    """The weight that maximises S_w^power S_m^(1 - power): a new couple's, or no commitment.

    The couple's plan at mu maximises mu S_w + (1 - mu) S_m over all plans. So where
    (1 - power) mu S_w = power (1 - mu) S_m, no plan has a higher product, by the inequality
    of arithmetic and geometric means. That root is the global maximum, and it does not
    stick to nodes as a search on interpolated products does.
    """
    low, high, together = _acceptable(nodes, S_w, S_m)
    mu = as_column(nodes, S_w)
    hers, his = 1 - jnp.asarray(power, float), jnp.asarray(power, float)
    balance = hers * mu * S_w - his * (1 - mu) * S_m
    # Outside the acceptable weights a node of 0 or 1 can hide the sign; see them as unbalanced.
    cell = _rises_in(jnp.where(S_w < 0, -1, jnp.where(S_m < 0, 1, balance)))
    (w0, w1), (m0, m1), (left, right) = _ends(S_w, cell), _ends(S_m, cell), _ends(balance, cell)
    # Within the cell the balance is the quadratic left + b share + a share^2.
    a = (pick(nodes, cell + 1) - pick(nodes, cell)) * (hers * (w1 - w0) + his * (m1 - m0))
    crosses = (left < 0) & (right > 0)
    # The root is the same in any unit, and in this one float32 can hold the squares.
    per_rise = lax.stop_gradient(1 / jnp.where(crosses, right - left, 1))
    left, a, b = left * per_rise, a * per_rise, (right - left - a) * per_rise
    root = jnp.sqrt(jnp.where(crosses, b * b - 4 * a * left, 1))
    share = jnp.where(crosses, -2 * left / jnp.where(crosses, b + root, 1), left < 0)
    point = _point(nodes, S_w, S_m, cell, share)
    agreed = _where(point.mu < low.mu, low, _where(point.mu > high.mu, high, point))
    nearest, margin = _even_split(nodes, S_w, S_m)
    return Bargain(*_where(together, agreed, nearest), together, margin)


def full_commitment(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None = None) -> Bargain:
    """Keep mu and stay married, whatever the surpluses."""
    kept = _incoming(nodes, S_w, S_m, mu)
    return Bargain(*kept, jnp.ones(kept.surplus_w.shape, bool), jnp.full(kept.surplus_w.shape, 1e30))


def mutual_consent(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None = None) -> Bargain:
    """Keep mu, and divorce only if both prefer it."""
    kept = _incoming(nodes, S_w, S_m, mu)
    margin = jnp.maximum(kept.surplus_w, kept.surplus_m)
    return Bargain(*kept, margin >= 0, margin)


def bargain(
    commitment: str, nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: ArrayLike | None, power: ArrayLike
) -> Bargain:
    """The protocol that a `Marriage` names."""
    if commitment == "none":
        return nash_bargain(nodes, S_w, S_m, power)
    protocols = {"limited": limited_commitment, "full": full_commitment, "mutual": mutual_consent}
    return protocols[commitment](nodes, S_w, S_m, mu)


def is_cramped(
    nodes: Nodes, S_w: Surplus, S_m: Surplus, outcome: Bargain, by_nash: bool
) -> Bool[Array, "*batch"]:
    """Whether a weight beyond the nodes is in use, or might have changed the `outcome`."""

    def at_top(nodes: Nodes, own: Surplus, other: Surplus, mu: Values) -> Array:
        top, room = nodes[-1], 1 - nodes[-1]
        # She gains less than along a line, and he loses at least top / room for each unit that she gains.
        could_gain = own[-1] + (own[-1] - own[-2]) * room / (top - nodes[-2]) >= 0
        could_agree = (own[-1] < 0) & could_gain & (top * own[-1] + room * other[-1] > 0)
        is_held = (mu > top + (-_ROUNDING if by_nash else _ROUNDING)) & (room > 0)
        return jnp.where(outcome.together, is_held, could_agree)

    return at_top(nodes, S_w, S_m, outcome.mu) | at_top(1 - nodes[::-1], S_m[::-1], S_w[::-1], 1 - outcome.mu)


def is_on_a_jump(nodes: Nodes, S_w: Surplus, S_m: Surplus, mu: Values) -> Bool[Array, "*batch"]:
    """Whether the surpluses change over twice as fast in the cell of `mu` as in either cell beside it."""
    nodes, rises = as_column(nodes, S_w), jnp.diff(S_w - S_m, axis=0)
    slopes, holds_mu = rises / jnp.diff(nodes, axis=0), (nodes[:-1] <= mu[None]) & (mu[None] < nodes[1:])
    # Where the weight hardly matters, the slopes are rounding.
    counts = holds_mu & (100 * rises > jnp.abs(S_w[1:]) + jnp.abs(S_m[1:]))
    return jnp.any(counts[1:-1] & (slopes[1:-1] > 2 * jnp.maximum(slopes[:-2], slopes[2:])), axis=0)


def surpluses_kept(
    commitment: str, nodes: Nodes, S_w: Surplus, S_m: Surplus, power: ArrayLike, bandwidth: Array | None
) -> list[Surplus]:
    """What `bargain` leaves of each spouse's surplus, from every node: nothing where they part."""
    if commitment == "limited":
        # How near a parting couple came to agree is a third of the work, and not needed here.
        agreed, together = _least_move(nodes, S_w, S_m, None)
        return [together * agreed.surplus_w, together * agreed.surplus_m]
    outcome = bargain(commitment, nodes, S_w, S_m, None, power)
    # Under the other protocols only `windfalls` jump where the marriage ends.
    jumps = commitment == "mutual"
    stays = indicator(outcome.together, outcome.margin, bandwidth) if jumps else outcome.together
    return [jnp.broadcast_to(stays * s, S_w.shape) for s in (outcome.surplus_w, outcome.surplus_m)]


def windfalls(S_w: Surplus, S_m: Surplus, share_content: Callable[[Values], Values]) -> list[Values]:
    """What to add to each spouse's kept surplus, so that it is smooth where the marriage ends.

    Usually a bargain leaves both with nothing there. But if little can be transferred, as when consumption
    is public, one spouse refuses even the last weight while the other still gains, and that gain jumps.
    `share_content` is a smooth stand-in for whether a surplus is at least zero.
    """
    ends = [(S_w[0], S_m[0]), (S_m[-1], S_w[-1])]
    return [(share_content(other) - (other >= 0)) * jnp.maximum(own - other, 0) for own, other in ends]
