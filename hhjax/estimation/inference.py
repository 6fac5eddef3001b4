"""Standard errors, tests and sensitivity for a minimum-distance estimate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from hhjax.errors import InputError, NumericalError
from hhjax.estimation.targets import Matrix, dependent

DEGREES = "degrees_of_freedom"


@dataclass(frozen=True)
class Inference:
    """Large-sample inference. It takes the model as true and the estimate as off its bounds.

    Attributes:
        table: For each parameter its `estimate`, `se`, and interval from `lower` to `upper`.
        covariance: Of the estimates.
        j_statistic: The test of the over-identifying restrictions, valid for any weights.
        j_degrees: Its degrees of freedom: moments less parameters.
        j_pvalue: None if there are no more moments than parameters. It allows for the errors in the measured
            simulation noise and in a bootstrap's covariance, which make the statistic exceed a chi-squared.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    j_statistic: float
    j_degrees: int
    j_pvalue: float | None

    def __repr__(self) -> str:
        test = f"J = {self.j_statistic:.3g} on {self.j_degrees} degrees of freedom"
        return f"{self.table}\n{test}, p = {self.j_pvalue:.3g}" if self.j_degrees else str(self.table)


class Bootstrap(NamedTuple):
    """The `targets` and `covariance` for `calibrate`.

    For the J test, `covariance.attrs["degrees_of_freedom"]` says how well it is measured.
    """

    moments: pd.Series
    covariance: pd.DataFrame


def degrees_of(covariance: Any) -> float:
    """The degrees of freedom that a user's covariance is marked with. Without any it counts as known."""
    degrees = covariance.attrs.get(DEGREES, np.inf) if isinstance(covariance, pd.DataFrame) else np.inf
    if not isinstance(degrees, int | float | np.number) or not degrees > 0:
        raise InputError(f"The covariance's {DEGREES} must be a positive number, not {degrees!r}.")
    return float(degrees)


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


def _j_pvalue(
    statistic: float, degrees: int, runs: Float[np.ndarray, "runs moments"], of_data: float
) -> float:
    """`runs` are the simulations behind part of the noise, standardised and projected as the gaps were.

    The rest is the data's covariance, on `of_data` degrees of freedom. The inverse of a covariance from few
    draws is too large. What that adds to the statistic's mean is measured by leaving out each run in turn,
    and is Hotelling's for the data. Its shape is an F with the degrees of Krishnamoorthy and Yu (2004).
    """
    gram, count = runs @ runs.T, max(len(runs), 2)
    leverage, squares = np.diag(gram), np.sum(gram**2)
    data_trace, data_squares = degrees - leverage.sum(), degrees - 2 * leverage.sum() + squares
    data_error = data_squares + data_trace**2
    error = (squares + leverage.sum() ** 2) / (count - 1) + data_error / of_data
    if error < 1e-9:
        return float(stats.chi2.sf(statistic, degrees))
    left_out = leverage / np.maximum(1 - leverage * count / (count - 1), 1e-9)
    mean = degrees + np.sum(left_out - leverage) + data_error / max(of_data - data_trace - 1, 1)
    below = max(degrees * (degrees + 1) / error - degrees + 1, 3)  # an F has a mean only above 2
    return float(stats.f.sf(statistic / mean * below / (below - 2), degrees, below))


def sandwich(
    estimates: pd.Series,
    gaps: np.ndarray,
    jacobian: pd.DataFrame,
    weights: Matrix,
    data: Matrix,
    level: float,
    runs: Float[np.ndarray, "runs moments"] | None = None,
    data_degrees: float = np.inf,
) -> Inference:
    """Inference from the gaps between model and targets, whose covariance is `data` + runs' runs."""
    runs = np.zeros((0, len(gaps))) if runs is None else runs
    noise = data + runs.T @ runs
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
    basis = np.linalg.qr(np.linalg.solve(lower, jacobian.to_numpy()))[0]
    standardised = np.linalg.solve(lower, np.column_stack([gaps, runs.T]))
    left = (standardised - basis @ (basis.T @ standardised)).T
    statistic, degrees = float(left[0] @ left[0]), len(gaps) - len(se)
    pvalue = _j_pvalue(statistic, degrees, left[1:], data_degrees) if degrees else None
    return Inference(
        table, pd.DataFrame(covariance, estimates.index, estimates.index), statistic, degrees, pvalue
    )
