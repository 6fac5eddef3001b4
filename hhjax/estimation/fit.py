"""The result of a calibration or of maximum likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hhjax.declaration.model import Model
from hhjax.errors import InputError, check_count
from hhjax.estimation.inference import Inference, sandwich, sensitivity
from hhjax.estimation.objective import Simulator
from hhjax.estimation.targets import Matrix, as_matrix


@dataclass(frozen=True, eq=False)
class Fit:
    """What `calibrate` or `maximise_likelihood` found.

    For a likelihood the moments are the mean scores, one for each free parameter, their
    targets are zero, and the objective is minus the log-likelihood.

    Attributes:
        model: The model at the estimates.
        parameters: The estimates by name.
        moments: The exact model's moments there.
        targets: What they aim at.
        weights: The weighting matrix.
        objective: The exact model's weighted sum of squared gaps.
        converged: Whether it stopped at a local minimum.
        reason: Why it stopped.
        history: Every trial: its stage, start, objective, acceptance and parameters.
        jacobian: The derivatives of the moments at the estimates, on the coarse grids if any.
        log_likelihood: At the estimates. None for a calibration.
        mixture_only: How many observed choices the model rules out there, so that they rest
            on the likelihood's logit mixture alone. None for a calibration.
    """

    model: Model
    parameters: pd.Series
    moments: pd.Series
    targets: pd.Series
    weights: pd.DataFrame
    objective: float
    converged: bool
    reason: str
    history: pd.DataFrame
    jacobian: pd.DataFrame
    _covariance: Matrix | None
    _simulator: Simulator | None
    """None where `_covariance` already holds the simulation noise, as that of scores does."""
    _households: int
    log_likelihood: float | None = None
    mixture_only: int | None = None

    def sensitivity(self) -> pd.DataFrame:
        """How far each estimate would move per unit of each target."""
        return sensitivity(self.jacobian, self.weights.to_numpy())

    def inference(self, covariance: Any = None, *, level: float = 0.95, replications: int = 30) -> Inference:
        """Sandwich standard errors, intervals and the J test, with simulation noise allowed for.

        Args:
            covariance: Of the targets. By default the one that `calibrate` had.
            level: Of the intervals.
            replications: How many other seeds measure the simulation noise, on the coarse
                grids if any. 0 leaves it out.

        Raises:
            InputError: Naming any unidentified parameter, or constant or duplicate moment.
        """
        data = (
            self._covariance
            if covariance is None
            else as_matrix("covariance", covariance, list(self.targets.index))
        )
        if data is None:
            raise InputError(
                "Standard errors need the targets' covariance: pass it, as from hhjax.bootstrap, "
                "or give the targets a column 'se'."
            )
        if not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        self.sensitivity()
        noise = (
            data
            if replications == 0 or self._simulator is None
            else data + self._simulation_noise(self._simulator, check_count("replications", replications, 2))
        )
        gaps = (self.moments - self.targets).to_numpy()
        return sandwich(self.parameters, gaps, self.jacobian, self.weights.to_numpy(), noise, level)

    def _simulation_noise(self, simulator: Simulator, replications: int) -> Matrix:
        vector = self.parameters.to_numpy()
        draws = np.array(
            [
                replace(simulator, seed=(simulator.seed + 1 + k) % 2**32).moments(vector)
                for k in range(replications)
            ]
        )
        return (
            np.atleast_2d(np.cov((draws - draws[0]).T)) * (simulator.n or self._households) / self._households
        )

    def __repr__(self) -> str:
        verdict = "Converged" if self.converged else "Not converged"
        moments = pd.concat([self.moments, self.targets], axis=1).to_string(float_format="{:.6g}".format)
        estimates = self.parameters.to_frame().to_string(float_format="{:.6g}".format)
        if self.log_likelihood is not None:
            return (
                f"{verdict}: {self.reason}. Log-likelihood {self.log_likelihood:.8g}, with "
                f"{self.mixture_only} choices on the mixture alone.\n\n{estimates}"
            )
        return f"{verdict}: {self.reason}. Objective {self.objective:.6g}.\n\n{estimates}\n\n{moments}"
