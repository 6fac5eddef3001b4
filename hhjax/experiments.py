"""Counterfactuals under common random numbers: surprises, reforms and commitment regimes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from hhjax.declaration.model import Model
from hhjax.errors import InputError
from hhjax.panel import Panel
from hhjax.simulation import simulate
from hhjax.solution import solve
from hhjax.surprises import surprise

__all__ = ["compare_commitment", "impulse_response", "profiles", "surprise"]

Column = str | Callable[[Panel], ArrayLike]
Outcomes = str | Sequence[str] | Mapping[str, Column]


def _values(panel: Panel, column: Column) -> np.ndarray:
    """A column by household and period, NaN where it does not hold."""
    if not (isinstance(column, str) or callable(column)):
        raise InputError(f"Give a column's name or a function of the panel, not {type(column).__name__}.")
    found = panel[column] if isinstance(column, str) else column(panel)
    try:
        values = np.broadcast_to(found, panel.shape)
    except ValueError:
        raise InputError(
            f"A function of the panel must give households by periods, {panel.shape}, not {np.shape(found)}. "
            "For one value a household, keep the axis of periods, as in panel[name][:, :1]."
        ) from None
    for name, condition, holds in panel._only_where:
        if name == column:
            values = np.where((np.asarray(panel[condition]) > 0) == holds, values, np.nan)
    return values


def _means(panel: Panel, outcomes: Outcomes, groups: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    outcomes = [outcomes] if isinstance(outcomes, str) else outcomes
    if not isinstance(outcomes, Iterable):
        raise InputError('outcomes must be names of columns. Give a function a label: {"label": function}.')
    columns = outcomes if isinstance(outcomes, Mapping) else {name: name for name in outcomes}
    alive, ages = np.asarray(panel["alive"]), np.asarray(panel["age"])
    values = {label: _values(panel, column) for label, column in columns.items()}
    tables = {}
    for group, members in groups.items():
        rows = alive & members
        table = pd.DataFrame({label: x[rows].astype(float) for label, x in values.items()})
        tables[group] = table.groupby(ages[rows]).mean()
    return pd.concat(tables, names=["group", "age"])


def _groups(panel: Panel, by: Column | Mapping[str, Column] | None) -> dict[Any, np.ndarray]:
    if by is None:
        return {"all": np.ones(panel.shape, bool)}
    if isinstance(by, Mapping):
        return {label: _values(panel, condition) > 0 for label, condition in by.items()}
    labels = _values(panel, by)
    distinct = pd.Series(labels.ravel()).dropna().drop_duplicates().sort_values().tolist()
    if not 0 < len(distinct) <= 100:
        raise InputError(f"by has {len(distinct):,} values: give a discrete column, or conditions by label.")
    return {label: labels == label for label in distinct}


def profiles(
    panel: Panel, outcomes: Outcomes, *, by: Column | Mapping[str, Column] | None = None
) -> pd.DataFrame:
    """Means over the living, with a row for each group and age.

    Rows that are NaN are left out, as are those of the other marital status for a column given by name.

    Args:
        panel: From `hhjax.simulate` or `surprise`.
        outcomes: Names of columns, or by label a name or a function of the panel.
        by: A discrete column or function of the panel, or by label a condition on it.
    """
    return _means(panel, outcomes, _groups(panel, by))


def impulse_response(
    baseline: Panel,
    treated: Panel,
    outcomes: Outcomes,
    *,
    by: Column | Mapping[str, Column] | None = None,
    relative: bool = False,
) -> pd.DataFrame:
    """The change in `profiles` from one panel to another with the same households.

    Groups are formed in the baseline, so that the treatment does not move anyone between
    them. With `relative`, the change is a share of the baseline's mean.
    """
    if baseline.shape != treated.shape:
        raise InputError(f"The panels have shapes {baseline.shape} and {treated.shape}: use the same n.")
    if baseline._seed != treated._seed:
        raise InputError(
            "The panels have different seeds, so their difference is mostly noise: use the same."
        )
    groups = _groups(baseline, by)
    before, after = _means(baseline, outcomes, groups), _means(treated, outcomes, groups)
    return (after - before) / before.where(before != 0) if relative else after - before


def compare_commitment(
    model: Model,
    outcomes: Outcomes,
    regimes: Sequence[str] = ("limited", "full"),
    *,
    n: int | None = None,
    seed: ArrayLike = 0,
) -> pd.DataFrame:
    """`profiles` with a group for each value of the model's setting `commitment`."""
    regimes = [regimes] if isinstance(regimes, str) else regimes
    variants = {regime: model.replace(commitment=regime) for regime in regimes}
    means = {
        k: profiles(simulate(solve(x), n=n, seed=seed), outcomes).loc["all"] for k, x in variants.items()
    }
    return pd.concat(means, names=["group"])
