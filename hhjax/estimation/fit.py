"""The result of a calibration."""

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
    """What `calibrate` found.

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
    _simulator: Simulator
    _households: int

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
            if replications == 0
            else data + self._simulation_noise(check_count("replications", replications, 2))
        )
        gaps = (self.moments - self.targets).to_numpy()
        return sandwich(self.parameters, gaps, self.jacobian, self.weights.to_numpy(), noise, level)

    def _simulation_noise(self, replications: int) -> Matrix:
        simulator, vector = self._simulator, self.parameters.to_numpy()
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
        return f"{verdict}: {self.reason}. Objective {self.objective:.6g}.\n\n{estimates}\n\n{moments}"
