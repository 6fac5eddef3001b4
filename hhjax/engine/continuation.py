"""From a period's values to the discounted expected value of saving in the period before."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hhjax.declaration.formulas import arguments, evaluate, per_member
from hhjax.engine.marriage import marriage_of
from hhjax.engine.problem import Period, Problem
from hhjax.household.bargaining import surpluses_kept, windfalls
from hhjax.household.expectation import PRECISION, expect, transition_matrix
from hhjax.numerics.columns import column_by_column
from hhjax.numerics.curves import interpolate_curve
from hhjax.numerics.grids import subdivide
from hhjax.numerics.interpolation import as_column, as_matrix, cubic_stencil, total
from hhjax.numerics.quadrature import Rule, dense_normal, gauss_hermite, product_rule
from hhjax.numerics.smoothing import indicator, share_above_zero
from hhjax.numerics.staging import block_elements, divisor_near, stage

Members = Float[Array, "members mu *states"]

_SMOOTH_NODES = 7
_KINKED_CELLS, _RESOLUTION_SERVED = 100, 128


def rule(period: Period, resolution: int | None = None) -> Rule:
    """The shock to a state with a resolution keeps pace with it, or its own nodes would show as steps."""
    count = period.model.grids["quadrature"]
    if isinstance(count, int):
        return gauss_hermite(count)
    if not resolution:
        return gauss_hermite(_SMOOTH_NODES)
    return dense_normal(1 + _KINKED_CELLS * math.ceil(resolution / _RESOLUTION_SERVED))


def resolved_state(problem: Problem) -> str | None:
    """The state on whose finer grid a couple bargains. Of several, the first that its bonus reads."""
    names = [k for k, s in problem.shocked().items() if s.resolution and problem.members == 2]
    return min(names, key=lambda name: name not in arguments(problem.household.bonus), default=None)


def _shock_matrix(problem: Problem, name: str, nodes: Array) -> Array:
    state = problem.shocked()[name]
    assert state.shock is not None
    before = problem.before.nodes[name]
    return transition_matrix(before, nodes, state.shock, rule(problem.period, state.resolution))


def _spans(couple: Problem, name: str, fine: Float[Array, " fine"]) -> Float[Array, " fine"]:
    """For how many cells of the fine grid each node stands: one, or more if the shock's nodes are sparser."""
    state, dense = couple.shocked()[name], couple.period.model.grids["quadrature"] is None
    shock, nodes = state.shock, rule(couple.period, state.resolution)[0]
    assert shock is not None
    step = jnp.asarray(nodes[1] - nodes[0] if dense else 0, float)
    return jnp.maximum(
        jnp.abs(shock(fine, step) - shock(fine, 0 * step)) / jnp.asarray(jnp.gradient(fine)), 1
    )


def _share_content(S: Float[Array, "... fine batch"], spans: Float[Array, " fine"]) -> Array:
    """The part of each node's span in which a surplus is positive.

    Values jump at a divorce. Judged by nodes alone they would rise in steps with savings, and C would zigzag.
    """
    rise = jnp.abs(jnp.asarray(jnp.gradient(S, axis=S.ndim - 2)))
    return share_above_zero(S, rise * spans.reshape(*(1,) * (S.ndim - 2), -1, 1))


def value_of_entering_married(
    couple: Problem, staying: Members, outside: Members, bandwidth: Array | None
) -> Members:
    """Each spouse's value before bargaining, and before the shock to the resolved state.

    It is the outside option and the surplus that bargaining leaves. But 32 bits would lose the value of
    `staying` in that sum if the option is far worse, so there a spouse who is sure to gain starts from it.
    """
    marriage, name = marriage_of(couple.period), resolved_state(couple)
    surplus, careful = staying - outside, staying.dtype == jnp.float32
    either_may_leave = marriage.commitment in ("limited", "none")

    def gains(S_w: Float[Array, "mu *batch"], S_m: Float[Array, "mu *batch"]) -> list[Array]:
        return surpluses_kept(marriage.commitment, couple.weights, S_w, S_m, marriage.nash_power, bandwidth)

    if name is None:
        kept = jnp.stack(gains(*surplus.reshape(*surplus.shape[:2], -1))).reshape(surplus.shape)
        if either_may_leave and bandwidth is not None:
            jumps = windfalls(surplus[0], surplus[1], lambda S: indicator(S >= 0, S, bandwidth))
            kept += jnp.stack(jumps)[:, None]
        if not careful:
            return outside + kept
        return jnp.where(surplus > 0, staying + (kept - surplus), outside + kept)

    # The surplus is smooth in this state, but what bargaining makes of it is not.
    nodes, axis = couple.nodes[name], 2 + couple.axes.index(name)
    splits = math.ceil(((couple.shocked()[name].resolution or 0) - 1) / (len(nodes) - 1))
    fine = subdivide(nodes, max(splits, 1))
    between, shock = cubic_stencil(nodes, fine), _shock_matrix(couple, name, fine)
    share_content = partial(_share_content, spans=_spans(couple, name, fine))

    def block(coarse: Float[Array, "2 mu nodes batch"], sure: Bool[Array, "2 mu 1 batch"] | None) -> Array:
        def refine(rows: Array) -> Array:
            return stage(
                total([w[None, :, None] * rows[:, between.start + k] for k, w in enumerate(between.weights)])
            )

        refined = [refine(rows) for rows in coarse]
        kept = gains(*(rows.reshape(len(rows), -1) for rows in refined))
        if marriage.commitment == "mutual":
            margin = jnp.maximum(*refined)
            unseen = jax.lax.stop_gradient(share_content(margin) - (margin >= 0))
            kept = [x + (unseen * S).reshape(x.shape) for x, S in zip(kept, refined, strict=True)]
        if either_may_leave:
            jumps = stage(windfalls(refined[0], refined[1], share_content))
            kept = [x + jump.reshape(1, -1) for x, jump in zip(kept, jumps, strict=True)]
        if sure is not None:
            kept = [x - jnp.where(sure[k], refined[k], 0).reshape(x.shape) for k, x in enumerate(kept)]
        return jnp.stack([expect(shock, x.reshape(refined[0].shape), 1) for x in stage(kept)])

    def gain_and_sure(coarse: Float[Array, "2 mu nodes batch"]) -> tuple[Array, Array | None]:
        # Decided here alone, as XLA may round a surplus that it works out twice to either side of zero.
        sure = stage(jnp.all(coarse > 0, axis=2, keepdims=True)) if careful else None
        return column_by_column(lambda: block(coarse, sure)), sure

    columns = jnp.moveaxis(surplus, axis, 2)
    width = divisor_near(
        math.prod(columns.shape[3:]), 2 * block_elements() // (len(fine) * len(couple.weights))
    )
    blocks = jnp.moveaxis(columns.reshape(*columns.shape[:3], -1, width), 3, 0)
    whole = lambda x: jnp.moveaxis(x, 0, 3).reshape(*x.shape[1:4], *columns.shape[3:])
    gain, sure = jax.tree.map(lambda x: jnp.moveaxis(whole(x), 2, axis), jax.lax.map(gain_and_sure, blocks))
    if outside.shape[axis] > 1:
        outside = expect(_shock_matrix(couple, name, nodes), outside, axis)
    if careful:
        from_coarse = jnp.matmul(shock, as_matrix(between, len(nodes)), precision=PRECISION)
        outside = jnp.where(sure, expect(from_coarse, staying, axis), outside)
    return outside + gain


