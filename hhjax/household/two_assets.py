"""Saving in two assets, seen from one cell of the grid of what is saved.

The household has cash m and a balance n. It deposits d >= 0 and keeps savings a >= 0, so it
consumes c = m - a - d and its balance becomes b = n + d + g(d).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hhjax.numerics.curves import curve
from hhjax.numerics.interpolation import locate, pick
from hhjax.numerics.staging import stage

Values = Float[Array, "*points"]
Table = Float[Array, "savings balances"]
Tables = Float[Array, "tables rows columns"]
Formula = Callable[[Array], Array]

# Floors on the slopes that a step divides by. They bind where the value is convex, and where
# the two assets are perfect substitutes.
_LEAST_SLOPE, _LEAST_CURVATURE = 0.1, 1e-4
# Away from its root, even a concave problem's linearisation can look this convex.
_MOST_CONVEXITY = 0.05


class Continuation(NamedTuple):
    """The discounted expected value at each node of savings and balance, and its two slopes."""

    value: Table
    marginal_savings: Table
    marginal_balance: Table


class DepositPlan(NamedTuple):
    """How cash is split, and what that is worth. The marginal value of cash is U'(consumption)."""

    consumption: Values
    savings: Values
    deposit: Values
    value: Values
    marginal_balance: Values


class Split(NamedTuple):
    savings: Values
    deposit: Values


def derivative(formula: Formula) -> Formula:
    """Of a formula that works element by element."""
    return lambda x: jax.jvp(formula, (x,), (jnp.ones_like(x),))[1]


def corners(tables: Tables, row: Int[Array, "*points"], column: Int[Array, "*points"]) -> Array:
    """Each table at a cell's corners, on axis 0: down its first column, and then its second."""
    count, rows, columns = tables.shape
    steps = np.add.outer([0, columns, 1, columns + 1], rows * columns * np.arange(count)).astype(np.int32)
    # One gather for all, because XLA would compile a kernel for each.
    first = (row * columns + column)[None, None]
    return pick(tables.ravel(), first + steps.reshape(4, count, *(1,) * row.ndim))


class _Cell:
    """Where points lie in the tables by savings and balance. The end cells reach outward."""

    def __init__(self, savings: Array, balances: Array, a: Values, b: Values) -> None:
        self.index = row, column = locate(savings, a), locate(balances, b)
        self.width_a, self.width_b = pick(jnp.diff(savings), row), pick(jnp.diff(balances), column)
        self.share_a = (a - pick(savings, row)) / self.width_a
        self.share_b = (b - pick(balances, column)) / self.width_b

    def planes(self, tables: Tables) -> tuple[Array, Array, Array]:
        """Positive tables, interpolated bilinearly, and their slopes in savings and in the balance."""
        y00, y10, y01, y11 = corners(tables, *self.index)
        share_a, share_b = self.share_a[None], self.share_b[None]
        low, high = y00 + share_a * (y10 - y00), y01 + share_a * (y11 - y01)
        rise = (y10 - y00) + share_b * (y11 - y01 - y10 + y00)
        # Extrapolating from a cell with a jump in it could pass zero.
        level = jnp.maximum(low + share_b * (high - low), jnp.minimum(y00, y11) / 4)
        return level, rise / self.width_a[None], (high - low) / self.width_b[None]

    def value(self, continuation: Tables) -> Values:
        """The curve through the values and slopes, along savings and then along the balance."""
        found = corners(continuation, *self.index)
        (v0, a0, b0), (v1, a1, b1) = (jnp.unstack(found[k::2], axis=1) for k in (0, 1))
        share, width = self.share_a[None], self.width_a[None]
        levels = curve(share, v0, v1, a0 * width, a1 * width)
        rises = (b0 + jnp.clip(share, 0, 1) * (b1 - b0)) * self.width_b[None]
        return curve(self.share_b, levels[0], levels[1], rises[0], rises[1])


