"""A simulated panel, and the summaries from which moments are written."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hhjax.declaration.model import Model, declare_at
from hhjax.engine.problem import Period, cell_shape
from hhjax.engine.records import OFF_GRID, Record, choice_columns, column_names
from hhjax.errors import InputError, unknown
from hhjax.numerics.quantiles import quantile
from hhjax.numerics.smoothing import indicator
from hhjax.smoothing import Smoothing

if TYPE_CHECKING:
    import pandas as pd

Column = Float[Array, "households periods"]
Scalar = Float[Array, ""]


class Panel(eqx.Module):
    """Simulated lives: `panel[name]` is an array of households by periods.

    In a model with marriage a row follows a woman and a man, together or apart. Personal
    columns, such as `l_w`, hold in either status. A couple's columns, such as `C`, and a
    single's, such as `C_single_w`, mean nothing in rows of the other status, so condition
    on `panel["married"]`. They are zero there, and NaN in `to_frame`.

    Write moments with `mean`, `variance`, `quantile`, `indicator` and `share_below`, and
    combine conditions by multiplying. These leave out the dead and have useful
    derivatives, which a comparison such as `panel["l_w"] > 0` does not.
    """

    model: Model
    _record: Record
    _cells: Int[Array, " households"]
    _smoothing: Smoothing

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of households and periods."""
        return self._record.weight.shape[-2:]  # type: ignore[return-value]

    @property
    def columns(self) -> list[str]:
        period = Period(self.model, 0, 0)
        return ["t", "age", "alive", *period.types, *column_names(period)]

    @property
    def off_grid(self) -> Scalar:
        """The share of rows with a state beyond its grid, where the solution is extrapolated."""
        return self.mean((self._record.flags & OFF_GRID) > 0)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, name: str) -> Column:
        if name in self._record.columns:
            return self._record.columns[name]
        economy = declare_at(self.model, 0)
        if name in economy.types:
            index = jnp.unravel_index(self._cells, cell_shape(economy))[list(economy.types).index(name)]
            return jnp.broadcast_to(index[:, None], self.shape)
        if name in ("t", "age"):
            return jnp.broadcast_to(
                jnp.arange(self.shape[1]) + (name == "age") * economy.first_age, self.shape
            )
        if name == "alive":
            return self._record.weight > 0
        raise unknown("column", name, self.columns)

    def aged(self, first: int, last: int) -> Bool[Array, "1 periods"]:
        """The condition that age lies from `first` to `last`, both included."""
        age = declare_at(self.model, 0).first_age + np.arange(self.shape[1])[None]
        return jnp.asarray((age >= first) & (age <= last))

    def indicator(self, name: str, condition: Callable[[Array], ArrayLike]) -> Column:
        """One where a discrete column meets `condition`, with a derivative as households switch."""
        if name not in self._record.chosen:
            return jnp.asarray(condition(self[name]), float)
        values = jax.vmap(lambda t: choice_columns(Period(self.model, t, 0))[name])(jnp.arange(self.shape[1]))
        met = jnp.asarray(condition(values), float).T
        return sum((x * m[None] for x, m in zip(self._record.chosen[name], met, strict=True)), jnp.zeros(()))

    def _weights(self, x: ArrayLike, where: ArrayLike) -> tuple[Array, Array]:
        try:
            x, weight = jnp.broadcast_arrays(
                jnp.asarray(x, float), self._record.weight * jnp.asarray(where, float)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"A moment needs arrays that broadcast to the panel's {self.shape}, "
                f"not shapes {np.shape(x)} and {np.shape(where)}."
            ) from None
        # A row that does not count may hold anything, such as the log of zero earnings.
        return jnp.where((weight == 0) & ~jnp.isfinite(x), 0, x), weight

    def mean(self, x: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The mean of `x` over the rows that `where` marks with one, or weighted by it.

        Stack columns on a leading axis to pool them, as for both spouses.
        """
        x, weight = self._weights(x, where)
        return jnp.sum(weight * x) / jnp.sum(weight)

    def variance(self, x: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The variance of `x` over the same rows as `mean`."""
        return self.mean((x - self.mean(x, where)) ** 2, where)

    def quantile(self, x: ArrayLike, share: ArrayLike | list[float], where: ArrayLike = 1.0) -> Array:
        """The least `x` with at least `share` of the rows at or below it; one for each share."""
        if not isinstance(share, jax.core.Tracer) and not np.all(
            (np.asarray(share) >= 0) & (np.asarray(share) <= 1)
        ):
            raise InputError(f"A quantile's share must be between 0 and 1, not {share}.")
        shares = jnp.asarray(share, float)
        x, weight = (array.ravel() for array in self._weights(x, where))
        window = jnp.asarray(self._smoothing.quantile, float)
        found = jax.lax.map(lambda p: quantile(x, weight, p, window), shares.ravel()).reshape(shares.shape)
        return jnp.where((jnp.sum(weight) > 0) & ~jnp.isnan(x).any(), found, jnp.nan)

    def share_below(self, x: ArrayLike, threshold: ArrayLike, where: ArrayLike = 1.0) -> Scalar:
        """The share of rows with a continuous `x` at or below `threshold`."""
        margin, weight = self._weights(threshold - jnp.asarray(x), where)
        # The kernel spans the nearest rows that do not sit on the threshold itself.
        distance, apart = jax.lax.stop_gradient((jnp.abs(margin).ravel(), (weight * (margin != 0)).ravel()))
        window = 2 * jnp.asarray(self._smoothing.quantile, float)
        bandwidth = jnp.where(window > 0, quantile(distance, apart, window, window) / 2, 0)
        return self.mean(indicator(margin >= 0, margin, bandwidth), where)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each living household and period; NaN where a column does not apply."""
        from hhjax.frames import panel_frame

        return panel_frame(self)

    def __repr__(self) -> str:
        return (
            f"Panel of {self.shape[0]:,} households over {self.shape[1]} periods: {', '.join(self.columns)}"
        )
