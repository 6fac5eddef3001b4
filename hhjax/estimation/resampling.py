"""The covariance of moments of micro data, by a clustered bootstrap."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hhjax.errors import InputError, NumericalError, check_count, unknown
from hhjax.estimation.inference import DEGREES, Bootstrap

Statistics = Callable[[pd.DataFrame], Mapping[str, Any]]


def _as_numbers(found: Mapping[str, Any]) -> dict[str, float]:
    try:
        return {k: np.nan if x is pd.NA else np.asarray(x, float).item() for k, x in dict(found).items()}
    except (TypeError, ValueError):
        raise InputError("statistics must return a mapping from each moment's name to one number.") from None


def _statistics_of(data: pd.DataFrame, statistics: Statistics) -> pd.Series:
    # A copy, or statistics that assign to a column would change what is resampled.
    return pd.Series(_as_numbers(statistics(data.copy())), name="value")


def _tells_apart(
    statistics: Statistics, data: pd.DataFrame, moments: pd.Series, altered: pd.DataFrame
) -> bool:
    """Whether the statistics, which give `moments` for `data`, give others for `altered`."""
    agrees = lambda other: np.allclose(other.reindex(moments.index), moments, atol=0, equal_nan=True)
    try:
        if agrees(_statistics_of(altered, statistics)):
            return False
    except (LookupError, TypeError, ValueError, AttributeError):
        pass
    # Statistics that draw random numbers differ on any second call.
    return agrees(_statistics_of(data, statistics))


def _check_labels_unused(
    data: pd.DataFrame, statistics: Statistics, moments: pd.Series, cluster: str | None
) -> None:
    """A resample numbers its rows and clusters anew. Moments that read those labels would then be others."""
    is_plain = data.index.names == [None] and data.index.equals(pd.RangeIndex(len(data)))
    if not is_plain and _tells_apart(statistics, data, moments, data.reset_index(drop=True)):
        raise InputError(
            "These statistics read the frame's index, which a resample does not keep. "
            "Make it a column with data.reset_index(), and read that."
        )
    if cluster is None:
        return
    numbers, labels = pd.factorize(data[cluster])
    renumbered = data.assign(**{cluster: np.random.default_rng(0).permutation(len(labels))[numbers]})
    if _tells_apart(statistics, data, moments, renumbered):
        raise InputError(
            f"These statistics read the values of {cluster!r}, which a resample numbers anew. "
            "Copy them to another column, and select or merge by that."
        )


def bootstrap(
    data: pd.DataFrame,
    statistics: Statistics,
    *,
    cluster: str | None = None,
    replications: int = 500,
    seed: int = 0,
) -> Bootstrap:
    """Moments of micro data, and their covariance from resampling whole clusters.

    Args:
        data: One row for each observation. Resamples do not keep its index.
        statistics: From such a frame to the moments by name.
        cluster: The column, such as a household's number, whose rows are drawn together.
            A resample numbers its clusters anew, so two copies of one stay apart: group
            by it, but select or merge by a copy. By default rows are independent.
        replications: How many resamples.
        seed: For the resampling.
    """
    check_count("replications", replications, 2)
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise InputError(f"data must be a DataFrame, not {type(data).__name__}.")
    if cluster is not None and cluster not in list(data.columns):
        raise unknown("cluster column", cluster, map(str, data.columns))
    labels = np.arange(len(data)) if cluster is None else pd.factorize(data[cluster])[0]
    if np.any(labels < 0):
        raise InputError(f"The cluster column {cluster!r} has missing values.")
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    if len(sizes) < 2:
        raise InputError("A bootstrap needs at least two clusters.")
    firsts, rng = np.cumsum(sizes) - sizes, np.random.default_rng(check_count("seed", seed, 0))

    def resample() -> pd.DataFrame:
        drawn = rng.integers(len(sizes), size=len(sizes))
        number = np.repeat(np.arange(len(drawn)), sizes[drawn])
        within = np.arange(len(number)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[number]
        sample = data.iloc[order[firsts[drawn][number] + within]].reset_index(drop=True)
        return sample if cluster is None else sample.assign(**{cluster: number})

    moments = _statistics_of(data, statistics)
    if bad := list(moments.index[~np.isfinite(moments)]):
        raise NumericalError(
            f"These moments are not finite in the data: {', '.join(map(str, bad))}. "
            "Leave out missing values, and check that some rows meet their conditions."
        )
    _check_labels_unused(data, statistics, moments, cluster)
    draws = pd.DataFrame(
        [_as_numbers(statistics(resample())) for _ in range(replications)], columns=moments.index, dtype=float
    )
    if bad := list(moments.index[~np.isfinite(draws).all()]):
        raise NumericalError(
            f"These moments are not finite in a resample: {', '.join(map(str, bad))}. "
            "Too few clusters inform them."
        )
    covariance = (draws - moments).cov()
    # Few clusters and few resamples each add their error.
    covariance.attrs[DEGREES] = 1 / (1 / (len(sizes) - 1) + 1 / (replications - 1))
    return Bootstrap(moments, covariance)