class TwoAssets:
    """One period's problem: max U(c) + continuation(a, b). The arguments are `optimal_deposit`'s."""

    def __init__(
        self,
        savings: Float[Array, " savings"],
        balances: Float[Array, " balances"],
        continuation: Continuation,
        utility: Formula,
        inverse: Formula,
        bonus: Formula,
    ) -> None:
        self.savings, self.balances = savings, balances
        self.continuation = stage(jnp.stack(continuation))
        self.utility, self.inverse, self.bonus = utility, inverse, bonus
        self.marginal = derivative(utility)
        # A marginal value is close to linear as the consumption that has that marginal utility.
        self.equivalents = stage(inverse(self.continuation[1:]))

    def credit(self, deposit: Values) -> Values:
        """What a deposit adds to the balance."""
        return deposit + self.bonus(deposit)

    def _cell(self, n: Values, split: Split) -> _Cell:
        balance = stage(n + self.credit(split.deposit))
        return _Cell(self.savings, self.balances, split.savings, balance)

    def reach(self, m: Values, n: Values) -> Values:
        """How far a split taken from a nearby node can be off: a cell of each grid, or more past them."""

        def spacing(nodes: Array, x: Values) -> Values:
            return jnp.interp(x, nodes[:-1], jnp.diff(nodes)) + jnp.maximum(x - nodes[-1], 0)

        savings, balances, m, n = lax.stop_gradient((self.savings, self.balances, m, n))
        return spacing(savings, m) + spacing(balances, m + n)

    def step(self, m: Values, n: Values, split: Split, reach: Values) -> Split:
        """Solve both Kuhn-Tucker conditions, linearised in the cell that `split` lies in.

        From a split that meets them already, this has the implicit derivative.
        """
        a, d = split = lax.stop_gradient(split)
        cell, rate = self._cell(n, split), derivative(self.credit)
        (C, Q), (C_a, Q_a), (C_b, Q_b) = cell.planes(self.equivalents)

        # D is the consumption at which one more unit deposited gains nothing. A suffix marks a slope.
        W, W_Q = jax.jvp(self.marginal, (Q,), (jnp.ones_like(Q),))
        r, r_d = jax.jvp(rate, (d,), (jnp.ones_like(d),))
        level, slope = jax.jvp(self.inverse, (r * W,), (jnp.ones_like(W),))
        D, D_Q, D_d, r = stage((level, *lax.stop_gradient((slope * r * W_Q, slope * r_d * W, r))))
        c = m - a - d
        # The excess of consumption over C and over D, and how fast each falls with a and with d.
        # The margin breaks a tie between the assets in favour of the liquid one.
        save, deposit = c - C, c - D * (1 + 16 * jnp.finfo(D.dtype).eps)
        along_a, along_d = 1 + C_a, 1 + D_Q * Q_b * r + D_d
        concave = (along_a > _LEAST_SLOPE) & (
            (along_d + _MOST_CONVEXITY) * along_a > (1 + D_Q * Q_a) * (1 + C_b * r)
        )
        # In a cell with a jump, Newton's step would head for the dip. Without slopes it goes uphill.
        trusted = jnp.where((a == 0) & (save < 0), along_d > _LEAST_SLOPE, concave)
        C_a, C_b, Q_a, Q_b = (jnp.where(trusted, lax.stop_gradient(x), 0) for x in (C_a, C_b, Q_a, Q_b))
        save_a, save_d = jnp.maximum(1 + C_a, _LEAST_SLOPE), 1 + C_b * r
        deposit_a, deposit_d = 1 + D_Q * Q_a, 1 + D_Q * Q_b * r + D_d
        allowed = lambda change: jnp.clip(change, -jnp.minimum(reach, d), reach)
        saved = lambda change: a + jnp.clip((save - save_d * change) / save_a, -2 * reach, 2 * reach)
        at_limit = allowed((deposit + deposit_a * a) / jnp.maximum(deposit_d, _LEAST_SLOPE))
        curvature = jnp.maximum(deposit_d - deposit_a * save_d / save_a, _LEAST_CURVATURE)
        inside = allowed((deposit - deposit_a * save / save_a) / curvature)
        change = jnp.where(saved(at_limit) <= 0, at_limit, inside)
        most = m - c / 4
        d = jnp.minimum(d + change, most)
        return Split(jnp.maximum(jnp.minimum(saved(change), most - d), 0), d)

    def plan(self, m: Values, n: Values, split: Split) -> DepositPlan:
        cell, c = self._cell(n, split), m - split.savings - split.deposit
        value = self.utility(c) + cell.value(self.continuation)
        return DepositPlan(c, *split, value, self.marginal(cell.planes(self.equivalents[1:])[0][0]))

    def best_near(self, m: Values, n: Values, starts: Split, reach: Values) -> tuple[Split, Values]:
        """The best of the local optima next to `starts`, which run along axis 0, and its value."""
        moved = stage(self.step(m[None], n[None], starts, reach[None]))
        values = stage(self.plan(m[None], n[None], moved).value)
        best, *others = [(Split(a, d), v) for a, d, v in zip(*moved, values, strict=True)]
        for other in others:
            best = keep_better(best, other)
        return best

    def settle(self, m: Values, n: Values, split: Split, reach: Values) -> DepositPlan:
        """The optimum that `best_near` found, to the precision of the tables and with derivatives."""
        # Ever shorter steps cannot hop back and forth over a kink.
        closer = lambda split, share: (self.step(m, n, split, share * reach), None)
        final = lax.scan(closer, split, jnp.array([0.5, 0.25]))[0]
        return self.plan(m, n, final)


def keep_better(held: tuple[Split, Values], rival: tuple[Split, Values]) -> tuple[Split, Values]:
    return jax.tree.map(lambda old, new: jnp.where(rival[1] > held[1], new, old), held, rival)
