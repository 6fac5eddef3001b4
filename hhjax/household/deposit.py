"""The second EGM stage: a deposit into an illiquid account, after the consumption step.

This is Lujan's sequential EGM. The first stage splits liquid wealth l = m - d between
consumption and savings, at each balance b. The second turns each (l, b) into the state
(m, n) from which it meets the deposit's first-order condition.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from hhjax.errors import InputError
from hhjax.household.egm import EndogenousGrid
from hhjax.household.envelope import upper_envelope
from hhjax.household.two_assets import (
    Continuation,
    DepositPlan,
    Formula,
    Split,
    Table,
    TwoAssets,
    corners,
    derivative,
    keep_better,
)
from hhjax.numerics.bits import but_lowest_bit, lowest_bit
from hhjax.numerics.interpolation import locate, pick, take
from hhjax.numerics.staging import block_elements, map_blocks, stage
from hhjax.numerics.tracing import is_traced, without_derivative

Marks = UInt32[Array, "*points words"]
"""One bit for each node of the balance, lowest first."""

_BITS = 32


class _Liquid(NamedTuple):
    """The first stage's solution, with the savings nodes standing for liquid wealth."""

    consumption: Table
    price: Table
    """The marginal value of the balance over that of cash."""


def _consume(problem: TwoAssets) -> _Liquid:
    """The EGM step and its upper envelope, at every balance."""
    savings, future, (C, Q) = problem.savings, Continuation(*problem.continuation), problem.equivalents
    grid = stage(
        EndogenousGrid(savings[:, None] + C, problem.utility(C) + future.value, future.marginal_savings)
    )
    liquid = jnp.broadcast_to(savings[1:, None], (len(savings) - 1, C.shape[1]))
    segment = upper_envelope(grid, liquid, problem.utility(savings[1:, None]) + future.value[:1]).segment

    left = jnp.clip(segment - 1, 0, len(savings) - 2)
    low, high = take(grid.resources, left), take(grid.resources, left + 1)
    share = jnp.where((segment > 0) & (high > low), jnp.clip((liquid - low) / (high - low), 0, 1), 0)
    along = lambda table: (1 - share) * take(table, left) + share * take(table, left + 1)
    c = jnp.where(segment > 0, along(C), liquid)
    price = problem.marginal(along(Q)) / problem.marginal(c)
    # With no liquid wealth, nothing is worth giving up cash for.
    return stage(_Liquid(jnp.concatenate([c[:1], c]), jnp.concatenate([jnp.zeros_like(c[:1]), price])))


