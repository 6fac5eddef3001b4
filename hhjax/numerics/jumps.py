"""Derivatives of a summary that count each household's jump whole, however the summary bends.

A column's own derivative follows jumps along straight lines. That suits a mean, but not a logarithm,
a quantile or a comparison. Each household has a twin, to which one of its jumps leads, drawn to stand
for all. A weighted statistic can count that jump whole, as weight that passes from twin to household.
For that it needs the twin's row, so the summary runs on several versions of the panel at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hhjax.numerics.smoothing import with_slope_of

Rows = Float[Array, "*pooled households periods"]
Stake = Float[Array, "households 1"]
Scalar = Float[Array, ""]
Statistic = Callable[[Rows, Rows], Scalar]
Summary = TypeVar("Summary", bound=Callable)

# The first three hold the households' own values, and are named for the lines in their derivatives.
# The last two are as lived.
_ALL_LINES, _THE_TWINS_LINE, _NO_LINES, _TWIN = range(4)
# One household in so many is its own twin, as a control.
_CONTROL = 64

_nearly_linear: list[Callable] = []


class Twins(NamedTuple):
    rows: Any
    stake: Stake
    """Zero, with the derivative by which a household's lead over its twin counts."""
    has_lines: Bool[Array, "households 1"]
    """Whether the household's own rows have the lines of such jumps. If not, the twin's stands for them."""


def nearly_linear(summary: Summary) -> Summary:
    """Mark a summary whose derivatives were measured to be as good along lines as with twins."""
    _nearly_linear.append(summary)
    return summary


def is_nearly_linear(summary: Callable) -> bool:
    return any(getattr(summary, "__func__", summary) is marked for marked in _nearly_linear)


def with_line(x: Array, stake: Array, jump: Array) -> Array:
    """`x`, with the further derivative of `stake` times `jump`."""
    return with_slope_of(x, x + stake.astype(x.dtype) * lax.stop_gradient(jump))


def versions_with_twins(
    own: Any, without_jumps: Any, twins: Twins, as_lived: Callable[[Any], Any] = lambda rows: rows
) -> tuple[list[Any], Stake]:
    """The versions of the rows that `with_whole_jumps` needs, and the stake. The first is sound by itself.

    `as_lived` rids rows of any values that are there only for lines to start from.
    """
    has_twin = jnp.arange(len(twins.stake))[:, None] % _CONTROL > 0
    stake = twins.stake * has_twin * _CONTROL / (_CONTROL - 1)
    of_twins = lax.stop_gradient(jax.tree.map(partial(jnp.where, has_twin), twins.rows, own))

    def with_twins_line(rows: Any, stake: Stake) -> Any:
        return jax.tree.map(lambda x, of_twin: with_line(x, stake, x - of_twin), rows, of_twins)

    all_lines = with_twins_line(own, stake * ~twins.has_lines)
    twins_line = with_twins_line(without_jumps, stake)
    return [all_lines, twins_line, as_lived(without_jumps), as_lived(of_twins)], stake


def _controls_agree(versions: Array) -> Bool[Array, ""]:
    controls = lax.stop_gradient(versions)[..., ::_CONTROL, :]
    own, twin = controls[_NO_LINES], controls[_TWIN]
    return jnp.sum(jnp.abs(own - twin)) <= 1e-5 * jnp.sum(jnp.abs(own))


def _leads(statistic: Statistic, x: Array, weight: Array) -> Float[Array, " households"]:
    """How much more each household adds to the statistic than its twin would. Both lead with that pair."""
    # A twin may hold what no household does, such as the log of zero. That must not spoil the rest.
    x, weight = (jnp.where(jnp.isfinite(x * weight), a, a[0]) for a in (x, weight))
    own, twin = jax.grad(statistic, 1)(x, weight.at[1].set(0)) * weight
    return jnp.sum((own - twin).reshape(-1, *x.shape[-2:]), axis=(0, 2))


def with_whole_jumps(statistic: Statistic, x: Rows, weight: Rows, stake: Stake, keep_lines: bool) -> Scalar:
    """`statistic(x, weight)` of the households' own rows. Both lead with the `versions_with_twins`.

    With `keep_lines`, the twin only corrects the lines of all jumps. That is less noisy for a
    statistic that is nearly linear, and far more for one that rests on a few rows.
    """
    # A row that draws on other households, as x / jnp.mean(x) does, has no twin: there they have all jumped.
    has_twin = _controls_agree(x) & _controls_agree(weight)
    found = statistic(*(jnp.where(has_twin, a[_NO_LINES], a[_ALL_LINES]) for a in (x, weight)))
    leads = _leads(statistic, *lax.stop_gradient((x[_NO_LINES:], weight[_NO_LINES:])))
    jumps = jnp.sum(jnp.where(has_twin, leads, 0) * stake[:, 0])
    if keep_lines:
        # The twin's line stands for all lines, so what is left of them has a mean of zero.
        rest = (with_slope_of(a[_ALL_LINES], a[_ALL_LINES] - a[_THE_TWINS_LINE]) for a in (x, weight))
        jumps += jnp.where(has_twin, statistic(*rest), 0)
    return with_slope_of(found, found + jumps)