def _asset_shocks(problem: Problem) -> tuple[dict[str, Array], Float[Array, "draws 1"]]:
    """What `arrival` and `growth` read at each draw, and its probability times the growth."""
    assets = problem.household.assets
    draws, probabilities = product_rule([rule(problem.period)] * len(assets.shocks))
    variables = problem.fixed | {"savings": problem.asset_nodes}
    variables |= {name: jnp.asarray(z, float)[:, None] for name, z in zip(assets.shocks, draws, strict=True)}
    growth = evaluate(1.0 if assets.growth is None else assets.growth, variables)
    return variables, jnp.asarray(probabilities, float)[:, None] * growth


def growth_factors(problem: Problem) -> Float[Array, "..."]:
    """At each draw of the shocks."""
    return evaluate(problem.household.assets.growth, _asset_shocks(problem)[0])


def expected_growth(problem: Problem) -> Float[Array, ""]:
    """What `expected_value` makes of a constant one."""
    return jnp.ones(()) if problem.household.assets.growth is None else _asset_shocks(problem)[1].sum()


def _on_earlier_nodes(problem: Problem, entering: Members) -> Members:
    """Grids can differ by age. A shock's own matrix sees to that, and this to the other states and mu."""
    before, weights = problem.before, problem.weights
    moves = {1: (weights, jnp.clip(before.weights, weights[0], weights[-1]))} if problem.members == 2 else {}
    for name in [k for k in problem.nodes if k not in problem.markov and k not in problem.shocked()]:
        moves[2 + problem.axes.index(name)] = problem.nodes[name], before.nodes[name]
    for axis, (nodes, earlier) in moves.items():
        entering = expect(as_matrix(cubic_stencil(nodes, earlier), len(nodes)), entering, axis)
    return entering


def expected_value(problem: Problem, entering: Members) -> Members:
    """Integrate out the shocks with which the period begins, leaving last period's end states."""
    if problem.period.varies:
        entering = _on_earlier_nodes(problem, entering)
    for name in [k for k in problem.shocked() if k != resolved_state(problem)]:
        axis = 2 + problem.axes.index(name)
        entering = expect(_shock_matrix(problem, name, problem.nodes[name]), entering, axis)
    assets = problem.household.assets
    if assets.arrival is None and assets.growth is None:
        return entering

    nodes, axis = problem.asset_nodes, 2 + problem.axes.index(problem.asset)
    variables, weights = _asset_shocks(problem)
    shape = (len(weights), len(nodes))
    reached = jnp.broadcast_to(
        nodes if assets.arrival is None else evaluate(assets.arrival, variables), shape
    )
    rows = jnp.moveaxis(entering, axis, 0)
    values = interpolate_curve(nodes, rows, as_column(reached.ravel(), rows)).reshape(*shape, *rows.shape[1:])
    return jnp.moveaxis(jnp.tensordot(weights.ravel(), values, 1, precision=PRECISION), 0, axis)


def chance_of_surviving(period: Period) -> Float[Array, ""]:
    return jnp.where(period.t == period.economy.periods - 1, 0, period.economy.survival)


def discounted(problem: Problem, expected: Members) -> list[Float[Array, "mu *states"]]:
    """Each member's value of each level of savings and end-of-period state, allowing for death."""
    economy, bequest = problem.period.economy, problem.household.bequest
    survival = chance_of_surviving(problem.period)
    each = list(survival * expected)
    if bequest is not None:
        savings = problem.savings.reshape(-1, *(1,) * len(problem.active))
        left = per_member(bequest, problem.fixed | {"savings": savings}, problem.members)
        each = [x + jnp.where(survival < 1, (1 - survival) * b, 0) for x, b in zip(each, left, strict=True)]
    return [economy.discount * x for x in each]
