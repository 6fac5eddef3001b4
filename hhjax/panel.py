"""A simulated panel, and the summaries from which moments are written."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hhjax.declaration.model import Model
from hhjax.display import panel_card
from hhjax.errors import InputError, unknown
from hhjax.numerics.foresight import later_likelihood
from hhjax.numerics.jumps import Stake, Statistic, with_whole_jumps
from hhjax.numerics.quantiles import quantile, share_up_to_zero
from hhjax.numerics.smoothing import with_slope_of
from hhjax.numerics.tracing import is_traced
from hhjax.smoothing import Smoothing, is_batched, refuse_batch

if TYPE_CHECKING:
    import pandas as pd

Column = Float[Array, "households periods"]
Scalar = Float[Array, ""]

VERSIONS = "versions of the panel"


def _without_undefined(x: Array, weight: Array) -> tuple[Array, Array]:
    """A row that does not count may hold anything, such as the log of zero earnings.

    Its weight then loses its derivative too, or the zero put in its place would count as the row began to.
    """
    undefined = (weight == 0) & ~jnp.isfinite(x)
    return jnp.where(undefined, 0, x), with_slope_of(weight, jnp.where(undefined, 0, weight))


def _explained(found: Array) -> Array:
    """Under a transformation nothing can be seen here, and `moments` reports what is not finite."""
    if not is_traced(found) and np.isnan(found).any():
        warnings.warn(
            "This summary of the panel is NaN. Either no living household meets its condition, or a row "
            "that counts holds a value such as the log of a negative number: leave it out with where=.",
            RuntimeWarning,
            stacklevel=3,
        )
    return found


def _mean(x: Array, weight: Array) -> Scalar:
    return jnp.average(x, weights=weight)


def _variance(x: Array, weight: Array) -> Scalar:
    return _mean(*_without_undefined((x - _mean(x, weight)) ** 2, weight))


def _quantile(share: Scalar, window: Scalar, x: Array, weight: Array) -> Scalar:
    found = quantile(x.ravel(), weight.ravel(), share, window)
    return jnp.where((jnp.sum(weight) > 0) & ~jnp.isnan(x).any(), found, jnp.nan)


def _share_up_to_zero(window: Scalar, x: Array, weight: Array) -> Scalar:
    return jnp.where(jnp.isnan(x).any(), jnp.nan, share_up_to_zero(x.ravel(), weight.ravel(), window))


class Panel(eqx.Module):
    """Simulated lives: `panel[name]` is an array of households by periods.

    In a model with marriage a row follows a woman and a man, together or apart. Personal
    columns, such as `l_w`, hold in either status. A couple's columns, such as `C`, and a
    single's, such as `C_single_w`, mean nothing in rows of the other status, so condition
    on `panel["married"]`. They are zero there, and NaN in `to_frame`.

    Write moments with `mean`, `variance`, `quantile`, `indicator` and `share_below`, and
    combine conditions by multiplying. These leave out the dead and have useful
    derivatives, which a comparison such as `panel["l_w"] > 0` may not.
    """

    model: Model
    _columns: dict[str, Array]
    """Each broadcasts to households by periods."""
    _weight: Column
    """One while alive, with the derivative of the likelihood of its random events."""
    _choices: dict[str, tuple[Float[Array, "periods values"], list[Column]]]
    _off_grid: Bool[Array, "#households #periods"]
    _smoothing: Smoothing
    _seed: Int[Array, ""] | None
    _order: tuple[str, ...] = eqx.field(static=True)
    _only_where: tuple[tuple[str, str, bool], ...] = eqx.field(static=True)
    _flags: tuple[str, ...] = eqx.field(static=True)
    _likelihood: Column | None = None
    """As `_weight`, but one after death too. None if no derivative needs it. See `numerics.foresight`."""
    _is_version: bool = eqx.field(static=True, default=False)
    """Whether the panel is one of several, mapped over the axis `VERSIONS`. See `panel_versions`."""
    _stake: Stake | None = None
    """Only among the versions with twins. See `numerics.jumps`."""
    _reform_period: int = eqx.field(static=True, default=0)
    _model_before: Model | None = None
    """Whose rules held until `_reform_period`."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of households and periods."""
        return self._weight.shape[-2:]  # type: ignore[return-value]

    @property
    def columns(self) -> list[str]:
        return [*self._order[:2], "alive", *self._order[2:]]

    @property
    def off_grid(self) -> Scalar:
        """The share of rows whose state or outside option is beyond a grid, and so is extrapolated."""
        return self.mean(self._off_grid)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, name: str) -> Column:
        if name == "alive":
            return self._weight > 0
        if name not in self._columns:
            raise unknown("column", name, self.columns)
        return jnp.broadcast_to(self._columns[name], self._weight.shape)

    def aged(self, first: int, last: int) -> Bool[Array, "#households periods"]:
        """The condition that age lies from `first` to `last`, both included."""
        return jnp.asarray((self._columns["age"] >= first) & (self._columns["age"] <= last))

    def indicator(self, name: str, condition: Callable[[Array], ArrayLike]) -> Column:
        """One where a discrete column meets `condition`, with a derivative as households switch."""
        if name not in self._choices:
            return jnp.asarray(condition(self[name]), float)
        values, chosen = self._choices[name]
        met = jnp.asarray(condition(values), float).T
        return sum((x * m[None] for x, m in zip(chosen, met, strict=True)), jnp.zeros(()))

    def _summarise(self, statistic: Statistic, x: ArrayLike, where: ArrayLike, keep_lines: bool) -> Scalar:
        for name in (given for given in (x, where) if isinstance(given, str)):
            raise InputError(f"A moment needs a column and not its name: write panel[{name!r}].")
        if is_batched(self._smoothing):
            warnings.warn(
                "This summary pools a batch of panels from vmap. For one each, call it under jax.vmap.",
                stacklevel=3,
            )
        try:
            x, weight = jnp.broadcast_arrays(jnp.asarray(x, float), self._weight * jnp.asarray(where, float))
        except (TypeError, ValueError):
            raise InputError(
                f"A moment needs arrays that broadcast to the panel's {self.shape}, "
                f"not shapes {np.shape(x)} and {np.shape(where)}. "
                "For a transition, bring the earlier period into the later row with jnp.roll(x, 1, axis=1)."
            ) from None
        rows = _without_undefined(x, weight)
        return self._from_versions(statistic, *rows, keep_lines) if self._is_version else statistic(*rows)

    def _from_versions(self, statistic: Statistic, x: Array, weight: Array, keep_lines: bool) -> Scalar:
        x, weight = jax.lax.all_gather((x, weight), VERSIONS)
        if self._likelihood is not None:
            later = later_likelihood(self._likelihood, *(jnp.stack([a[0], a[-1]]) for a in (x, weight)))
            x, weight = x[:-1], weight[:-1] * later
        if self._stake is None:
            return statistic(x[0], weight[0])
        return with_whole_jumps(statistic, x, weight, self._stake, keep_lines)

    def mean(self, x: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The mean of `x` over the rows that `where` marks with one, or weighted by it.

        Stack columns on a leading axis to pool them, as for both spouses.
        """
        return _explained(self._summarise(_mean, x, where, keep_lines=True))

    def variance(self, x: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The variance of `x` over the same rows as `mean`."""
        return _explained(self._summarise(_variance, x, where, keep_lines=True))

    def quantile(self, x: ArrayLike, share: ArrayLike | list[float], where: ArrayLike = 1.0) -> Array:
        """The least `x` with at least `share` of the rows at or below it; one for each share."""
        if not isinstance(share, jax.core.Tracer) and not np.all(
            (np.asarray(share) >= 0) & (np.asarray(share) <= 1)
        ):
            raise InputError(f"A quantile's share must be between 0 and 1, not {share}.")
        shares, window = jnp.asarray(share, float), jnp.asarray(self._smoothing.quantile, float)
        one = lambda share: self._summarise(partial(_quantile, share, window), x, where, keep_lines=False)
        return _explained(jax.lax.map(one, shares.ravel()).reshape(shares.shape))

    def share_below(self, x: ArrayLike, threshold: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The share of rows with a continuous `x` at or below `threshold`."""
        refuse_batch(self._smoothing, "share_below")
        share = partial(_share_up_to_zero, jnp.asarray(self._smoothing.quantile, float))
        return _explained(self._summarise(share, jnp.asarray(x) - threshold, where, keep_lines=False))

    def to_frame(self) -> "pd.DataFrame":
        """One row for each living household and period; NaN where a column does not apply."""
        from hhjax.frames import panel_frame

        refuse_batch(self._smoothing, "to_frame")
        return panel_frame(self)

    def __repr__(self) -> str:
        return panel_card(self).text()

    def _repr_html_(self) -> str:
        return panel_card(self).html()


def make_panel(
    model: Model,
    columns: Mapping[str, Array],
    smoothing: Smoothing,
    *,
    weight: Column,
    first_age: int = 0,
    choices: Mapping[str, tuple[Float[Array, "periods values"], list[Column]]] | None = None,
    off_grid: Bool[Array, "#households #periods"] | None = None,
    only_where: Mapping[str, tuple[str, bool]] | None = None,
    flags: Sequence[str] = (),
    likelihood: Column | None = None,
) -> Panel:
    """What a solver returns from a simulation.

    Args:
        model: What was simulated.
        columns: In the order to show. Each broadcasts to `weight`. `t` and `age` are added,
            and a column named `age` takes the place of `first_age`.
        smoothing: As the solver was given it.
        weight: One for a row that exists, times the `score` of any random events; else zero.
        first_age: The age in period 0.
        choices: For a discrete column, its values and a differentiable indicator of each.
        off_grid: The rows with a state beyond its grid.
        only_where: For a column that is NaN in the frame unless another is true, or unless
            it is false: that column's name, and which.
        flags: The columns of zeros and ones that the frame shows as booleans.
        likelihood: Where random events follow period 0: the product of their `score`s up to each
            row, a death's too.
    """
    t = np.arange(weight.shape[1])[None]
    every = {"t": jnp.asarray(t), "age": jnp.asarray(t + first_age), **columns}
    return Panel(
        model,
        every,
        weight,
        dict(choices or {}),
        jnp.zeros((1, 1), bool) if off_grid is None else off_grid,
        smoothing,
        None,
        tuple(every),
        tuple((name, *rule) for name, rule in (only_where or {}).items()),
        tuple(flags),
        likelihood,
    )