def _mark_gains(
    problem: TwoAssets, price: Table, deposits: Float[Array, "balances n"], m: Array, n: Array
) -> UInt32[Array, "m n words"]:
    """For each state, the balances at which depositing more gains, or which it has already.

    Depositing more gains while price * (1 + g'(d)) > 1. Along one balance the endogenous points
    form a curve in (m, n), which may fold. That balance's bit flips wherever the curve crosses
    a line of constant n, so the flips, summed along m, regrid all the curves at once.
    """
    rows, words = len(deposits), -(-len(deposits) // _BITS)
    row = jnp.arange(rows, dtype=jnp.int32)[:, None]
    bit, held = jnp.uint32(1) << (row % _BITS).astype(jnp.uint32), problem.balances[:, None] <= n[None]
    # Rounding must not pass for a gain where the assets are perfect substitutes.
    margin = 1 + 64 * jnp.finfo(price.dtype).eps
    hurdle = stage(jnp.where(held, -1, margin / derivative(problem.credit)(deposits)))
    price, rank = price.T, jax.vmap(lambda nodes, x: jnp.searchsorted(nodes, x, side="right"))
    # The endogenous n, as a count of nodes. Flipping the table of g' takes the place of its inverse.
    level = rank(-hurdle, -price)
    crossed = jnp.cumsum(jnp.abs(jnp.diff(level)), axis=1)

    def flip(batch: Array, flips: Marks) -> Marks:
        number = jnp.broadcast_to(batch * len(n) + jnp.arange(len(n), dtype=jnp.int32)[None], hurdle.shape)
        cell = jnp.minimum(rank(crossed, number), crossed.shape[1] - 1)
        on_row = lambda table, index: pick(table.ravel(), row * table.shape[1] + index)
        before, after = on_row(level, cell), on_row(level, cell + 1)
        exists = number < crossed[:, -1:]
        line = stage(jnp.where(exists, jnp.maximum(before, after) + number - on_row(crossed, cell), 0))

        low, high = on_row(price, cell), on_row(price, cell + 1)
        share = jnp.clip((on_row(hurdle, line) - low) / (high - low), 0, 1)
        liquid = pick(problem.savings, cell) + share * pick(jnp.diff(problem.savings), cell)
        cash = stage(jnp.where(exists, liquid + on_row(deposits, line), jnp.inf))
        first = jnp.searchsorted(m, cash, side="right")
        return flips.at[first, line, row // _BITS].add(jnp.where(after < before, bit, -bit), mode="drop")

    start = jnp.pad(jnp.where(held, bit, 0), ((0, words * _BITS - rows), (0, 0)))
    start = start.reshape(words, _BITS, -1).sum(axis=1, dtype=jnp.uint32).T
    flips = jnp.zeros((len(m), len(n), words), jnp.uint32)
    flips = lax.fori_loop(0, -(-crossed.max() // len(n)), flip, flips)
    return lax.scan(lambda marks, flipped: (marks + flipped,) * 2, start, flips)[1]


def _peaks(gains: Marks) -> Marks:
    """The balances with a gain that the next one lacks: a local maximum lies just above each."""
    carried = jnp.pad(gains[:, 1:], ((0, 0), (0, 1))) << (_BITS - 1)
    return gains & ~((gains >> 1) | carried)


def _pop(marks: Marks) -> tuple[Int[Array, " points"], Marks]:
    """The lowest bit that is set, or the first of all if none is, and the marks without it."""
    offsets = _BITS * jnp.arange(marks.shape[1], dtype=jnp.int32)[None]
    none = marks.shape[1] * _BITS
    positions = offsets + lowest_bit(marks)
    lowest = jnp.min(jnp.where(marks != 0, positions, none), axis=1)
    return lowest % none, jnp.where(positions == lowest[:, None], but_lowest_bit(marks), marks)


def _search(problem: TwoAssets, m: Array, n: Array, reach: Array) -> Split:
    """The upper envelope of the second stage, at each pair of `m` and `n`."""
    liquid, balances = _consume(problem), problem.balances
    missing = jnp.maximum(balances[:, None] - n[None], 0)
    deposits = jnp.interp(missing, problem.credit(balances), balances, right="extrapolate")
    gains = _mark_gains(problem, liquid.price, deposits, m, n).reshape(len(m) * len(n), -1)

    def in_block(states: Int[Array, " block"]) -> Split:
        line = states % len(n)
        cash, balance, room = stage((pick(m, states // len(n)), pick(n, line), pick(reach, states)))

        def starts(row: Int[Array, " block"]) -> Split:
            """Consumption may jump within the first stage's cell, so start from both of its extremes."""
            d = pick(deposits.ravel(), row * len(n) + line)
            d = jnp.where(d < cash, d, 0)
            cell = locate(problem.savings, cash - d), jnp.minimum(row, len(balances) - 2)
            around = corners(liquid.consumption[None], *cell)[:, 0]
            c = jnp.stack([reduce(extreme, around) for extreme in (jnp.maximum, jnp.minimum)])
            return Split(jnp.maximum((cash - d)[None] - c, 0), jnp.stack([d, d]))

        def try_next(state: tuple) -> tuple:
            row, peaks = stage(_pop(state[1]))
            return keep_better(state[0], problem.best_near(cash, balance, stage(starts(row)), room)), peaks

        nothing = Split(jnp.zeros_like(cash), jnp.zeros_like(cash)), jnp.full_like(cash, -jnp.inf)
        state = nothing, _peaks(pick(gains, states))
        return lax.while_loop(lambda state: jnp.any(state[1] != 0), try_next, state)[0][0]

    return map_blocks(in_block, len(gains), block_elements() // 16)


def optimal_deposit(
    savings: Float[ArrayLike, " savings"],
    balances: Float[ArrayLike, " balances"],
    continuation: Continuation,
    m: Float[ArrayLike, " m"],
    n: Float[ArrayLike, " n"],
    utility: Formula,
    inverse: Formula,
    bonus: Formula,
) -> DepositPlan:
    """Solve max U(m - a - d) + continuation(a, n + d + g(d)) over a >= 0 and d >= 0, differentiably.

    The continuation value need not be concave: every local maximum that the grids resolve
    is found, and the best is kept. The formulas work element by element.

    Args:
        savings: Nodes of a that rise from 0 to at least the most cash; four or more.
        balances: Nodes of the balance after the deposit that rise from 0; two or more.
        continuation: Its value and positive slopes, each by `savings` and `balances`.
        m: Rising, positive levels of cash at which to solve.
        n: Rising balances of at least 0 at which to solve.
        utility: U(C).
        inverse: The inverse of U', such as a table from `invert_marginal_utility`.
        bonus: g(d), with g(0) = 0. It must be concave or linear, with a finite slope above -1.
            It needs no inverse.

    Returns:
        The best plan at every pair of `m` and `n`, with `m` along axis 0.
    """
    for name, nodes in {"savings": savings, "balances": balances, "m": m, "n": n}.items():
        if not is_traced(nodes) and np.any(np.diff(np.asarray(nodes)) < 0):
            raise InputError(f"{name} must rise: sort it.")
    savings, balances, m, n = (jnp.asarray(x, float) for x in (savings, balances, m, n))
    continuation = Continuation(*(jnp.asarray(table, float) for table in continuation))
    problem = TwoAssets(savings, balances, continuation, utility, inverse, bonus)
    cash, balance = (x.ravel() for x in jnp.meshgrid(m, n, indexing="ij"))
    reach = problem.reach(m[:, None], n[None]).ravel()
    plan = problem.settle(cash, balance, without_derivative(lambda: _search(problem, m, n, reach)), reach)
    return DepositPlan(*(x.reshape(len(m), len(n)) for x in plan))
