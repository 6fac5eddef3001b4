"""Standard errors, tests and sensitivity for a minimum-distance estimate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from hhjax.errors import InputError, NumericalError, check_count, unknown
from hhjax.estimation.targets import Matrix, dependent

Statistics = Callable[[pd.DataFrame], Mapping[str, Any]]


@dataclass(frozen=True)
class Inference:
    """Large-sample inference. It takes the model as true and the estimate as off its bounds.

    Attributes:
        table: For each parameter its `estimate`, `se`, and interval from `lower` to `upper`.
        covariance: Of the estimates.
        j_statistic: The test of the over-identifying restrictions, valid for any weights.
        j_degrees: Its degrees of freedom: moments less parameters.
        j_pvalue: None if there are no more moments than parameters.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    j_statistic: float
    j_degrees: int
    j_pvalue: float | None

    def __repr__(self) -> str:
        test = f"J = {self.j_statistic:.3g} on {self.j_degrees} degrees of freedom"
        return f"{self.table}\n{test}, p = {self.j_pvalue:.3g}" if self.j_degrees else str(self.table)


def _missed(jacobian: pd.DataFrame, weights: Matrix) -> list[str]:
    G = jacobian.to_numpy()
    return dependent(G.T @ weights @ G, list(jacobian.columns), 1e-12) if np.isfinite(G).all() else []


def unidentified(jacobian: pd.DataFrame, weights: Matrix) -> list[str]:
    """The complaint, if there is one, that names the parameters which the moments miss."""
    loose, remedy = _missed(jacobian, weights), "fix one, or add data that respond to it"
    return [f"The moments do not identify {', '.join(loose)}: {remedy}."] if loose else []


def identification(
    estimates: pd.Series, targets: pd.Series, jacobian: pd.DataFrame, weights: Matrix
) -> dict[str, str]:
    """The parameters that a fit does not pin down, as facts for its summary. It needs no covariance."""
    if not np.isfinite(jacobian.to_numpy()).all():
        return {}
    if missed := _missed(jacobian, weights):
        return {"unidentified": ", ".join(missed)}
    se = np.linalg.norm(sensitivity(jacobian, weights) * 0.01 * targets, axis=1)
    weak = ", ".join(estimates.index[2 * se > estimates.abs()])
    return {"weak": f"{weak} (errors of 1% in the targets would move each by over half)"} if weak else {}


def weaknesses(jacobian: pd.DataFrame, weights: Matrix) -> list[str]:
    """What a user should know of parameters that the moments miss, and of moments that add nothing."""
    found, G, names = unidentified(jacobian, weights), jacobian.to_numpy(), list(jacobian.index)
    if faulty := list(jacobian.columns[~np.isfinite(G).all(axis=0)]):
        found.append(
            f"The derivatives in {', '.join(faulty)} are not finite, so there are no standard errors."
        )
    if constant := [name for name, row in zip(names, G, strict=True) if not row.any()]:
        found.append(f"These moments do not respond to any free parameter: {', '.join(constant)}.")
    for i, row in enumerate(G):
        twins = [names[k] for k in range(i) if row.any() and np.allclose(row, G[k], rtol=1e-10, atol=0)]
        found += [f"The moments {twin} and {names[i]} duplicate each other: drop one." for twin in twins[:1]]
    return found


def sensitivity(jacobian: pd.DataFrame, weights: Matrix) -> pd.DataFrame:
    """(G'WG)^-1 G'W, after Andrews, Gentzkow and Shapiro (2017)."""
    G = jacobian.to_numpy()
    if not np.isfinite(G).all():
        raise NumericalError("The derivatives of the moments are not finite at the estimate.")
    for complaint in unidentified(jacobian, weights):
        raise InputError(complaint)
    return pd.DataFrame(np.linalg.solve(G.T @ weights @ G, G.T @ weights), jacobian.columns, jacobian.index)


def sandwich(
    estimates: pd.Series,
    gaps: np.ndarray,
    jacobian: pd.DataFrame,
    weights: Matrix,
    noise: Matrix,
    level: float,
) -> Inference:
    """Inference from the gaps between model and targets, whose covariance is `noise`."""
    response = sensitivity(jacobian, weights).to_numpy()
    if faulty := dependent(noise, list(jacobian.index), 1e-10):
        raise InputError(f"These moments are constant or duplicate others: {', '.join(faulty)}. Drop one.")
    covariance = response @ noise @ response.T
    se, reach = np.sqrt(np.diag(covariance)), stats.norm.ppf(0.5 + level / 2)
    table = pd.DataFrame(
        {"estimate": estimates, "se": se, "lower": estimates - reach * se, "upper": estimates + reach * se}
    )
    # What no change of parameters could remove from the standardised gaps is chi-squared.
    lower = np.linalg.cholesky(noise)
    G, standardised = np.linalg.solve(lower, jacobian.to_numpy()), np.linalg.solve(lower, gaps)
    basis = np.linalg.qr(G)[0]
    statistic, degrees = (
        float(np.sum((standardised - basis @ (basis.T @ standardised)) ** 2)),
        len(gaps) - len(se),
    )
    pvalue = float(stats.chi2.sf(statistic, degrees)) if degrees else None
    return Inference(
        table, pd.DataFrame(covariance, estimates.index, estimates.index), statistic, degrees, pvalue
    )


class Bootstrap(NamedTuple):
    """The `targets` and `covariance` for `calibrate`."""

    moments: pd.Series
    covariance: pd.DataFrame


def _statistics_of(data: pd.DataFrame, statistics: Statistics) -> pd.Series:
    # A copy, or statistics that assign to a column would change what is resampled.
    found = statistics(data.copy())
    try:
        return pd.Series({k: np.asarray(x, float).item() for k, x in dict(found).items()}, name="value")
    except (TypeError, ValueError):
        raise InputError("statistics must return a mapping from each moment's name to one number.") from None


def _check_index_unused(data: pd.DataFrame, statistics: Statistics, moments: pd.Series) -> None:
    """A resample repeats rows, so it numbers them anew. Moments that read the index would then be others."""
    if data.index.names == [None] and data.index.equals(pd.RangeIndex(len(data))):
        return
    agrees = lambda other: np.allclose(other.reindex(moments.index), moments, atol=0, equal_nan=True)
    try:
        is_unused = agrees(_statistics_of(data.reset_index(drop=True), statistics))
    except (LookupError, ValueError, AttributeError):
        is_unused = False
    # Statistics that draw random numbers differ on any second call.
    if not is_unused and agrees(_statistics_of(data, statistics)):
        raise InputError(
            "These statistics read the frame's index, which a resample does not keep. "
            "Make it a column with data.reset_index(), and read that."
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
            A resample numbers its clusters anew, so two copies of one stay apart.
            By default rows are independent.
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
    _check_index_unused(data, statistics, moments)
    draws = pd.DataFrame(
        [dict(statistics(resample())) for _ in range(replications)], columns=moments.index, dtype=float
    )
    if bad := list(moments.index[~(np.isfinite(draws).all() & np.isfinite(moments))]):
        raise NumericalError(
            f"These moments are not finite in the data or in a resample: {', '.join(map(str, bad))}. "
            "Too few clusters inform them."
        )
    return Bootstrap(moments, (draws - moments).cov())
